//! From a context to flow rules.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use tidegate_h248::ast::Mode;
use tidegate_shared::internal::{Handshakes, PortOptions};
use tidegate_shared::*;

use super::{Context, Model, RTCP, RTP, Seat, Stream, StreamSpec, Termination, TerminationNumber};
use crate::Config;
use crate::reservation::Grant;

/// A termination's position in its context, and a stream's in that termination.
type Position = (usize, usize);

/// What compiling a context's rules needs, and what it finds.
struct Compiling<'a> {
    now: Instant,
    config: &'a Config,
    plane: &'a mut dyn MediaPlane,
    /// Each state, with the stream and flow that counts its packets as sent.
    feeds: Vec<(Position, usize, Arc<FlowState>)>,
}

impl Model {
    /// Publishes the rules of a termination's context again.
    pub(crate) fn republish(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        plane: &mut dyn MediaPlane,
    ) {
        if let Some(context) = self.context_of.get(&number).and_then(|id| self.contexts.get_mut(id))
        {
            context.publish(now, &self.config, plane);
            context.settle(plane);
        }
    }

    /// The other end of the flow that comes in, or goes out, at `seat`. Of two, the first.
    pub(crate) fn across(&self, seat: Seat, direction: Direction) -> Option<Seat> {
        let context = self.contexts.get(self.context_of.get(&seat.number)?)?;
        let seat_at = |at: Position| Seat {
            number: context.terminations[at.0].number,
            stream: context.stream(at).id,
            ..seat
        };
        let flows = context
            .positions()
            .into_iter()
            .flat_map(|from| context.partners(from).map(move |to| [from, to]));
        flows.map(|ends| ends.map(seat_at)).find_map(|[from, to]| match direction {
            Direction::Incoming => (from == seat).then_some(to),
            Direction::Outgoing => (to == seat).then_some(from),
        })
    }
}

impl Context {
    /// Publishes the rule of every open pinhole, and every transit gate.
    pub(crate) fn publish(&mut self, now: Instant, config: &Config, plane: &mut dyn MediaPlane) {
        self.terminations
            .iter_mut()
            .for_each(|termination| termination.publish_gate(now, config, plane));
        let (positions, mut compiling) =
            (self.positions(), Compiling { now, config, plane, feeds: Vec::with_capacity(8) });
        for &at in &positions {
            let spec = &self.stream(at).spec;
            let (ports, shares_port) = (spec.ports, spec.receives_multiplexed());
            for flow in [RTP, RTCP] {
                match ports.and_then(|ports| ports.pinhole(flow)) {
                    Some(pinhole) => {
                        let (mut rule, handshakes) = self.rule(at, [flow, flow], &mut compiling);
                        if flow == RTP && shares_port {
                            let (rtcp, _) = self.rule(at, [RTCP, RTP], &mut compiling);
                            rule.options.get_or_insert_default().rtcp = Some(rtcp);
                        }
                        let follower = self.stream(at).follower(flow).cloned();
                        let options = PortOptions { follower, handshakes };
                        compiling.plane.install_with(pinhole, rule, options);
                    }
                    None if ports.is_some() && shares_port => {}
                    None => self.terminations[at.0].streams[at.1].flows[flow].idle(),
                }
            }
        }
        for at in positions {
            for (flow, accounts) in
                self.terminations[at.0].streams[at.1].flows.iter_mut().enumerate()
            {
                let feeds = compiling.feeds.iter().filter(|feed| (feed.0, feed.1) == (at, flow));
                accounts.sent.switch_to(feeds.map(|(.., state)| state));
            }
        }
    }

    /// The rule for the packets of `flow` that arrive at the port of `port`, and where it lets
    /// handshakes through.
    fn rule(
        &mut self,
        at: Position,
        [flow, port]: [usize; 2],
        compiling: &mut Compiling<'_>,
    ) -> (FlowRule, Option<Handshakes>) {
        let (config, spec) = (compiling.config, &self.stream(at).spec);
        let mut partners = [None; 2];
        partners
            .iter_mut()
            .zip(self.partners(at))
            .for_each(|(place, partner)| *place = Some(partner));
        let gets_media = |partner: Position| self.stream(partner).target(flow, 0).is_some();
        let shakes_hands = |partner: Position| {
            flow == port
                && spec.passes_handshakes()
                && self.stream(partner).spec.passes_handshakes()
        };
        // A copy costs far more than the packet itself, so it is made only if both will leave.
        let leaves = |&partner: &Position| {
            gets_media(partner)
                || (shakes_hands(partner) && self.stream(partner).way_out(flow, 0).is_some())
        };
        if !partners[0].as_ref().is_some_and(leaves) && partners[1].is_some() {
            partners.swap(0, 1);
        }
        partners[1].take_if(|second| !leaves(second));
        let onward = partners.iter().flatten().flat_map(|&(sender, stream)| {
            self.terminations[sender].grants_for(stream, port, Direction::Outgoing)
        });
        let own = self.terminations[at.0].grants_for(at.1, port, Direction::Incoming);
        let (policer, dscp) =
            reserved(spec.plan.policer[flow], own.chain(onward).filter(|_| flow == port));
        // Clause 7.1.7: the mode gates media. RTCP flows in every mode.
        let gate_open = flow == RTCP
            || matches!(spec.mode, Mode::ReceiveOnly | Mode::SendReceive | Mode::Loopback);
        let handshakes = partners.into_iter().flatten().any(shakes_hands).then(|| {
            // Any other partner gets what it would get without the property.
            let is_as_media = gate_open && spec.plan.mode() != Some(FirewallMode::Deep);
            let gets_handshakes = |one| shakes_hands(one) || (is_as_media && gets_media(one));
            Handshakes {
                get_handshakes: partners.map(|one| one.is_some_and(gets_handshakes)),
                get_media: partners.map(|one| one.is_some_and(gets_media)),
            }
        });
        let targets = partners.map(|one| self.stream(one.filter(leaves)?).way_out(flow, dscp));
        let (policers, numbers) = (
            [spec.plan.policer[flow], policer],
            partners.map(|one| Some(self.terminations[one?.0].number)),
        );

        let accounts = &mut self.terminations[at.0].streams[at.1].flows[flow];
        let (state, copy_state) = (
            accounts.state(numbers[0], policers, (compiling.now, compiling.plane)),
            accounts.copy_state(numbers[1]),
        );
        let feeds = [partners[0].zip(Some(state.clone())), partners[1].zip(copy_state.clone())];
        compiling
            .feeds
            .extend(feeds.into_iter().flatten().map(|(partner, state)| (partner, flow, state)));
        let [target, second] = targets;
        let [outgoing, screen] = partners.map(|partner| {
            let partner = partner?;
            let port = self.stream(partner).spec.sending_port(flow);
            self.terminations[partner.0].screen(partner.1, port, Direction::Outgoing, config)
        });
        let copy = second.zip(copy_state).map(|(target, state)| Duplicate {
            target,
            outgoing: screen,
            state,
        });

        let (source, mut options) = self.terminations[at.0].arriving(at.1, [flow, port], config);
        (options.outgoing, options.copy) = (outgoing, copy);
        let options =
            (!options.is_idle() || options.unlatched_source.is_some()).then(|| Box::new(options));
        (FlowRule { source, options, gate_open, policer, target, state }, handshakes)
    }

    /// Adds up what is final. Call after `publish`, and after closing the pinholes given up.
    pub(crate) fn settle(&mut self, plane: &mut dyn MediaPlane) {
        for Termination { streams, former, .. } in &mut self.terminations {
            for flow in streams
                .iter_mut()
                .map(|stream| &mut stream.flows)
                .chain(former.as_deref_mut())
                .flatten()
            {
                flow.received.settle(plane);
                flow.sent.settle(plane);
            }
        }
    }

    fn positions(&self) -> Vec<Position> {
        let terminations =
            self.terminations.iter().enumerate().filter(|(_, one)| one.gate.is_none());
        terminations
            .flat_map(|(at, termination)| {
                (0..termination.streams.len()).map(move |stream| (at, stream))
            })
            .collect()
    }

    fn stream(&self, (termination, stream): Position) -> &Stream {
        &self.terminations[termination].streams[stream]
    }

    /// Where a stream's packets leave. Clause 7.1.6: streams with the same StreamID are connected.
    fn partners(&self, at: Position) -> impl Iterator<Item = Position> {
        let (id, loops) = (self.stream(at).id, self.stream(at).spec.mode == Mode::Loopback);
        let number = |at: Position| self.terminations[at.0].number;
        let others = self
            .terminations
            .iter()
            .enumerate()
            .filter(move |(other, one)| !loops && *other != at.0 && one.gate.is_none());
        let others = others
            .filter_map(move |(other, termination)| {
                Some((other, termination.streams.iter().position(|stream| stream.id == id)?))
            })
            .filter(|&other| self.stream(other).spec.mode != Mode::Loopback);
        let senders =
            others.clone().filter(|&other| self.stream(other).target(RTP, 0).is_some()).map(number);
        others
            .filter(move |&other| self.topology.flows([at, other].map(number), id, senders.clone()))
            .chain(loops.then_some(at))
    }
}

/// The policer under these reservations, and the DSCP for a flow whose controller chose none.
fn reserved<'a>(policer: Policer, grants: impl Iterator<Item = &'a Grant>) -> (Policer, u8) {
    grants.fold((policer, 0), |(policer, _), grant| (grant.narrow(policer), grant.dscp))
}

impl Stream {
    /// Where a flow is sent, if the mode lets it be sent.
    fn target(&self, flow: usize, dscp: u8) -> Option<Target> {
        let sends = flow == RTCP
            || matches!(self.spec.mode, Mode::SendOnly | Mode::SendReceive | Mode::Loopback);
        self.way_out(flow, dscp).filter(|_| sends)
    }

    /// The same, whatever the mode.
    fn way_out(&self, flow: usize, dscp: u8) -> Option<Target> {
        let (spec, port) = (&self.spec, self.spec.sending_port(flow));
        Some(Target {
            from: spec.source(port)?,
            to: self.destination(port)?,
            marking: spec.plan.marking.unwrap_or(Marking::Set(dscp)),
            priority: spec.plan.handling.as_ref().and_then(|handling| handling.priority),
        })
    }
}

impl StreamSpec {
    fn passes_handshakes(&self) -> bool {
        self.is_rtp && self.plan.handling.as_ref().is_some_and(|own| own.passes_handshakes)
    }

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
    fn grants_for(
        &self,
        stream: usize,
        flow: usize,
        direction: Direction,
    ) -> impl Iterator<Item = &Grant> {
        let wanted = (self.streams[stream].id, flow, direction);
        self.grants
            .iter()
            .filter(move |grant| (grant.stream, grant.flow, grant.direction) == wanted)
    }

    /// The source that a rule admits, and what else its arriving packets need.
    fn arriving(
        &mut self,
        stream: usize,
        [flow, port]: [usize; 2],
        config: &Config,
    ) -> (EndpointFilter, FlowOptions) {
        let (mut source, incoming) = self.incoming(stream, port, config);
        let is_measured = flow == RTP && self.is_measured(&self.streams[stream], config);
        let Stream { id, spec, latching, .. } = &self.streams[stream];
        let mut options =
            FlowOptions { incoming, inspection: spec.inspection(), ..FlowOptions::default() };
        options.clock_rates =
            spec.local.as_deref().filter(|_| is_measured).map(crate::sdp::clock_rates);
        if let Some(handling) = &spec.plan.handling {
            (options.largest_packet, options.least_charge) =
                (handling.largest_packet, handling.least_charge);
            if spec.plan.policer[flow] != Policer::default() || !self.grants.is_empty() {
                options.longest_delay = handling.longest_delay;
            }
        }
        if let Some(state) = latching.as_ref().map(|flows| &flows[port]) {
            options.latch.clone_from(&state.waiting);
            // A latched call is back on the usual path: it is one more source filter.
            let exactly = |source: SocketAddr| EndpointFilter {
                address: AddressMask::exactly(source.ip()),
                ports: [source.port(); 2],
            };
            let only = match &state.following {
                Some(following) => {
                    Some(following.settled().map_or(EndpointFilter::NOBODY, exactly))
                }
                None => state.latched.filter(|_| state.waiting.is_none()).map(exactly),
            };
            options.unlatched_source = only.map(|only| std::mem::replace(&mut source, only));
        }
        if is_measured || latching.is_some() || options.largest_packet.is_some() {
            let known = self.gauges.iter().position(|own| own.stream == *id);
            let own = match known {
                Some(known) => &mut self.gauges[known],
                None => {
                    self.gauges.push(super::account::StreamGauges::new(*id));
                    let last = self.gauges.len() - 1;
                    &mut self.gauges[last]
                }
            };
            own.used = [
                own.used[0] || latching.is_some(),
                own.used[1] || options.largest_packet.is_some(),
                own.used[2] || is_measured,
            ];
            options.gauges = Some(own.gauges.clone());
        }
        (source, options)
    }

    fn publish_gate(&mut self, now: Instant, config: &Config, plane: &mut dyn MediaPlane) {
        let Some(interface) = self.gate.filter(|_| !self.streams.is_empty()) else { return };
        let screens = Direction::BOTH.map(|direction| self.screen(0, RTP, direction, config));
        let (policer, dscp) = reserved(
            self.streams[0].spec.plan.policer[RTP],
            self.grants_for(0, RTP, Direction::Incoming),
        );
        let super::Stream { spec: StreamSpec { mode, plan, .. }, flows: [flow, _], .. } =
            &mut self.streams[0];
        let gate = Gate {
            interface,
            conditions: plan.conditions(RTP, Direction::Incoming),
            open: matches!(mode, Mode::ReceiveOnly | Mode::SendReceive),
            mode: plan.mode(),
            inspection: plan.inspection().unwrap_or_default(),
            screens,
            policer,
            marking: plan.marking.unwrap_or(Marking::Set(dscp)),
            state: flow.state(None, [plan.policer[RTP], policer], (now, plane)),
            replies: flow.sent.current(),
        };
        plane.set_gate(self.number, Some(gate));
    }
}
