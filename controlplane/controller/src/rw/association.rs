//! The H.248 transactions with one gateway, over UDP (H.248.1 Annex D.1): retransmission,
//! acknowledgement, segments, and a window that bounds the requests in flight.
//!
//! An [`Association`] owns those requests and the messages that wait to be sent. It knows nothing
//! of sessions: `P` is the caller's note of what each reply is for.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use tidegate_h248::ast::*;
use tidegate_h248::transaction::{Latencies, Requester, Responder, Retry, Timers, Verdict};
use tidegate_h248::{ErrorCode, Form, MAX_VERSION, parse, write_header};

use super::inbound::{AssociationEvent, execute};
use super::parts::{self, MAX_REQUEST_LEN};

/// The most requests that are in flight at once. More would overflow the gateway's socket buffer.
const WINDOW: usize = 128;
/// The most segments of one reply that are put together here. The reply about a session needs two
/// or three.
const MAX_JOINED: usize = 16;
/// How long replies to the gateway's requests are kept for a retransmission, and their most bytes.
const KEEP_REPLIES_FOR: Duration = Duration::from_secs(30);
const KEPT_REPLY_BYTES: usize = 16 << 20;

/// A request, from when it is asked for until its whole reply has come.
struct PendingRequest<P> {
    purpose: P,
    /// The caller takes each segment of the reply as it comes.
    is_streamed: bool,
    /// For an action that takes several transactions, the replies so far.
    earlier: Option<Reply>,
    /// For such an action, the commands that are left to send.
    rest: Option<Action>,
}

/// A request that is in flight, with its text for retransmission.
struct Sent<P> {
    pending: PendingRequest<P>,
    text: Vec<u8>,
    /// The segments of the reply, by number. One that the caller has already taken is `None`.
    segments: BTreeMap<u16, Option<Reply>>,
    last_segment: Option<u16>,
}

pub(crate) struct Association<P> {
    mid: Mid,
    requester: Requester<Sent<P>>,
    responder: Responder<()>,
    /// Requests that wait for room in the window.
    backlog: VecDeque<(PendingRequest<P>, Action)>,
    /// When each request that is in flight was first sent.
    in_flight: BTreeMap<TransactionId, Instant>,
    /// Error replies that were made here, for requests that no message can hold.
    refused: VecDeque<(P, Reply)>,
    /// Replies whose acknowledgement goes out with the next request.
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
    for transaction in transactions {
        transaction.write(Form::Compact, &mut text);
    }
    text
}

impl<P> Association<P> {
    pub(crate) fn new(mid: Mid, now: Instant, give_up: Duration, seed: u64) -> Self {
        Self {
            mid,
            requester: Requester::new(
                Timers { cap: Duration::from_secs(1), give_up, ..Timers::default() },
                seed,
            ),
            responder: Responder::new(KEEP_REPLIES_FOR, KEPT_REPLY_BYTES),
            backlog: VecDeque::new(),
            in_flight: BTreeMap::new(),
            refused: VecDeque::new(),
            acknowledged: Vec::new(),
            outbox: VecDeque::new(),
            last_heard: now,
            latencies: Latencies::default(),
        }
    }

    /// Sends an action, or queues it if the window is full. An action that is too long for one
    /// message goes in one transaction for each command.
    pub(crate) fn request(&mut self, now: Instant, purpose: P, action: Action) {
        let pending = PendingRequest { purpose, is_streamed: false, earlier: None, rest: None };
        self.backlog.push_back((pending, action));
        self.fill_window(now);
    }

    /// Sends an action whose reply may have any length. All its segments but the last come as
    /// [`AssociationEvent::Part`].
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

    /// Whether background work may be sent. It leaves half the window to the requests that an owner
    /// waits for.
    pub(crate) fn has_room(&self) -> bool {
        self.requester.outstanding() < WINDOW / 2
    }

    /// How long the oldest request has been in flight.
    pub(crate) fn delay(&self, now: Instant) -> Duration {
        let oldest = self.in_flight.values().next();
        oldest.map_or(Duration::ZERO, |sent| now.saturating_duration_since(*sent))
    }

    /// The controller's process has not run for `pause`, so that time does not count against the
    /// gateway.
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

    /// Drops all requests. If the gateway has restarted, it may have given their ContextIDs to
    /// other sessions, so they must not be repeated.
    pub(crate) fn abandon(&mut self) {
        self.requester.abandon();
        self.backlog.clear();
        self.in_flight.clear();
        self.refused.clear();
    }

    /// Takes a message from the gateway. The error says why it cannot be used.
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
                    for ids in &ranges {
                        self.responder.handle_ack((), ids);
                    }
                }
                Transaction::SegmentReply(..) => {}
            }
        }
        self.fill_window(now);
        Ok(events)
    }

    /// Answers a request of the gateway. A retransmitted request gets the earlier reply, and does
    /// not run again.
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

    /// Takes a reply or one segment of it. It gives an event once the caller has something to act
    /// on.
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

    /// Retransmits what is due. Call it again after it has given an event.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rw::write::heartbeat;

    fn association(now: Instant) -> Association<usize> {
        let mid = std::net::SocketAddr::from(([192, 0, 2, 1], 2945)).into();
        Association::new(mid, now, Duration::from_secs(10), 1)
    }

    fn sent(association: &mut Association<usize>) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| association.poll_transmit()).collect()
    }

    /// A gateway's reply to the request in `text`.
    fn reply_to(text: &[u8]) -> Vec<u8> {
        let Message { header, body: Body::Transactions(all) } = parse(text).unwrap() else {
            panic!()
        };
        let Transaction::Request(request) = &all[0] else { panic!() };
        let reply = Reply::new(
            request.id,
            Ok(request
                .actions
                .iter()
                .map(|_| {
                    Action::new(
                        ContextId::Null,
                        vec![Command::new(Verb::AuditValue, "ROOT", Vec::new())],
                    )
                })
                .collect()),
        );
        message(&header.mid, MAX_VERSION, &[Transaction::Reply(reply)])
    }

    #[test]
    fn a_request_beyond_the_window_waits_for_a_reply_and_a_repeated_reply_counts_once() {
        let now = Instant::now();
        let mut association = association(now);
        for purpose in 0..=WINDOW {
            association.request(now, purpose, heartbeat());
        }
        let requests = sent(&mut association);
        assert_eq!(requests.len(), WINDOW);
        let events = association.receive(now, &reply_to(&requests[5])).unwrap();
        assert!(matches!(events[..], [AssociationEvent::Answered(5, _)]));
        assert_eq!(sent(&mut association).len(), 1);
        assert!(association.receive(now, &reply_to(&requests[5])).unwrap().is_empty());
    }

    #[test]
    fn an_unanswered_request_is_repeated_and_then_given_up() {
        let now = Instant::now();
        let mut association = association(now);
        association.request(now, 0, heartbeat());
        let first = sent(&mut association);
        assert!(association.advance(now + Duration::from_secs(2)).is_none());
        assert_eq!(sent(&mut association), first);
        assert!(matches!(
            association.advance(now + Duration::from_secs(11)),
            Some(AssociationEvent::GaveUp)
        ));
    }

    #[test]
    fn a_repeated_service_change_gets_the_same_reply_and_is_reported_once() {
        let now = Instant::now();
        let mut association = association(now);
        let forced = br#"!/3 [192.0.2.2]:2944 T=9{C=-{SC=ROOT{SV{MT=FO,RE="905"}}}}"#;
        assert!(matches!(association.receive(now, forced).unwrap()[..], [AssociationEvent::Left]));
        assert!(association.receive(now, forced).unwrap().is_empty());
        assert!(matches!(&sent(&mut association)[..], [first, second] if first == second));
    }
}
