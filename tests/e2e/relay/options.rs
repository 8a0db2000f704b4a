//! The command line and the file: what is acted on, warned of and refused.

use std::net::{Ipv4Addr, Ipv6Addr, UdpSocket};

use super::*;
use crate::support::project;

fn write(files: &TempDir, text: &str) -> String {
    let path = files.path().join("relay.conf");
    fs::write(&path, text).unwrap();
    path.display().to_string()
}

fn ping(address: SocketAddr) {
    let reply = Proxy::new(address).unwrap().ask(&json!({"command": "ping"})).unwrap();
    assert_eq!(reply["result"], "pong");
}

#[test]
fn a_file_is_read_the_command_line_wins_and_each_lacking_option_is_named() {
    let (own, files) = (own_address(), tempfile::tempdir().unwrap());
    let text = format!(
        "# Two sections.\r\n[rtpengine]\nport-min = nonsense\n\n[edge]\n\
         interface = inner/{own} ; outer/{own};\nlisten-ng = {own}:26000;{own}:26001\n\
         port-min=26010\nport-max = 26099  # the last\ntos = 8\nmax-sessions = 1\ntable = 0\n\
         redis = hunter2@127.0.0.1:6379/1\nrecording-dir = /var/spool/calls\nsave-interface-ports = false\n\
         silent-timout = 5\nusage = usage.jsonl\nlatch = signalled\n"
    );
    let (file, pid) = (write(&files, &text), files.path().join("pid"));
    let relay = Relay::start(&format!(
        "-fE --no-log-timestamps --pidfile {} --config-file {file} --config-section edge -T 184 \
         --homer 192.0.2.9:9060 --dtls-passive --priority -3 -L6",
        pid.display()
    ));
    let log = relay.log();
    let warnings = Vec::from_iter(log.lines().filter(|line| line.starts_with(" WARN")));
    let named =
        ["line 12: table = 0", "line 13: redis", "recording-dir", "save-interface", "--homer"];
    let named =
        [&named[..], &["--dtls-passive", "--priority", "did you mean silent-timeout?"]].concat();
    for text in &named {
        assert!(warnings.iter().any(|line| line.contains(text)), "no warning has {text}");
    }
    assert!(warnings.len() == named.len() && !log.contains("hunter2"));
    assert_eq!(fs::read_to_string(pid).unwrap(), format!("{}\n", relay.id()));
    assert!(files.path().join("usage.jsonl").exists());

    let mut proxy = Proxy::new((own, 26_001).into()).unwrap();
    let call =
        Call::place(&mut proxy, "one", phones_at(own), json!({"direction": ["outer", "inner"]}));
    call.check_media();
    assert_eq!(talk(&call.phones[0], call.targets[0], &call.phones[1], 1).traffic_class, 184);
    assert!(call.targets.iter().all(|target| (26_010..26_099).contains(&target.port())));
    let second =
        with(offer("two", &description(call.phones[0].address, "")), json!({"direction": []}));
    assert_ne!(relay.proxy().ask(&second).unwrap()["result"], "ok");

    let by_file = format!("--config {file} --config-section edge");
    assert!(tidegate(&format!("status {by_file}")).unwrap().contains("Calls: 1"));
    assert!(tidegate(&format!("check {by_file}")).unwrap().contains("is running"));
    assert!(tidegate(&format!("check --config {file}")).unwrap_err().contains("line 3: port-min"));
}

#[test]
fn interfaces_may_be_sections_of_the_file() {
    let (own, files) = (own_address(), tempfile::tempdir().unwrap());
    let text = format!(
        "[rtpengine]\ninterfaces-config = side\nlisten-ng = {own}:26100\n\
         [side-west]\naddress = {own}\nport-min = 26110\nport-max = 26119\nexclude-ports = 26112\n\
         [side-2]\nname = east\naddress = {own}\nport-min = 26120\nport-max = 26129\n"
    );
    let relay = Relay::start(&format!("--config-file={}", write(&files, &text)));
    assert!(relay.log().contains("line 8: exclude-ports is ignored"));
    let more = json!({"direction": ["west", "east"]});
    let call = Call::place(&mut relay.proxy(), "one", phones_at(own), more);
    call.check_media();
    assert_eq!(call.targets.map(|target| target.port() / 10), [2611, 2612]);
}

#[test]
fn a_call_without_media_ends_after_the_timeout() {
    let relay = Relay::plain(26_200, "-o 1");
    Call::plain(&mut relay.proxy(), "one").check_media();
    let is_gone = || relay.json("status")["counters"]["calls"] == 0;
    wait_for("the call's end", || Ok(is_gone().then_some(()))).unwrap();
}

#[test]
fn only_the_listed_proxies_are_obeyed() {
    let relay = Relay::plain(26_300, &format!("--ng-proxies=192.0.2.0/24,{}", own_address()));
    let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
    stranger.send_to(b"1 d7:command4:pinge", relay.ng).unwrap();
    ping(relay.ng);
    assert_eq!(relay.json("status")["counters"]["strangers"], 1);
}

#[test]
#[ignore = "needs root"]
fn ng_listens_on_a_port_alone_on_a_host_name_and_on_ipv6() {
    let within = || {
        let relay = Relay::start("-i lo -n 2223 -n localhost:2224 --listen-ng [::1]:2225");
        assert_eq!(relay.log().matches("anyone who reaches").count(), 1);
        let (ipv4, ipv6) = (IpAddr::from(Ipv4Addr::LOCALHOST), IpAddr::from(Ipv6Addr::LOCALHOST));
        for (address, port) in [(ipv4, 2223), (ipv6, 2223), (ipv4, 2224), (ipv6, 2225)] {
            ping((address, port).into());
        }
        // A connected socket takes a reply only from the address that it asked.
        let proxy = UdpSocket::bind("127.0.0.1:0")?;
        proxy.connect("127.0.0.9:2223")?;
        proxy.set_read_timeout(Some(crate::support::PATIENCE))?;
        proxy.send(b"1 d7:command4:pinge")?;
        assert_eq!(proxy.recv(&mut [0; 64])?, b"1 d6:result4:ponge".len());
        for address in [ipv4, ipv6] {
            let mut proxy = Proxy::new((ipv4, 2223).into())?;
            Call::place(&mut proxy, &address.to_string(), phones_at(address), json!({}))
                .check_media();
        }
        let refusal = outcome(&mut command("-n 2226")).unwrap_err();
        assert!(refusal.contains("no device but loopback"), "{refusal}");
        anyhow::Ok(())
    };
    tidegate_lab::Namespace::new().unwrap().run(within).unwrap();
}

#[test]
fn a_bad_option_is_refused_with_its_cause() {
    for (options, cause) in [
        ("--port-min=40001", "must hold an even port and the next"),
        ("--port-max=65536", "--port-max = 65536: write a whole number from 1 to 65535"),
        ("--tos=EF", "from 0 to 255"),
        ("--timeout=99999999999999999999", "whole number"),
        ("--latch=never", "write one of signalled, nat, anyone"),
        ("--endpoint-learning=soon", "write one of heuristic"),
        ("--interface=0.0.0.0", "SDP cannot show this address"),
        ("--interface=a/192.0.2.300", "no such address, device or name"),
        ("--interface=a/", "no such address, device or name"),
        ("--interface=/127.0.0.1", "a name has 1 to 255"),
        ("--interface=a/127.0.0.1!2001:db8::1", "of the local address's family"),
        ("--interface=a/203.0.113.77", "does not have the address 203.0.113.77"),
        ("--interface=Default/127.0.0.1", "only in case"),
        ("--ng-proxies=;", "needs a value"),
        ("--listen-ng=127.0.0.1", "write a port"),
        ("--listen-ng=0", "write a port"),
        ("--listen-ng=203.0.113.77:2223", "set --listen-ng to an address of this host"),
        ("--ng-proxies=everyone", "write an address or a prefix"),
        ("--cores=4095", "list each core once"),
        ("--iptables-chain=media", "is refused"),
        ("--take-over", "needs --state-dir"),
        ("--admin=9 --admin-token=short", "at least 16"),
        ("--config-section=edge", "needs --config-file"),
        ("--config-file=/nonexistent", "cannot read /nonexistent"),
        ("--policy=/nonexistent", "cannot read /nonexistent"),
        ("--pidfile=/nonexistent/pid", "change --pidfile"),
        ("--intreface=lo", "--interface"),
    ] {
        let line = format!("--check -n {}:26400 -i 127.0.0.1 {options}", own_address());
        let refusal = outcome(&mut command(&line)).expect_err(options);
        assert!(refusal.contains(cause), "{options}: {refusal}");
    }
}

#[test]
fn a_bad_file_is_refused_with_its_line() {
    let files = tempfile::tempdir().unwrap();
    for (text, cause) in [
        ("", "has no section [rtpengine]"),
        ("tos = 184", "line 1: this key is in no section"),
        ("[rtpengine]\n\ntos 184", "line 3: write `key = value`"),
        ("[rtpengine]\nsip-source = maybe", "line 2: sip-source = maybe: write one of true"),
        ("[rtpengine]\ntake-over = true", "belongs on the command line"),
        ("[rtpengine]\nlisten-udp = 22222", "give listen-ng"),
        ("[rtpengine]\ninterfaces-config = i\n[i-a]\nname = a", "needs either address or alias"),
        (
            "[rtpengine]\ninterfaces-config = i\n[i-a]\naddress = ::1\n[i-b]\naddress = ::1\nport-max = 30009",
            "must be the same or apart",
        ),
    ] {
        let line = format!("--check --config-file={}", write(&files, text));
        let refusal = outcome(&mut command(&line)).expect_err(text);
        assert!(refusal.contains(cause), "{text}: {refusal}");
    }
}

#[test]
fn the_controllers_own_file_has_the_same_settings_for_ng() {
    let (own, files) = (own_address(), tempfile::tempdir().unwrap());
    let check = |keys: &str| {
        let h248 = format!("[h248]\nlisten = \"{own}:26600\"\ngateways = [\"{own}:26601\"]");
        let file = write(&files, &format!("{h248}\n[ng]\nlisten = \"{own}:26602\"\n{keys}"));
        tidegate(&format!("check --config {file}"))
    };
    let times = "delete_delay = 5\noffer_timeout = \"2 min\"\nfinal_timeout = \"3 h\"";
    check(&format!("latch = \"nat\"\nunsupported = \"refuse\"\n{times}")).unwrap();
    assert!(check("unsupported = \"ignore\"").unwrap_err().contains("`warn` or `refuse`"));
    assert!(check("delete_delay = \"1500 ms\"").unwrap_err().contains("whole seconds"));
}

#[test]
fn the_packages_sample_has_no_option_that_is_ignored() {
    let sample = project("packaging/relay.conf");
    let own = own_address();
    let line = format!("--check --config-file={} -i {own} -n {own}:26500", sample.display());
    let said = outcome(&mut command(&line)).unwrap();
    assert!(said.contains("ok: ") && !said.contains("ignored"), "{said}");
}
