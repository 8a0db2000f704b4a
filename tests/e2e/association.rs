//! The association under strain, with the binary over loopback.

use std::collections::{BTreeSet, VecDeque};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tidegate_h248::ast::*;
use tidegate_h248::{parse, tpkt};
use tidegate_lab::{Controller, Leg, Phone, Process, Stack};

use crate::loopback::{own_address, realm};
use crate::support::erlang::Erlang;
use crate::support::rig::{IO_URING, OPEN, Setup, talk};
use crate::support::{PATIENCE, binary};

fn start(controllers: &[SocketAddr], h248: &str, ports: &str) -> Process {
    let controllers: Vec<_> = controllers.iter().map(ToString::to_string).collect();
    let table =
        format!("[h248]\nlisten = \"127.0.0.1:0\"\ncontrollers = {controllers:?}\n{h248}\n");
    Process::start(binary(), &Setup { realms: &realm(ports), ..IO_URING }.config(&table)).unwrap()
}

fn transactions(text: &[u8]) -> Vec<Transaction> {
    match parse(text).unwrap().body {
        Body::Transactions(all) => all,
        Body::Error(error) => panic!("{error}"),
    }
}

fn request(text: &[u8]) -> Request {
    match transactions(text).remove(0) {
        Transaction::Request(request) => request,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_wildcard_audit_of_100_000_contexts_leaves_room_for_other_transactions() {
    const CONTEXTS: usize = 100_000;
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let _gateway = start(&[socket.local_addr().unwrap()], "form = \"compact\"", "14000-14001");
    let mut buffer = vec![0; 65_536];
    let (length, gateway) = socket.recv_from(&mut buffer).unwrap();
    let send = |text: String| {
        socket.send_to(format!("!/3 mgc {text}").as_bytes(), gateway).map(drop).unwrap()
    };
    send(format!("P={}{{C=-{{SC=ROOT{{SV{{V=3}}}}}}}}", request(&buffer[..length]).id));
    let mut next_replies = || {
        let length = socket.recv(&mut buffer).unwrap();
        let all = transactions(&buffer[..length]).into_iter();
        all.filter_map(|one| if let Transaction::Reply(reply) = one { Some(reply) } else { None })
            .collect::<Vec<_>>()
    };
    for id in 1..=CONTEXTS / 500 {
        send(format!("T={id}{{{}}}", ["C=${PR=1,A=$}"; 500].join(",")));
        let reply = std::iter::repeat_with(&mut next_replies).flatten().next().unwrap();
        assert_eq!((reply.id as usize, reply.error(), reply.segment), (id, None, None));
    }

    // One poll is always outstanding. Every tenth segment is lost once.
    for (id, command) in [(1_000_000, "AV=*{AT{SA{nt/dur}}}"), (2_000_000, "S=*{AT{}}")] {
        send(format!("T={id}{{C=*{{{command}}}}} T={}{{C=-{{AV=ROOT{{AT{{}}}}}}}}", id + 1));
        let (mut contexts, mut segments, mut lost, mut last, mut polls) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new(), None, 0);
        while last != Some(segments.len()) {
            for reply in next_replies().into_iter().filter(|reply| reply.id >= id) {
                assert_eq!(reply.error(), None);
                let Some(Segment { number, last: is_last }) = reply.segment else {
                    polls += usize::from(!segments.is_empty() && last.is_none());
                    send(format!("T={}{{C=-{{AV=ROOT{{AT{{}}}}}}}}", reply.id + 1));
                    continue;
                };
                if number % 10 == 0 && lost.insert(number) {
                    continue;
                }
                send(format!("SM={id}/{number}{}", if is_last { "/&" } else { "" }));
                last = last.or(is_last.then_some(number.into()));
                for action in reply.result.unwrap().into_iter().filter({
                    let is_new = segments.insert(number);
                    move |_| is_new
                }) {
                    assert!(contexts.insert(action.context.to_string()));
                }
            }
        }
        assert_eq!(contexts.len(), CONTEXTS);
        assert!(polls >= 100, "only {polls} other transactions were answered meanwhile");
    }
}

/// Loses a tenth of the datagrams, and sends a fifth again after some later ones.
fn mangle(socket: &UdpSocket, controller: SocketAddr, running: &AtomicBool) -> [u32; 2] {
    let (mut random, mut gateway, mut delayed, mut done) =
        (fastrand::Rng::with_seed(5), None, VecDeque::new(), [0; 2]);
    let mut buffer = vec![0; 65_536];
    socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    // Few enough to end within minutes if the test fails.
    for _ in (0..10_000).take_while(|_| running.load(Relaxed)) {
        let Ok((length, from)) = socket.recv_from(&mut buffer) else { continue };
        let to = if from == controller {
            gateway.unwrap()
        } else {
            gateway = Some(from);
            controller
        };
        match random.u8(..10) {
            0 => done[0] += 1,
            roll => {
                socket.send_to(&buffer[..length], to).unwrap();
                let is_registration = length < 250
                    && buffer[..length].windows(4).any(|word| word.eq_ignore_ascii_case(b"root"));
                delayed.extend(
                    (roll < 3 && !is_registration).then(|| (buffer[..length].to_vec(), to)),
                );
            }
        }
        if delayed.len() > 4
            && let Some((old, to)) = delayed.remove(random.usize(..4))
        {
            socket.send_to(&old, to).unwrap();
            done[1] += 1;
        }
    }
    done
}

#[test]
#[ignore = "needs Erlang's megaco"]
fn lost_repeated_and_reordered_messages_run_once_and_leak_nothing() {
    let (stack, proxy, running) = (
        Erlang::start(3, "compact", "udp").unwrap(),
        UdpSocket::bind("127.0.0.1:0").unwrap(),
        AtomicBool::new(true),
    );
    let address = stack.address();
    std::thread::scope(|scope| {
        let mangler = scope.spawn(|| mangle(&proxy, address, &running));
        // Four pairs of ports: an Add that ran twice would soon leave none.
        let mut gateway = start(&[proxy.local_addr().unwrap()], "", "15000-15007");
        let mut controller = Controller(Box::new(stack));
        gateway.wait_for_log("registered controller=", 0).unwrap();
        let phones = [(); 2].map(|()| Phone::new(own_address(), 0).unwrap());
        let legs = [0, 1].map(|at| Leg { realm: "a", remote: phones[at].address, control: OPEN });
        let mut standing = controller.set_up(legs).unwrap();
        for round in 2..=60 {
            let call = controller.set_up(legs).unwrap();
            assert_eq!(call.context, ContextId::Id(round));
            controller.modify(&call, 0, "LocalControl{Mode=Inactive}").unwrap();
            controller.modify(&call, 0, "LocalControl{Mode=SendReceive,tman/sdr=1000}").unwrap();
            controller.release(&standing).unwrap();
            // A stale Modify that ran again would have closed this gate.
            talk(&phones[0], call.locals[0], &phones[1], 1);
            standing = call;
        }
        controller.release(&standing).unwrap();
        let counters = gateway.counters().unwrap();
        assert_eq!([counters["contexts"], counters["promised_bytes_per_second"]], [0, 0]);
        running.store(false, Relaxed);
        assert!(mangler.join().unwrap().iter().all(|&count| count > 20));
    });
}

struct Peer(TcpStream, Vec<u8>);

impl Peer {
    fn accept(listener: &TcpListener) -> Self {
        listener.set_nonblocking(true).unwrap();
        let (stream, _) =
            tidegate_lab::wait_for("a connection", || Ok(listener.accept().ok())).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).and(stream.set_nodelay(true)).unwrap();
        Self(stream, Vec::new())
    }

    fn read(&mut self) -> Vec<u8> {
        let mut header = [0; 4];
        self.0.read_exact(&mut header).unwrap();
        assert_eq!(header[..2], [3, 0]);
        self.1.resize(usize::from(u16::from_be_bytes([header[2], header[3]])) - 4, 0);
        self.0.read_exact(&mut self.1).unwrap();
        self.1.clone()
    }

    /// Answers the registration, which must hold `method`.
    fn register(&mut self, method: &str) {
        let text = self.read();
        assert!(String::from_utf8_lossy(&text).contains(method), "{}", text.escape_ascii());
        self.0
            .write_all(&framed(&format!("P={}{{C=-{{SC=ROOT{{SV{{V=3}}}}}}}}", request(&text).id)))
            .unwrap();
    }
}

fn framed(transaction: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    assert!(tpkt::frame(format!("!/3 mgc {transaction}").as_bytes(), &mut bytes));
    bytes
}

#[test]
fn tcp_takes_any_framing_and_keeps_calls_when_connections_fail() {
    let [gone, first, second] = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let controllers = [&gone, &first, &second].map(|listener| listener.local_addr().unwrap());
    drop(gone);
    let mut gateway = start(
        &controllers,
        "transport = \"tcp\"\n[timers]\nretry_delay = \"100 ms\"",
        "16000-16003",
    );
    let mut peer = Peer::accept(&first);
    peer.register("Restart");

    // A message byte by byte, an empty one, and two in one write.
    framed("T=1{C=${A=$}}").iter().for_each(|&byte| peer.0.write_all(&[byte]).unwrap());
    peer.0
        .write_all(&[vec![3, 0, 0, 4], framed("T=2{C=${A=$}}"), framed("T=3{C=2{S=*}}")].concat())
        .unwrap();
    let replies = [(); 3].map(|()| peer.read());

    // What is not TPKT ends the connection. The next controller finds the call.
    peer.0.write_all(b"MEGACO/3 mgc").unwrap();
    drop(first);
    let mut peer = Peer::accept(&second);
    peer.register("Failover");
    peer.0.write_all(&framed("T=1{C=1{AV=*{AT{}}}}")).unwrap();
    let audit = peer.read();
    assert!(String::from_utf8_lossy(&audit).contains("ip/0/a/1") && audit != replies[0]);

    // A stored reply outlives its connection.
    drop(peer);
    let mut peer = Peer::accept(&second);
    peer.register("Disconnected");
    peer.0.write_all(&framed("T=1{C=1{S=*}}")).unwrap();
    assert_eq!(peer.read(), audit);
    assert_eq!(gateway.counters().unwrap()["contexts"], 1);
    assert!(gateway.log().contains("does not carry TPKT"));
}

#[test]
fn a_subtract_of_all_runs_to_its_end_when_its_segments_go_unacknowledged() {
    let mut controller = Controller::new().unwrap();
    let mut gateway = start(&[controller.0.address()], "[timers]\ngive_up = 1", "14002-14003");
    controller.expect(Verb::ServiceChange).unwrap();
    for _ in 0..40 {
        controller.transact(&["C=${A=$}"; 100].join(",")).unwrap();
    }
    // The first segment is acknowledged, in the message of another request, and no other is.
    let first = controller.transact("C=*{S=*}").unwrap();
    controller
        .0
        .exchange(&format!(
            "C=-{{AV=ROOT{{AT{{}}}}}}}} SM={}/1 T=9999{{C=-{{AV=ROOT{{AT{{}}}}}}",
            first.id
        ))
        .unwrap();
    tidegate_lab::wait_for("the last context to end", || {
        Ok((gateway.counters()?["contexts"] == 0).then_some(()))
    })
    .unwrap();
}
