//! What the running gateway says while an upgrade hangs, and when its host loses an address.

use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};

use nix::sys::stat::Mode;
use tidegate_h248::ast::Verb;
use tidegate_lab::{Call, Leg, Process, wait_for};

use crate::support::node::{Node, http};
use crate::support::rig::*;
use crate::support::{PATIENCE, binary};

/// A controller that repeats nothing.
struct Mgc {
    socket: UdpSocket,
    gateway: SocketAddr,
}

impl Mgc {
    fn say(&self, text: &str) {
        self.socket.send_to(format!("!/2 mgc {text}").as_bytes(), self.gateway).unwrap();
    }

    /// Skips the messages before the first that holds `wanted`.
    fn hear(&self, wanted: &str) -> String {
        let mut buffer = vec![0; 65_536];
        let mut messages = std::iter::repeat_with(|| {
            let length = self.socket.recv(&mut buffer).expect(wanted);
            String::from_utf8_lossy(&buffer[..length]).into_owned()
        });
        messages.find(|text| text.contains(wanted)).unwrap()
    }
}

#[test]
fn requests_that_an_upgrade_holds_up_get_pending_and_then_their_reply() {
    let (mut node, socket) = (Node::new(17_900), UdpSocket::bind("127.0.0.1:0").unwrap());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let own = socket.local_addr().unwrap().to_string();
    node.config = node.config.replace(&node.controller.0.address().to_string(), &own);
    let (mut old, mgc) = (node.launch(), Mgc { socket, gateway: node.listen });
    let registration = mgc.hear("ServiceChange");
    mgc.say(&format!("P={}{{C=-{{SC=ROOT}}}}", registration.split_whitespace().nth(4).unwrap()));
    old.wait_for_log("registered controller", 0).unwrap();

    // The successor hangs when it opens its usage file, until that pipe has a reader.
    let files = tempfile::tempdir().unwrap();
    let pipe = files.path().join("usage");
    nix::unistd::mkfifo(&pipe, Mode::S_IRWXU).unwrap();
    let config = format!("{}[usage]\npath = {pipe:?}\n", node.config);
    for (round, goes_on) in [false, true].into_iter().enumerate() {
        let new = Process::start_with(binary(), &config, &["--take-over"]).unwrap();
        old.wait_for_log("handing over", round).unwrap();
        let [add, audit] = [10 * round + 1, 10 * round + 2];
        mgc.say(&format!("T={add}{{C=${{A=$}}}}"));
        mgc.hear(&format!("Pending = {add}"));
        mgc.say(&format!("T={audit}{{C=-{{AV=ROOT}}}}"));
        assert!(!mgc.hear(&format!("Reply = {audit}")).contains("Error"));
        mgc.hear(&format!("Pending = {add}"));
        assert_eq!(node.http("GET /healthz", None).0, 200);

        let _going_on = goes_on.then(|| File::open(&pipe).unwrap());
        let _new = Some(new).filter(|_| goes_on);
        let reply = mgc.hear(&format!("Reply = {add}"));
        assert!(reply.contains(&format!("Context = {}", round + 1)), "{reply}");
    }
    assert!(old.wait().unwrap().success());
    fs::remove_file(pipe).unwrap();
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_realm_whose_address_has_left_refuses_calls_and_says_so() {
    for setup in [AF_XDP, IO_URING, SOCKETS] {
        let realms = tidegate_lab::Border::REALMS.replace(", \"2001:db8:a::1\"", "")
            + "[admin]\nlisten = \"127.0.0.1:9944\"\n[timers]\ncarrier_hold_down = \"300 ms\"\n";
        let mut rig = Setup { realms: &realms, ..setup }.start();
        let (call, phones) = rig.call([false; 2]);
        rig.controller.transact("C=-{MF=ROOT{E=1{ipra/arc}}}").unwrap();
        let health = |rig: &Rig| {
            rig.border
                .gateway
                .run(|| http(([127, 0, 0, 1], 9944).into(), "GET /healthz", None))
                .unwrap()
        };
        let legs = [("access", 0), ("core", 1)];
        let request = Call::request(legs.map(|(realm, side)| Leg {
            realm,
            remote: phones[side].address,
            control: OPEN,
        }));

        rig.border.gateway.command("ip address del 192.0.2.1/24 dev g0").unwrap();
        assert!(format!("{:?}", rig.controller.expect(Verb::Notify).unwrap()).contains("nur"));
        let refusal = rig.controller.transact(&request).unwrap_err().to_string();
        assert!(refusal.starts_with("error 530") && refusal.contains("192.0.2.1"), "{refusal}");
        assert!(matches!(health(&rig), (503, why) if why.contains("does not have 192.0.2.1")));

        rig.border.gateway.command("ip address add 192.0.2.1/24 dev g0").unwrap();
        assert!(format!("{:?}", rig.controller.expect(Verb::Notify).unwrap()).contains("nar"));
        wait_for("health", || Ok((health(&rig).0 == 200).then_some(()))).unwrap();
        rig.controller.transact(&request).unwrap();
        connect(&phones[0], call.locals[0], &phones[1]);
        connect(&phones[1], call.locals[1], &phones[0]);
    }
}
