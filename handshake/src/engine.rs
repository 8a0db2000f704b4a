//! The sessions of all ports, with their timers and the limit on handshakes that run at once.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashMap;
use tidegate_shared::Pinhole;
use tidegate_shared::internal::{HandshakeEvent, HandshakeSettings};

use crate::session::{Products, Room, Session};

/// The most DTLS handshakes that run at once. Addresses that nothing vouches for get half of them.
const MOST_HANDSHAKES: usize = 1024;
const TIMERS_PER_TURN: usize = 64;

pub struct Datagram {
    pub from: Pinhole,
    pub to: SocketAddr,
    pub dscp: u8,
    pub payload: Vec<u8>,
}

pub enum Output {
    Datagram(Datagram),
    Event(HandshakeEvent),
}

/// A time, and a number that tells apart the timers of one time.
type TimerKey = (Instant, u64);

#[derive(Default)]
pub struct Engine {
    sessions: HashMap<Pinhole, (Session, Option<TimerKey>)>,
    timers: BTreeMap<TimerKey, Pinhole>,
    timers_set: u64,
    handshakes: usize,
    is_paused: bool,
    outputs: Vec<Output>,
}

impl Engine {
    /// Starts, changes or, with `None`, ends a port's session.
    pub fn configure(
        &mut self,
        now: Instant,
        port: Pinhole,
        settings: Option<Arc<HandshakeSettings>>,
    ) {
        match settings {
            Some(new) => {
                let session = || (Session::new(now, new.clone()), None);
                self.sessions.entry(port).or_insert_with(session);
                self.run(now, port, |session, _, _| session.configure(now, new));
            }
            None => {
                let Some((session, timer)) = self.sessions.remove(&port) else { return };
                self.handshakes -= usize::from(session.is_handshaking());
                timer.and_then(|timer| self.timers.remove(&timer));
            }
        }
    }

    pub fn receive(&mut self, now: Instant, port: Pinhole, from: SocketAddr, datagram: &[u8]) {
        self.run(now, port, |session, room, out| session.receive(now, from, datagram, room, out));
    }

    /// Runs a bounded number of the timers that are due.
    pub fn advance(&mut self, now: Instant) {
        for _ in 0..TIMERS_PER_TURN {
            let first = self.timers.first_key_value().filter(|((due, _), _)| *due <= now);
            let Some((_, &port)) = first else { return };
            self.run(now, port, |_, _, _| {});
        }
    }

    fn run(
        &mut self,
        now: Instant,
        port: Pinhole,
        act: impl FnOnce(&mut Session, Room, &mut Products),
    ) {
        let Some((session, timer)) = self.sessions.get_mut(&port) else { return };
        self.handshakes -= usize::from(session.is_handshaking());
        let room = match self.handshakes {
            _ if self.is_paused => Room::None,
            MOST_HANDSHAKES.. => Room::None,
            running if running >= MOST_HANDSHAKES / 2 => Room::ForPeers,
            _ => Room::ForAnyone,
        };
        let mut products = Products::default();
        act(session, room, &mut products);
        session.advance(now, room, &mut products);
        self.handshakes += usize::from(session.is_handshaking());

        self.timers_set += 1;
        let next = session.poll_timeout().map(|due| (due, self.timers_set));
        std::mem::replace(timer, next).and_then(|old| self.timers.remove(&old));
        self.timers.extend(next.map(|key| (key, port)));

        // The results go first, so that the keys are in place when the peer starts to use them.
        let HandshakeSettings { token, dscp, .. } = *session.settings;
        let event = |result| Output::Event(HandshakeEvent { pinhole: port, token, result });
        let datagram = |(to, payload)| Output::Datagram(Datagram { from: port, to, dscp, payload });
        self.outputs.extend(products.results.into_iter().map(event));
        self.outputs.extend(products.datagrams.into_iter().map(datagram));
    }

    /// While it is paused no DTLS handshake starts. A client that is ignored repeats its hello.
    pub fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    /// How many DTLS handshakes are running.
    pub fn handshakes(&self) -> usize {
        self.handshakes
    }

    pub fn is_empty(&self) -> bool {
        self.sessions.is_empty()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.first_key_value().map(|((due, _), _)| *due)
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }
}
