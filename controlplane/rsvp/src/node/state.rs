//! What a node holds for one session: the path and reservation state that it has received, what it
//! keeps sending, and when each expires or is due.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::output::SentState;
use crate::{Adspec, Attachment, Flow, Flowspec, Hop, OutgoingResv, RawObject, Style, TokenBucket};

/// Milliseconds. A longer period counts as this, so that no message pins state for weeks.
const LONGEST_PERIOD: u32 = 3_600_000;

/// What a Path says about one sender.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub sender: SocketAddr,
    pub tspec: TokenBucket,
    pub adspec: Option<Adspec>,
    pub policy: Vec<RawObject>,
    pub passed_on: Vec<RawObject>,
}

/// What a Resv asks for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    pub style: Style,
    /// In order of sender. In a shared style all have one flowspec, and WF lists every sender.
    pub flows: Vec<(SocketAddr, Flowspec)>,
    pub policy: Vec<RawObject>,
    pub passed_on: Vec<RawObject>,
}

impl Request {
    /// The flow descriptor list for some of its senders (section 3.1.4).
    pub fn descriptors(&self, wanted: impl Fn(SocketAddr) -> bool) -> Vec<Flow> {
        let flows = self.flows.iter().filter(|(sender, _)| wanted(*sender));
        let mut flows: Vec<Flow> = flows
            .map(|&(sender, flowspec)| Flow { flowspec: Some(flowspec), senders: vec![sender] })
            .collect();
        if self.style != Style::FixedFilter && !flows.is_empty() {
            let explicit = flows.iter().filter(|_| self.style == Style::SharedExplicit);
            flows[0].senders = explicit.map(|flow| flow.senders[0]).collect();
            flows.truncate(1);
        }
        flows
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PathState {
    pub offer: Offer,
    pub previous_hop: Hop,
    pub at: Attachment,
    /// As it arrived.
    pub ttl: u8,
    /// Section 3.8: a router that does not speak RSVP lies between.
    pub crossed_plain_router: bool,
    pub(crate) last_refresh: LastRefresh,
    pub(crate) weight: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ResvState {
    pub request: Request,
    pub next_hop: Hop,
    pub at: Attachment,
    /// For each of the request's flows: with FF they are refreshed apart.
    pub(crate) last_refresh: Vec<LastRefresh>,
    pub(crate) weight: u32,
}

/// When a neighbour last refreshed a state. Only the period is serialized.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "(u32,)", into = "(u32,)")]
pub(crate) struct LastRefresh {
    pub(crate) at: Instant,
    /// The refresh period that the neighbour gave, in milliseconds.
    pub(crate) period: u32,
}

impl From<(u32,)> for LastRefresh {
    /// [`super::Node::restore`] replaces the time with its own.
    fn from((period,): (u32,)) -> Self {
        Self { at: Instant::now(), period }
    }
}

impl From<LastRefresh> for (u32,) {
    fn from(refresh: LastRefresh) -> Self {
        (refresh.period,)
    }
}

impl LastRefresh {
    /// Section 3.7: L = (K + 0.5) * 1.5 * R.
    fn expiry(self, lifetime: Option<Duration>, missed: u8) -> Instant {
        let period = Duration::from_millis(self.period.min(LONGEST_PERIOD).into());
        self.at + lifetime.unwrap_or(period * (6 * u32::from(missed) + 3) / 4)
    }
}

/// It can be stored, without its times, and given to [`super::Node::restore`].
#[derive(Default, Serialize, Deserialize)]
pub struct State {
    pub(crate) paths: Vec<PathState>,
    /// A unicast session has one next hop.
    pub(crate) resv: Option<Box<ResvState>>,
    pub(crate) sent_paths: Vec<SentState>,
    pub(crate) booking: Option<OutgoingResv>,
    /// One for each previous hop.
    pub(crate) sent_resvs: Vec<SentState>,
    pub(crate) lifetime: Option<Duration>,
    #[serde(skip)]
    pub(crate) scheduled: Option<Instant>,
}

impl State {
    /// Whether a node could have made it.
    pub(super) fn is_consistent(&self) -> bool {
        let resv_is_consistent = |resv: &ResvState| {
            !resv.last_refresh.is_empty() && resv.last_refresh.len() == resv.request.flows.len()
        };
        self.paths.len() <= super::input::MAX_SENDERS
            && self.weights().all(|(_, weight)| (1..=128).contains(&weight))
            && self.resv.as_deref().is_none_or(resv_is_consistent)
            && self.lifetime.is_none_or(|lifetime| lifetime.as_secs() <= u32::MAX.into())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.paths.is_empty() && self.sent_paths.is_empty() && self.booking.is_none()
    }

    pub(super) fn weights(&self) -> impl Iterator<Item = (IpAddr, u32)> {
        let paths = self.paths.iter().map(|path| (path.previous_hop.address, path.weight));
        paths.chain(self.resv.iter().map(|resv| (resv.next_hop.address, resv.weight)))
    }

    pub(super) fn next_due(&self, missed: u8) -> Option<Instant> {
        let last_refresh = self.paths.iter().map(|path| &path.last_refresh);
        let last_refresh = last_refresh.chain(self.resv.iter().flat_map(|resv| &resv.last_refresh));
        let refreshes = self.sent_paths.iter().chain(&self.sent_resvs).filter_map(|sent| sent.due);
        last_refresh
            .map(|last_refresh| last_refresh.expiry(self.lifetime, missed))
            .chain(refreshes)
            .min()
    }

    /// Returns whether anything went.
    pub(super) fn expire(&mut self, now: Instant, missed: u8) -> bool {
        let (lifetime, paths) = (self.lifetime, self.paths.len());
        self.paths.retain(|path| path.last_refresh.expiry(lifetime, missed) > now);
        self.retain_flows(|_, last_refresh| last_refresh.expiry(lifetime, missed) > now)
            | (self.paths.len() < paths)
    }

    /// Returns whether any flow of the reservation went.
    pub(super) fn retain_flows(&mut self, stays: impl Fn(SocketAddr, LastRefresh) -> bool) -> bool {
        let Some(resv) = &mut self.resv else { return false };
        let before = resv.last_refresh.len();
        let all = resv.request.flows.iter().copied().zip(resv.last_refresh.iter().copied());
        (resv.request.flows, resv.last_refresh) =
            all.filter(|&((sender, _), last_refresh)| stays(sender, last_refresh)).unzip();
        let after = resv.last_refresh.len();
        self.resv.take_if(|_| after == 0);
        after < before
    }
}
