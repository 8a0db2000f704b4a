//! What is stored of the association.

use super::{Association, State};
use crate::Lineage;
use crate::model::Model;
use crate::stored::v1::Bond;

impl Association {
    pub(crate) fn bond(&self) -> Option<Bond> {
        let standing = (self.state == State::Registered).then_some((self.address, self.version));
        Some(Bond {
            controller: self.controllers[self.previous?],
            standing,
            has_lost_state: self.has_lost_state,
        })
    }

    pub(crate) fn fork_random(&mut self) -> fastrand::Rng {
        self.random.fork()
    }

    /// Another gateway has acknowledged transactions that this one lacks, so it registers with 915.
    pub(crate) fn announce_loss(&mut self, model: &mut Model) {
        self.has_lost_state = true;
        if matches!(self.state, State::Registered | State::Registering) {
            self.abandon(None, model);
            (self.state, self.version) = (State::Waiting(None), self.highest_version);
        }
    }

    /// The next registration says that state was kept, not that the gateway has booted.
    pub(crate) fn resume(&mut self, bond: &Bond, lineage: Lineage) {
        let Some(&first) = self.controllers.first() else { return };
        let position = self.controllers.iter().position(|&known| known == bond.controller);
        (self.current, self.previous) = (position.unwrap_or(0), position.or(Some(0)));
        self.address = position.map_or(first, |_| bond.controller);
        (self.state, self.has_lost_state) =
            (State::Waiting(None), bond.has_lost_state || lineage == Lineage::Doubtful);
        // A connection ends with its process.
        let goes_on = lineage == Lineage::HandedOver && position.is_some() && !self.is_reliable;
        if let Some((address, version)) = bond.standing.filter(|_| goes_on)
            && (1..=self.highest_version).contains(&version)
        {
            (self.state, self.address, self.version) = (State::Registered, address, version);
        }
    }
}
