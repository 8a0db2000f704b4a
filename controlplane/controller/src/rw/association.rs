//! The transactions with one gateway (H.248.1 Annex D.1). `P` is what the caller wants a reply for.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use tidegate_h248::ast::*;
use tidegate_h248::transaction::{Latencies, Requester, Responder, Retry, Timers, Verdict};
use tidegate_h248::{ErrorCode, Form, MAX_VERSION, parse, write_header};

use super::parts::{self, MAX_REQUEST_LEN};

/// Requests that are under way at once. More would overflow a socket's buffer.
const WINDOW: usize = 128;
/// Segments of one reply that are put together here. A session's needs two or three.
const MAX_JOINED: usize = 16;
const KEEP_REPLIES: (Duration, usize) = (Duration::from_secs(30), 16 << 20);

pub(crate) enum AssociationEvent<P> {
    /// It has started, or come back.
    Registered,
    Draining,
    Left,
    Notified(ContextId, Name, Vec<Event>),
    /// A segment of the reply to [`Association::request_in_parts`], with more to come.
    Part(Reply),
    Answered(P, Reply),
    /// The gateway has answered too slowly, or not at all.
    GaveUp,
}

/// A request, from when it is asked for until its whole reply has come.
struct PendingRequest<P> {
    purpose: P,
    /// Its caller takes each segment of the reply as it comes.
    is_streamed: bool,
    /// For an action that takes several transactions: the replies so far, and what is left to send.
    earlier: Option<Reply>,
    rest: Option<Action>,
}

struct Sent<P> {
    pending: PendingRequest<P>,
    text: Vec<u8>,
    /// By number. One that the caller has taken is `None`.
    segments: BTreeMap<u16, Option<Reply>>,
    last_segment: Option<u16>,
}

pub(crate) struct Association<P> {
    mid: Mid,
    requester: Requester<Sent<P>>,
    responder: Responder<()>,
    backlog: VecDeque<(PendingRequest<P>, Action)>,
    /// When each request that is under way was first sent.
    in_flight: BTreeMap<TransactionId, Instant>,
    /// Replies that were made here, to requests that no message can hold.
    refused: VecDeque<(P, Reply)>,
    /// They go with the next request.
    acknowledged: Vec<TransactionId>,
    outbox: VecDeque<Vec<u8>>,
    pub(crate) last_heard: Instant,
    pub(crate) latencies: Latencies,
}

fn message(mid: &Mid, version: u8, transactions: &[Transaction]) -> Vec<u8> {
    let mut text = Vec::with_capacity(1024);
    write_header(
        &Header { authentication: None, version, mid: mid.clone() },
        Form::Compact,
        &mut text,
    );
    transactions.iter().for_each(|transaction| transaction.write(Form::Compact, &mut text));
    text
}

/// Gives the reply to one of the gateway's commands.
fn execute<P>(
    context: ContextId,
    command: Command,
    events: &mut Vec<AssociationEvent<P>>,
) -> Command {
    let name = command.target.ids().first().cloned().unwrap_or_default();
    let refusal = |code, text: &str| vec![Descriptor::Error(ErrorDescriptor::new(code, text))];
    let descriptors = match command.descriptors.into_iter().next() {
        Some(Descriptor::ObservedEvents(observed)) => {
            events.push(AssociationEvent::Notified(
                context,
                name.clone(),
                observed.events.into_iter().map(|(_, event)| event).collect(),
            ));
            Vec::new()
        }
        Some(Descriptor::Services(services)) if name.is("ROOT") => match services.method {
            Some(Extensible::Known(Method::Graceful)) => {
                events.push(AssociationEvent::Draining);
                Vec::new()
            }
            Some(Extensible::Known(Method::Forced)) => {
                events.push(AssociationEvent::Left);
                Vec::new()
            }
            _ if services.version.unwrap_or(1) < MAX_VERSION => {
                tracing::warn!(
                    "a gateway offers an H.248 version below 3; remove its h248.version"
                );
                refusal(ErrorCode::VERSION_NOT_SUPPORTED, "audits need the segments of version 3")
            }
            _ => {
                events.push(AssociationEvent::Registered);
                let (version, profile) = (Some(MAX_VERSION), Some(("NoProfile".into(), 1)));
                vec![Descriptor::Services(Box::new(Services {
                    version,
                    profile,
                    ..Services::default()
                }))]
            }
        },
        // A termination's return to service shows in `ipra/arc` too.
        Some(Descriptor::Services(_)) => Vec::new(),
        _ => refusal(ErrorCode::UNSUPPORTED_COMMAND, "a controller takes Notify and ServiceChange"),
    };
    Command::new(command.verb, name, descriptors)
}

impl<P> Association<P> {
    pub(crate) fn new(mid: Mid, now: Instant, give_up: Duration, seed: u64) -> Self {
        Self {
            mid,
            requester: Requester::new(
                Timers { cap: Duration::from_secs(1), give_up, ..Timers::default() },
                seed,
            ),
            responder: Responder::new(KEEP_REPLIES.0, KEEP_REPLIES.1),
            backlog: VecDeque::new(),
            in_flight: BTreeMap::new(),
            refused: VecDeque::new(),
            acknowledged: Vec::new(),
            outbox: VecDeque::new(),
            last_heard: now,
            latencies: Latencies::default(),
        }
    }

    /// An action that is too long for one message goes in one transaction for each command.
    pub(crate) fn request(&mut self, now: Instant, purpose: P, action: Action) {
        let pending = PendingRequest { purpose, is_streamed: false, earlier: None, rest: None };
        self.backlog.push_back((pending, action));
        self.fill_window(now);
    }

    /// For a reply of any length, which comes as [`AssociationEvent::Part`]s before its last segment.
    pub(crate) fn request_in_parts(&mut self, now: Instant, purpose: P, action: Action) {
        let pending = PendingRequest { purpose, is_streamed: true, earlier: None, rest: None };
        self.backlog.push_back((pending, action));
        self.fill_window(now);
    }

    fn fill_window(&mut self, now: Instant) {
        while self.requester.outstanding() < WINDOW
            && let Some((pending, action)) = self.backlog.pop_front()
        {
            self.send(now, pending, action);
        }
    }

    fn send(&mut self, now: Instant, pending: PendingRequest<P>, action: Action) {
        let acknowledged: Vec<_> = self.acknowledged.drain(..).map(|id| id..=id).collect();
        let (mut transactions, mut own_id) = (Vec::new(), 0);
        let sent = self.requester.begin(now, |id| {
            own_id = id;
            transactions.push(Transaction::Request(Request { id, actions: vec![action] }));
            transactions.extend(
                (!acknowledged.is_empty()).then_some(Transaction::ResponseAck(acknowledged)),
            );
            let text = message(&self.mid, MAX_VERSION, &transactions);
            Sent { pending, text, segments: BTreeMap::new(), last_segment: None }
        });
        if sent.text.len() <= MAX_REQUEST_LEN {
            self.in_flight.insert(own_id, now);
            return self.outbox.push_back(sent.text.clone());
        }
        let (Some(Sent { mut pending, .. }), Transaction::Request(mut request)) =
            (self.requester.finish(own_id), transactions.swap_remove(0))
        else {
            return;
        };
        let mut action = request.actions.swap_remove(0);
        if let Some(rest) = parts::split(&mut action) {
            pending.rest = Some(rest);
            return self.backlog.push_front((pending, action));
        }
        let text = "the session's description is too long for an H.248 message";
        let error = ErrorDescriptor::new(ErrorCode::INSUFFICIENT_RESOURCES, text);
        let reply = parts::join(pending.earlier, Reply::new(own_id, Err(error)));
        self.refused.push_back((pending.purpose, reply));
    }

    /// Whether work that no one waits for may be sent. It leaves half the window to the rest.
    pub(crate) fn has_room(&self) -> bool {
        self.requester.outstanding() < WINDOW / 2
    }

    /// How long the oldest request has been under way.
    pub(crate) fn delay(&self, now: Instant) -> Duration {
        let oldest = self.in_flight.values().next();
        oldest.map_or(Duration::ZERO, |sent| now.saturating_duration_since(*sent))
    }

    /// The controller has stood still for `pause`, which does not count against the gateway.
    pub(crate) fn discount_pause(&mut self, now: Instant, pause: Duration) {
        self.last_heard = now.min(self.last_heard + pause);
        for (id, sent) in &mut self.in_flight {
            *sent = now.min(*sent + pause);
            self.requester.extend(now, *id);
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.requester.outstanding() == 0
    }

    /// Stops repeating. A gateway that has restarted may have given their ContextIDs to others.
    pub(crate) fn abandon(&mut self) {
        self.requester.abandon();
        self.backlog.clear();
        self.in_flight.clear();
        self.refused.clear();
    }

    pub(crate) fn receive(
        &mut self,
        now: Instant,
        text: &[u8],
    ) -> Result<Vec<AssociationEvent<P>>, String> {
        let Message { header, body } = parse(text).map_err(|error| error.to_string())?;
        let transactions = match body {
            Body::Error(error) => return Err(error.to_string()),
            Body::Transactions(transactions) => transactions,
        };
        self.last_heard = now;
        let mut events = Vec::new();
        for transaction in transactions {
            match transaction {
                Transaction::Request(request) => {
                    self.answer(now, header.version, request, &mut events)
                }
                Transaction::Reply(reply) => events.extend(self.take_reply(now, reply)),
                Transaction::Pending(id) => events.extend(
                    self.requester.handle_pending(now, id).map(|_| AssociationEvent::GaveUp),
                ),
                Transaction::ResponseAck(ranges) => {
                    ranges.iter().for_each(|ids| self.responder.handle_ack((), ids))
                }
                Transaction::SegmentReply(..) => {}
            }
        }
        self.fill_window(now);
        Ok(events)
    }

    fn answer(
        &mut self,
        now: Instant,
        version: u8,
        request: Request,
        events: &mut Vec<AssociationEvent<P>>,
    ) {
        match self.responder.handle_request((), request.id) {
            Verdict::Execute => {}
            Verdict::Answered(text) => return self.outbox.push_back(text.into()),
            Verdict::Running | Verdict::Acknowledged | Verdict::Full => return,
        }
        let actions = request.actions.into_iter().map(|Action { context, commands, .. }| {
            Action::new(
                context,
                commands.into_iter().map(|command| execute(context, command, events)).collect(),
            )
        });
        let text = message(
            &self.mid,
            version,
            &[Transaction::Reply(Reply::new(request.id, Ok(actions.collect())))],
        );
        self.responder.finish(now, (), request.id, &text);
        self.outbox.push_back(text);
    }

    fn take_reply(&mut self, now: Instant, reply: Reply) -> Option<AssociationEvent<P>> {
        let id = reply.id;
        let mut last = Some(reply);
        if let Some(segment) = last.as_ref()?.segment {
            let acknowledgement = [Transaction::SegmentReply(id, segment)];
            self.outbox.push_back(message(&self.mid, MAX_VERSION, &acknowledgement));
            let sent = self.requester.get_mut(id)?;
            let is_joined = !sent.pending.is_streamed;
            if sent.segments.contains_key(&segment.number)
                || (is_joined && sent.segments.len() >= MAX_JOINED)
            {
                return None;
            }
            sent.segments.insert(segment.number, last.take_if(|_| is_joined));
            sent.last_segment = sent.last_segment.or(segment.last.then_some(segment.number));
            if sent.last_segment.is_none_or(|last| sent.segments.len() < last.into()) {
                // A segment is a sign of life, as a Pending is, and there may be any number.
                self.requester.extend(now, id);
                return last.map(AssociationEvent::Part);
            }
        }
        let Sent { mut pending, segments, .. } = self.requester.finish(id)?;
        self.acknowledged.push(id);
        if let Some(sent) = self.in_flight.remove(&id) {
            self.latencies.record(now.saturating_duration_since(sent));
        }
        let all = segments.into_values().flatten().chain(last);
        let reply =
            all.fold(pending.earlier.take(), |whole, part| Some(parts::join(whole, part)))?;
        let context = reply.result.as_ref().ok().and_then(|actions| actions.first());
        match (pending.rest.take(), context.map(|action| action.context)) {
            (Some(rest), Some(context)) if reply.error().is_none() => {
                pending.earlier = Some(reply);
                self.backlog.push_front((pending, Action { context, ..rest }));
                None
            }
            _ => Some(AssociationEvent::Answered(pending.purpose, reply)),
        }
    }

    pub(crate) fn advance(&mut self, now: Instant) -> Option<AssociationEvent<P>> {
        self.responder.handle_timeout(now);
        if let Some((purpose, reply)) = self.refused.pop_front() {
            return Some(AssociationEvent::Answered(purpose, reply));
        }
        loop {
            match self.requester.poll_retry(now)? {
                Retry::Repeat(sent) => self.outbox.push_back(sent.text.clone()),
                Retry::GaveUp(_) => return Some(AssociationEvent::GaveUp),
            }
        }
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.outbox.pop_front()
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        if self.refused.is_empty() { self.requester.poll_timeout() } else { Some(self.last_heard) }
    }
}
