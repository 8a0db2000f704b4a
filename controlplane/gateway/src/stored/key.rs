//! The keys of records as bytes and as words.
//!
//! The first byte of a key says which kind of record it names. Numbers follow with their high byte
//! first, so the store's order is that of the keys.

use std::fmt;

use tidegate_frozen::Frozen;

use super::{decode, encode, v1};
use crate::ids::RecordKey;

impl RecordKey {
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

impl fmt::Display for RecordKey {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_bytes_do_and_are_read_back() {
        use RecordKey::*;
        let keys = [
            Head,
            Group(256),
            Filter(1, 256),
            Filter(2, 1),
            Root,
            Context(255),
            Context(256),
            Replies(1),
        ];
        assert!(keys.is_sorted() && keys.map(RecordKey::to_bytes).is_sorted());
        assert_eq!(keys.map(|key| RecordKey::from_bytes(&key.to_bytes())), keys.map(Some));
        assert_eq!(RecordKey::from_bytes(&[4, 0, 0, 1]), None);
    }
}
