//! A session's record as the gateway holds it: one octet that names the format, and then the record
//! in postcard's encoding. A SIP call's record is followed by its [`supplement`].
//!
//! Every released controller ignores the octets after a record of format 1. So what can be done
//! without goes into a supplement, and an older controller can still take the call over. Anything
//! else needs a new format, with a module beside [`v1`] and an arm in [`decode`]. The arms of
//! released formats stay, because a gateway keeps a record for as long as its call.

mod supplement;
#[cfg(test)]
mod tests;
mod v1;

use tidegate_frozen::Frozen;

use crate::spec::SessionRecord;

pub(crate) fn encode(record: &SessionRecord) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(512);
    bytes.push(v1::FORMAT);
    // Only a sequence of unknown length fails, and no record has one.
    let bytes = postcard::to_extend(&v1::SessionRecord::of(record), bytes).unwrap_or_default();
    supplement::append(&record.spec, bytes)
}

/// Gives `None` for a record that is damaged, or of a later format.
pub(crate) fn decode(bytes: &[u8]) -> Option<SessionRecord> {
    let (record, rest) = match bytes {
        [v1::FORMAT, rest @ ..] => postcard::take_from_bytes::<v1::SessionRecord>(rest).ok()?,
        _ => return None,
    };
    let mut record: SessionRecord = record.thaw();
    supplement::apply(rest, &mut record.spec);
    Some(record).filter(SessionRecord::is_sound)
}
