//! What a node sends. The owner states the Paths and the Resv that it wants kept up, and this file
//! sends the difference and the refreshes. It also sends single messages, such as errors. All go to
//! the node's queue, and not to a socket.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Outbox;
use super::state::State;
use crate::codec::Framed;
use crate::*;

/// For messages that are addressed to the next RSVP node.
pub(super) const HOP_TTL: u8 = 64;

/// A Path to keep sending.
#[derive(Clone, Debug)]
pub struct OutgoingPath {
    pub offer: Offer,
    pub at: Attachment,
    pub ttl: u8,
    pub entry_police: bool,
    /// Milliseconds. With `None` the node sends nothing, and only takes the Resv that answers it.
    pub refresh: Option<u32>,
}

/// A reservation to keep sending, to each of its senders that has path state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OutgoingResv {
    pub request: Request,
    /// Milliseconds.
    pub refresh: u32,
}

/// A Path or Resv that the node keeps refreshing at one neighbour.
#[derive(Serialize, Deserialize)]
pub(crate) struct SentState {
    pub(crate) message: Message,
    pub(crate) at: Attachment,
    pub(crate) to: IpAddr,
    /// The refresh period that the neighbour was last given, in milliseconds.
    pub(crate) announced_period: u32,
    #[serde(skip)]
    pub(crate) due: Option<Instant>,
}

impl Attachment {
    pub fn hop(self) -> Hop {
        Hop { address: self.address, interface_handle: self.link.into() }
    }
}

impl Offer {
    fn message(&self, session: Session, ttl: u8) -> Message {
        let Self { sender, tspec, adspec, policy, passed_on } = self.clone();
        let sender = Some(SenderDescriptor { template: sender, tspec: Some(tspec), adspec });
        Message { sender, policy, passed_on, ..Message::new(Kind::Path, ttl, session) }
    }
}

impl Request {
    /// A Resv for some of its senders, still without RSVP_HOP and TIME_VALUES.
    pub fn message(&self, id: SessionId, wanted: impl Fn(SocketAddr) -> bool) -> Message {
        Message {
            style: Some(self.style),
            flows: self.descriptors(wanted),
            policy: self.policy.clone(),
            passed_on: self.passed_on.clone(),
            ..Message::new(Kind::Resv, HOP_TTL, id.into())
        }
    }
}

impl SentState {
    fn new(message: Message, at: Attachment, to: IpAddr) -> Self {
        Self { announced_period: message.refresh.unwrap_or(0), message, at, to, due: None }
    }

    pub(super) fn sender(&self) -> Option<SocketAddr> {
        self.message.sender.as_ref().map(|sender| sender.template)
    }

    /// Whether the neighbour will take both for the same state.
    fn is_for(&self, other: &Self) -> bool {
        let key = |sent: &Self| (sent.at, sent.to, sent.sender(), sent.message.style);
        key(self) == key(other)
    }

    fn transmit(&mut self, now: Instant, confirm: Option<IpAddr>, outbox: &mut Outbox) {
        let Some(period) = self.message.refresh else { return };
        // Section 3.7: the period grows by 30 % at most, and each wait is 0.5 to 1.5 of it.
        self.announced_period = period
            .min(self.announced_period.saturating_add((self.announced_period / 10 * 3).max(1)));
        let wait =
            Duration::from_millis(self.announced_period.into()).mul_f64(0.5 + outbox.random.f64());
        self.due = Some(now + wait);
        (self.message.refresh, self.message.confirm) = (Some(self.announced_period), confirm);
        outbox.send(self.at, self.to, &self.message);
        (self.message.refresh, self.message.confirm) = (Some(period), None);
    }

    /// `edit` narrows the teardown, and returns whether any of it is left to send.
    fn tear(&self, kind: Kind, edit: impl FnOnce(&mut Message) -> bool, outbox: &mut Outbox) {
        let mut tear = Message { kind, refresh: None, ..self.message.clone() };
        tear.policy.clear();
        if self.message.refresh.is_some() && edit(&mut tear) {
            outbox.send(self.at, self.to, &tear);
        }
    }
}

/// Sends each of `new` that differs from its previous version in `old`. The others keep their timers.
fn send_changes(
    old: &[SentState],
    new: &mut [SentState],
    now: Instant,
    confirm: Option<IpAddr>,
    outbox: &mut Outbox,
) {
    for sent in new {
        let previous = old.iter().find(|old| old.is_for(sent));
        (sent.announced_period, sent.due) =
            previous.map_or((sent.announced_period, None), |old| (old.announced_period, old.due));
        if confirm.is_some() || previous.is_none_or(|old| old.message != sent.message) {
            sent.transmit(now, confirm, outbox);
        }
    }
}

impl State {
    /// The neighbours have missed refreshes, so the next come soon, spread over a quarter of their period.
    pub(super) fn resume_sending(&mut self, now: Instant, outbox: &mut Outbox) {
        for sent in self.sent_paths.iter_mut().chain(&mut self.sent_resvs) {
            let wait = Duration::from_millis(sent.announced_period.into())
                .mul_f64(outbox.random.f64() / 4.0);
            sent.due = sent.message.refresh.and(Some(now + wait));
        }
    }

    pub(super) fn refresh(&mut self, now: Instant, outbox: &mut Outbox) {
        for sent in self.sent_paths.iter_mut().chain(&mut self.sent_resvs) {
            if sent.due.is_some_and(|due| due <= now) {
                sent.transmit(now, None, outbox);
            }
        }
    }

    /// Makes what is sent upstream agree with the booking and the path state.
    pub(super) fn sync_resvs(
        &mut self,
        id: SessionId,
        now: Instant,
        confirm: Option<IpAddr>,
        outbox: &mut Outbox,
    ) {
        let paths = &self.paths;
        let behind = |at: Attachment, hop: IpAddr, sender: SocketAddr| {
            paths.iter().any(|path| {
                (path.at, path.previous_hop.address, path.offer.sender) == (at, hop, sender)
            })
        };
        let mut new: Vec<SentState> = Vec::new();
        for (&PathState { at, previous_hop, .. }, booking) in
            paths.iter().zip(self.booking.iter().cycle())
        {
            let to = previous_hop.address;
            let message = Message {
                // Section 3.3: the handle is the one that the previous hop gave.
                hop: Some(Hop { address: at.address, ..previous_hop }),
                refresh: Some(booking.refresh),
                ..booking.request.message(id, |sender| behind(at, to, sender))
            };
            if !message.flows.is_empty() && !new.iter().any(|sent| (sent.at, sent.to) == (at, to)) {
                new.reserve_exact(1);
                new.push(SentState::new(message, at, to));
            }
        }
        for old in &self.sent_resvs {
            let successor = new.iter().find(|sent| sent.is_for(old));
            let kept = |sender: &SocketAddr| {
                successor
                    .iter()
                    .flat_map(|sent| &sent.message.flows)
                    .any(|flow| flow.senders.contains(sender))
            };
            // Section 3.1.5: where the path has gone, so has the reservation.
            let narrow = |tear: &mut Message| {
                if tear.style == Some(Style::WildcardFilter) {
                    return successor.is_none()
                        && paths.iter().any(|path| path.previous_hop.address == old.to);
                }
                for flow in &mut tear.flows {
                    flow.senders.retain(|sender| !kept(sender) && behind(old.at, old.to, *sender));
                }
                tear.flows.retain(|flow| !flow.senders.is_empty());
                !tear.flows.is_empty()
            };
            old.tear(Kind::ResvTear, narrow, outbox);
        }
        send_changes(&self.sent_resvs, &mut new, now, confirm, outbox);
        self.sent_resvs = new;
    }
}

impl Node {
    /// States all the Paths to send for a session. Those that are left out are torn down.
    pub fn announce(&mut self, now: Instant, id: SessionId, announcements: &[OutgoingPath]) {
        let sent = |one: &OutgoingPath| {
            let session = Session { entry_police: one.entry_police, ..id.into() };
            let message = Message {
                hop: Some(one.at.hop()),
                refresh: one.refresh,
                ..one.offer.message(session, one.ttl)
            };
            SentState::new(message, one.at, id.destination.ip())
        };
        let mut new: Vec<SentState> = announcements.iter().map(sent).collect();
        self.edit(id, |state, outbox| {
            for old in
                state.sent_paths.iter().filter(|old| !new.iter().any(|sent| sent.is_for(old)))
            {
                old.tear(Kind::PathTear, |_| true, outbox);
            }
            send_changes(&state.sent_paths, &mut new, now, None, outbox);
            state.retain_flows(|sender, _| new.iter().any(|sent| sent.sender() == Some(sender)));
            state.sent_paths = new;
        });
    }

    /// States the reservation to send for a session. `confirm` is the receiver that wants a
    /// ResvConf; it is sent once, not in refreshes.
    pub fn book(
        &mut self,
        now: Instant,
        id: SessionId,
        booking: Option<OutgoingResv>,
        confirm: Option<IpAddr>,
    ) {
        self.edit(id, |state, outbox| {
            state.booking = booking;
            state.sync_resvs(id, now, confirm, outbox);
        });
    }

    /// Sends a PathErr to each sender that `refused` picks. `is_repeat`: only to one that has just
    /// refreshed, and within the limit on changes.
    pub fn refuse_paths(
        &mut self,
        now: Instant,
        id: SessionId,
        refused: impl Fn(&Offer) -> bool,
        problem: ErrorCause,
        is_repeat: bool,
    ) {
        let paths = self.sessions.get(&id).into_iter().flat_map(|state| &state.paths);
        for path in
            paths.filter(|path| refused(&path.offer) && (!is_repeat || path.last_refresh.at == now))
        {
            if is_repeat && !self.limiter.allows_change(now, path.previous_hop.address, false) {
                self.outbox.counters.limited += 1;
            } else {
                let message = path.offer.message(id.into(), HOP_TTL);
                self.outbox.send_error(path.at, path.previous_hop, &message, problem, false);
            }
        }
    }

    /// `in_place`: an earlier reservation still stands.
    pub fn refuse_resv(
        &mut self,
        now: Instant,
        id: SessionId,
        (problem, in_place): (ErrorCause, bool),
        is_repeat: bool,
    ) {
        let Some(resv) = self.sessions.get(&id).and_then(|state| state.resv.as_ref()) else {
            return;
        };
        if is_repeat && !self.limiter.allows_change(now, resv.next_hop.address, false) {
            self.outbox.counters.limited += 1;
        } else {
            let message = resv.request.message(id, |_| true);
            self.outbox.send_error(resv.at, resv.next_hop, &message, problem, in_place);
        }
    }

    /// Section 3.1.9. It is sent only if it would go back the way that the Resv came.
    pub fn confirm_resv(&mut self, id: SessionId, receiver: IpAddr) {
        let resv = self.sessions.get(&id).and_then(|state| state.resv.as_ref());
        if let Some(resv) =
            resv.filter(|resv| [id.destination.ip(), resv.next_hop.address].contains(&receiver))
        {
            let error = ErrorSpec {
                node: resv.at.address,
                problem: ErrorCause::CONFIRMATION,
                in_place: false,
            };
            let message = Message {
                error: Some(error),
                confirm: Some(receiver),
                style: Some(resv.request.style),
                flows: resv.request.descriptors(|_| true),
                ..Message::new(Kind::ResvConf, HOP_TTL, id.into())
            };
            self.outbox.send(resv.at, receiver, &message);
        }
    }

    /// Sends one message, and keeps nothing.
    pub fn send(&mut self, at: Attachment, to: IpAddr, message: &Message) {
        self.outbox.send(at, to, message);
    }

    /// Passes a datagram on as a plain router would.
    pub fn route(&mut self, link: Link, datagram: &Datagram) {
        if datagram.ttl > 1 {
            self.outbox.counters.sent += 1;
            self.outbox
                .queue
                .push_back((link, Datagram { ttl: datagram.ttl - 1, ..datagram.clone() }));
        }
    }
}

impl Outbox {
    fn send(&mut self, at: Attachment, to: IpAddr, message: &Message) {
        // Sections 3.1.3 and 3.1.5: these go from the sender's own address.
        let sender =
            message.sender.as_ref().filter(|_| matches!(message.kind, Kind::Path | Kind::PathTear));
        self.send_framed(
            at,
            sender.map_or(at.address, |sender| sender.template.ip()),
            to,
            message.framed(),
        );
    }

    pub(super) fn send_framed(
        &mut self,
        at: Attachment,
        from: IpAddr,
        to: IpAddr,
        message: Framed,
    ) {
        let keys = self.keys.get(usize::from(at.link)).map_or(&[][..], |keys| &keys.sending);
        let key_for = |address| keys.iter().find(|(neighbour, _)| *neighbour == address);
        let ttl = message.send_ttl;
        self.sequence = self.sequence.wrapping_add(1);
        let written = match key_for(Some(to)).or(key_for(None)) {
            Some((_, key)) => message.write_signed(key, self.sequence),
            None => message.write(),
        };
        if let Ok(payload) = written {
            self.counters.sent += 1;
            self.queue.push_back((at.link, Datagram { from, to, ttl, payload }));
        }
    }

    /// Sections 3.1.7 and 3.1.8: the error for a Path or a Resv, one for each flow descriptor.
    pub(super) fn send_error(
        &mut self,
        at: Attachment,
        to: Hop,
        refused: &Message,
        problem: ErrorCause,
        in_place: bool,
    ) {
        let error = Some(ErrorSpec { node: at.address, problem, in_place });
        let mut message =
            Message { error, ..Message::new(Kind::PathErr, HOP_TTL, refused.session) };
        if refused.kind == Kind::Path {
            message.sender.clone_from(&refused.sender);
            return self.send(at, to.address, &message);
        }
        (message.kind, message.hop, message.style) = (Kind::ResvErr, Some(at.hop()), refused.style);
        let each = refused.flows.iter().flat_map(|flow| match refused.style {
            Some(Style::FixedFilter) => {
                flow.senders.iter().map(|&sender| Flow { senders: vec![sender], ..*flow }).collect()
            }
            _ => vec![flow.clone()],
        });
        // So that one long message cannot draw hundreds.
        for flow in each.take(super::input::MAX_SENDERS) {
            message.flows = vec![flow];
            self.send(at, to.address, &message);
        }
    }
}
