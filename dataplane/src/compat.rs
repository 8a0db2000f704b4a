//! Released names that the product itself does not use. Each stands for an item that has a plainer
//! name, or that can grow.

use std::io;
use std::time::Instant;

use tidegate_shared::{DropReason, Explanation};

// A type alias would not do here, because a tuple struct cannot be built through one.
pub use crate::handover::InheritedFds as Estate;
use crate::{Capture, Counts, Dataplane, HandoverFds, Probe, RingStates, StartError};

#[deprecated(note = "use `HandoverFds`")]
pub type Bequest = HandoverFds;
#[deprecated(note = "use `RingStates`")]
pub type Remains = RingStates;
#[deprecated(note = "use `StartError`")]
pub type Problem = StartError;

impl Capture {
    /// With a `reason`, it takes only those drops. [`Capture::with_cause`] also knows later causes.
    pub fn new(reason: Option<DropReason>) -> Self {
        Self::with_cause(reason.map(Into::into))
    }
}

impl Counts {
    /// [`Counts::dropped_for`] also knows later causes.
    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.dropped_for(reason.into())
    }
}

impl Dataplane {
    /// What would become of a packet that arrived now. It changes nothing.
    pub fn explain(&mut self, now: Instant, probe: &Probe) -> Explanation {
        self.dry_run(now, probe).into()
    }

    #[deprecated(note = "use `export_fds`")]
    pub fn bequeath(&self) -> HandoverFds {
        self.export_fds()
    }

    #[deprecated(note = "use `resume`")]
    pub fn succeed(&mut self, ring_states: RingStates) -> io::Result<()> {
        self.resume(ring_states)
    }
}

#[cfg(test)]
#[allow(deprecated)]
mod tests {
    use super::*;

    #[test]
    fn released_names_still_work() {
        let (mut plane, _) = crate::memory::start(&[], 1);
        let bequest: Bequest = plane.bequeath();
        let remains: Remains = plane.retire();
        assert!(bequest.is_empty() && plane.succeed(remains).is_ok());
        assert!(Estate(Default::default()).0.is_empty());
        assert!(Capture::new(Some(DropReason::Policed)).pop().is_none());
        assert_eq!(Problem { cause: "a".into(), cure: "b".into() }.to_string(), "a; b");
    }
}
