//! What outlives the process: the gateway's state as records, each a key and a value.
//!
//! The gateway notes which records have changed, and its owner takes them in batches and stores
//! them. A reply is in the same batch as its transaction's changes, and leaves when that is stored.
//!
//! [`crate::stored`] declares the format of the values.

mod journal;
mod key;

use std::collections::BTreeSet;
use std::fmt;

pub(crate) use journal::Journal;
pub(crate) use key::Key;
use tidegate_h248::ast::{
    self, Action, Body, Command, ContextId, Descriptor, Events, Header, Message, Mid, Request,
    SignalItem, Transaction, Verb,
};
use tidegate_h248::{Form, parse};

/// A key, and its value or `None` to delete it.
pub type Change = (Vec<u8>, Option<Vec<u8>>);

/// What an earlier gateway left.
#[derive(Default)]
pub struct Stored {
    /// Keys and values, in order of key.
    pub records: Vec<(Vec<u8>, Vec<u8>)>,
    pub lineage: Lineage,
}

/// How the records relate to what the controller was told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lineage {
    /// They hold every acknowledged transaction.
    #[default]
    Whole,
    /// The same, and the association has not been broken, so it goes on without a word.
    HandedOver,
    /// The last transactions may be missing.
    Doubtful,
}

/// Why a gateway cannot start from what it was given.
#[derive(Debug)]
pub struct Unusable(pub(crate) String);

impl fmt::Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unusable {}

impl From<crate::Fault> for Unusable {
    fn from(fault: crate::Fault) -> Self {
        Self(fault.text.unwrap_or_default())
    }
}

pub(crate) fn ensure(condition: bool, otherwise: &str) -> Result<(), Unusable> {
    condition.then_some(()).ok_or_else(|| Unusable(otherwise.into()))
}

/// The records that are out of date. `None` where nothing is stored.
#[derive(Default)]
pub(crate) struct Changes(pub(crate) Option<BTreeSet<Key>>);

/// Records in a batch, beyond which work over all calls waits. They are encoded within one turn.
const FULL_BATCH: usize = 256;

impl Changes {
    pub(crate) fn has_room(&self) -> bool {
        self.0.as_ref().is_none_or(|keys| keys.len() < FULL_BATCH)
    }

    #[inline]
    pub(crate) fn mark(&mut self, key: Key) {
        if let Some(keys) = &mut self.0 {
            keys.insert(key);
        }
    }
}

/// Events and signals are stored as H.248 text, whose parser bounds their nesting.
pub(crate) fn write_descriptors(events: Option<&Events>, signal: Option<&ast::Signal>) -> Vec<u8> {
    let events = events.map(|events| Descriptor::Events(Some(events.clone())));
    let signal = signal.map(|signal| Descriptor::Signals(vec![SignalItem::Signal(signal.clone())]));
    let descriptors: Vec<_> = events.into_iter().chain(signal).collect();
    if descriptors.is_empty() {
        return Vec::new();
    }
    let actions =
        vec![Action::new(ContextId::Null, vec![Command::new(Verb::Modify, "t", descriptors)])];
    let header = Header { authentication: None, version: 3, mid: Mid::Device("g".into()) };
    Message {
        header,
        body: Body::Transactions(vec![Transaction::Request(Request { id: 0, actions })]),
    }
    .to_text(Form::Compact)
}

pub(crate) fn read_descriptors(text: &[u8]) -> Result<Vec<Descriptor>, Unusable> {
    if text.is_empty() {
        return Ok(Vec::new());
    }
    let read = || {
        let Body::Transactions(mut all) = parse(text).ok()?.body else { return None };
        let Transaction::Request(mut request) = all.pop()? else { return None };
        Some(request.actions.pop()?.commands.pop()?.descriptors)
    };
    read().ok_or_else(|| Unusable("its events cannot be read".into()))
}
