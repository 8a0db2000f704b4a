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
    queue: VecDeque<(Option<Envelope>, Transmit)>,
}

impl Outbox {
    pub(crate) fn new(mid: Mid, form: Form) -> Self {
        Self {
            limit: MAX_MESSAGE - LONGEST_HEADER,
            header: Header { authentication: None, version: 1, mid },
            form,
            queue: VecDeque::new(),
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
            self.send_encoded(envelope, &text);
        }
    }

    pub(crate) fn send_alone(&mut self, envelope: Envelope, transaction: &[u8]) {
        self.send_encoded(Envelope { message: None, ..envelope }, transaction);
    }

    pub(crate) fn send_encoded(&mut self, envelope: Envelope, transaction: &[u8]) {
        match self.queue.back_mut() {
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
                self.queue.push_back((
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
