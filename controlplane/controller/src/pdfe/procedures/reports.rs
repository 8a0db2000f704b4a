//! Fills in the public reports of [`crate::report`] from the sessions, the gateways and the ledger.
//! It only reads.

use crate::pdfe::Pdfe;
use crate::pdfe::gateway::Gateway;
use crate::pdfe::session::Session;
use crate::sides::{Direction, Side};
use crate::spec::{MediaComponent, Phase};
use crate::trcfe::Account;
use crate::{GatewayReport, LinkReport, MediaReport, SessionReport};

fn media_report(media: &MediaComponent) -> MediaReport {
    let reserved = Direction::BOTH.map(|direction| media.reserved(direction));
    let committed =
        |direction| if media.is_open(direction) { media.reserved(direction) } else { Some(0) };
    MediaReport {
        number: media.number,
        service: media.grant.service.clone(),
        class: media.grant.class.clone(),
        state: match media.phase {
            _ if reserved == [Some(0); 2] => "authorised",
            Phase::Committed => "committed",
            _ => "reserved",
        },
        authorised: media.grant.authorised.into_array(),
        reserved,
        committed: Direction::BOTH.map(committed),
        local: Side::BOTH.map(|side| media.ends[side].local),
        remote: Side::BOTH.map(|side| media.ends[side].remote),
    }
}

impl Pdfe {
    pub(crate) fn report(&self, session: &Session) -> SessionReport {
        let spec = &session.record.spec;
        SessionReport {
            id: session.record.id,
            name: spec.owner.name().clone(),
            protocol: spec.owner.kind().protocol,
            charging_id: spec.owner.charging_id().cloned(),
            gateway: self.gateways[session.gateway].address,
            context: session.context.as_ref().map(|context| context.id),
            realms: Side::BOTH.map(|side| spec.realms[side].name().into()),
            subscribers: spec.subscribers.clone().into_array(),
            priority: spec.priority,
            emergency: spec.is_emergency,
            started: session.record.started,
            committed: session.record.committed,
            ended: session.ended.as_ref().map(|ended| ended.at),
            cause: session.end_cause().map(ToString::to_string),
            media: spec.media.iter().map(media_report).collect(),
            traffic: session.traffic.into_array(),
        }
    }

    pub(crate) fn gateway_reports(&self) -> Vec<GatewayReport> {
        self.gateways.iter().map(Gateway::report).collect()
    }

    /// One report for each class in each direction of each link.
    pub(crate) fn link_reports(&self) -> Vec<LinkReport> {
        let mut reports = Vec::new();
        for (link, up) in self.admission.topology.links() {
            for (class, &capacity) in &link.capacity {
                for towards in link.ends.clone() {
                    let (link, class) = (link.name.clone(), class.clone());
                    let account = Account::Link {
                        name: link.clone(),
                        class: class.clone(),
                        towards: towards.clone(),
                    };
                    let reserved = self.admission.ledger.used(&account);
                    reports.push(LinkReport { link, up, class, towards, capacity, reserved });
                }
            }
        }
        reports
    }
}
