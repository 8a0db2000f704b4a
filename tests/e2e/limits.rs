//! What lies beyond the gateway's limits, and a worker that stalls.

use std::fs;
use std::io::Read;
use std::net::{TcpStream, UdpSocket};
use std::process::Command;

use nix::sys::{ptrace, wait};
use nix::unistd::Pid;
use tidegate_lab::wait_for;

use crate::support::PATIENCE;
use crate::support::node::{Node, http};

#[test]
fn beyond_each_limit_comes_a_refusal_under_a_cap_on_memory_and_time() {
    let (mut node, mgc) = (Node::new(13_000), UdpSocket::bind("127.0.0.1:0").unwrap());
    node.config = node
        .config
        .replace(&node.controller.0.address().to_string(), &mgc.local_addr().unwrap().to_string());
    let (mut gateway, mut buffer) = (node.launch(), vec![0; 65_536]);
    mgc.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut exchange = |text: &str, wanted: &str| {
        (!text.is_empty())
            .then(|| mgc.send_to(format!("!/2 mgc {text}").as_bytes(), node.listen).unwrap());
        let mut answers = std::iter::repeat_with(|| {
            mgc.recv(&mut buffer)
                .map(|length| String::from_utf8_lossy(&buffer[..length]).into_owned())
                .expect(wanted)
        });
        answers.find(|answer| answer.contains(wanted)).unwrap()
    };
    let registration = exchange("", "ServiceChange");
    let id = registration.split_whitespace().nth(4).unwrap();
    exchange(&format!("P={id}{{C=-{{SC=ROOT}}}}T=1{{C=${{A=$}}}}"), "Context = 1");
    let status = fs::read_to_string(format!("/proc/{}/status", gateway.id())).unwrap();
    let kibibytes: u64 =
        status.split_once("VmSize:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
    // The C library reserves 64 MiB of addresses for each of the admin port's threads.
    let caps = format!("--pid={} --as={} --cpu=20", gateway.id(), (kibibytes << 10) + (1200 << 20));
    assert!(Command::new("prlimit").args(caps.split(' ')).status().unwrap().success());

    let each = |count: usize, part: &dyn Fn(usize) -> String, joint: &str| {
        (1..=count).map(part).collect::<Vec<_>>().join(joint)
    };
    let transactions = |count| each(count, &|id| format!("T={}{{C=-{{AV=ROOT}}}}", 1000 + id), "");
    let streams = |id, count| {
        format!(
            "T={id}{{C=${{A=${{M{{{}}}}}}}}}",
            each(count, &|id| format!("ST={id}{{O{{MO=SR}}}}"), ",")
        )
    };
    exchange(&transactions(1025), "Error = 413");
    exchange(&format!("T=2{{C=1{{{}}}}}", each(4097, &|_| "A=$".into(), ",")), "4096 commands");
    exchange(&format!("T=3{{C=1{{MF=*{{{}", "E=1{g/sc{EM{".repeat(5000)), "Error = 442");
    exchange(&format!("T=4{}", "{".repeat(65_000)), "Error = 4");
    exchange(&streams(5, 65), "at most 64 streams");
    exchange("T=6{C=${A=$,A=$,A=$,A=$}}", "Error = 434");
    assert!(!exchange(&streams(7, 64), "Reply = 7").contains("Error"));
    assert!(!exchange(&transactions(1024), "Reply = 2024").contains("Error"));

    // Each of these is closed: at once if it is one too many, and otherwise for its silence.
    let silent: Vec<_> = (0..40).map(|_| TcpStream::connect(node.listen).unwrap()).collect();
    silent.iter().for_each(|mut client| {
        assert_eq!(
            client.set_read_timeout(Some(PATIENCE)).and_then(|()| client.read(&mut [0])).unwrap(),
            0
        )
    });
    wait_for("the admin port", || {
        Ok(http(node.listen, "GET /healthz", None).ok().filter(|(status, _)| *status == 200))
    })
    .unwrap();
    assert_eq!(gateway.counters().unwrap()["contexts"], 3);
}

#[test]
#[ignore = "needs root, to stop one thread"]
fn a_stalled_worker_is_reported_and_so_is_its_return() {
    let mut node = Node::new(13_100);
    let mut gateway = node.start("901 Cold Boot");
    let talk = node.call();
    let mut threads =
        fs::read_dir(format!("/proc/{}/task", gateway.id())).unwrap().map(|thread| thread.unwrap());
    let worker = threads.find(|thread| {
        fs::read_to_string(thread.path().join("comm")).unwrap().starts_with("worker")
    });
    let worker = Pid::from_raw(worker.unwrap().file_name().to_str().unwrap().parse().unwrap());
    ptrace::seize(worker, ptrace::Options::empty())
        .and_then(|()| ptrace::interrupt(worker))
        .unwrap();
    wait::waitpid(worker, Some(wait::WaitPidFlag::__WALL)).unwrap();
    let noticed = gateway.wait_for_log("has stalled", 0).map(|_| node.http("GET /healthz", None));
    ptrace::detach(worker, None).unwrap();
    assert_eq!(noticed.unwrap(), (503, "a worker has stalled\n".into()));
    gateway.wait_for_log("runs again", 0).unwrap();
    talk.check(1);
    assert_eq!(gateway.counters().unwrap()["stalled_workers"], 0);
}
