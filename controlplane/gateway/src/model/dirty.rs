//! The keys of the stored records that are out of date.
//!
//! Whatever changes the model marks a key here. The journal takes the keys, and writes the records.

use std::collections::BTreeSet;

use crate::ids::RecordKey;

/// Records in a batch, beyond which work over all calls waits. A batch is encoded within one turn.
const FULL_BATCH: usize = 256;

/// It notes nothing until it is enabled, so a gateway without a store does not pay for it.
#[derive(Default)]
pub(crate) struct DirtyRecords(Option<BTreeSet<RecordKey>>);

impl DirtyRecords {
    /// A set that is empty, and notes keys from now on.
    pub(crate) fn enabled() -> Self {
        Self(Some(BTreeSet::new()))
    }

    pub(crate) fn is_enabled(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.as_ref().is_none_or(BTreeSet::is_empty)
    }

    /// Whether a pass over all calls may change another slice of them.
    pub(crate) fn has_room(&self) -> bool {
        self.0.as_ref().is_none_or(|keys| keys.len() < FULL_BATCH)
    }

    #[inline]
    pub(crate) fn mark(&mut self, key: RecordKey) {
        if let Some(keys) = &mut self.0 {
            keys.insert(key);
        }
    }

    /// Takes the keys for the next batch. It gives `None` unless it is enabled.
    pub(crate) fn take(&mut self) -> Option<BTreeSet<RecordKey>> {
        self.0.as_mut().map(std::mem::take)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_batch_holds_up_slices_until_it_is_taken() {
        let mut dirty = DirtyRecords::enabled();
        for context in 1..=FULL_BATCH as u32 {
            assert!(dirty.has_room());
            dirty.mark(RecordKey::Context(context));
        }
        assert!(!dirty.has_room());
        assert_eq!(dirty.take().map(|keys| keys.len()), Some(FULL_BATCH));
        assert!(dirty.has_room() && dirty.is_empty() && dirty.is_enabled());
    }

    #[test]
    fn nothing_is_noted_without_a_store() {
        let mut dirty = DirtyRecords::default();
        dirty.mark(RecordKey::Root);
        assert_eq!(dirty.take(), None);
    }
}
