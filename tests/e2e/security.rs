//! Who is obeyed, what the process may still do, and what stays out of its log.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use tidegate_h248::ast::{Body, Transaction, Verb};
use tidegate_h248::{parse, tpkt};
use tidegate_lab::{Owned, Process};

use crate::loopback::realm;
use crate::support::binary;
use crate::support::node::{Node, TOKEN, order};
use crate::support::rig::{AF_XDP, IO_URING, Setup, talk};

const COLD: &str = "901 Cold Boot";

#[test]
fn a_stranger_gets_no_answer_and_no_action() {
    let mut node = Node::new(12_000);
    let mut gateway = node.start(COLD);
    let (talk, stranger) = (node.call(), UdpSocket::bind("127.0.0.1:0").unwrap());
    for text in ["!/3 mgc T=9{C=*{S=*}}", "!/3 mgc T=9{C=*{AV=*{AT{M,SA}}}}", "!/9 x", "?"] {
        stranger.send_to(text.as_bytes(), node.listen).unwrap();
    }
    // Datagrams are read in order, so any answer to those would have come before this one.
    node.controller.statistic(&talk.call, 0, "rtp/pr").unwrap();
    stranger.set_nonblocking(true).unwrap();
    stranger.recv(&mut [0]).unwrap_err();
    for token in [None, Some("0123456789abcdef-hiddeN"), Some("")] {
        assert_eq!(
            ["POST /drain", "POST /reload"].map(|request| node.http(request, token).0),
            [401; 2]
        );
    }
    assert_eq!(node.http(&format!("GET /{}", "a".repeat(8192 - 35)), None).0, 404);
    assert_eq!(node.http("GET /drain", Some(TOKEN)).0, 404);
    assert!(node.http("GET /status", None).1.contains(r#""role":"active""#));
    assert_eq!(gateway.counters().unwrap()["contexts"], 1);
    assert_eq!(node.http("POST /drain", Some(TOKEN)).0, 200);
    node.controller.expect(Verb::ServiceChange).unwrap();
    assert_eq!(node.http("GET /healthz", None), (200, "draining\n".into()));
    talk.check(1);
    assert!(!gateway.log().contains("hidde"));
}

#[test]
fn a_reload_is_taken_whole_or_not_at_all() {
    let mut node = Node::new(12_100);
    let mut gateway = node.start(COLD);
    let talk = node.call();
    let limited = node
        .config
        .replace("[dataplane]", "max_contexts = 2\n[dataplane]")
        .replace("hidden", "hidden-too");
    let file = gateway.config_file();
    for (nth, (text, complaint)) in [
        (limited.replace("12102-", "12104-"), "realm.ports cannot change"),
        (limited.replace("token", "toekn"), "unknown field"),
        (limited.replace("[admin]", "[admn]").replace("token = \"", "Token = "), "line "),
        (limited.replace("too\"", "too"), "line "),
        (format!("{limited}redis = \"redis://:hidden@[\"\n"), "write redis as"),
    ]
    .into_iter()
    .enumerate()
    {
        fs::write(&file, text).unwrap();
        gateway.signal(Signal::SIGHUP).unwrap();
        let line = gateway.wait_for_log("the old configuration stays in force", nth).unwrap();
        assert!(line.contains(complaint), "{line}");
    }
    let (status, body) = node.http("POST /reload", Some(TOKEN));
    assert!(status == 409 && !(body + &gateway.log()).contains("hidden"));
    let extra = [node.call(), node.call()];
    node.controller.release(&extra[0].call).unwrap();

    fs::write(&file, limited).unwrap();
    order("reload", &gateway).unwrap();
    assert!(node.controller.transact("Context=${Add=$}").unwrap_err().to_string().contains("412"));
    assert_eq!(
        [TOKEN, &format!("{TOKEN}-too")].map(|token| node.http("POST /reload", Some(token)).0),
        [401, 200]
    );
    talk.check(1);
}

#[test]
#[ignore = "needs root"]
fn after_the_start_it_is_another_user_with_few_capabilities() {
    let realms = format!(
        "{}[security]\nuser = \"nobody\"\n[admin]\nlisten = \"127.0.0.1:0\"\n",
        AF_XDP.realms
    );
    let mut rig = Setup { realms: &realms, ..AF_XDP }.start();
    rig.gateway.wait_for_log("admin port", 0).unwrap();
    let (call, phones) = rig.call([true, false]);
    talk(&phones[0], call.locals[0], &phones[1], 3);
    let threads = fs::read_dir(format!("/proc/{}/task", rig.gateway.id())).unwrap();
    let mut permitted = Vec::new();
    for status in
        threads.map(|thread| fs::read_to_string(thread.unwrap().path().join("status")).unwrap())
    {
        assert!(
            status.contains("Uid:\t65534\t65534\t65534") && status.contains("NoNewPrivs:\t1"),
            "{status}"
        );
        permitted.push(
            u64::from_str_radix(&status.split_once("CapPrm:\t").unwrap().1[..16], 16).unwrap(),
        );
    }
    // The control thread has CAP_NET_ADMIN, CAP_NET_RAW and CAP_IPC_LOCK.
    // The intake, the worker and the admin port have none.
    assert_eq!(permitted, [0x7000, 0, 0, 0]);
}

#[test]
#[ignore = "needs root, to be another user"]
fn another_local_user_cannot_drain_it() {
    let mut node = Node::new(12_200);
    let gateway = node.start(COLD);
    let open = tempfile::tempdir().unwrap();
    fs::set_permissions(&open, fs::Permissions::from_mode(0o755)).unwrap();
    fs::copy(binary(), open.path().join("tidegate")).unwrap();
    fs::write(open.path().join("config"), &node.config).unwrap();
    node.call();
    let output = Command::new(open.path().join("tidegate"))
        .args(["drain", "--config", "config"])
        .current_dir(&open)
        .uid(65_534)
        .output()
        .unwrap();
    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("only root and"),
        "{output:?}"
    );
    assert!(!gateway.log().contains("no new calls"));
}

/// Makes `NAME.pem` and `NAME.key`, signed by `issuer` or by itself.
pub(crate) fn certify(directory: &Path, name: &str, issuer: Option<&str>, address: &str) {
    let mut command = Command::new("openssl");
    command.args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split(' '));
    command.args(format!("-subj /CN={name} -keyout {name}.key -out {name}.pem").split(' '));
    if let Some(issuer) = issuer {
        command.args(format!("-CA {issuer}.pem -CAkey {issuer}.key -addext basicConstraints=CA:FALSE -addext subjectAltName={address}").split(' '));
    }
    assert!(command.current_dir(directory).output().unwrap().status.success());
}

#[test]
#[ignore = "needs openssl"]
fn tls_needs_a_trusted_certificate_on_each_side() {
    let files = tempfile::tempdir().unwrap();
    let files = files.path();
    ["ours", "theirs"].iter().for_each(|authority| certify(files, authority, None, ""));
    for (name, issuer, address) in [
        ("gateway", "ours", "DNS:gateway.example"),
        ("controller", "ours", "IP:127.0.0.1"),
        ("neighbour", "ours", "DNS:neighbour.example"),
        ("impostor", "theirs", "IP:127.0.0.1"),
    ] {
        certify(files, name, Some(issuer), address);
    }
    for (own, other, name, refusal) in [
        ("gateway", "controller", "", None),
        ("gateway", "neighbour", "controller_name = \"neighbour.example\"", None),
        ("gateway", "impostor", "", Some("UnknownIssuer")),
        ("gateway", "neighbour", "", Some("not valid for name")),
        ("impostor", "controller", "", Some("has no connection")),
    ] {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let server = format!(
            "s_server -quiet -accept {address} -cert {other}.pem -key {other}.key -CAfile ours.pem -Verify 1 -verify_return_error"
        );
        let mut command = Command::new("openssl");
        command
            .args(server.split(' '))
            .current_dir(files)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut server = Owned(command.spawn().unwrap());
        let (mut input, mut output) =
            (server.0.stdin.take().unwrap(), BufReader::new(server.0.stdout.take().unwrap()));
        let tables = format!(
            "{}[timers]\nretry_delay = \"100 ms\"\n[tls]\ncertificate = \"{1}/{own}.pem\"\nkey = \"{1}/{own}.key\"\nauthorities = \"{1}/ours.pem\"\n{name}\n",
            realm("12300-12399"),
            files.display()
        );
        let h248 = format!(
            "[h248]\nlisten = \"127.0.0.1:0\"\ntransport = \"tls\"\ncontrollers = [\"{address}\"]\n"
        );
        let mut gateway =
            Process::start(binary(), &Setup { realms: &tables, ..IO_URING }.config(&h248)).unwrap();
        if let Some(refusal) = refusal {
            gateway.wait_for_log("TLS: ", 0).unwrap();
            gateway.wait_for_log(refusal, 0).unwrap();
            drop(server);
            assert_eq!(output.fill_buf().unwrap(), b"", "H.248 got through to {other}");
            continue;
        }
        let mut read = || {
            let mut header = [0; 4];
            output.read_exact(&mut header).unwrap();
            let mut text = vec![0; usize::from(u16::from_be_bytes([header[2], header[3]])) - 4];
            output.read_exact(&mut text).unwrap();
            let Body::Transactions(mut all) = parse(&text).unwrap().body else { panic!() };
            all.remove(0)
        };
        let mut write = |text: String| {
            let mut framed = Vec::new();
            tpkt::frame(text.as_bytes(), &mut framed);
            input.write_all(&framed).unwrap();
        };
        let Transaction::Request(registration) = read() else { panic!() };
        write(format!("!/1 mgc P={}{{C=-{{SC=ROOT}}}}", registration.id));
        // Several records long, each way.
        write(format!(
            "!/2 mgc T=1{{{}}}",
            vec!["C=${A=$,A=$,A=$}"; 100].join(&format!(",{}", " ".repeat(400)))
        ));
        let Transaction::Reply(reply) = read() else { panic!() };
        assert_eq!((reply.error(), reply.commands().count()), (None, 300));
    }
}
