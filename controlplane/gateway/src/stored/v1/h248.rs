//! What H.248 has set or is yet to report: names, properties, observed events and ROOT's timers.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_frozen::{Frozen, Text, frozen};
use tidegate_h248::ast;
use tidegate_rsvp::internal::stored::v1::{Kind, SessionId};

#[derive(Serialize, Deserialize)]
pub(crate) struct Name(Text);

impl Name {
    pub(crate) fn new(text: &str) -> Self {
        Self(text.into())
    }
}

impl Frozen<ast::Name> for Name {
    fn of(name: &ast::Name) -> Self {
        Self::new(name)
    }

    fn thaw(self) -> ast::Name {
        ast::Name::new(&self.0)
    }
}

#[derive(Serialize, Deserialize)]
struct Value {
    text: Text,
    quoted: bool,
}

impl Frozen<ast::Value> for Value {
    fn of(value: &ast::Value) -> Self {
        Self { text: value.as_str().into(), quoted: value.is_quoted() }
    }

    fn thaw(self) -> ast::Value {
        tidegate_h248::internal::value(&self.text, self.quoted)
    }
}

frozen! {
    pub(crate) struct Parameter for ast::Parameter {
        name: Name,
        value: ParmValue,
    }

    enum ParmValue for ast::ParmValue {
        One(relation: Relation, value: Value),
        Sublist(values: Vec<Value>),
        Alternatives(values: Vec<Value>),
        Range(ends: Box<[Value; 2]>),
    }

    enum Relation for ast::Relation {
        Equal,
        Greater,
        Less,
        Unequal,
    }

    pub(crate) enum Mode for ast::Mode {
        SendOnly,
        ReceiveOnly,
        SendReceive,
        Inactive,
        Loopback,
    }

    pub(crate) struct Observation for crate::model::Observation {
        request_id: RequestId,
        time: TimeStamp,
        events: Vec<Event>,
        restored: Option<Name>,
        size: usize,
        rsvp_request: Option<(SessionId, Kind)>,
    } without { timer: None }

    enum RequestId for ast::RequestId {
        Id(id: u32),
        All,
    }

    struct TimeStamp for ast::TimeStamp {
        date: u32,
        time: u32,
    }

    struct Event for ast::Event {
        name: Name,
        stream: Option<u16>,
        parameters: Vec<Parameter>,
    }

    pub(crate) struct RootSettings for crate::package::RootSettings {
        timers: Timers,
        own_pending_limit: u32,
        execution_time: Duration,
        provisional_timer: Option<Duration>,
        own_segment_timer: Duration,
        peer_segment_timer: Duration,
        peer_message_size: u32,
    }

    struct Timers for tidegate_h248::transaction::Timers {
        initial: Duration,
        cap: Duration,
        give_up: Duration,
        pending_limit: u32,
    }
}
