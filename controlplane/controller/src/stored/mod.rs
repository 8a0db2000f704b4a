//! Turns a session's record into the bytes that its gateway holds, and back. It uses only
//! [`crate::spec`], and leaves each front end to store its own state.
//!
//! Format 1 has these parts, all but the first in postcard's encoding:
//!
//! | Part | Declared in |
//! |---|---|
//! | One octet that names the format | [`v1::FORMAT`] |
//! | The session's id, key and times | [`v1::Header`] |
//! | The front end's tag | [`OwnerKind::tag`] |
//! | The front end's state | The front end, by [`crate::spec::Owner::store`] |
//! | The rest of the spec | [`v1::Spec`] |
//! | An optional supplement | The front end, by [`crate::spec::Owner::store_supplement`] |
//!
//! Every released controller ignores octets after the spec that it cannot read. So what a session
//! can do without goes into a supplement, and an older controller can still take the session over.
//! Anything else needs a new format, with an arm in [`decode`]. The arms of released formats stay,
//! because a gateway keeps a record for as long as its call lasts.
//!
//! Format 2 is for a session whose SRTP or ICE the gateway ends, which an older controller would
//! write again without its keys. After its octet come the length and the bytes of
//! [`crate::spec::Owner::store_transports`], and then a whole record of format 1.

#[cfg(test)]
mod tests;
pub(crate) mod v1;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::spec::{OwnerKind, SessionRecord, SessionSpec};

/// The first octet of a record in format 2. The log hides every `tgrec/data` that starts with it.
const WITH_TRANSPORTS: u8 = 2;

/// Appends a value in postcard's encoding.
pub(crate) fn append(value: &impl Serialize, bytes: Vec<u8>) -> Vec<u8> {
    // Only a sequence of unknown length fails, and no record has one.
    postcard::to_extend(value, bytes).unwrap_or_default()
}

/// Reads a value in postcard's encoding, and advances `bytes` past it.
pub(crate) fn take<T: DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let (value, rest) = postcard::take_from_bytes(bytes).ok()?;
    *bytes = rest;
    Some(value)
}

pub(crate) fn encode(record: &SessionRecord) -> Vec<u8> {
    let SessionSpec { owner, media, .. } = &record.spec;
    let mut bytes = Vec::with_capacity(512);
    if let Some(transports) = owner.store_transports(media) {
        bytes = append(&(WITH_TRANSPORTS, transports), bytes);
    }
    bytes.push(v1::FORMAT);
    let bytes = append(&(v1::Header::of(record), owner.kind().tag), bytes);
    let bytes = append(&v1::Spec::of(&record.spec), owner.store(bytes));
    owner.store_supplement(media, bytes)
}

/// Gives `None` for a record that is damaged, is of a later format, or belongs to a front end that
/// is not among `owners`.
pub(crate) fn decode(bytes: &[u8], owners: &[&OwnerKind]) -> Option<SessionRecord> {
    let record = match bytes {
        [v1::FORMAT, rest @ ..] => decode_v1(rest, owners)?,
        [WITH_TRANSPORTS, rest @ ..] => {
            let (transports, rest) = postcard::take_from_bytes::<&[u8]>(rest).ok()?;
            let mut record = decode_v1(rest.strip_prefix(&[v1::FORMAT])?, owners)?;
            record.spec.owner.load_transports(&mut record.spec.media, transports)?;
            record
        }
        _ => return None,
    };
    record.is_valid().then_some(record)
}

fn decode_v1(mut bytes: &[u8], owners: &[&OwnerKind]) -> Option<SessionRecord> {
    let (header, tag): (v1::Header, u32) = take(&mut bytes)?;
    let kind = owners.iter().find(|kind| kind.tag == tag)?;
    let owner = (kind.load)(&mut bytes)?;
    let mut spec = take::<v1::Spec>(&mut bytes)?.thaw(owner);
    spec.owner.load_supplement(&mut spec.media, bytes);
    Some(header.thaw(spec))
}
