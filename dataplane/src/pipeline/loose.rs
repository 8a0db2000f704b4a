//! A packet outside its burst: a copy, or one that the shaper has held.

use std::io::IoSlice;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use tidegate_shared::DropReason;

use super::{Burst, Exit, FrameBurst, Frames, Route, Rule};
use crate::packet::{Arrival, Extent};

/// Room for the longest headers that translation writes.
const HEADROOM: usize = 64;
/// The longest that a back end receives.
const PAYLOAD: usize = 9216 + 128;

pub(super) struct Scratch {
    buffer: Box<[u8]>,
    extent: Extent,
}

impl Default for Scratch {
    fn default() -> Self {
        Self { buffer: vec![0; HEADROOM + 8 + PAYLOAD].into(), extent: Extent::default() }
    }
}

impl Scratch {
    /// Translation reads only the UDP header and the payload, so only those are written.
    pub(super) fn fill(&mut self, arrival: &Arrival, checksum: [u8; 2], payload: &[u8]) -> Arrival {
        let payload = &payload[..payload.len().min(PAYLOAD)];
        let (header, rest) = self.buffer[HEADROOM..].split_at_mut(8);
        header.copy_from_slice(arrival.udp_header(checksum).as_slice());
        rest[..payload.len()].copy_from_slice(payload);
        self.extent = Extent { start: HEADROOM, end: HEADROOM + 8 + payload.len() };
        Arrival { udp_offset: 0, ..*arrival }
    }
}

pub(super) struct Loose<'a> {
    pub(super) scratch: &'a mut Scratch,
    pub(super) transmit: &'a mut dyn FnMut(&[u8], u16) -> bool,
}

impl Frames for Loose<'_> {
    fn len(&self) -> usize {
        1
    }

    fn frame(&mut self, _: usize) -> (&mut [u8], &mut Extent) {
        (&mut self.scratch.buffer, &mut self.scratch.extent)
    }

    fn transmit(&mut self, _: usize, interface: u16) -> bool {
        let Scratch { buffer, extent } = &*self.scratch;
        (self.transmit)(&buffer[extent.start..extent.end], interface)
    }

    fn transmit_new(&mut self, frame: &[u8], interface: u16) -> bool {
        (self.transmit)(frame, interface)
    }
}

impl<'g> Burst<'g> for Loose<'_> {
    fn len(&self) -> usize {
        1
    }

    fn inspect(&mut self, index: usize, arrival: &mut Arrival) -> Result<(), DropReason> {
        FrameBurst(self).inspect(index, arrival)
    }

    fn payload(&mut self, _: usize, arrival: &Arrival) -> &[u8] {
        self.scratch.buffer[self.scratch.extent.start..].get(arrival.payload()).unwrap_or_default()
    }

    fn checksum(&mut self, index: usize, arrival: &Arrival) -> [u8; 2] {
        FrameBurst(self).checksum(index, arrival)
    }

    fn hairpin(
        &mut self,
        index: usize,
        arrival: &mut Arrival,
        route: &Route,
    ) -> Result<(), DropReason> {
        FrameBurst(self).hairpin(index, arrival, route)
    }

    fn send(
        &mut self,
        index: usize,
        arrival: &Arrival,
        rule: &'g Rule,
        route: &'g Route,
    ) -> Result<(), DropReason> {
        let Exit::Socket(socket) = &route.exit else {
            return FrameBurst(self).send(index, arrival, rule, route);
        };
        let (class, hops) =
            (route.translation.traffic_class(arrival), i32::from(arrival.hop_limit - 1));
        let wide_class = i32::from(class);
        let controls = match route.translation.ipv6 {
            true => [ControlMessage::Ipv6TClass(&wide_class), ControlMessage::Ipv6HopLimit(&hops)],
            false => [ControlMessage::Ipv4Tos(&class), ControlMessage::Ipv4Ttl(&hops)],
        };
        let (payload, to) = (
            [IoSlice::new(self.payload(index, arrival))],
            SockaddrStorage::from(route.translation.to()),
        );
        sendmsg(socket.as_raw_fd(), &payload, &controls, MsgFlags::MSG_DONTWAIT, Some(&to))
            .map(drop)
            .map_err(refusal)
    }

    fn transmit_new(&mut self, frame: &[u8], interface: u16) -> bool {
        (self.transmit)(frame, interface)
    }
}

/// Why the kernel would not send a datagram.
pub(crate) fn refusal(errno: Errno) -> DropReason {
    match errno {
        Errno::EMSGSIZE => DropReason::Oversize,
        Errno::ENETUNREACH | Errno::EHOSTUNREACH => DropReason::NoRoute,
        _ => DropReason::TxFailed,
    }
}
