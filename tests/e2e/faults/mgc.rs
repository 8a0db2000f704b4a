//! A controller that repeats its requests, and keeps its own account of what was acknowledged.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tidegate_h248::ast::*;
use tidegate_h248::parse;
use tidegate_lab::{Border, Call, Leg, Namespace};

use super::PHONE;

/// The longest fault, and then some.
const PATIENCE: Duration = Duration::from_secs(40);
const GATEWAY: &str = "203.0.113.1:2944";
const MOST_CALLS: usize = 12;

/// What the controller has been told of one termination.
#[derive(Clone, Debug, PartialEq)]
struct Known {
    context: u32,
    local: SocketAddr,
    mode: Mode,
    /// `mgcinfo/db`, which each Modify changes.
    note: String,
}

pub(super) struct Mgc {
    socket: UdpSocket,
    random: fastrand::Rng,
    pub(super) transactions: u32,
    /// Otherwise each registration must say that nothing was lost.
    pub(super) may_hear_of_loss: Arc<AtomicBool>,
    /// The calls that come and go, and every termination by name.
    calls: Vec<Call>,
    known: BTreeMap<String, Known>,
}

impl Mgc {
    pub(super) fn new(namespace: &Namespace, random: fastrand::Rng) -> Self {
        let socket = namespace.run(|| UdpSocket::bind("203.0.113.2:2945")).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
        let (may_hear_of_loss, calls, known) = Default::default();
        Self { socket, random, transactions: 0, may_hear_of_loss, calls, known }
    }

    fn send(&self, text: &str) {
        let _ = self.socket.send_to(format!("!/2 mgc {text}").as_bytes(), GATEWAY);
    }

    /// Reads one message, and answers any request in it.
    fn receive(&mut self) -> Option<Vec<Reply>> {
        let mut text = vec![0; 65_536];
        let length = self.socket.recv(&mut text).ok()?;
        let Body::Transactions(all) = parse(&text[..length]).unwrap().body else {
            panic!("a message was refused")
        };
        let replies = all.into_iter().filter_map(|one| match one {
            Transaction::Reply(reply) => Some(reply),
            Transaction::Request(request) => {
                let text = String::from_utf8_lossy(&text[..length]);
                let is_excused = self.known.is_empty() || self.may_hear_of_loss.load(Relaxed);
                assert!(is_excused || text.contains("900 Service Restored"), "{text}");
                self.send(&format!("P={}{{C=-{{SC=ROOT{{SV{{V=2}}}}}}}}", request.id));
                None
            }
            _ => None,
        });
        Some(replies.collect())
    }

    fn transact(&mut self, actions: &str) -> Reply {
        self.transactions += 1;
        let (mut id, began) = (self.transactions, Instant::now());
        while began.elapsed() < PATIENCE {
            self.send(&format!("T={id}{{{actions}}}"));
            while let Some(replies) = self.receive() {
                match replies.into_iter().find(|reply| reply.id == id) {
                    // It is not registered yet, and has not run the request.
                    Some(reply) if reply.error().is_some_and(|error| error.code.0 == 505) => {}
                    // The addresses are leaving this host, so it takes no new call.
                    Some(reply)
                        if actions.contains("Add=")
                            && reply.error().is_some_and(|error| error.code.0 == 530)
                            && reply.commands().all(|command| command.error().is_some()) =>
                    {
                        self.transactions += 1;
                        id = self.transactions;
                    }
                    Some(reply) => {
                        assert_eq!(reply.error(), None, "{actions}");
                        return reply;
                    }
                    None => {}
                }
            }
        }
        panic!("no answer to {actions}");
    }

    /// Gives where the caller sends.
    pub(super) fn set_up(&mut self, port: u16, may_end: bool) -> SocketAddr {
        let leg = |realm, side| Leg {
            realm,
            remote: (Border::address(side, false, 2), port).into(),
            control: "Mode=SendReceive,gm/saf=ON,mgcinfo/db=00",
        };
        let call =
            Call::from_reply(&self.transact(&Call::request([leg("access", 0), leg("core", 1)])))
                .unwrap();
        let (ContextId::Id(context), local) = (call.context, call.locals[0]) else { panic!() };
        for (name, local) in call.names.iter().zip(call.locals) {
            assert_eq!(
                self.known.insert(
                    name.to_string(),
                    Known { context, local, mode: Mode::SendReceive, note: "00".into() }
                ),
                None
            );
        }
        self.calls.extend(may_end.then_some(call));
        local
    }

    pub(super) fn churn(&mut self) {
        let at = self.random.usize(..MOST_CALLS);
        let Some(Call { context, names, .. }) = self.calls.get(at).cloned() else {
            self.set_up(PHONE, true);
            return;
        };
        if self.random.u8(..3) == 0 {
            self.transact(&format!("C={context}{{S=*}}"));
            self.calls.remove(at);
            names.iter().for_each(|name| _ = self.known.remove(&**name));
        } else {
            let (name, mode) = (
                &names[self.random.usize(..2)],
                [Mode::SendReceive, Mode::Inactive][self.random.usize(..4) / 3],
            );
            let note = format!("{:08X}", self.transactions);
            self.transact(&format!(
                "C={context}{{MF={name}{{M{{O{{MO={mode},gm/saf=ON,mgcinfo/db={note}}}}}}}}}"
            ));
            self.known
                .entry(name.to_string())
                .and_modify(|known| (known.mode, known.note) = (mode, note));
        }
    }

    /// It asks to be registered with anew, and then hears nothing for a while.
    pub(super) fn vanish(&mut self) {
        self.transact("C=-{SC=ROOT{SV{MT=FO,RE=\"905\"}}}");
        std::thread::sleep(Duration::from_millis(self.random.u64(300..1000)));
        while self.socket.recv(&mut [0]).is_ok() {}
    }

    pub(super) fn audit(&mut self, when: &str) {
        let (reply, mut found) = (self.transact("C=*{AV=ip/*{AT{M}}}"), BTreeMap::new());
        for action in reply.result.unwrap() {
            for command in action.commands {
                let (ContextId::Id(context), [Descriptor::Media(media)]) =
                    (action.context, &command.descriptors[..])
                else {
                    panic!("{command:?}")
                };
                let (control, sdp) = (
                    media.streams[0].control.as_ref().unwrap(),
                    media.streams[0].local.as_ref().unwrap(),
                );
                let words: Vec<_> = str::from_utf8(sdp).unwrap().split_whitespace().collect();
                let note = control
                    .properties
                    .iter()
                    .find(|one| one.name.is("mgcinfo/db"))
                    .unwrap()
                    .value
                    .values()[0]
                    .as_str()
                    .into();
                let local = format!("{}:{}", words[3], words[5]).parse().unwrap();
                found.insert(
                    command.target.ids()[0].to_string(),
                    Known { context, local, mode: control.mode.unwrap(), note },
                );
            }
        }
        assert_eq!(found, self.known, "{when}");
    }

    pub(super) fn open_calls(&self) -> Vec<[SocketAddr; 2]> {
        let is_open = |call: &&Call| {
            call.names.iter().all(|name| self.known[&**name].mode == Mode::SendReceive)
        };
        self.calls.iter().filter(is_open).map(|call| call.locals).collect()
    }
}
