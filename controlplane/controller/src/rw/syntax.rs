//! Small helpers that build and search H.248's syntax tree, for the readers and writers in
//! [`super`]. They know nothing of sessions.

use std::fmt::Display;

use tidegate_h248::ast::*;

pub(super) fn media(command: &Command) -> Option<&Media> {
    command
        .descriptors
        .iter()
        .find_map(|one| if let Descriptor::Media(media) = one { Some(media) } else { None })
}

pub(super) fn values<'a>(parameters: &'a [Parameter], name: &str) -> &'a [Value] {
    parameters.iter().find(|one| one.name.is(name)).map_or(&[], |one| one.value.values())
}

pub(super) fn state<'a>(command: &'a Command, name: &str) -> &'a [Value] {
    media(command)
        .and_then(|media| media.state.as_ref())
        .map_or(&[], |state| values(&state.properties, name))
}

pub(super) fn octets(values: &[Value]) -> Option<Vec<u8>> {
    hex::decode(values.first()?.as_str()).ok()
}

pub(super) fn set(name: &str, value: impl Display) -> Parameter {
    Parameter::new(name, Value::bare(value))
}

pub(super) fn events(events: Vec<RequestedEvent>) -> Descriptor {
    Descriptor::Events(Some(Events { request_id: RequestId::Id(1), events }))
}

pub(super) fn event(name: &str) -> RequestedEvent {
    RequestedEvent { name: name.into(), parameters: Vec::new() }
}

pub(super) fn signal(name: &str, parameters: impl IntoIterator<Item = Parameter>) -> Signal {
    Signal {
        name: name.into(),
        parameters: parameters.into_iter().map(SignalParameter::Other).collect(),
    }
}

pub(super) fn audit(verb: Verb, name: impl Into<Name>, items: Vec<AuditItem>) -> Command {
    Command::new(verb, name, vec![Descriptor::Audit(items)])
}
