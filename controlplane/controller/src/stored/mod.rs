//! A session's record as the gateway holds it: one octet that names the format, and then the record
//! in postcard's encoding.
//!
//! A later format gets a module beside [`v1`] and an arm in [`decode`], and [`encode`] writes it.
//! The arms of released formats stay, because a gateway keeps a record for as long as its call.

#[cfg(test)]
mod tests;
mod v1;

use tidegate_frozen::Frozen;

use crate::terms::Record;

pub(crate) fn encode(record: &Record) -> Vec<u8> {
    // Only a sequence of unknown length fails, and no record has one.
    postcard::to_extend(&v1::Record::of(record), vec![v1::FORMAT]).unwrap_or_default()
}

/// Gives `None` for a record that is damaged, or of a later format.
///
/// Octets after the end of a record of format 1 are ignored, as every released controller does.
pub(crate) fn decode(bytes: &[u8]) -> Option<Record> {
    let record = match bytes {
        [v1::FORMAT, rest @ ..] => postcard::from_bytes::<v1::Record>(rest).ok()?.thaw(),
        _ => return None,
    };
    Some(record).filter(Record::is_sound)
}
