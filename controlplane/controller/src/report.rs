//! What the controller shows its operator. Rates are in bytes per second, and times in milliseconds
//! since 1970.

use std::net::SocketAddr;

use serde::Serialize;

use crate::Text;
use crate::pdfe::{Pdfe, Session};
use crate::spec::{MediaComponent, Owner, Phase, SIDES, SessionId};
use crate::trcfe::Account;

/// What one side has sent in and been sent. Octets count from the IP header, and include RTCP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Traffic {
    pub packets_in: u64,
    pub packets_out: u64,
    pub octets_in: u64,
    pub octets_out: u64,
    pub rtp_packets_in: u64,
    pub payload_octets_in: u64,
    /// Packets that were dropped.
    pub filtered: u64,
    pub policed: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct SessionReport {
    /// Later sessions have higher ones.
    pub id: u64,
    /// The Call-ID, or the Session-Id.
    pub name: Text,
    /// `ng` or `diameter`.
    pub protocol: &'static str,
    pub charging_id: Option<Text>,
    pub gateway: SocketAddr,
    pub context: Option<u32>,
    pub realms: [Text; 2],
    pub subscribers: [Option<Text>; 2],
    pub priority: u8,
    pub emergency: bool,
    pub started: u64,
    /// When a gate first opened.
    pub committed: Option<u64>,
    pub ended: Option<u64>,
    pub cause: Option<String>,
    pub media: Vec<MediaReport>,
    /// By side, as last asked of the gateway.
    pub traffic: [Traffic; 2],
}

/// Each pair is by side, or by the side on which the traffic enters. A rate of `None` is not limited.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct MediaReport {
    pub number: u16,
    pub service: Text,
    pub class: Text,
    /// `authorised`, `reserved` or `committed`.
    pub state: &'static str,
    pub authorised: [Option<u32>; 2],
    pub reserved: [Option<u32>; 2],
    pub committed: [Option<u32>; 2],
    pub local: [Option<SocketAddr>; 2],
    pub remote: [Option<SocketAddr>; 2],
}

#[derive(Clone, Debug, Serialize)]
pub struct GatewayReport {
    pub address: SocketAddr,
    /// `up`, `draining`, `auditing` or `down`.
    pub state: &'static str,
    pub sessions: usize,
    /// Those that are available.
    pub realms: Vec<Text>,
    /// Of its transactions.
    #[serde(skip)]
    pub latencies: tidegate_h248::transaction::Latencies,
}

/// One class in one direction of a link.
#[derive(Clone, Debug, Serialize)]
pub struct LinkReport {
    pub link: Text,
    pub up: bool,
    pub class: Text,
    pub towards: Text,
    pub capacity: u64,
    pub reserved: u64,
}

fn media(media: &MediaComponent) -> MediaReport {
    let reserved = SIDES.map(|direction| media.reserved(direction));
    let committed =
        SIDES.map(|direction| if media.is_open(direction) { reserved[direction] } else { Some(0) });
    MediaReport {
        number: media.number,
        service: media.grant.service.clone(),
        class: media.grant.class.clone(),
        state: match media.phase {
            _ if reserved == [Some(0); 2] => "authorised",
            Phase::Committed => "committed",
            _ => "reserved",
        },
        authorised: media.grant.authorised,
        reserved,
        committed,
        local: SIDES.map(|side| media.ends[side].local),
        remote: SIDES.map(|side| media.ends[side].remote),
    }
}

impl Pdfe {
    pub(crate) fn report(&self, session: &Session) -> SessionReport {
        let spec = &session.record.spec;
        let (name, protocol, charging_id) = match &spec.owner {
            Owner::Ng(dialogue) => (dialogue.call_id.clone(), "ng", None),
            Owner::Rs(client) => {
                (client.session_id.clone(), "diameter", client.charging_id.clone())
            }
        };
        SessionReport {
            id: session.record.id,
            name,
            protocol,
            charging_id,
            gateway: self.gateways[session.gateway].address,
            context: session.context.as_ref().map(|context| context.id),
            realms: SIDES.map(|side| spec.realms[side].name().into()),
            subscribers: spec.subscribers.clone(),
            priority: spec.priority,
            emergency: spec.is_emergency,
            started: session.record.started,
            committed: session.record.committed,
            ended: session.ended.as_ref().map(|(_, at)| *at),
            cause: session.ended.as_ref().map(|(cause, _)| cause.to_string()),
            media: spec.media.iter().map(media).collect(),
            traffic: session.traffic,
        }
    }

    /// Those that stand, from the first after this id.
    pub(crate) fn active_sessions(&self, after: SessionId) -> impl Iterator<Item = &Session> {
        self.sessions
            .range(after.saturating_add(1)..)
            .map(|(_, session)| &**session)
            .filter(|session| session.is_active())
    }

    pub(crate) fn link_reports(&self) -> Vec<LinkReport> {
        let mut reports = Vec::new();
        for (link, up) in self.topology.links() {
            for ((class, &capacity), towards) in
                link.capacity.iter().flat_map(|class| link.ends.clone().map(|end| (class, end)))
            {
                let reserved = self.ledger.used(&Account::Link {
                    name: link.name.clone(),
                    class: class.clone(),
                    towards: towards.clone(),
                });
                reports.push(LinkReport {
                    link: link.name.clone(),
                    up,
                    class: class.clone(),
                    towards,
                    capacity,
                    reserved,
                });
            }
        }
        reports
    }
}
