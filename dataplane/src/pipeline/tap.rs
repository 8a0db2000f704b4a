//! Copies of one call's packets, or of dropped ones. While there is a tap, bursts go through a second
//! instance of the pipeline, so the usual one has no test for it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use tidegate_shared::DropReason;

use super::express::{self, Headers};
use super::{Burst, Route, Rule, Table, Ticks};
use crate::packet::{self, Arrival, Transport};

/// Bytes that are kept of a frame or a payload.
const SNAP: usize = 2048;
/// Packets that may wait for the reader.
const BACKLOG: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sighting {
    /// It arrived, and went on.
    Received,
    Sent,
    /// It arrived, and the shaper holds it.
    Delayed,
    Dropped(DropReason),
}

pub struct Captured {
    /// Since [`crate::Dataplane::origin`].
    pub at: Duration,
    pub sighting: Sighting,
    /// The ends, the traffic class and the hop limit, if `bytes` are only a payload.
    headers: Option<([SocketAddr; 2], [u8; 2])>,
    length: usize,
    bytes: [u8; SNAP],
}

impl Captured {
    fn new(
        now: Ticks,
        sighting: Sighting,
        headers: Option<([SocketAddr; 2], [u8; 2])>,
        whole: &[u8],
    ) -> Self {
        let (mut bytes, kept) = ([0; SNAP], whole.len().min(SNAP));
        bytes[..kept].copy_from_slice(&whole[..kept]);
        Self {
            at: Duration::from_nanos(now.nanoseconds()),
            sighting,
            headers,
            length: whole.len(),
            bytes,
        }
    }

    /// Gives the start of its Ethernet frame, and the whole length. Built headers have no MAC addresses.
    pub fn frame(&self) -> (Vec<u8>, usize) {
        let (mut bytes, lost) = (self.bytes.to_vec(), self.length.saturating_sub(SNAP));
        bytes.resize(self.length, 0);
        let built = self
            .headers
            .and_then(|(ends, marks)| packet::build([0; 6], ends, Transport::Udp, marks, &bytes));
        let mut frame = built.unwrap_or(bytes);
        let length = frame.len();
        frame.truncate(length - lost);
        (frame, length)
    }
}

/// Where workers put their copies. They never wait for its reader.
pub struct Capture {
    queue: ArrayQueue<Captured>,
    reason: Option<DropReason>,
    missed: AtomicU64,
}

impl Capture {
    /// With a `reason`, it takes only those drops.
    pub fn new(reason: Option<DropReason>) -> Self {
        Self { queue: ArrayQueue::new(BACKLOG), reason, missed: 0.into() }
    }

    pub fn pop(&self) -> Option<Captured> {
        self.queue.pop()
    }

    /// Copies that there was no room for.
    pub fn missed(&self) -> u64 {
        self.missed.load(Relaxed)
    }

    fn push(&self, sighting: Sighting, copy: impl FnOnce() -> Captured) {
        let is_wanted = self.reason.is_none_or(|reason| sighting == Sighting::Dropped(reason));
        if is_wanted && (self.queue.is_full() || self.queue.push(copy()).is_err()) {
            self.missed.fetch_add(1, Relaxed);
        }
    }
}

pub(crate) struct Tap {
    pub(crate) capture: Arc<Capture>,
    /// Those of the call. Without them, it takes every drop.
    pub(crate) slots: Option<Vec<usize>>,
}

impl Tap {
    pub(super) fn note_transit(&self, now: Ticks, frame: &[u8], reason: DropReason) {
        if self.slots.is_none() {
            let sighting = Sighting::Dropped(reason);
            self.capture.push(sighting, || Captured::new(now, sighting, None, frame));
        }
    }

    fn has(&self, slot: Option<usize>) -> bool {
        self.slots.as_ref().zip(slot).is_some_and(|(slots, slot)| slots.contains(&slot))
    }
}

pub(super) struct Tapped<'a, B> {
    pub(super) burst: &'a mut B,
    pub(super) tap: &'a Tap,
    pub(super) table: &'a Table,
    pub(super) now: Ticks,
}

impl<'g, B: Burst<'g>> Tapped<'_, B> {
    fn is_of_call(&self, arrival: &Arrival) -> bool {
        self.tap.has(self.table.slot(&arrival.destination, arrival.vlan, arrival.destination_port))
    }

    fn copy(&mut self, index: usize, arrival: &Arrival, sighting: Sighting) -> Captured {
        let headers = Some((arrival.ends(), [arrival.traffic_class, arrival.hop_limit]));
        match self.burst.frame(index) {
            Some(frame) => Captured::new(self.now, sighting, None, frame),
            None => Captured::new(self.now, sighting, headers, self.burst.payload(index, arrival)),
        }
    }

    /// As it came and as it will leave. Afterwards the frame is no longer the burst's.
    fn copies(
        &mut self,
        index: usize,
        arrival: &Arrival,
        Route { translation, .. }: &Route,
    ) -> [Captured; 2] {
        let headers = (
            [translation.from(), translation.to()],
            [translation.traffic_class(arrival), arrival.hop_limit - 1],
        );
        let received = self.copy(index, arrival, Sighting::Received);
        [
            received,
            Captured::new(
                self.now,
                Sighting::Sent,
                Some(headers),
                self.burst.payload(index, arrival),
            ),
        ]
    }

    fn pass_on(
        &mut self,
        index: usize,
        arrival: Arrival,
        route: &Route,
        leave: impl FnOnce(&mut B) -> Result<(), DropReason>,
    ) -> Result<(), DropReason> {
        if !self.is_of_call(&arrival) {
            return leave(self.burst);
        }
        let copies = self.copies(index, &arrival, route);
        leave(self.burst).map(|()| {
            copies.into_iter().for_each(|copy| self.tap.capture.push(copy.sighting, || copy))
        })
    }
}

impl<'g, B: Burst<'g>> Burst<'g> for Tapped<'_, B> {
    fn len(&self) -> usize {
        self.burst.len()
    }

    fn inspect(&mut self, index: usize, arrival: &mut Arrival) -> Result<(), DropReason> {
        self.burst.inspect(index, arrival)
    }

    /// The call's own packets leave the express path, so that `send` sees them.
    fn headers(&mut self, index: usize) -> Option<(&mut Headers, usize)> {
        let (headers, length) = self.burst.headers(index)?;
        let slot = express::glance(headers)
            .and_then(|(address, port)| self.table.ipv4_index().slot(address, port));
        (!self.tap.has(slot)).then_some((headers, length))
    }

    fn transmit(&mut self, index: usize, length: usize, interface: u16) -> bool {
        self.burst.transmit(index, length, interface)
    }

    fn payload(&mut self, index: usize, arrival: &Arrival) -> &[u8] {
        self.burst.payload(index, arrival)
    }

    fn checksum(&mut self, index: usize, arrival: &Arrival) -> [u8; 2] {
        self.burst.checksum(index, arrival)
    }

    fn transmit_new(&mut self, frame: &[u8], interface: u16) -> bool {
        self.burst.transmit_new(frame, interface)
    }

    fn hairpin(
        &mut self,
        index: usize,
        arrival: &mut Arrival,
        route: &Route,
    ) -> Result<(), DropReason> {
        self.pass_on(index, *arrival, route, |burst| burst.hairpin(index, arrival, route))
    }

    fn send(
        &mut self,
        index: usize,
        arrival: &Arrival,
        rule: &'g Rule,
        route: &'g Route,
    ) -> Result<(), DropReason> {
        self.pass_on(index, *arrival, route, |burst| burst.send(index, arrival, rule, route))
    }

    fn note(&mut self, index: usize, fate: Result<i64, DropReason>) {
        let sighting = match fate {
            Err(reason) => Sighting::Dropped(reason),
            Ok(0) if self.tap.slots.is_some() => Sighting::Delayed,
            Ok(_) => return,
        };
        let (tap, mut arrival) = (self.tap, Arrival::default());
        let is_wanted = match self.burst.inspect(index, &mut arrival) {
            Ok(()) => tap.slots.is_none() || self.is_of_call(&arrival),
            Err(_) => tap.slots.is_none() && self.burst.frame(index).is_some(),
        };
        if is_wanted {
            tap.capture.push(sighting, || self.copy(index, &arrival, sighting));
        }
    }
}
