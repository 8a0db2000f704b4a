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
/// Datagrams that may wait for the store.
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
    sealed: Queue,
    /// For the next.
    open: Queue,
}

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
        self.send_encoded(Envelope { message: None, ..envelope }, transaction);
    }

    /// For what tells of no change, and so need not wait for the store.
    pub(crate) fn send_at_once(&mut self, envelope: Envelope, transaction: &[u8]) {
        self.enqueue(envelope, transaction, false);
    }

    /// It leaves once all changes so far are stored.
    pub(crate) fn send_encoded(&mut self, envelope: Envelope, transaction: &[u8]) {
        self.enqueue(envelope, transaction, true);
    }

    /// For what needs no storing, but must not pass anything that waits.
    pub(crate) fn send_in_turn(&mut self, envelope: Envelope, transaction: &[u8]) {
        if self.waiting() < MAX_WAITING {
            self.enqueue(envelope, transaction, self.waiting() > 0);
        }
    }

    pub(crate) fn wait_for_store(&mut self) {
        self.waiting = Some(Waiting::default());
    }

    pub(crate) fn waiting(&self) -> usize {
        self.waiting.as_ref().map_or(0, |waiting| waiting.sealed.len() + waiting.open.len())
    }

    pub(crate) fn seal(&mut self) {
        self.waiting.iter_mut().for_each(|Waiting { sealed, open }| sealed.append(open));
    }

    pub(crate) fn release(&mut self) {
        self.waiting.iter_mut().for_each(|waiting| self.queue.append(&mut waiting.sealed));
    }

    fn enqueue(&mut self, envelope: Envelope, transaction: &[u8], waits: bool) {
        let queue = self
            .waiting
            .as_mut()
            .filter(|_| waits)
            .map_or(&mut self.queue, |waiting| &mut waiting.open);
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
