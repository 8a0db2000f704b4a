//! The H.248 messages that wait to be sent.
//!
//! [`Outbox`] encodes transactions, bundles the answers to one message, and holds back whatever
//! tells of a change until the store has that change. It knows nothing of what the transactions
//! mean.

use std::collections::VecDeque;
use std::net::SocketAddr;

use tidegate_h248::ast::{Action, Body, ContextId, Header, Message, Mid, Reply, Transaction};
use tidegate_h248::{Form, write_header};

use crate::fault::Fault;
use crate::limits::MAX_MESSAGE;

/// Transactions share a datagram up to this size.
const BUNDLE: usize = 16 << 10;
/// Transactions that may wait for the store.
pub(crate) const MAX_WAITING: usize = 16_384;
const LONGEST_HEADER: usize = 100;

/// One H.248 message for the gateway's owner to send.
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

/// A message has its envelope beside it while more transactions may join it.
type Queue = VecDeque<(Option<Envelope>, Transmit)>;

#[derive(Default)]
struct Waiting {
    /// The transactions that wait for the batch that is being stored.
    sealed: Vec<Parked>,
    /// Those that wait for the next batch.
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

    /// Sends a transaction at once, in a message of its own.
    pub(crate) fn send_alone(&mut self, envelope: Envelope, transaction: &[u8]) {
        self.send_at_once(Envelope { message: None, ..envelope }, transaction);
    }

    /// Sends a transaction once all changes so far are stored.
    pub(crate) fn send_encoded(&mut self, envelope: Envelope, transaction: &[u8]) {
        self.park(Parked { envelope, text: transaction.into(), is_reply: false });
    }

    pub(crate) fn park(&mut self, parked: Parked) {
        match &mut self.waiting {
            Some(waiting) => waiting.open.push(parked),
            None => self.send_at_once(parked.envelope, &parked.text),
        }
    }

    /// Sends a transaction that needs no storing, but must not overtake any that waits.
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

    /// A batch has been made. What is parked from now on waits for the next one.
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

    /// Sends a transaction that tells of no change, and so need not wait for the store.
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

#[cfg(test)]
mod tests {
    use super::*;

    fn outbox() -> (Outbox, Envelope) {
        let to = SocketAddr::from(([127, 0, 0, 1], 2945));
        (
            Outbox::new(Mid::Device("mg".into()), Form::Compact),
            Envelope { to, version: 3, message: Some(1) },
        )
    }

    #[test]
    fn only_the_answers_to_one_message_share_a_datagram() {
        let (mut outbox, envelope) = outbox();
        for (message, id) in [(1, 7), (1, 8), (2, 9)] {
            outbox.send(Envelope { message: Some(message), ..envelope }, &Transaction::Pending(id));
        }
        let sent = Vec::from_iter(std::iter::from_fn(|| outbox.pop()).map(|one| one.text));
        assert_eq!(sent, [&b"!/3 mg\nPN=7{}PN=8{}"[..], b"!/3 mg\nPN=9{}"]);
    }

    #[test]
    fn what_is_parked_after_a_batch_is_sealed_waits_for_the_next_one() {
        let (mut outbox, envelope) = outbox();
        outbox.wait_for_store();
        outbox.send_encoded(envelope, b"first");
        outbox.seal();
        outbox.send_in_turn(envelope, b"second");
        let mark = outbox.mark();
        assert_eq!(outbox.pop(), None);
        assert_eq!(Vec::from_iter(outbox.release().into_iter().map(|one| one.text)), [b"first"]);
        assert!(!outbox.has_stored(mark) && outbox.waiting() == 1);
    }
}
