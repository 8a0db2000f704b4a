//! Compiles a context into the flows and transit gates of the media plane, and publishes them.
//!
//! Each open port gets one flow, with a branch for each stream by which its packets leave. Compiling
//! reads the streams' plans and latches, and changes nothing in the context but its accounts and keys.

use std::sync::Arc;
use std::time::Instant;

use tidegate_h248::ast::Mode;
use tidegate_shared::internal::{
    Branch, Branches, Bundle, BundledFlow, Carries, Conversion, Flow, FlowFeatures, FlowHandle,
    IcePeer, TransitGate,
};
use tidegate_shared::{
    AddressMask, Direction, EndpointFilter, FirewallMode, Inspection, Marking, MediaPlane, Policer,
    Target, wide,
};

use super::Context;
use super::accounts::Policers;
use super::conversions::Conversions;
use super::stream::{Stream, StreamSpec};
use super::termination::{Grant, Termination};
use crate::config::Config;
use crate::ids::{FlowId, FlowKind, PerDirection, Rtcp, Rtp};
use crate::package::Features;

/// Where a stream is in its context, by the positions in the two lists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Position {
    pub(super) termination: usize,
    pub(super) stream: usize,
}

/// Packets of one kind that arrive at one port. The two differ for RTCP on the RTP port.
#[derive(Clone, Copy)]
struct Arrival {
    kind: FlowKind,
    port: FlowKind,
}

/// A stream by which a flow's packets leave, or would leave if it had a destination.
#[derive(Clone, Copy)]
struct Partner {
    position: Position,
    /// Its mode lets it send this kind of packet, and it has somewhere to send.
    gets_media: bool,
    /// Both streams have `tgfw/handshake`.
    shares_handshakes: bool,
    /// Some packet really leaves by it.
    sends: bool,
}

/// A flow state whose packets a stream counts as sent.
struct SentCounter {
    sender: Position,
    kind: FlowKind,
    state: FlowHandle,
}

/// One run over a context.
struct Compiler<'a> {
    context: &'a mut Context,
    now: Instant,
    config: &'a Config,
    plane: &'a mut dyn MediaPlane,
    conversions: Conversions,
    sent_counters: Vec<SentCounter>,
}

impl Context {
    /// Publishes the flow of every open port, and every transit gate.
    pub(crate) fn publish(&mut self, now: Instant, config: &Config, plane: &mut dyn MediaPlane) {
        for termination in &mut self.terminations {
            termination.publish_gate(now, config, plane);
        }
        let positions = self.call_streams();
        let conversions = self.conversions(&positions, config, plane);
        let sent_counters = Vec::with_capacity(8);
        let mut compiler =
            Compiler { context: self, now, config, plane, conversions, sent_counters };
        for &position in &positions {
            compiler.publish_stream(position);
        }
        let sent_counters = compiler.sent_counters;
        for position in positions {
            for (kind, accounts) in self.stream_mut(position).accounts.iter_mut() {
                let own =
                    sent_counters.iter().filter(|one| one.sender == position && one.kind == kind);
                accounts.sent.switch_to(own.map(|counter| &counter.state));
            }
        }
    }

    /// Adds up the flow states that have become final. Call it after `publish`, and after closing
    /// the ports that were released.
    pub(crate) fn settle_accounts(&mut self, plane: &mut dyn MediaPlane) {
        for Termination { streams, deleted_streams, .. } in &mut self.terminations {
            let current = streams.iter_mut().map(|stream| &mut stream.accounts);
            for flows in current.chain(deleted_streams.as_deref_mut()) {
                for (_, accounts) in flows.iter_mut() {
                    accounts.received.settle(plane);
                    accounts.sent.settle(plane);
                }
            }
        }
    }

    pub(super) fn other_end(&self, flow: FlowId, direction: Direction) -> Option<FlowId> {
        let id_of = |position: Position| FlowId {
            termination: self.terminations[position.termination].number,
            stream: self.stream(position).id,
            kind: flow.kind,
        };
        let streams = self.call_streams().into_iter();
        let mut connections =
            streams.flat_map(|from| self.connected(from).map(move |to| (id_of(from), id_of(to))));
        connections.find_map(|(from, to)| match direction {
            Direction::Incoming => (from == flow).then_some(to),
            Direction::Outgoing => (to == flow).then_some(from),
        })
    }

    /// The streams of all terminations that are not transit gates.
    fn call_streams(&self) -> Vec<Position> {
        let calls = self.terminations.iter().enumerate().filter(|(_, one)| one.gate.is_none());
        let positions = calls.flat_map(|(termination, own)| {
            (0..own.streams.len()).map(move |stream| Position { termination, stream })
        });
        positions.collect()
    }

    pub(super) fn stream(&self, position: Position) -> &Stream {
        &self.terminations[position.termination].streams[position.stream]
    }

    fn stream_mut(&mut self, position: Position) -> &mut Stream {
        &mut self.terminations[position.termination].streams[position.stream]
    }

    /// The streams to which the packets of this one are passed. Clause 7.1.6 connects streams that
    /// have the same StreamID, as far as the topology allows. One in Loopback has only itself.
    fn connected(&self, from: Position) -> impl Iterator<Item = Position> {
        let (id, loops) = (self.stream(from).id, self.stream(from).spec.mode == Mode::Loopback);
        let number = |position: Position| self.terminations[position.termination].number;
        let others = self.terminations.iter().enumerate().filter(move |(other, termination)| {
            !loops && *other != from.termination && termination.gate.is_none()
        });
        let others = others
            .filter_map(move |(termination, own)| {
                let stream = own.streams.iter().position(|stream| stream.id == id)?;
                Some(Position { termination, stream })
            })
            .filter(|&other| self.stream(other).spec.mode != Mode::Loopback);
        let senders = others.clone().filter(|&other| self.sends(other, Rtp)).map(number);
        others
            .filter(move |&to| self.topology.flows(number(from), number(to), id, senders.clone()))
            .chain(loops.then_some(from))
    }

    /// The connected streams that will send. The first gets the packet itself, and the others get
    /// copies. If none will send, one is still named, so that the flow keeps its state until it does.
    fn partners(&self, from: Position, arrival: Arrival) -> Vec<Partner> {
        let passes_handshakes =
            arrival.kind == arrival.port && self.stream(from).spec.passes_handshakes();
        let (mut sending, mut silent) = (Vec::new(), None);
        for position in self.connected(from) {
            let stream = self.stream(position);
            let gets_media = self.sends(position, arrival.kind);
            let shares_handshakes = passes_handshakes && stream.spec.passes_handshakes();
            let sends = gets_media
                || (shares_handshakes && self.target(position, arrival.kind, 0).is_some());
            let partner = Partner { position, gets_media, shares_handshakes, sends };
            if sends { sending.push(partner) } else { silent = Some(partner) }
        }
        if sending.is_empty() {
            sending.extend(silent);
        }
        sending
    }

    /// A flow's policer under the reservations on both sides of the gateway, and the DSCP that they
    /// give it. RTCP on the RTP port has no reservation of its own.
    fn policers(&self, from: Position, arrival: Arrival, partners: &[Partner]) -> (Policers, u8) {
        let grants = |position: Position, direction| {
            self.terminations[position.termination].grants_for(
                position.stream,
                arrival.port,
                direction,
            )
        };
        let outgoing =
            partners.iter().flat_map(|partner| grants(partner.position, Direction::Outgoing));
        let all = grants(from, Direction::Incoming)
            .chain(outgoing)
            .filter(|_| arrival.kind == arrival.port);
        reserved(self.stream(from).spec.plan.policer[arrival.kind], all)
    }
}

/// Narrows a policer by these reservations, and gives the DSCP of the last, or 0 if there is none.
fn reserved<'a>(set: Policer, grants: impl Iterator<Item = &'a Grant>) -> (Policers, u8) {
    let (in_force, dscp) =
        grants.fold((set, 0), |(policer, _), grant| (grant.narrow(policer), grant.dscp));
    (Policers { set, in_force }, dscp)
}

impl Compiler<'_> {
    fn publish_stream(&mut self, position: Position) {
        let is_bundled = self.context.carrier(position) != position;
        for port in FlowKind::BOTH {
            let spec = &self.context.stream(position).spec;
            let shares_port = is_bundled || (spec.ports.is_some() && spec.receives_multiplexed());
            match spec.pinhole(port) {
                // Its flows are in its carrier's port, and its own ports take nothing.
                Some(pinhole) if is_bundled => {
                    let (features, policer, branches) = Default::default();
                    let (source, state) = (EndpointFilter::NOBODY, self.plane.new_flow_state());
                    let closed =
                        Flow { source, features, gate_open: false, policer, branches, state };
                    self.plane.install_flow(pinhole, closed);
                }
                Some(pinhole) => {
                    let flow = self.port_flow(position, port, shares_port);
                    self.plane.install_flow(pinhole, flow);
                }
                None if shares_port => {}
                None => self.context.stream_mut(position).accounts[port].stop_receiving(),
            }
        }
    }

    /// A stream's flow at a port, with its RTCP if that `shares_port`.
    fn multiplexed_flow(&mut self, position: Position, port: FlowKind, shares_port: bool) -> Flow {
        let mut flow = self.flow(position, Arrival { kind: port, port });
        if port == Rtp && shares_port {
            flow.features.rtcp = Some(Box::new(self.flow(position, Arrival { kind: Rtcp, port })));
        }
        flow
    }

    /// All that arrives at one of a stream's ports.
    fn port_flow(&mut self, position: Position, port: FlowKind, shares_port: bool) -> Flow {
        let mut flow = self.multiplexed_flow(position, port, shares_port);
        let Stream { spec, latches, .. } = self.context.stream(position);
        let latches = latches.as_ref().filter(|_| spec.ice_peer(port) == IcePeer::Unknown);
        flow.features.source_tracker = latches.and_then(|latches| latches[port].tracker().cloned());
        flow.features.handshake = self.context.handshake_port(position, port);
        if port == Rtp && spec.handshaking.is_some() {
            flow.features.bundle = self.bundle(position);
        }
        flow
    }

    fn bundle(&mut self, carrier: Position) -> Option<Box<Bundle<Flow>>> {
        let mut others = Vec::new();
        for position in Vec::from_iter(self.context.bundled_on(carrier)) {
            let flow = self.multiplexed_flow(position, Rtp, true);
            let spec = &self.context.stream(position).spec;
            others.extend(spec.bundling().map(|own| BundledFlow {
                sources: own.sources.clone(),
                payload_types: spec.formats.payload_types(),
                is_video: own.is_video,
                flow,
            }));
        }
        let spec = &self.context.stream(carrier).spec;
        let own_sources = spec.bundling().filter(|_| !others.is_empty())?.sources.clone();
        Some(Box::new(Bundle {
            own_sources,
            own_payload_types: spec.formats.payload_types(),
            others,
        }))
    }

    fn flow(&mut self, position: Position, arrival: Arrival) -> Flow {
        let (context, kind) = (&mut *self.context, arrival.kind);
        let partners = context.partners(position, arrival);
        let (policers, dscp) = context.policers(position, arrival, &partners);
        let spec = &context.stream(position).spec;
        // Clause 7.1.7: the mode gates media. RTCP flows in every mode.
        let gate_open = kind == Rtcp
            || matches!(spec.mode, Mode::ReceiveOnly | Mode::SendReceive | Mode::Loopback);
        let has_srtp = |partner: &Partner| self.conversions.has_srtp(position, partner.position);
        // Handshakes are neither authenticated nor encrypted, so they do not pass where SRTP ends.
        let passes_handshakes = partners.iter().any(|partner| partner.shares_handshakes)
            && !partners.iter().any(has_srtp);
        // A partner without `tgfw/handshake` gets handshakes only where they would pass as media.
        let pass_as_media = gate_open && spec.plan.mode() != Some(FirewallMode::Deep);

        let number = |partner: &Partner| context.terminations[partner.position.termination].number;
        let main = partners.first().map(number);
        // Packets that change in size are counted apart as they leave, as copies are.
        let is_resized = partners.first().is_some_and(has_srtp);
        let copied = Vec::from_iter(partners.iter().skip(usize::from(!is_resized)).map(number));
        let accounts = &mut context.stream_mut(position).accounts[kind];
        let state = accounts.arrival_state(self.now, main, policers, self.plane);
        let copy_states = accounts.copy_states(copied.into_iter(), self.plane);

        let mut branches = Branches::default();
        let sent_states = (!is_resized).then(|| state.clone()).into_iter().chain(copy_states);
        for ((partner, sent), nth) in partners.iter().zip(sent_states).zip(0..) {
            let sender = partner.position;
            self.sent_counters.push(SentCounter { sender, kind, state: sent.clone() });
            let (state, sent) = match nth == 0 && is_resized {
                true => (state.clone(), Some(sent)),
                false => (sent, None),
            };
            let conversion = self.conversions.branch(position, sender, kind);
            let conversion = conversion.map(|own| Arc::new(Conversion { sent, ..own.clone() }));
            let port = context.stream(sender).spec.sending_port(kind);
            let termination = &mut context.terminations[sender.termination];
            let outgoing =
                termination.filter_chain(sender.stream, port, Direction::Outgoing, self.config);
            let carries = if passes_handshakes {
                let handshakes = partner.shares_handshakes || (pass_as_media && partner.gets_media);
                Carries { media: partner.gets_media, handshakes }
            } else {
                Carries::EVERYTHING
            };
            if let Some(target) = context.target(sender, kind, dscp).filter(|_| partner.sends) {
                branches.push(Branch { target, outgoing, carries, conversion, state });
            }
        }

        let (decryption, carrier) =
            (self.conversions.decryption(position, kind), context.carrier(position));
        let termination = &mut context.terminations[position.termination];
        let (filter, mut features) = termination.admission(position.stream, arrival, self.config);
        features.passes_handshakes = passes_handshakes;
        features.decryption = decryption.cloned();
        let source = context.stream(carrier).narrow_source(arrival.port, filter, &mut features);
        Flow { source, features, gate_open, policer: policers.in_force, branches, state }
    }
}

impl Context {
    /// Whether the mode lets a flow be sent, and it has somewhere to go.
    fn sends(&self, position: Position, flow: FlowKind) -> bool {
        let mode = self.stream(position).spec.mode;
        let mode_allows =
            flow == Rtcp || matches!(mode, Mode::SendOnly | Mode::SendReceive | Mode::Loopback);
        mode_allows && self.target(position, flow, 0).is_some()
    }

    /// Where and how a flow is sent, whatever the mode. `dscp` applies unless the controller chose one.
    fn target(&self, position: Position, flow: FlowKind, dscp: u8) -> Option<Target> {
        let (plan, carrier) =
            (&self.stream(position).spec.plan, self.stream(self.carrier(position)));
        let port = carrier.spec.sending_port(flow);
        Some(Target {
            from: carrier.spec.source(port)?,
            to: carrier.destination(port)?,
            marking: plan.marking.unwrap_or(Marking::Set(dscp)),
            priority: plan.handling.as_ref().and_then(|handling| handling.priority),
        })
    }
}

impl Stream {
    /// Narrows the controller's source `filter` to the peer that ICE or a latch has found. A flow that
    /// has latched is so back on the express path.
    fn narrow_source(
        &self,
        port: FlowKind,
        filter: EndpointFilter,
        features: &mut FlowFeatures,
    ) -> EndpointFilter {
        let only = match self.spec.ice_peer(port) {
            IcePeer::Unknown => self.latches.as_ref().and_then(|latches| {
                features.latch.clone_from(&latches[port].waiting);
                latches[port].source_filter()
            }),
            // A peer may send by any pair that it has checked, and SRTP shows that it is the peer.
            _ if features.decryption.is_some() => None,
            IcePeer::At(peer) if filter.admits(&wide(peer.ip()), peer.port()) => {
                Some(EndpointFilter {
                    address: AddressMask::exactly(peer.ip()),
                    ports: [peer.port(); 2],
                })
            }
            IcePeer::At(_) | IcePeer::Gone => Some(EndpointFilter::NOBODY),
        };
        features.unlatched_source = only.and(Some(filter));
        only.unwrap_or(filter)
    }
}

impl StreamSpec {
    fn passes_handshakes(&self) -> bool {
        self.is_rtp && self.plan.handling.as_ref().is_some_and(|own| own.passes_handshakes)
    }

    /// What deep inspection admits. Local gives the payload types, unless `tgfw/pt` does.
    fn inspection(&self) -> Option<Inspection> {
        (self.plan.mode() == Some(FirewallMode::Deep)).then(|| {
            let mut inspection = self.plan.inspection().unwrap_or_default();
            inspection.encrypted |= self.formats.encrypted;
            if inspection.payload_types == 0 {
                inspection.payload_types = self.formats.payload_types();
            }
            inspection
        })
    }
}

impl Termination {
    /// The reservations for a flow of the stream at this position.
    fn grants_for(
        &self,
        stream: usize,
        flow: FlowKind,
        direction: Direction,
    ) -> impl Iterator<Item = &Grant> {
        let wanted = (self.streams[stream].id, flow, direction);
        self.grants
            .iter()
            .filter(move |grant| (grant.stream, grant.flow, grant.direction) == wanted)
    }

    /// The source that a flow admits, and what else is done with its arriving packets.
    fn admission(
        &mut self,
        stream: usize,
        arrival: Arrival,
        config: &Config,
    ) -> (EndpointFilter, FlowFeatures) {
        let (source, incoming) = self.incoming_filters(stream, arrival.port, config);
        let is_measured = arrival.kind == Rtp && self.is_measured(&self.streams[stream], config);
        let Stream { id, spec, latches, .. } = &self.streams[stream];
        let mut features = FlowFeatures {
            incoming,
            inspection: spec.inspection(),
            clock_rates: spec.local.as_deref().filter(|_| is_measured).map(crate::sdp::clock_rates),
            ..FlowFeatures::default()
        };
        if let Some(handling) = &spec.plan.handling {
            features.largest_packet = handling.largest_packet;
            features.least_charge = handling.least_charge;
            if spec.plan.policer[arrival.kind] != Policer::default() || !self.grants.is_empty() {
                features.longest_delay = handling.longest_delay;
            }
        }
        let used = Features {
            latching: latches.is_some(),
            size_limit: features.largest_packet.is_some(),
            rtp_measurement: is_measured,
        };
        if used != Features::default() {
            features.counters = Some(self.counters_for(*id, used));
        }
        (source, features)
    }

    fn publish_gate(&mut self, now: Instant, config: &Config, plane: &mut dyn MediaPlane) {
        let Some(interface) = self.gate.filter(|_| !self.streams.is_empty()) else { return };
        let filters =
            PerDirection::from_fn(|direction| self.filter_chain(0, Rtp, direction, config));
        let grants = self.grants_for(0, Rtp, Direction::Incoming);
        let (policers, dscp) = reserved(self.streams[0].spec.plan.policer.rtp, grants);
        let Stream { spec: StreamSpec { mode, plan, .. }, accounts, .. } = &mut self.streams[0];
        let gate = TransitGate {
            interface,
            conditions: plan.conditions(Rtp, Direction::Incoming),
            open: matches!(mode, Mode::ReceiveOnly | Mode::SendReceive),
            mode: plan.mode(),
            inspection: plan.inspection().unwrap_or_default(),
            filters,
            policer: policers.in_force,
            marking: plan.marking.unwrap_or(Marking::Set(dscp)),
            state: accounts.rtp.arrival_state(now, None, policers, plane),
            replies: accounts.rtp.sent.state(plane),
        };
        plane.install_gate(self.number, Some(gate));
    }
}
