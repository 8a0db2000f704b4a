//! Two limits on a transaction's cost: the size of its reply, and the terminations that its
//! wildcards may look at.
//!
//! Both are checked before a command runs, so that a refusal changes nothing.

use tidegate_h248::ast::{Command, Descriptor, Signal, SignalItem, SignalParameter};

use crate::fault::{Fault, refuse};
use crate::model::text_length;

/// Bytes of compact text. No error descriptor is longer, with its command and action around it.
const ERROR: usize = 500;
/// A context, a verb and a termination's name.
pub(super) const BARE_REPLY: usize = 22 + 64;

/// What is left of the messages that will carry a transaction's reply.
pub(super) struct ReplyRoom {
    left: usize,
    /// Bytes that each termination's reply has beyond what is reserved for it.
    pub(super) each_more: usize,
}

impl ReplyRoom {
    pub(super) fn new(size: usize) -> Self {
        Self { left: size - (2 * ERROR).min(size / 4), each_more: 0 }
    }

    pub(super) fn left(&self) -> usize {
        self.left
    }

    pub(super) fn take(&mut self, bytes: usize) {
        self.left = self.left.saturating_sub(bytes);
    }

    pub(super) fn reserve(&mut self, bytes: usize) -> Result<(), Fault> {
        self.reserve_each([bytes].into_iter())
    }

    /// It stops at the first that does not fit, so a refusal is quick however many there are.
    pub(super) fn reserve_each(
        &mut self,
        mut sizes: impl Iterator<Item = usize>,
    ) -> Result<(), Fault> {
        let Some(left) =
            sizes.try_fold(self.left, |left, size| left.checked_sub(size + self.each_more))
        else {
            return refuse!(REPLY_TOO_LARGE, "the reply would be too long; ask for less at a time");
        };
        self.left = left;
        Ok(())
    }
}

pub(super) fn signal_length(signal: &Signal) -> usize {
    let length = |parameter: &SignalParameter| match parameter {
        SignalParameter::Other(other) => text_length(std::slice::from_ref(other)),
        _ => 24,
    };
    20 + signal.parameters.iter().map(length).sum::<usize>()
}

/// The most that a command's own SDP and signals can add to the reply of one termination.
pub(super) fn echoed_sdp(command: &Command) -> usize {
    let streams = command
        .descriptors
        .iter()
        .flat_map(|one| if let Descriptor::Media(media) = one { &media.streams[..] } else { &[] });
    let grown = |&byte: &u8| match byte {
        // An address, or the longest key.
        b'$' => 64,
        b'\n' | b'\r' | b'}' => 2,
        _ => 1,
    };
    let is_audited = command
        .descriptors
        .iter()
        .any(|one| matches!(one, Descriptor::Audit(items) if !items.is_empty()));
    let signals = command
        .descriptors
        .iter()
        .filter(|_| is_audited)
        .flat_map(|one| if let Descriptor::Signals(items) = one { &items[..] } else { &[] });
    let signals = signals
        .map(|item| if let SignalItem::Signal(signal) = item { signal_length(signal) } else { 0 });
    let sdp = streams.flat_map(|stream| stream.local.iter().chain(&stream.remote));
    sdp.map(|sdp| 20 + sdp.iter().map(grown).sum::<usize>()).chain(signals).sum()
}

/// How many terminations the wildcards of one message may still look at. A few bytes can ask for
/// a pass over every call, so a message gets two passes and no more.
pub(crate) struct WildcardBudget(usize);

impl WildcardBudget {
    pub(crate) fn new(terminations: usize) -> Self {
        Self(2 * terminations + 4096)
    }

    pub(crate) fn unlimited() -> Self {
        Self(usize::MAX)
    }

    pub(super) fn spend(&mut self, terminations: usize) -> Result<(), Fault> {
        let Some(left) = self.0.checked_sub(terminations) else {
            return refuse!(
                INSUFFICIENT_RESOURCES,
                "this message has too many wildcards over all contexts; send them apart"
            );
        };
        self.0 = left;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_reservation_takes_no_room() {
        let mut room = ReplyRoom::new(10_000);
        let left = room.left();
        assert!(room.reserve_each([left, 1].into_iter()).is_err());
        assert!(room.reserve(left).is_ok());
    }

    #[test]
    fn a_message_may_go_over_all_terminations_twice() {
        let mut budget = WildcardBudget::new(100_000);
        assert_eq!([(); 3].map(|()| budget.spend(100_000).is_ok()), [true, true, false]);
    }
}
