//! The pipeline's view of a burst of Ethernet frames.

use tidegate_shared::rcu::Guard;
use tidegate_shared::{DropReason, InterfaceId};

use super::express::Headers;
use super::rule::TaggedExit;
use super::{Burst, Exit, LinkExit, Pipeline, Route, Rule, Ticks};
use crate::packet::{self, Arrival, Extent, header_length};
use crate::transit::{Arriving, Routed};

/// Received frames, each in a buffer with room for longer headers in front.
pub(crate) trait Frames {
    fn len(&self) -> usize;

    fn frame(&mut self, index: usize) -> (&mut [u8], &mut Extent);

    /// Queues a frame on an interface. `false` if there is no room.
    fn transmit(&mut self, index: usize, interface: u16) -> bool;

    /// Queues a copy of `frame`. `false` if there is no room.
    fn transmit_new(&mut self, frame: &[u8], interface: u16) -> bool;
}

pub(crate) struct FrameBurst<'f, F>(pub(crate) &'f mut F);

impl<'g, F: Frames> Burst<'g> for FrameBurst<'_, F> {
    #[inline]
    fn len(&self) -> usize {
        self.0.len()
    }

    #[inline(always)]
    fn inspect(&mut self, index: usize, arrival: &mut Arrival) -> Result<(), DropReason> {
        let (buffer, extent) = self.0.frame(index);
        packet::inspect(buffer.get(extent.start..extent.end).ok_or(DropReason::Malformed)?, arrival)
    }

    #[inline(always)]
    fn headers(&mut self, index: usize) -> Option<(&mut Headers, usize)> {
        let (buffer, extent) = self.0.frame(index);
        let frame = buffer.get_mut(extent.start..extent.end)?;
        let length = frame.len();
        Some((frame.first_chunk_mut()?, length))
    }

    #[inline(always)]
    fn transmit(&mut self, index: usize, length: usize, interface: u16) -> bool {
        let extent = self.0.frame(index).1;
        extent.end = extent.start + length;
        self.0.transmit(index, interface)
    }

    fn frame(&mut self, index: usize) -> Option<&[u8]> {
        let (buffer, extent) = self.0.frame(index);
        buffer.get(extent.start..extent.end)
    }

    fn payload(&mut self, index: usize, arrival: &Arrival) -> &[u8] {
        let (buffer, extent) = self.0.frame(index);
        buffer[extent.start..].get(arrival.payload()).unwrap_or_default()
    }

    fn checksum(&mut self, index: usize, arrival: &Arrival) -> [u8; 2] {
        let (buffer, extent) = self.0.frame(index);
        let field = buffer.get(extent.start + usize::from(arrival.udp_offset) + 6..);
        field.and_then(<[u8]>::first_chunk).copied().unwrap_or_default()
    }

    fn transmit_new(&mut self, frame: &[u8], interface: u16) -> bool {
        self.0.transmit_new(frame, interface)
    }

    #[inline(never)]
    fn hairpin(
        &mut self,
        index: usize,
        arrival: &mut Arrival,
        route: &Route,
    ) -> Result<(), DropReason> {
        let (buffer, extent) = self.0.frame(index);
        packet::translate(buffer, extent, arrival, &route.translation)?;
        self.inspect(index, arrival)
    }

    #[inline(always)]
    fn send(
        &mut self,
        index: usize,
        arrival: &Arrival,
        _: &Rule,
        route: &Route,
    ) -> Result<(), DropReason> {
        match &route.exit {
            Exit::Link(exit) => self.send_on(index, arrival, route, exit, None),
            Exit::Tagged(exit) => self.send_tagged(index, arrival, route, exit),
            _ => Err(DropReason::NoRoute),
        }
    }
}

impl<F: Frames> FrameBurst<'_, F> {
    #[inline(never)]
    fn send_tagged(
        &mut self,
        index: usize,
        arrival: &Arrival,
        route: &Route,
        exit: &TaggedExit,
    ) -> Result<(), DropReason> {
        let by_class = exit.priorities[usize::from(route.translation.traffic_class(arrival) >> 2)];
        self.send_on(
            index,
            arrival,
            route,
            &exit.link,
            Some((exit.vlan, route.priority.unwrap_or(by_class))),
        )
    }

    #[inline(always)]
    fn send_on(
        &mut self,
        index: usize,
        arrival: &Arrival,
        route: &Route,
        exit: &LinkExit,
        tag: Option<(u16, u8)>,
    ) -> Result<(), DropReason> {
        let length = header_length(route.translation.ipv6) + usize::from(arrival.payload_length);
        if length > usize::from(exit.mtu) {
            return Err(DropReason::Oversize);
        }
        let next_hop = exit.next_hop.get().ok_or(DropReason::NeighbourUnresolved)?;
        let (buffer, extent) = self.0.frame(index);
        packet::translate(buffer, extent, arrival, &route.translation)?;
        tag.map_or(Ok(()), |(vlan, priority)| packet::add_tag(buffer, extent, vlan, priority))?;
        packet::set_link_addresses(&mut buffer[extent.start..], next_hop, exit.source);
        if self.0.transmit(index, exit.interface) { Ok(()) } else { Err(DropReason::TxFailed) }
    }
}

impl Pipeline {
    /// Routes the frames that are not for the gateway's own addresses, and empties their extents.
    /// Returns `false`, and does nothing, if `interface` carries no transit or the gateway stands by.
    #[inline]
    pub(crate) fn route(
        &mut self,
        guard: &Guard<'_>,
        now: Ticks,
        interface: InterfaceId,
        frames: &mut impl Frames,
    ) -> bool {
        let Self { table, counters, spill, .. } = self;
        let Some(transit) =
            table.transit.as_ref().filter(|transit| transit.enabled[usize::from(interface)])
        else {
            return false;
        };
        if table.standby.view(guard).get(0).is_some() {
            return false;
        }
        let at = Arriving {
            guard,
            policy: table.policy.view(guard).get(0),
            interface,
            now,
            witness: None,
        };
        let tap = table.tap.view(guard).get(0);
        for index in 0..frames.len() {
            let (buffer, extent) = frames.frame(index);
            let frame = buffer.get_mut(extent.start..extent.end).unwrap_or_default();
            if packet::is_tagged(frame)
                || packet::destination(frame)
                    .is_some_and(|address| table.slot(&address, 0, 0).is_some())
            {
                continue;
            }
            let routed = transit.route(&at, frame, spill);
            if let Some((tap, &reason)) = tap.zip(routed.as_ref().err()) {
                tap.note_transit(now, frame, reason);
            }
            extent.end = extent.start + routed.as_ref().map_or(0, |routed| routed.length);
            let spilled = spill.drain(|interface, frame| frames.transmit_new(frame, interface));
            let sent = routed.and_then(|Routed { interface, account, .. }| {
                let sent = interface.map_or(spilled, |interface| frames.transmit(index, interface));
                if let Some((state, octets)) = account {
                    if sent { &state.forwarded } else { &state.unsent }.count(octets);
                }
                sent.then_some(()).ok_or(DropReason::TxFailed)
            });
            match sent {
                Ok(()) => counters.add_forwarded(1),
                Err(reason) => counters.count_drop(reason),
            }
            *frames.frame(index).1 = Extent::default();
        }
        true
    }
}
