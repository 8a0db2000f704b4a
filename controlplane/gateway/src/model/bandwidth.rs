//! What each realm has promised, against its configured bandwidth.

use tidegate_shared::RealmId;

use crate::{Config, Fault, refuse};

/// Bytes per second that arrive from one realm, and that leave into one.
pub(crate) type Charge = [Option<(RealmId, u64)>; 2];

/// By realm and direction, in bytes per second. A link carries its bandwidth each way.
pub(crate) struct Ledger(Vec<[u64; 2]>);

impl Ledger {
    pub(super) fn new(config: &Config) -> Self {
        Self(vec![[0; 2]; config.realms.len()])
    }

    /// Whether `new` fits in place of `old`. What does not grow always does.
    pub(crate) fn check(&self, old: Charge, new: Charge, config: &Config) -> Result<(), Fault> {
        for (direction, (old, new)) in old.into_iter().zip(new).enumerate() {
            let Some((realm, rate)) = new else { continue };
            let freed = old.filter(|old| old.0 == realm).map_or(0, |old| old.1);
            let Some(limit) = config.policy(realm).bandwidth.filter(|_| rate > freed) else {
                continue;
            };
            let free = limit.saturating_sub(self.0[usize::from(realm)][direction] - freed);
            if rate > free {
                let name = &config.realms[usize::from(realm)].name;
                return refuse!(
                    INSUFFICIENT_BANDWIDTH,
                    "realm {name} has {free} bytes/s free, and {rate} are needed"
                );
            }
        }
        Ok(())
    }

    pub(crate) fn replace(&mut self, held: &mut Charge, new: Charge) {
        for (direction, (old, new)) in std::mem::replace(held, new).into_iter().zip(new).enumerate()
        {
            old.into_iter().for_each(|(realm, rate)| self.0[usize::from(realm)][direction] -= rate);
            new.into_iter().for_each(|(realm, rate)| self.0[usize::from(realm)][direction] += rate);
        }
    }

    /// Of all realms, both ways.
    pub(crate) fn total(&self) -> u64 {
        self.0.iter().flatten().sum()
    }
}
