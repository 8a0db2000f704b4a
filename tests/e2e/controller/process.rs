//! The two binaries together, on loopback.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use nix::sys::signal::Signal;
use tidegate_lab::proxy::{Proxy, delete, with};
use tidegate_lab::{Phone, Process, wait_for};

use super::*;
use crate::loopback::{own_address, realm};
use crate::security::certify;
use crate::support::binary;
use crate::support::node::{TOKEN, http, order};
use crate::support::rig::{IO_URING, Setup, talk};

/// Ports from `first` on. `more` is for the gateway's and the controller's `[h248]`, and their other tables.
fn survives_restarts(first: u16, h248: &str, more: [String; 2]) {
    let [own, other, ng] = [0, 1, 2].map(|at| SocketAddr::new(own_address(), first + at));
    let realms = realm(&format!("{}-{}", first + 4, first + 99)) + &more[0];
    let configs = [
        Setup { realms: &realms, ..IO_URING }
            .config(&format!("[h248]\nlisten = \"{own}\"\ncontrollers = [\"{other}\"]\n{h248}")),
        format!(
            "[h248]\nlisten = \"{other}\"\ngateways = [\"{own}\"]\n{h248}[ng]\nlisten = \"{ng}\"\n{}",
            more[1]
        ),
    ];
    let start = |at: usize| Process::start(binary(), &configs[at]).unwrap();
    let mut controller = start(1);
    controller.wait_for_log("listening", 0).unwrap();
    let gateway = start(0);
    controller.wait_for_log("is up", 0).unwrap();
    let (mut proxy, phones) =
        (Proxy::new(ng).unwrap(), [(); 2].map(|()| Phone::new(own_address(), 0).unwrap()));
    let far = target(
        &proxy
            .ask(&with(
                offer("one", &description(phones[0].address, "")),
                serde_json::json!({"direction": []}),
            ))
            .unwrap(),
        0,
    )
    .unwrap();
    let near = target(&proxy.ask(&answer("one", &description(phones[1].address, ""))).unwrap(), 0)
        .unwrap();
    let converse = || {
        assert_eq!(
            [talk(&phones[0], near, &phones[1], 2).from, talk(&phones[1], far, &phones[0], 2).from],
            [far, near]
        )
    };
    converse();

    drop(controller);
    converse();
    let mut controller = start(1);
    controller.wait_for_log("to_take_over=1 ", 0).unwrap();
    drop(gateway);
    let mut gateway = wait_for("the old gateway's ports", || {
        Ok(std::net::UdpSocket::bind(near).and(std::net::UdpSocket::bind(far)).ok().map(drop))
    })
    .map(|()| start(0))
    .unwrap();
    wait_for("the call", || Ok((controller.counters()?["sessions_restored"] == 1).then_some(())))
        .unwrap();
    converse();
    assert_eq!(proxy.ask(&delete("one")).unwrap()["totals"]["RTP"]["packets"], 4);
    assert_eq!(gateway.counters().unwrap()["contexts"], 0);
    controller.signal(Signal::SIGTERM).unwrap();
    assert!(controller.wait().unwrap().success());
}

#[test]
fn with_the_smallest_configurations_a_call_outlives_both_processes() {
    survives_restarts(14_000, "", Default::default());
}

#[test]
fn a_silent_calls_source_and_a_refusals_cause_are_named() {
    let [own, other, ng] = [0, 1, 2].map(|at| SocketAddr::new(own_address(), 14_400 + at));
    let config =
        format!("[h248]\nlisten = \"{other}\"\ngateways = [\"{own}\"]\n[ng]\nlisten = \"{ng}\"\n");
    let mut controller = Process::start(binary(), &config).unwrap();
    controller.wait_for_log("listening", 0).unwrap();
    let setup = Setup { realms: &realm("14404-14499"), ..IO_URING };
    let h248 = format!("[h248]\nlisten = \"{own}\"\ncontrollers = [\"{other}\"]\n");
    let _gateway = Process::start(binary(), &setup.config(&h248)).unwrap();
    controller.wait_for_log("is up", 0).unwrap();

    let (mut proxy, phone) = (Proxy::new(ng).unwrap(), Phone::new(own_address(), 0).unwrap());
    let hidden = description("192.168.1.2:4000".parse().unwrap(), "");
    proxy.ask(&offer("one", &hidden)).unwrap();
    let near = target(&proxy.ask(&answer("one", &description(phone.address, ""))).unwrap(), 0);
    phone.send(near.unwrap(), &tidegate_lab::rtp(0)).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, config).unwrap();
    let shown = wait_for("the dropped source", || {
        let mut command = std::process::Command::new(binary());
        let output = command.args(["call", "one", "--config"]).arg(file.path()).output()?;
        Ok(Some(String::from_utf8(output.stdout)?).filter(|text| text.contains("were dropped")))
    });
    let shown = shown.unwrap();
    assert!(shown.contains(&format!("Packets from {} ", phone.address)), "{shown}");
    assert!(shown.contains("[ng] latch = \"nat\""), "{shown}");

    proxy
        .ask(&with(offer("odd\n\u{1b}", &hidden), serde_json::json!({"record call": "yes"})))
        .unwrap();
    controller.wait_for_log("the gateway does not record call_id=odd\\n\\u{1b}", 0).unwrap();
}

#[test]
#[ignore = "needs openssl"]
fn it_does_so_under_tls_too() {
    let files = tempfile::tempdir().unwrap();
    certify(files.path(), "ca", None, "");
    certify(files.path(), "own", Some("ca"), &format!("IP:{}", own_address()));
    let tls = format!(
        "[tls]\ncertificate = \"{0}/own.pem\"\nkey = \"{0}/own.key\"\nauthorities = \"{0}/ca.pem\"\n",
        files.path().display()
    );
    survives_restarts(
        14_100,
        "transport = \"tls\"\n",
        [tls.clone() + "[timers]\nretry_delay = \"100 ms\"\n", tls],
    );
}

pub(super) fn put(admin: SocketAddr, path: &str, body: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(admin).unwrap(), String::new());
    write!(
        stream,
        "PUT {path} HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
    .unwrap();
    stream.read_to_string(&mut response).unwrap();
    response[9..12].into()
}

#[test]
fn policy_and_profiles_come_from_files_and_the_admin_port() {
    let (files, listen) = (tempfile::tempdir().unwrap(), SocketAddr::new(own_address(), 14_200));
    let [policy, subscribers] = ["policy", "subscribers"].map(|name| files.path().join(name));
    let sample = fs::read_to_string(crate::support::project("packaging/policy.toml")).unwrap();
    fs::write(&policy, &sample).unwrap();
    fs::write(&subscribers, "[subscriber.home]\nuplink = \"1 Mbit/s\"\n").unwrap();
    let config = format!(
        "[h248]\nlisten = \"{listen}\"\ngateways = [\"127.0.0.1:2944\"]\ntransport = \"tcp\"\n[ng]\nlisten = \"127.0.0.1:0\"\n\
         [policy]\nfile = {policy:?}\nsubscribers = {subscribers:?}\n[admin]\nlisten = \"{}:14201\"\ntoken = \"{TOKEN}\"\n",
        own_address()
    );
    let (mut controller, admin) =
        (Process::start(binary(), &config).unwrap(), SocketAddr::new(own_address(), 14_201));
    controller.wait_for_log("listening", 0).unwrap();
    let get = |path: &str| http(admin, &format!("GET {path}"), None).unwrap();
    assert_eq!(get("/healthz"), (503, "no gateway takes calls\n".into()));
    assert!(get("/subscribers/home").1.contains("\"uplink\":125000"));
    assert_eq!(
        [r#"{"uplink": "fast"}"#, r#"{"uplnik": 8}"#, r#"{"addresses": ["192.0.2.7"]}"#]
            .map(|body| put(admin, "/subscribers/a%2Fb", body)),
        ["400", "400", "200"]
    );
    assert_eq!(
        ["DELETE /subscribers/home", "POST /links/uplink/down"].map(|request| http(
            admin, request, None
        )
        .unwrap()
        .0),
        [401; 2]
    );
    assert_eq!(
        ["uplink", "other"].map(|link| http(
            admin,
            &format!("POST /links/{link}/down"),
            Some(TOKEN)
        )
        .unwrap()
        .0),
        [200, 404]
    );

    for (from, to, complaint) in [
        ("dscp = 46", "dcsp = 46", "line 10: unknown field `dcsp`; did you mean `dscp`?"),
        ("dscp = 46", "dscp = 64", "from 0 to 63"),
        ("realtime =", "gold =", "no [[service]] has the class gold"),
        ("node = \"exchange\"", "node = \"moon\"", "no [[link]] ends at this node"),
        ("127.0.0.1:2944", "127.0.0.1:9", "h248.gateways does not have"),
        ("\"128 kbit/s\"", "\"1 Gbit/s\"", "above its max_bandwidth"),
    ] {
        fs::write(&policy, sample.replace(from, to)).unwrap();
        let said = order("reload", &controller).unwrap_err();
        assert!(said.contains(complaint), "{said}");
    }
    fs::write(&policy, sample.replace("100 Mbit/s", "8 Mbit/s")).unwrap();
    fs::write(&subscribers, "").unwrap();
    order("reload", &controller).unwrap();
    let links: serde_json::Value = serde_json::from_str(&get("/links").1).unwrap();
    let link = serde_json::json!({"capacity": 1_000_000, "class": "realtime", "link": "uplink", "reserved": 0, "towards": "exchange", "up": false});
    assert!(links.as_array().unwrap().contains(&link), "{links}");
    assert_eq!(["/subscribers/home", "/subscribers/a%2Fb"].map(|path| get(path).0), [404, 200]);
}
