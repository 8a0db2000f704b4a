//! The bandwidth that each realm has promised to calls and reservations, against its configured limit.
//!
//! Rates are in bytes per second. A link carries its whole bandwidth in each direction.

use tidegate_shared::{Direction, RealmId};

use crate::config::Config;
use crate::fault::{Fault, refuse};
use crate::ids::PerDirection;

/// What one stream or reservation takes: a rate that arrives from a realm, and one that leaves into
/// a realm. The default takes nothing.
pub(crate) type BandwidthCharge = PerDirection<Option<RealmRate>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RealmRate {
    pub(crate) realm: RealmId,
    pub(crate) rate: u64,
}

/// By realm, the sum of all charges.
#[derive(Clone)]
pub(crate) struct BandwidthLedger(Vec<PerDirection<u64>>);

impl BandwidthLedger {
    pub(super) fn new(config: &Config) -> Self {
        Self(vec![PerDirection::default(); config.realms.len()])
    }

    /// Checks that `new` fits in place of `old`. A charge that does not grow always fits.
    pub(crate) fn check(
        &self,
        old: BandwidthCharge,
        new: BandwidthCharge,
        config: &Config,
    ) -> Result<(), Fault> {
        for direction in Direction::BOTH {
            let Some(RealmRate { realm, rate }) = new[direction] else { continue };
            let freed = old[direction].filter(|old| old.realm == realm).map_or(0, |old| old.rate);
            let Some(limit) = config.policy(realm).bandwidth.filter(|_| rate > freed) else {
                continue;
            };
            let free = limit.saturating_sub(self.promised(realm)[direction] - freed);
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

    /// Checks that a termination's streams, as they will be, fit in place of those that it has.
    pub(crate) fn check_all(
        &self,
        old: impl Iterator<Item = BandwidthCharge>,
        new: impl Iterator<Item = BandwidthCharge>,
        config: &Config,
    ) -> Result<(), Fault> {
        if config.policies.iter().all(|policy| policy.bandwidth.is_none()) {
            return Ok(());
        }
        let mut trial = self.clone();
        for charge in old {
            trial.remove(charge);
        }
        for charge in new {
            trial.check(BandwidthCharge::default(), charge, config)?;
            trial.add(charge);
        }
        Ok(())
    }

    pub(crate) fn add(&mut self, charge: BandwidthCharge) {
        for direction in Direction::BOTH {
            if let Some(RealmRate { realm, rate }) = charge[direction] {
                self.0[usize::from(realm)][direction] += rate;
            }
        }
    }

    /// Takes out a charge that was added before.
    pub(crate) fn remove(&mut self, charge: BandwidthCharge) {
        for direction in Direction::BOTH {
            if let Some(RealmRate { realm, rate }) = charge[direction] {
                self.0[usize::from(realm)][direction] -= rate;
            }
        }
    }

    pub(crate) fn promised(&self, realm: RealmId) -> PerDirection<u64> {
        self.0[usize::from(realm)]
    }

    /// The sum over all realms and both directions.
    pub(crate) fn total(&self) -> u64 {
        self.0.iter().map(|promised| promised.incoming + promised.outgoing).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing;

    fn incoming(rate: u64) -> BandwidthCharge {
        BandwidthCharge { incoming: Some(RealmRate { realm: 0, rate }), outgoing: None }
    }

    #[test]
    fn a_charge_may_use_what_it_replaces_and_may_always_shrink() {
        let mut config = testing::config();
        config.policies[0].bandwidth = Some(100);
        let mut ledger = BandwidthLedger::new(&config);
        ledger.add(incoming(60));
        assert!(ledger.check(BandwidthCharge::default(), incoming(41), &config).is_err());
        assert!(ledger.check(incoming(60), incoming(100), &config).is_ok());

        config.policies[0].bandwidth = Some(10);
        assert!(ledger.check(incoming(60), incoming(50), &config).is_ok());
        ledger.remove(incoming(60));
        assert_eq!(ledger.total(), 0);
    }

    #[test]
    fn the_streams_of_one_termination_have_to_fit_together() {
        let mut config = testing::config();
        config.policies[0].bandwidth = Some(100);
        let ledger = BandwidthLedger::new(&config);
        let fits = |rates: [u64; 2]| {
            ledger.check_all([].into_iter(), rates.into_iter().map(incoming), &config)
        };
        assert!(fits([50, 50]).is_ok());
        assert!(fits([50, 51]).is_err());
    }
}
