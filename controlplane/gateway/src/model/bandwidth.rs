//! What each realm has promised, against its configured bandwidth.

use tidegate_shared::RealmId;

use super::{Model, TerminationNumber};
use crate::{Config, Fault, refuse};

/// Bytes per second that arrive from one realm, and that leave into one.
pub(crate) type Charge = [Option<(RealmId, u64)>; 2];

/// By realm and direction, in bytes per second. A link carries its bandwidth each way.
#[derive(Clone)]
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

    /// Whether a termination's streams, as they will be, fit in place of those that it has.
    pub(crate) fn check_all(
        &self,
        old: impl Iterator<Item = Charge>,
        mut new: impl Iterator<Item = Charge>,
        config: &Config,
    ) -> Result<(), Fault> {
        if config.policies.iter().all(|policy| policy.bandwidth.is_none()) {
            return Ok(());
        }
        let mut trial = self.clone();
        old.for_each(|mut held| trial.replace(&mut held, [None; 2]));
        new.try_for_each(|charge| {
            trial.check([None; 2], charge, config).map(|()| trial.replace(&mut [None; 2], charge))
        })
    }

    pub(crate) fn promised(&self, realm: RealmId) -> [u64; 2] {
        self.0[usize::from(realm)]
    }

    /// Of all realms, both ways.
    pub(crate) fn total(&self) -> u64 {
        self.0.iter().flatten().sum()
    }
}

impl Model {
    /// Enters a termination's streams in the ledger, or takes them out.
    pub(crate) fn set_charged(&mut self, number: TerminationNumber, is_charged: bool) {
        let context = self.context_of.get(&number).and_then(|id| self.contexts.get(id));
        let own = context
            .into_iter()
            .flat_map(|context| &context.terminations)
            .filter(|one| one.number == number);
        for charge in own.flat_map(|one| &one.streams).map(|stream| stream.spec.charge()) {
            let [mut old, new] = if is_charged { [[None; 2], charge] } else { [charge, [None; 2]] };
            self.ledger.replace(&mut old, new);
        }
    }
}
