//! Claims, as the operator sees them.

use std::ops::Bound::{Excluded, Unbounded};

use tidegate_rsvp::SessionId;

use super::Way;
use super::claim::Standing;
use crate::ReservationReport;
use crate::model::Model;

impl Model {
    pub(crate) fn report_reservations(
        &self,
        after: Option<SessionId>,
    ) -> impl Iterator<Item = ReservationReport> {
        self.reservations.claims.range((after.map_or(Unbounded, Excluded), Unbounded)).map(
            |(id, claim)| {
                let (number, request) =
                    (claim.seat.map(|seat| seat.number), claim.admitted.as_deref());
                ReservationReport {
                    destination: id.destination,
                    protocol: id.protocol,
                    realm: self.config.realms[usize::from(claim.realm)].name.clone(),
                    way: match claim.way {
                        Some(Way::Termination) => "termination",
                        Some(Way::Snooping) => "snooping",
                        Some(Way::Proxy) => "proxy",
                        None => "sender",
                    },
                    state: match [claim.path, claim.resv] {
                        _ if request.is_some() => "reserved",
                        [Standing::Refused(_), _] | [_, Standing::Refused(_)] => "refused",
                        [Standing::Asked(_), _] | [_, Standing::Asked(_)] => "undecided",
                        _ => "unreserved",
                    },
                    context: number.and_then(|number| self.context_of.get(&number).copied()),
                    termination: number
                        .and_then(|number| Some(self.termination(number)?.name.to_string())),
                    senders: request
                        .iter()
                        .flat_map(|request| &request.flows)
                        .map(|(sender, _)| *sender)
                        .collect(),
                    rate: request.map(|request| super::demand::Demand::of(request).reserved.into()),
                }
            },
        )
    }
}
