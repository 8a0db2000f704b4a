//! Events and signals as they stand in a record: as H.248 text, whose parser bounds their nesting.

use tidegate_h248::ast::{
    self, Action, Body, Command, ContextId, Descriptor, Events, Header, Message, Mid, Request,
    SignalItem, Transaction, Verb,
};
use tidegate_h248::{Form, parse};

use super::RestoreError;

/// Wraps the descriptors in a message, because that is what the parser reads. Without either, the
/// text is empty.
pub(super) fn write_descriptors(events: Option<&Events>, signal: Option<&ast::Signal>) -> Vec<u8> {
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

pub(super) fn read_descriptors(text: &[u8]) -> Result<Vec<Descriptor>, RestoreError> {
    if text.is_empty() {
        return Ok(Vec::new());
    }
    let read = || {
        let Body::Transactions(mut all) = parse(text).ok()?.body else { return None };
        let Transaction::Request(mut request) = all.pop()? else { return None };
        Some(request.actions.pop()?.commands.pop()?.descriptors)
    };
    read().ok_or_else(|| RestoreError("its events cannot be read".into()))
}
