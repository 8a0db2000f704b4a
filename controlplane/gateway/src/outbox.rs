//! Datagrams waiting to be sent.

use std::collections::VecDeque;
use std::net::SocketAddr;

use tidegate_h248::ast::{Action, Body, ContextId, Header, Message, Mid, Reply, Transaction};
use tidegate_h248::{Form, write_header};

use crate::Fault;

/// Transactions share a datagram up to this size.
const BUNDLE: usize = 16 << 10;
/// The largest UDP payload. TPKT holds a little more.
pub(crate) const MAX_MESSAGE: usize = 65_507;
/// Transactions that may wait for the store.
pub(crate) const MAX_WAITING: usize = 16_384;
const LONGEST_HEADER: usize = 100;

#[derive(Debug, PartialEq, Eq)]
pub struct Transmit {
    pub to: SocketAddr,
    pub text: Vec<u8>,
}

/// Where an answer goes, and in which version.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Envelope {
    pub(crate) to: SocketAddr,
    pub(crate) version: u8,
    /// The number of the message being answered. Answers to one message share datagrams.
    pub(crate) message: Option<u64>,
}

pub(crate) struct Outbox {
    /// Bytes of transactions that the controller takes in one message.
    pub(crate) limit: usize,
    header: Header,
    form: Form,
    queue: Queue,
    /// What waits for the store. `None` where nothing is stored.
    waiting: Option<Waiting>,
}

/// With the envelope of a datagram that more may join.
type Queue = VecDeque<(Option<Envelope>, Transmit)>;

#[derive(Default)]
struct Waiting {
    /// For the batch that is being stored.
    sealed: Vec<Parked>,
    /// For the next.
    open: Vec<Parked>,
    /// How many batches have been sealed, and how many of them stored.
    batches_sealed: u64,
    batches_stored: u64,
}

/// A transaction that leaves when the changes before it are stored.
pub(crate) struct Parked {
    pub(crate) envelope: Envelope,
    pub(crate) text: Vec<u8>,
    /// It answers a request, for which Pending is sent meanwhile.
    pub(crate) is_reply: bool,
}

/// The number of the batch that holds the changes up to some moment.
#[derive(Clone, Copy)]
pub(crate) struct StoreMark(u64);

impl Outbox {
    pub(crate) fn new(mid: Mid, form: Form) -> Self {
        Self {
            limit: MAX_MESSAGE - LONGEST_HEADER,
            header: Header { authentication: None, version: 1, mid },
            form,
            queue: VecDeque::new(),
            waiting: None,
        }
    }

    pub(crate) fn set_message_size(&mut self, size: usize) {
        self.limit = size.min(MAX_MESSAGE) - LONGEST_HEADER;
    }

    /// The bytes that an action adds to a reply, and a few more.
    pub(crate) fn measure(&self, action: &mut Action) -> usize {
        let (taken, mut text) =
            (std::mem::replace(action, Action::new(ContextId::Null, Vec::new())), Vec::new());
        let reply = Transaction::Reply(Reply::new(u32::MAX, Ok(vec![taken])));
        reply.write(self.form, &mut text);
        if let Transaction::Reply(Reply { result: Ok(mut one), .. }) = reply {
            *action = one.remove(0);
        }
        text.len() + 12
    }

    /// `None` if it does not fit a message, even in compact form.
    pub(crate) fn encode(&self, transaction: &Transaction) -> Option<Vec<u8>> {
        self.encode_within(transaction, MAX_MESSAGE - LONGEST_HEADER)
    }

    pub(crate) fn encode_within(&self, transaction: &Transaction, limit: usize) -> Option<Vec<u8>> {
        [self.form, Form::Compact].into_iter().find_map(|form| {
            let mut text = Vec::with_capacity(1024);
            transaction.write(form, &mut text);
            (text.len() <= limit).then_some(text)
        })
    }

    pub(crate) fn send(&mut self, envelope: Envelope, transaction: &Transaction) {
        if let Some(text) = self.encode(transaction) {
            self.send_at_once(envelope, &text);
        }
    }

    pub(crate) fn send_alone(&mut self, envelope: Envelope, transaction: &[u8]) {
        self.send_at_once(Envelope { message: None, ..envelope }, transaction);
    }

    /// It leaves once all changes so far are stored.
    pub(crate) fn send_encoded(&mut self, envelope: Envelope, transaction: &[u8]) {
        self.park(Parked { envelope, text: transaction.into(), is_reply: false });
    }

    pub(crate) fn park(&mut self, parked: Parked) {
        match &mut self.waiting {
            Some(waiting) => waiting.open.push(parked),
            None => self.send_at_once(parked.envelope, &parked.text),
        }
    }

    /// For what needs no storing, but must not pass anything that waits.
    pub(crate) fn send_in_turn(&mut self, envelope: Envelope, transaction: &[u8]) {
        match self.waiting() {
            0 => self.send_at_once(envelope, transaction),
            1..MAX_WAITING => self.send_encoded(envelope, transaction),
            _ => {}
        }
    }

    /// Adds ImmAckRequired to an encoded reply, where the grammar has it: first in the braces.
    pub(crate) fn ask_for_ack(&self, reply: &mut Vec<u8>) {
        let token: &[u8] = if self.form == Form::Compact { b"IA," } else { b" ImmAckRequired," };
        if let Some(brace) = reply.iter().position(|&byte| byte == b'{') {
            reply.splice(brace + 1..brace + 1, token.iter().copied());
        }
    }

    pub(crate) fn wait_for_store(&mut self) {
        self.waiting = Some(Waiting::default());
    }

    pub(crate) fn waiting(&self) -> usize {
        self.waiting.as_ref().map_or(0, |waiting| waiting.sealed.len() + waiting.open.len())
    }

    pub(crate) fn mark(&self) -> StoreMark {
        StoreMark(self.waiting.as_ref().map_or(0, |waiting| waiting.batches_sealed + 1))
    }

    pub(crate) fn has_stored(&self, StoreMark(batch): StoreMark) -> bool {
        self.waiting.as_ref().is_none_or(|waiting| waiting.batches_stored >= batch)
    }

    pub(crate) fn seal(&mut self) {
        if let Some(waiting) = &mut self.waiting {
            waiting.sealed.append(&mut waiting.open);
            waiting.batches_sealed += 1;
        }
    }

    /// The sealed batch is stored. Gives what has waited for it.
    pub(crate) fn release(&mut self) -> Vec<Parked> {
        let Some(waiting) = &mut self.waiting else { return Vec::new() };
        waiting.batches_stored = waiting.batches_sealed;
        std::mem::take(&mut waiting.sealed)
    }

    /// For what tells of no change, and so need not wait for the store.
    pub(crate) fn send_at_once(&mut self, envelope: Envelope, transaction: &[u8]) {
        let queue = &mut self.queue;
        match queue.back_mut() {
            Some((Some(open), last))
                if *open == envelope
                    && last.text.len() + transaction.len() <= BUNDLE.min(self.limit) =>
            {
                last.text.extend_from_slice(transaction);
            }
            _ => {
                let mut text = Vec::with_capacity(transaction.len() + 100);
                self.header.version = envelope.version;
                write_header(&self.header, self.form, &mut text);
                text.extend_from_slice(transaction);
                queue.push_back((
                    envelope.message.and(Some(envelope)),
                    Transmit { to: envelope.to, text },
                ));
            }
        }
    }

    /// An error about a message as a whole.
    pub(crate) fn send_error(&mut self, to: SocketAddr, version: u8, fault: Fault) {
        let message =
            Message { header: Header { version, ..self.header.clone() }, body: Body::Error(fault) };
        self.queue.push_back((None, Transmit { to, text: message.to_text(self.form) }));
    }

    pub(crate) fn pop(&mut self) -> Option<Transmit> {
        self.queue.pop_front().map(|(_, transmit)| transmit)
    }
}
