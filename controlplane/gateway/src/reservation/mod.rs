//! RSVP at the gateway (H.248.65): the policy enforcement point between an RSVP node's soft state,
//! the controller's decisions and the flow rules.
//!
//! Each flow that RSVP speaks of has a [`Claim`]. Messages, signals, timers and changes to a call
//! only alter the facts. `reconcile` then works out from the facts what to send, refuse and enforce.

mod admit;
mod claim;
mod demand;
mod instruct;
mod place;
mod receive;
mod reconcile;
mod relay;
mod report;
mod stored;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

pub(crate) use claim::{Claim, Decision, Onward, PathTerms, ResvTerms, Standing};
pub(crate) use demand::{Demand, Grant};
pub(crate) use instruct::{Instruction, Speaker};
use serde::{Deserialize, Serialize};
use tidegate_rsvp::{Kind, Node, SessionId};

use crate::Config;
use crate::model::TerminationNumber;

/// The three ways of Y.2111 Figure 15. The realm from which a Path comes chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Way {
    /// The gateway is the receiver, and the controller says what to reserve.
    Termination,
    /// Messages pass at once. The gateway reports them, and enforces what the controller allows.
    Snooping,
    /// The gateway is a hop, and holds each request until it is decided.
    Proxy,
}

#[derive(Clone, Debug)]
pub struct RsvpSettings {
    /// Milliseconds, where a signal gives no `time`.
    pub refresh: u32,
    /// How long a request is held for the controller.
    pub decision_timeout: Duration,
    /// For a reserved flow whose stream has no `ds` property.
    pub guaranteed_dscp: u8,
    pub controlled_load_dscp: u8,
    /// Its links are the gateway's interfaces.
    pub node: tidegate_rsvp::Settings,
}

impl Default for RsvpSettings {
    fn default() -> Self {
        Self {
            refresh: 30_000,
            decision_timeout: Duration::from_secs(5),
            guaranteed_dscp: 46,
            controlled_load_dscp: 34,
            node: tidegate_rsvp::Settings::default(),
        }
    }
}

pub(crate) struct Reservations {
    pub(crate) node: Node,
    /// Requests whose Notify drew an error.
    pub(crate) turned_down: Vec<(SessionId, Kind)>,
    /// By the session as it arrives; or as it leaves, where the gateway is the sender.
    claims: BTreeMap<SessionId, Box<Claim>>,
    /// From a translated session to its claim.
    translated: BTreeMap<SessionId, SessionId>,
    /// The claims that a change to a termination can affect.
    attached: BTreeSet<(TerminationNumber, SessionId)>,
    /// When held requests are given up.
    deadlines: BTreeSet<(Instant, SessionId)>,
    /// The transit gates that are for one destination, by it and by their number.
    gates: BTreeSet<(SocketAddr, TerminationNumber)>,
    gate_destinations: BTreeMap<TerminationNumber, SocketAddr>,
    /// The next session in a pass that follows a change of ROOT's `sei`.
    pub(crate) next_lifetime: Option<SessionId>,
    /// The node's.
    seed: u64,
}

impl Reservations {
    pub(crate) fn new(config: &Config, now: Instant, wall_clock: SystemTime, seed: u64) -> Self {
        let unix_time = wall_clock.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self {
            node: Node::new(config.rsvp.node.clone(), now, unix_time, seed),
            turned_down: Vec::new(),
            claims: BTreeMap::new(),
            translated: BTreeMap::new(),
            attached: BTreeSet::new(),
            deadlines: BTreeSet::new(),
            gates: BTreeSet::new(),
            gate_destinations: BTreeMap::new(),
            next_lifetime: None,
            seed,
        }
    }

    /// The claim that a session belongs to, under either of its names.
    fn find(&self, session: SessionId) -> Option<(SessionId, &Claim)> {
        let id = self.translated.get(&session).copied().unwrap_or(session);
        Some((id, self.claims.get(&id)?))
    }

    pub(crate) fn claims(&self) -> usize {
        self.claims.len()
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.deadlines
            .first()
            .map(|(due, _)| *due)
            .into_iter()
            .chain(self.node.poll_timeout())
            .min()
    }
}
