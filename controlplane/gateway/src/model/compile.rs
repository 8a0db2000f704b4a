//! From a context to flow rules.

use std::sync::Arc;
use std::time::Instant;

use tidegate_h248::ast::Mode;
use tidegate_shared::*;

use super::post::screen;
use super::{Context, Model, RTCP, RTP, Seat, StreamSpec, Termination, TerminationNumber};
use crate::Config;
use crate::reservation::Grant;

/// A termination's position in its context, and a stream's in that termination.
type Position = (usize, usize);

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

    /// The other end of the flow that comes in, or goes out, at `seat`.
    pub(crate) fn across(&self, seat: Seat, direction: Direction) -> Option<Seat> {
        let context = self.contexts.get(self.context_of.get(&seat.number)?)?;
        let seat_at = |(termination, stream): Position| {
            let termination = &context.terminations[termination];
            Seat { number: termination.number, stream: termination.streams[stream].id, ..seat }
        };
        let mut flows = context
            .positions()
            .into_iter()
            .filter_map(|from| Some((seat_at(from), seat_at(context.partner(from)?))));
        flows.find_map(|(from, to)| match direction {
            Direction::Incoming => (from == seat).then_some(to),
            Direction::Outgoing => (to == seat).then_some(from),
        })
    }
}

impl Context {
    fn grants(
        &self,
        (termination, stream): Position,
        flow: usize,
        direction: Direction,
    ) -> impl Iterator<Item = &Grant> {
        self.terminations[termination].grants_for(stream, flow, direction)
    }

    /// Publishes the rule of every open pinhole, and every transit gate.
    pub(crate) fn publish(&mut self, now: Instant, config: &Config, plane: &mut dyn MediaPlane) {
        self.terminations
            .iter_mut()
            .for_each(|termination| termination.publish_gate(now, config, plane));
        let mut feeds = Vec::new();
        for at in self.positions() {
            let partner = self.partner(at);
            for flow in [RTP, RTCP] {
                let spec = self.spec(at);
                let Some(pinhole) = spec.ports.and_then(|ports| ports.pinhole(flow)) else {
                    self.terminations[at.0].streams[at.1].flows[flow].idle();
                    continue;
                };
                // Clause 7.1.7: the mode gates media. RTCP flows in every mode.
                let gate_open = flow == RTCP
                    || matches!(spec.mode, Mode::ReceiveOnly | Mode::SendReceive | Mode::Loopback);
                let onward = partner
                    .into_iter()
                    .flat_map(|partner| self.grants(partner, flow, Direction::Outgoing));
                let (policer, dscp) = reserved(
                    spec.plan.policer[flow],
                    self.grants(at, flow, Direction::Incoming).chain(onward),
                );
                let (target, inspection) = (
                    partner.and_then(|partner| target(self.spec(partner), flow, dscp)),
                    spec.inspection(),
                );
                let policers = [spec.plan.policer[flow], policer];
                let number = partner.map(|(termination, _)| self.terminations[termination].number);
                let state = self.terminations[at.0].streams[at.1].flows[flow].state(
                    number,
                    policers,
                    (now, plane),
                );
                feeds.extend(partner.map(|partner| (partner, flow, state.clone())));
                let (source, incoming) = self.terminations[at.0].incoming(at.1, flow, config);
                let outgoing = partner.and_then(|(sender, stream)| {
                    self.terminations[sender].screen(stream, flow, Direction::Outgoing, config)
                });
                let has_firewall = incoming.is_some() || inspection.is_some() || outgoing.is_some();
                let firewall =
                    has_firewall.then(|| Arc::new(Firewall { incoming, inspection, outgoing }));
                plane.install(
                    pinhole,
                    FlowRule { source, firewall, gate_open, policer, target, state },
                );
            }
        }
        for at in self.positions() {
            for (flow, accounts) in
                self.terminations[at.0].streams[at.1].flows.iter_mut().enumerate()
            {
                let feed = feeds.iter().find(|feed| (feed.0, feed.1) == (at, flow));
                accounts.sent.switch_to(feed.map(|(.., state)| state.clone()));
            }
        }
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

    fn spec(&self, (termination, stream): Position) -> &StreamSpec {
        &self.terminations[termination].streams[stream].spec
    }

    /// Where a stream's packets leave. Clause 7.1.6: streams with the same StreamID are connected.
    fn partner(&self, at: Position) -> Option<Position> {
        if self.spec(at).mode == Mode::Loopback {
            return Some(at);
        }
        let id = self.terminations[at.0].streams[at.1].id;
        let others = self
            .terminations
            .iter()
            .enumerate()
            .filter(|(other, one)| *other != at.0 && one.gate.is_none());
        others
            .filter_map(|(other, termination)| {
                Some((other, termination.streams.iter().position(|stream| stream.id == id)?))
            })
            .find(|&other| self.spec(other).mode != Mode::Loopback)
    }
}

/// The policer under these reservations, and the DSCP for a flow whose controller chose none.
fn reserved<'a>(policer: Policer, grants: impl Iterator<Item = &'a Grant>) -> (Policer, u8) {
    grants.fold((policer, 0), |(policer, _), grant| (grant.narrow(policer), grant.dscp))
}

fn target(sender: &StreamSpec, flow: usize, dscp: u8) -> Option<Target> {
    let sends =
        flow == RTCP || matches!(sender.mode, Mode::SendOnly | Mode::SendReceive | Mode::Loopback);
    let from = sender.ports?.pinhole(flow).filter(|_| sends)?;
    Some(Target {
        from,
        to: sender.remote_addresses()[flow]?,
        marking: sender.plan.marking.unwrap_or(Marking::Set(dscp)),
    })
}

impl StreamSpec {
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

    /// H.248.76 clause 6.6.3: own filters, then the stream's groups, then the termination's.
    fn screen(
        &mut self,
        stream: usize,
        flow: usize,
        direction: Direction,
        config: &Config,
    ) -> Option<Screen> {
        let Self { streams, post, discards, gate, .. } = self;
        let (id, own) = (streams[stream].id, &streams[stream].spec.plan);
        let plans: &[_] = match post {
            Some(post) => &[own, &post.plan],
            None => &[own],
        };
        // The conditions in a gate's stream say which packets it is for.
        let filters = plans[usize::from(gate.is_some())..]
            .iter()
            .filter_map(|plan| plan.filter(flow, direction, gate.is_some()));
        screen(direction, filters, plans, config, || {
            match discards.iter().find(|(stream, _)| *stream == id) {
                Some((_, known)) => known.clone(),
                None => discards.push_mut((id, Arc::default())).1.clone(),
            }
        })
    }

    /// A permitted source and nothing more, as most calls have, is checked in the rule itself.
    fn incoming(
        &mut self,
        stream: usize,
        flow: usize,
        config: &Config,
    ) -> (EndpointFilter, Option<Screen>) {
        let plan = &self.streams[stream].spec.plan;
        match plan.filter(flow, Direction::Incoming, false) {
            Some(Filter { conditions, permit: true, .. })
                if self.post.is_none()
                    && plan.groups().is_empty()
                    && conditions.protocols == Conditions::ANY.protocols =>
            {
                (conditions.source, None)
            }
            _ => (EndpointFilter::ANY, self.screen(stream, flow, Direction::Incoming, config)),
        }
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
