//! The names of records. They sort in the order in which they are restored.

use std::fmt;

use tidegate_frozen::Frozen;
use tidegate_rsvp::SessionId;

use crate::stored::{decode, encode, v1};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Key {
    /// The last ids, the association, and the names that other records give by position.
    Head,
    /// By its context.
    Group(u32),
    /// By its context and `rfo`.
    Filter(u32, u32),
    /// ROOT and the interfaces.
    Root,
    Context(u32),
    Session(SessionId),
    /// Those of one batch.
    Replies(u64),
}

impl Key {
    pub(crate) fn to_bytes(self) -> Vec<u8> {
        let with = |kind: u8, rest: &[u8]| [&[kind], rest].concat();
        match self {
            Self::Head => vec![0],
            Self::Group(context) => with(1, &context.to_be_bytes()),
            Self::Filter(context, order) => {
                with(2, [context, order].map(u32::to_be_bytes).as_flattened())
            }
            Self::Root => vec![3],
            Self::Context(id) => with(4, &id.to_be_bytes()),
            Self::Session(id) => with(5, &encode(&v1::SessionId::of(&id))),
            Self::Replies(batch) => with(6, &batch.to_be_bytes()),
        }
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let number = |bytes: &[u8]| bytes.try_into().map(u32::from_be_bytes).ok();
        Some(match bytes {
            [0] => Self::Head,
            [1, context @ ..] => Self::Group(number(context)?),
            [2, both @ ..] => Self::Filter(number(both.get(..4)?)?, number(&both[4..])?),
            [3] => Self::Root,
            [4, id @ ..] => Self::Context(number(id)?),
            [5, id @ ..] => Self::Session(decode::<v1::SessionId>(id).ok()?.thaw()),
            [6, batch @ ..] => Self::Replies(u64::from_be_bytes(batch.try_into().ok()?)),
            _ => return None,
        })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Head => f.write_str("the gateway's own record"),
            Self::Group(context) => write!(f, "the filter group in context {context}"),
            Self::Filter(context, order) => write!(f, "filter {order} of context {context}"),
            Self::Root => f.write_str("the settings of ROOT and the interfaces"),
            Self::Context(id) => write!(f, "context {id}"),
            Self::Session(id) => write!(f, "the RSVP session for {}", id.destination),
            Self::Replies(_) => f.write_str("the stored replies"),
        }
    }
}
