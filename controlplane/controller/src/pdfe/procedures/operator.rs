//! The operator's orders: a new policy, subscriber profiles, and links that go down. An order may
//! abort very many sessions, so they are queued and aborted in batches.

use std::time::Instant;

use crate::pdfe::outcome::EndCause;
use crate::pdfe::{BATCH_SIZE, Pdfe};
use crate::trcfe::{Account, Precedence};
use crate::{Policy, Subscriber};

impl Pdfe {
    /// The policy applies to later requests. Sessions keep what they have.
    pub(crate) fn set_policy(&mut self, policy: Policy) {
        self.admission.set_policy(policy);
    }

    /// Adds or replaces a profile, for later requests (clause 8.4.4.3).
    pub(crate) fn put_subscriber(&mut self, profile: Subscriber) {
        self.admission.subscribers.put(profile);
    }

    /// Takes a profile away from later requests. Its sessions go on.
    pub(crate) fn retire_subscriber(&mut self, name: &str) -> Option<Subscriber> {
        self.admission.subscribers.remove(name)
    }

    /// Brings a link up, or takes it down and aborts the sessions on it (clause 9.1.1.2.2). Returns
    /// whether there is such a link.
    pub(crate) fn set_link(&mut self, now: Instant, name: &str, is_up: bool) -> bool {
        let exists = self.admission.topology.set_state(name, is_up);
        if exists && !is_up {
            let on_link = self.admission.ledger.on_link(name).into_iter();
            self.to_abort.extend(on_link.map(|id| (id, EndCause::Link(name.into()))));
            self.abort_batch(now);
        }
        exists
    }

    /// Removes a profile and aborts its sessions, except emergency calls (clause 8.4.4.4).
    pub(crate) fn detach(&mut self, now: Instant, name: &str) -> Option<Subscriber> {
        let profile = self.retire_subscriber(name)?;
        let account = Account::Subscriber { name: name.into(), is_uplink: true };
        let ordinary = self
            .admission
            .ledger
            .holders(&account)
            .filter(|holder| holder.precedence != Precedence::Emergency);
        self.to_abort.extend(ordinary.map(|holder| (holder.id, EndCause::Detached)));
        self.abort_batch(now);
        Some(profile)
    }

    pub(super) fn abort_batch(&mut self, now: Instant) {
        for _ in 0..BATCH_SIZE {
            let Some((id, cause)) = self.to_abort.pop_front() else { return };
            self.abort(now, id, cause);
        }
    }
}
