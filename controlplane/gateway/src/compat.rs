//! Released names that the gateway no longer uses. They stay, so that older programs still compile.
//!
//! They are re-exports and not type aliases, because `use Way::Proxy` does not work through an alias.

use tidegate_shared::Explanation;

pub use crate::association::StateIntegrity as Lineage;
pub use crate::config::RsvpMode as Way;
pub use crate::stored::RestoreError as Unusable;
use crate::{Gateway, Verdict};

impl Gateway {
    /// Puts the data plane's trace of a packet into words. Call it before anything else changes.
    pub fn describe(&self, explanation: &Explanation) -> Verdict {
        crate::report::describe(&explanation.steps, explanation.fate.into(), &self.state.model)
    }
}

#[cfg(test)]
mod tests {
    use crate::Lineage::Doubtful;
    use crate::Way::Proxy;
    use crate::{RsvpMode, StateIntegrity, Stored};

    #[test]
    fn the_released_names_are_the_present_types() {
        let stored = Stored { records: Vec::new(), lineage: Doubtful };
        assert_eq!((stored.lineage, Proxy), (StateIntegrity::Doubtful, RsvpMode::Proxy));
    }
}
