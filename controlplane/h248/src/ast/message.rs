//! The upper levels of the tree: a message holds transactions, a transaction holds actions, and an
//! action holds commands (clauses 7.2 and 8). They are plain data, with a few constructors.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use super::{Descriptor, ErrorDescriptor, Name, Parameter};
use crate::token::keywords;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub header: Header,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub authentication: Option<Box<Authentication>>,
    pub version: u8,
    pub mid: Mid,
}

/// The interim AH scheme (clause 10.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Authentication {
    pub security_parameter_index: u32,
    pub sequence_number: u32,
    /// 24 to 64 hexadecimal digits.
    pub data: Name,
}

/// mId: who sent a message.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Mid {
    Address(IpAddr, Option<u16>),
    Domain(Name, Option<u16>),
    /// 4 to 8 hexadecimal digits.
    Mtp(Name),
    Device(Name),
}

impl From<SocketAddr> for Mid {
    fn from(address: SocketAddr) -> Self {
        Self::Address(address.ip(), Some(address.port()))
    }
}

impl fmt::Display for Mid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = match self {
            Self::Address(address, port) => write!(f, "[{address}]").map(|()| port)?,
            Self::Domain(name, port) => write!(f, "<{name}>").map(|()| port)?,
            Self::Mtp(digits) => return write!(f, "MTP{{{digits}}}"),
            Self::Device(name) => return f.write_str(name),
        };
        port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Error(ErrorDescriptor),
    Transactions(Vec<Transaction>),
}

pub type TransactionId = u32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Transaction {
    Request(Request),
    Reply(Reply),
    Pending(TransactionId),
    ResponseAck(Vec<RangeInclusive<TransactionId>>),
    /// Version 3: acknowledges one segment of a reply.
    SegmentReply(TransactionId, Segment),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub id: TransactionId,
    pub actions: Vec<Action>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub id: TransactionId,
    /// Version 3.
    pub segment: Option<Segment>,
    pub immediate_ack: bool,
    pub result: Result<Vec<Action>, ErrorDescriptor>,
}

impl Reply {
    pub fn new(id: TransactionId, result: Result<Vec<Action>, ErrorDescriptor>) -> Self {
        Self { id, segment: None, immediate_ack: false, result }
    }

    /// The first error at any level.
    pub fn error(&self) -> Option<&ErrorDescriptor> {
        match &self.result {
            Err(error) => Some(error),
            Ok(actions) => actions.iter().find_map(|action| {
                action.commands.iter().find_map(Command::error).or(action.error.as_ref())
            }),
        }
    }

    /// The command replies of every action.
    pub fn commands(&self) -> impl Iterator<Item = &Command> {
        self.result.iter().flatten().flat_map(|action| &action.commands)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub number: u16,
    pub last: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ContextId {
    Null,
    Choose,
    All,
    Id(u32),
}

impl fmt::Display for ContextId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("-"),
            Self::Choose => f.write_str("$"),
            Self::All => f.write_str("*"),
            Self::Id(id) => id.fmt(f),
        }
    }
}

/// actionRequest or actionReply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Action {
    pub context: ContextId,
    pub properties: Vec<ContextProperty>,
    /// Requests only.
    pub audit: Vec<ContextAudit>,
    pub commands: Vec<Command>,
    /// Replies only.
    pub error: Option<ErrorDescriptor>,
}

impl Action {
    pub fn new(context: ContextId, commands: Vec<Command>) -> Self {
        Self { context, properties: Vec::new(), audit: Vec::new(), commands, error: None }
    }

    pub fn failed(context: ContextId, error: ErrorDescriptor) -> Self {
        Self { error: Some(error), ..Self::new(context, Vec::new()) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ContextProperty {
    Topology(Vec<TopologyTriple>),
    Priority(u16),
    /// `false` (EmergencyOff) is version 2.
    Emergency(bool),
    /// Version 3.
    Ieps(bool),
    /// Version 3: ContextAttr with package properties.
    Attributes(Vec<Parameter>),
    /// Version 3: ContextAttr with a ContextList.
    List(Vec<ContextId>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TopologyTriple {
    pub from: TerminationId,
    pub to: TerminationId,
    pub direction: TopologyDirection,
    /// Version 2.
    pub stream: Option<u16>,
}

keywords!(TopologyDirection { Bothway, Isolate, Oneway, OnewayExternal, OnewayBoth });

/// contextAuditProperties. All but the first three are version 3.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ContextAudit {
    Topology,
    Emergency,
    Priority,
    Ieps,
    Property(Name),
    /// Selects the contexts that have this value. Never a Topology.
    Select(ContextProperty),
    And,
    Or,
}

keywords!(Verb { Add, Move, Modify, Subtract, AuditValue, AuditCapability, Notify, ServiceChange });

/// `ROOT`, a path name, or a name with the wildcards `$` (CHOOSE) and `*` (ALL).
pub type TerminationId = Name;

/// A command, or the reply to one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command {
    pub verb: Verb,
    /// `O-`, in requests: a failure does not end the transaction.
    pub optional: bool,
    /// `W-`, in requests: one reply for all that the wildcard matches.
    pub wildcard_reply: bool,
    pub target: Target,
    pub descriptors: Vec<Descriptor>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    One(TerminationId),
    /// Version 3: `[a, b]`.
    List(Vec<TerminationId>),
    /// Audit replies: the context's terminations. Empty when the descriptors hold an error.
    Context(Vec<TerminationId>),
}

impl Target {
    pub fn ids(&self) -> &[TerminationId] {
        match self {
            Self::One(id) => std::slice::from_ref(id),
            Self::List(ids) | Self::Context(ids) => ids,
        }
    }
}

impl Command {
    pub fn new(verb: Verb, id: impl Into<TerminationId>, descriptors: Vec<Descriptor>) -> Self {
        let target = Target::One(id.into());
        Self { verb, optional: false, wildcard_reply: false, target, descriptors }
    }

    pub fn error(&self) -> Option<&ErrorDescriptor> {
        self.descriptors.iter().find_map(|descriptor| match descriptor {
            Descriptor::Error(error) => Some(error),
            _ => None,
        })
    }
}
