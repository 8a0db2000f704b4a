//! Applies a received message to the node's state. It checks the message and the limits, updates
//! the session, and tells the owner what has changed. It sends only the errors that the protocol
//! itself requires.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use super::limits::weight;
use super::output::HOP_TTL;
use super::state::{LastRefresh, State};
use crate::*;

/// Bytes. Two copies of its POLICY_DATA, in hexadecimal, still fit a UDP datagram.
const LONGEST_MESSAGE: usize = 8192;
pub(super) const MAX_SENDERS: usize = 8;

/// What a message did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// It made the session's first path or reservation state.
    First,
    Changed,
    Refreshed,
    TornDown,
    /// It is an error or a confirmation, about state that the node has.
    Reported,
}

/// How much the owner cares for news of a session. Refreshes and teardowns are always taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    None,
    /// It cannot take news now. The neighbour's next refresh will bring it again.
    Busy,
    Unexpected,
    Expected,
}

/// Why a message has no effect.
enum Ignored {
    Malformed,
    Unmatched,
    Limited,
    Refused(ErrorCause),
}

/// A message, and the circumstances of its arrival.
#[derive(Clone, Copy)]
struct Arrival<'a> {
    now: Instant,
    at: Attachment,
    datagram: &'a Datagram,
    message: &'a Message,
    id: SessionId,
    /// The source stands in where the message has no RSVP_HOP.
    hop: Hop,
    interest: Interest,
}

pub fn is_unicast(address: IpAddr) -> bool {
    !(address.is_unspecified() || address.is_multicast() || address == IpAddr::from([255; 4]))
        && address == address.to_canonical()
}

/// Whether a message that arrived at `own` may be answered at `address`.
fn is_neighbour(address: IpAddr, own: IpAddr) -> bool {
    is_unicast(address)
        && address != own
        && address.is_ipv6() == own.is_ipv6()
        && (own.is_loopback() || !address.is_loopback())
}

impl Node {
    /// Checks and decodes a datagram, and answers one that must be refused.
    pub fn read(&mut self, now: Instant, at: Attachment, datagram: &Datagram) -> Option<Message> {
        let Self { outbox, verifiers, limiter, .. } = self;
        outbox.counters.received += 1;
        let decoded = match datagram.payload.len() {
            ..=LONGEST_MESSAGE => Message::decode(&datagram.payload),
            _ => Err(Rejection::Malformed("it is too long")),
        };
        let verifier = verifiers.get_mut(usize::from(at.link)).and_then(Option::as_mut);
        match decoded {
            Err(Rejection::Malformed(_)) => outbox.counters.malformed += 1,
            _ if verifier.is_some_and(|verifier| verifier.verify(&datagram.payload).is_err()) => {
                outbox.counters.forged += 1
            }
            Ok(message) => return Some(message),
            Err(Rejection::Refused(refusal)) => {
                let answer = refusal.framed_answer(at.hop(), HOP_TTL);
                match answer.filter(|(to, _)| is_neighbour(*to, at.address)) {
                    None => outbox.counters.malformed += 1,
                    Some((to, _)) if !limiter.allows_change(now, to, false) => {
                        outbox.counters.limited += 1
                    }
                    Some((to, answer)) => {
                        outbox.counters.refused += 1;
                        outbox.send_framed(at, at.address, to, answer);
                    }
                }
            }
        }
        None
    }

    /// Applies a message that [`Node::read`] gave.
    pub fn apply(
        &mut self,
        now: Instant,
        (at, datagram): (Attachment, &Datagram),
        message: &Message,
        interest: Interest,
    ) -> Option<Effect> {
        let hop = message.hop.unwrap_or(Hop { address: datagram.from, interface_handle: 0 });
        let arrival =
            Arrival { now, at, datagram, message, id: message.session.into(), hop, interest };
        let ignored = match self.dispatch(arrival) {
            Ok(effect) => return Some(effect),
            Err(ignored) => ignored,
        };
        match ignored {
            Ignored::Malformed => self.outbox.counters.malformed += 1,
            Ignored::Unmatched => self.outbox.counters.unmatched += 1,
            Ignored::Limited => self.outbox.counters.limited += 1,
            Ignored::Refused(problem) => self.refuse(now, at, message, problem),
        }
        None
    }

    /// Answers a Path or a Resv that has left no state, within the limit on changes.
    pub fn refuse(&mut self, now: Instant, at: Attachment, message: &Message, problem: ErrorCause) {
        match message.hop.filter(|hop| is_neighbour(hop.address, at.address)) {
            None => self.outbox.counters.malformed += 1,
            Some(hop) if self.limiter.allows_change(now, hop.address, false) => {
                self.outbox.counters.refused += 1;
                self.outbox.send_error(at, hop, message, problem, false);
            }
            Some(_) => self.outbox.counters.limited += 1,
        }
    }

    fn dispatch(&mut self, arrival: Arrival<'_>) -> Result<Effect, Ignored> {
        let Arrival { at, message, id, hop, .. } = arrival;
        let destination = id.destination;
        let senders = message.flows.iter().flat_map(|flow| &flow.senders);
        let mut senders = senders.chain(message.sender.iter().map(|sender| &sender.template));
        // Section 3.2, rule 2.
        let is_bad = |sender: &SocketAddr| {
            !is_unicast(sender.ip()) || (destination.port() == 0 && sender.port() != 0)
        };
        if !is_neighbour(hop.address, at.address)
            || !is_unicast(destination.ip())
            || destination.is_ipv6() != at.address.is_ipv6()
            || senders.any(is_bad)
        {
            return Err(Ignored::Malformed);
        }
        let state = self.sessions.get(&id);
        let matches = match message.kind {
            Kind::Path => return self.path(arrival),
            Kind::Resv => return self.resv_message(arrival),
            Kind::PathTear => return self.path_tear(arrival),
            Kind::ResvTear => return self.resv_tear(arrival),
            Kind::PathErr => state.is_some_and(|state| {
                let named = message.sender.as_ref().map(|sender| sender.template);
                state.senders_on(at.link).any(|sender| named.is_none_or(|named| named == sender))
            }),
            Kind::ResvErr | Kind::ResvConf => {
                state.is_some_and(|state| state.paths.iter().any(|path| path.at.link == at.link))
            }
        };
        if !matches {
            return Err(Ignored::Unmatched);
        }
        self.admit(arrival, 0).map(|()| Effect::Reported)
    }

    /// For news that would add `weight` to the state.
    fn admit(&mut self, arrival: Arrival<'_>, weight: u32) -> Result<(), Ignored> {
        let (neighbour, expected) = (arrival.hop.address, arrival.interest == Interest::Expected);
        match arrival.interest {
            Interest::None => Err(Ignored::Unmatched),
            Interest::Busy => Err(Ignored::Limited),
            _ if self.limiter.has_room(neighbour, weight, expected)
                && self.limiter.allows_change(arrival.now, neighbour, expected) =>
            {
                Ok(())
            }
            _ => Err(Ignored::Limited),
        }
    }

    /// Section 3.2, rule 1.
    fn has_conflicting_port(&self, id: SessionId) -> bool {
        let with_port = |port| SessionId { destination: (id.destination.ip(), port).into(), ..id };
        if id.destination.port() != 0 {
            return self.sessions.contains_key(&with_port(0));
        }
        // One address may have a session on every port, so only the first few are looked at.
        let mut others = self.sessions.range(with_port(1)..=with_port(u16::MAX)).take(16);
        others.any(|(other, _)| other.protocol == id.protocol)
    }

    fn path(&mut self, arrival: Arrival<'_>) -> Result<Effect, Ignored> {
        let Arrival { now, at, datagram, message, id, hop, .. } = arrival;
        let Some(SenderDescriptor { template: sender, tspec: Some(tspec), adspec }) =
            message.sender.clone()
        else {
            return Err(Ignored::Unmatched);
        };
        let (policy, passed_on) = (message.policy.clone(), message.passed_on.clone());
        let new = PathState {
            offer: Offer { sender, tspec, adspec, policy, passed_on },
            previous_hop: hop,
            at,
            ttl: datagram.ttl,
            crossed_plain_router: datagram.ttl != message.send_ttl,
            last_refresh: LastRefresh { at: now, period: message.refresh.unwrap_or(1) },
            weight: weight(datagram.payload.len()),
        };
        let paths = self.paths(id);
        let position = paths.iter().position(|path| path.offer.sender == sender);
        let conflicts = |path: &PathState| {
            let other = path.offer.sender;
            other.ip() == sender.ip() && (other.port() == 0) != (sender.port() == 0)
        };
        let old = position.map(|position| &paths[position]);
        let moved = old.is_none_or(|old| (old.previous_hop, old.at) != (hop, at));
        let effect = match old {
            Some(old) if old.offer == new.offer => Effect::Refreshed,
            Some(_) => Effect::Changed,
            None if paths.iter().any(conflicts) => {
                return Err(Ignored::Refused(ErrorCause::CONFLICTING_SENDER_PORTS));
            }
            // A session that the owner expects is not held to one that it did not.
            None if arrival.interest != Interest::Expected && self.has_conflicting_port(id) => {
                return Err(Ignored::Refused(ErrorCause::CONFLICTING_DESTINATION_PORTS));
            }
            None if paths.len() >= MAX_SENDERS => return Err(Ignored::Limited),
            None if paths.is_empty() => Effect::First,
            None => Effect::Changed,
        };
        let is_news = moved || effect != Effect::Refreshed;
        let added = new.weight.saturating_sub(old.filter(|_| !moved).map_or(0, |old| old.weight));
        if is_news || added > 0 {
            self.admit(arrival, added)?;
        }
        self.edit(id, |state, outbox| {
            match position {
                Some(position) if effect == Effect::Refreshed => state.paths[position] = new,
                _ => {
                    state.paths.retain(|path| path.offer.sender != sender);
                    state.paths.reserve_exact(1);
                    state.paths.push(new);
                }
            }
            // Section 3.6: a new previous hop gets the reservation at once.
            if moved {
                state.sync_resvs(id, now, None, outbox);
            }
        });
        Ok(effect)
    }

    fn path_tear(
        &mut self,
        Arrival { now, at, message, id, hop, .. }: Arrival<'_>,
    ) -> Result<Effect, Ignored> {
        let matches = |path: &PathState| {
            (path.previous_hop.address, path.at.link) == (hop.address, at.link)
                && message.sender.as_ref().is_none_or(|one| one.template == path.offer.sender)
        };
        if !self.paths(id).iter().any(matches) {
            return Err(Ignored::Unmatched);
        }
        self.edit(id, |state, outbox| {
            state.paths.retain(|path| !matches(path));
            state.sync_resvs(id, now, None, outbox);
        });
        Ok(Effect::TornDown)
    }

    /// The flows that a Resv asks for. The senders that it names in vain are refused here.
    fn requested(
        &mut self,
        Arrival { now, at, message, id, .. }: Arrival<'_>,
    ) -> Result<Vec<(SocketAddr, Flowspec)>, Ignored> {
        let state = self.sessions.get(&id);
        let known: Vec<_> = state.iter().flat_map(|state| state.senders_on(at.link)).collect();
        let (mut flows, mut unknown) = (Vec::new(), Vec::new());
        for Flow { flowspec, senders } in &message.flows {
            let named = if senders.is_empty() { &known } else { senders };
            let (good, bad): (Vec<_>, Vec<_>) =
                named.iter().partition(|sender| known.contains(sender));
            flows.extend(good.into_iter().filter_map(|sender| Some((sender, (*flowspec)?))));
            unknown.extend((!bad.is_empty()).then_some(Flow { flowspec: *flowspec, senders: bad }));
        }
        flows.sort_by_key(|(sender, _)| *sender);
        flows.dedup_by_key(|(sender, _)| *sender);
        match self.resv(id).map(|resv| resv.request.style) {
            _ if known.is_empty() => return Err(Ignored::Refused(ErrorCause::NO_PATH)),
            Some(style) if Some(style) != message.style => {
                return Err(Ignored::Refused(ErrorCause::conflicting_style(style)));
            }
            _ if message.flows.is_empty() => return Err(Ignored::Unmatched),
            _ if flows.is_empty() => return Err(Ignored::Refused(ErrorCause::NO_SENDER)),
            _ if unknown.is_empty() => {}
            _ => self.refuse(
                now,
                at,
                &Message { flows: unknown, ..message.clone() },
                ErrorCause::NO_SENDER,
            ),
        }
        Ok(flows)
    }

    fn resv_message(&mut self, arrival: Arrival<'_>) -> Result<Effect, Ignored> {
        let Arrival { now, at, datagram, message, id, hop, .. } = arrival;
        let style = message.style.ok_or(Ignored::Malformed)?;
        let just_now = LastRefresh { at: now, period: message.refresh.unwrap_or(1) };
        let mut flows: Vec<_> =
            self.requested(arrival)?.into_iter().map(|flow| (flow, just_now)).collect();
        let old = self.resv(id);
        // Each FF descriptor is a reservation of its own, so those left out stay.
        for old in old.iter().filter(|_| style == Style::FixedFilter) {
            flows.extend(old.request.flows.iter().copied().zip(old.last_refresh.iter().copied()));
            flows.sort_by_key(|((sender, _), _)| *sender);
            flows.dedup_by_key(|((sender, _), _)| *sender);
        }
        let (flows, last_refresh) = flows.into_iter().unzip();
        let (policy, passed_on) = (message.policy.clone(), message.passed_on.clone());
        let request = Request { style, flows, policy, passed_on };
        let new = ResvState {
            request,
            next_hop: hop,
            at,
            last_refresh,
            weight: weight(datagram.payload.len()),
        };
        let effect = match old {
            None => Effect::First,
            Some(old) if old.request == new.request => Effect::Refreshed,
            Some(_) => Effect::Changed,
        };
        let held =
            old.filter(|old| old.next_hop.address == hop.address).map_or(0, |old| old.weight);
        if effect != Effect::Refreshed || new.weight > held {
            self.admit(arrival, new.weight.saturating_sub(held))?;
        }
        self.edit(id, |state, _| state.resv = Some(Box::new(new)));
        Ok(effect)
    }

    fn resv_tear(
        &mut self,
        Arrival { at, message, id, hop, .. }: Arrival<'_>,
    ) -> Result<Effect, Ignored> {
        let is_its = |resv: &ResvState| {
            (Some(resv.request.style), resv.next_hop.address, resv.at.link)
                == (message.style, hop.address, at.link)
        };
        let named: Vec<_> = message.flows.iter().flat_map(|flow| &flow.senders).collect();
        let stays = |sender, _| !named.is_empty() && !named.contains(&&sender);
        let went = self.resv(id).is_some_and(is_its)
            && self.edit(id, |state, _| state.retain_flows(stays));
        went.then_some(Effect::TornDown).ok_or(Ignored::Unmatched)
    }
}

impl State {
    /// The senders that this node announces on a link.
    fn senders_on(&self, link: Link) -> impl Iterator<Item = SocketAddr> {
        self.sent_paths
            .iter()
            .filter(move |sent| sent.at.link == link)
            .filter_map(|sent| sent.sender())
    }
}
