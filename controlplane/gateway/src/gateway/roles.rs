//! The gateway's changes of role in a pair: from active to standby, and back.
//!
//! The calls and the media plane stay in place. The association and the replies begin anew.

use std::time::Instant;

use tidegate_shared::MediaPlane;

use super::Gateway;
use crate::association::{Association, StateIntegrity};
use crate::outbox::Outbox;
use crate::reply::Delivery;
use crate::stored::{Journal, RestoreError, become_replica};

impl Gateway {
    /// The replies that it still owes are dropped. The next active gateway has the stored ones.
    pub(crate) fn become_standby(&mut self, now: Instant) {
        let config = &self.state.model.config;
        self.association = Association::new(config, now, self.association.fork_random());
        self.delivery = Delivery::new(config, now);
        self.outbox = Outbox::new(config.mid.clone(), config.form);
        self.journal = Journal::default();
        self.last_restart = None;
        become_replica(now, &mut self.state);
        self.standby = Some(Box::default());
    }

    /// Does one slice of what is left to do. Returns whether the gateway is now the active one.
    pub(crate) fn leave_standby(
        &mut self,
        now: Instant,
        integrity: StateIntegrity,
        plane: &mut dyn MediaPlane,
    ) -> Result<bool, RestoreError> {
        let Self { standby: Some(standby), state, association, delivery, .. } = self else {
            return Ok(true);
        };
        let Some(journal) =
            standby.take_over(now, integrity, state, association, delivery, plane)?
        else {
            return Ok(false);
        };
        self.journal = journal;
        self.outbox.wait_for_store();
        self.standby = None;
        Ok(true)
    }

    pub(crate) fn announce_state_loss(&mut self) {
        self.association.announce_loss(&mut self.state.model);
    }
}
