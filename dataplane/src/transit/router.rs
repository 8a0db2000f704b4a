//! The steps of one transit packet, in the order in which the pipeline calls them: admit it, record
//! its connection, and rewrite it for its next hop (RFC 1812 section 5.2).

use tidegate_shared::{Bucket, Direction, DropCause, FlowState, InterfaceId, Policer};

use super::firewall::{FirewallCheck, Permit};
use super::icmp::{self, IcmpError};
use super::parse::IpPacket;
use super::{Fib, FibRoute, GeneratedFrames, Transit, TransitContext, output};
use crate::packet::{ETHERNET, PacketBuffer, set_link_addresses};
use crate::policer::Buckets;

/// ICMP errors for the whole gateway: 100 a second, 50 at once (RFC 1812 section 4.3.2.8).
const ICMP_LIMIT: Policer =
    Policer { sustained: Some(Bucket { rate: 100, depth: 50 }), peak: None };

/// A packet that the firewall has admitted.
pub(crate) struct RoutedPacket<'g> {
    transit: &'g Transit,
    fib: &'g Fib,
    packet: IpPacket,
    route: Option<&'g FibRoute>,
    permit: Permit<'g>,
}

/// The form in which a packet is ready to leave.
pub(crate) enum Rewritten {
    Whole {
        interface: InterfaceId,
    },
    /// Its pieces are among the generated frames.
    Fragmented,
}

impl Transit {
    /// Parses a frame, looks up its route and asks the firewall. A packet of a diverted protocol
    /// goes to the control thread here, and so ends with a reason like a dropped one.
    #[inline(always)]
    pub(crate) fn admit<'g>(
        &'g self,
        context: &TransitContext<'g>,
        frame: &[u8],
    ) -> Result<RoutedPacket<'g>, DropCause> {
        let ingress = context.interface;
        let fib = self.fib.view(context.guard).get(0).ok_or(DropCause::NoRoute)?;
        let (ethernet, ip) = frame.split_at_checked(ETHERNET).ok_or(DropCause::Malformed)?;
        let mut packet = IpPacket::parse(ip)?;
        if ethernet[..6] != fib.links[usize::from(ingress)].mac || packet.is_martian() {
            return Err(DropCause::Martian);
        }
        self.fragments.complete(&mut packet, context.now)?;
        if fib.ipsec.refuses(&packet.tuple) {
            return Err(DropCause::NeedsIpsec);
        }
        let route = fib.route(&packet.tuple);
        let egress = route.and_then(|route| route.interface);
        let firewall = FirewallCheck { transit: self, context, packet: &packet, ip, egress };
        if let Some(diversion) = &self.diversions[usize::from(ingress)]
            && diversion.protocol == packet.tuple.protocol
        {
            // No gate is needed to ask for one, but the filters apply.
            firewall.filter(Direction::Incoming, Some(ingress), None)?;
            firewall.filter(Direction::Outgoing, egress, None)?;
            return Err(diversion.take(&packet, ip, ingress, egress.ok_or(DropCause::NoRoute)?));
        }
        let permit = firewall.admit()?;
        Ok(RoutedPacket { transit: self, fib, packet, route, permit })
    }
}

impl<'g> RoutedPacket<'g> {
    /// The state of the gate that the packet passes, or that of its replies.
    pub(crate) fn state(&self) -> Option<&'g FlowState> {
        self.permit.state
    }

    /// The policer of the gate that the packet passes. Replies are not policed.
    pub(crate) fn buckets(&self) -> Option<&'g Buckets> {
        self.permit.buckets
    }

    pub(crate) fn ip_length(&self) -> u32 {
        self.packet.length as u32
    }

    pub(crate) fn payload_length(&self) -> u16 {
        self.packet.payload_length()
    }

    fn egress(&self) -> Option<InterfaceId> {
        self.route?.interface
    }

    /// Records the packet in the state of its connection, if it has one.
    #[inline(always)]
    pub(crate) fn track_connection(&self, context: &TransitContext<'_>) -> Result<(), DropCause> {
        // A packet that cannot leave must not open the way back.
        let can_leave = || self.egress().is_some() && self.packet.hop_limit > 1;
        match &self.permit.tracked {
            Some(tracked) if can_leave() && context.trace.is_none() => tracked.connection.advance(
                tracked.from_opener,
                self.packet.tcp_flags,
                tracked.is_inspected,
            ),
            _ => Ok(()),
        }
    }

    /// Rewrites the frame for its next hop. ICMP errors and fragments go into `generated`.
    #[inline(always)]
    pub(crate) fn rewrite(
        &self,
        context: &TransitContext<'_>,
        PacketBuffer { bytes, extent }: PacketBuffer<'_>,
        generated: &mut GeneratedFrames,
    ) -> Result<Rewritten, DropCause> {
        let Self { transit, fib, ref packet, .. } = *self;
        // Any padding that came with the frame is left out.
        let end = extent.start + ETHERNET + packet.length;
        let frame = &mut bytes[extent.start..end];
        let mut refuse = |error: IcmpError| {
            self.send_error(context, error, frame, generated);
            Err(error.drop_cause())
        };
        let (Some(route), Some(egress)) = (self.route, self.egress()) else {
            return refuse(IcmpError::NoRoute);
        };
        let fits = packet.length <= route.mtu.into();
        if packet.hop_limit <= 1 {
            return refuse(IcmpError::TimeExceeded);
        } else if !fits && packet.dont_fragment {
            return refuse(IcmpError::TooBig(route.mtu));
        }
        let unresolved = context.trace.is_none().then_some(&transit.unresolved);
        let next_hop =
            fib.next_hop(route, &packet.tuple, unresolved).ok_or(DropCause::NeighbourUnresolved)?;

        transit.fragments.remember(packet, context.now);
        extent.end = end;
        set_link_addresses(frame, next_hop, fib.links[usize::from(egress)].mac);
        output::prepare(&mut frame[ETHERNET..], packet, self.permit.marking);
        if fits {
            return Ok(Rewritten::Whole { interface: egress });
        }
        output::fragment(frame, packet, egress, route.mtu, generated);
        Ok(Rewritten::Fragmented)
    }

    /// Only what the firewall has let through draws an error, so an unknown peer learns nothing.
    #[cold]
    fn send_error(
        &self,
        context: &TransitContext<'_>,
        error: IcmpError,
        frame: &[u8],
        generated: &mut GeneratedFrames,
    ) {
        if context.trace.is_none()
            && self.packet.may_draw_error(&frame[ETHERNET..])
            && Buckets::new(ICMP_LIMIT).admit(&self.transit.icmp_full_at, context.now, 1)
        {
            let link = &self.fib.links[usize::from(context.interface)];
            icmp::answer(error, frame, &self.packet, context.interface, link, generated);
        }
    }
}
