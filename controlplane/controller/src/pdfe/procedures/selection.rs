//! Network selection (clause 7.2.3.2): chooses the gateway for a new session, and starts the
//! session's set-up there.

use std::time::Instant;

use crate::pdfe::Pdfe;
use crate::pdfe::admission::Admitted;
use crate::pdfe::gateway::SUSPECT_AFTER;
use crate::pdfe::outcome::Refusal;
use crate::pdfe::session::{PendingWrite, Session, WriteReason};
use crate::sides::PerSide;
use crate::spec::{Realm, SessionRecord};

/// A gateway that could carry a session.
struct Candidate {
    gateway: usize,
    realms: PerSide<Realm>,
    admitted: Admitted,
}

impl Pdfe {
    /// Sets a session up on the best gateway that has not been tried yet.
    pub(super) fn select_gateway(
        &mut self,
        now: Instant,
        mut record: SessionRecord,
        mut tried_gateways: Vec<usize>,
    ) -> Result<(), Refusal> {
        let Candidate { gateway, realms, admitted } =
            self.best_gateway(now, &record, &tried_gateways)?;
        record.spec.realms = realms;
        let charges = self.take_resources(now, &record, admitted);
        tried_gateways.push(gateway);
        self.insert(Session::new(record.clone(), gateway));
        self.begin_write(
            now,
            PendingWrite { record, charges, reason: WriteReason::Open { tried_gateways } },
        );
        Ok(())
    }

    /// Of the gateways that have both realms and a path with room, the best pre-empts the fewest
    /// sessions, and then has the fewest. One that is slow to answer, or that drains, comes last.
    fn best_gateway(
        &self,
        now: Instant,
        record: &SessionRecord,
        tried: &[usize],
    ) -> Result<Candidate, Refusal> {
        let mut order: Vec<_> = (0..self.gateways.len())
            .filter(|index| !tried.contains(index))
            .filter(|&index| self.gateways[index].packages.tgsec || !record.spec.has_transports())
            .filter(|&index| self.gateways[index].takes_session(now, record.spec.is_emergency))
            .collect();
        order.sort_by_key(|&index| {
            let gateway = &self.gateways[index];
            (
                gateway.association.delay(now) >= SUSPECT_AFTER,
                gateway.is_draining,
                gateway.sessions.len(),
            )
        });
        let (mut best, mut refusal) = (None::<Candidate>, Refusal::NoGateway);
        if order.is_empty()
            && tried.is_empty()
            && self.gateways.iter().any(|one| one.is_draining && one.is_responsive(now))
        {
            refusal = Refusal::Draining;
        }
        for gateway in order {
            let table = &self.gateways[gateway].realms;
            let Some(realms) = table.resolve(&record.spec.realms) else {
                // The refusal that is reported is that of the gateway which came closest.
                if matches!(refusal, Refusal::NoGateway | Refusal::NoRealm) {
                    let is_down = table.has(&record.spec.realms);
                    refusal = if is_down { Refusal::RealmDown } else { Refusal::NoRealm };
                }
                continue;
            };
            match self.admission.check_resources(gateway, record) {
                Ok(admitted) if admitted.preempted.is_empty() => {
                    return Ok(Candidate { gateway, realms, admitted });
                }
                Ok(admitted) => {
                    let count = admitted.preempted.len();
                    if best.as_ref().is_none_or(|best| count < best.admitted.preempted.len()) {
                        best = Some(Candidate { gateway, realms, admitted });
                    }
                }
                Err(why) => refusal = why,
            }
        }
        best.ok_or(refusal)
    }
}
