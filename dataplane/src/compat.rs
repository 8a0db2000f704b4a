//! Released names that the product itself does not use. Each stands for an item with a plainer name.

use std::io;

// Type aliases would not do for these, because variants cannot be imported through one, and a tuple
// struct cannot be built through one.
pub use crate::capture::CapturePoint as Sighting;
pub use crate::handover::InheritedFds as Estate;
use crate::{Dataplane, HandoverFds, RingStates, StartError};

#[deprecated(note = "use `HandoverFds`")]
pub type Bequest = HandoverFds;
#[deprecated(note = "use `RingStates`")]
pub type Remains = RingStates;
#[deprecated(note = "use `StartError`")]
pub type Problem = StartError;

impl Dataplane {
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
        use Sighting::Sent;

        let (mut plane, _) = crate::memory::start(&[], 1);
        let bequest: Bequest = plane.bequeath();
        let remains: Remains = plane.retire();
        assert!(bequest.is_empty() && plane.succeed(remains).is_ok());
        assert!(Estate(Default::default()).0.is_empty());
        assert_eq!(Sent, crate::CapturePoint::Sent);
        assert_eq!(Problem { cause: "a".into(), cure: "b".into() }.to_string(), "a; b");
    }
}
