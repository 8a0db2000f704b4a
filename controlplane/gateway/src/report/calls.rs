//! Calls as they stand, and their usage when they end.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use serde::Serialize;
use tidegate_shared::internal::Anyone;
use tidegate_shared::{Direction, Pinhole};

use crate::Gateway;
use crate::model::{Context, Model, RTCP, RTP, Reading, Stream, StreamSpec, Termination};

/// RTP and RTCP together.
#[derive(Clone, Debug, Serialize)]
pub struct Traffic {
    pub packets_in: u64,
    pub packets_out: u64,
    pub octets_in: u64,
    pub octets_out: u64,
    /// These four are dropped packets.
    pub filtered: u64,
    pub not_latched: u64,
    pub policed: u64,
    pub too_large: u64,
    /// Before the gateway, if RTP is measured.
    pub lost: Option<u64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct StreamReport {
    pub id: u16,
    pub mode: String,
    pub realm: String,
    /// 0 if it is untagged.
    pub vlan: u16,
    pub local: Option<SocketAddr>,
    pub remote: Option<SocketAddr>,
    pub latched: Option<SocketAddr>,
    /// It waits for a first source.
    pub is_latching: bool,
    /// What its own filter matches, or what a transit gate is for.
    pub filter: Option<String>,
    /// The policer's sustained rate.
    pub rate: Option<u32>,
    pub traffic: Traffic,
}

#[derive(Clone, Debug, Serialize)]
pub struct TerminationReport {
    pub name: String,
    pub started: u64,
    pub seconds: u64,
    pub streams: Vec<StreamReport>,
    /// With that of streams that are gone.
    pub traffic: Traffic,
}

#[derive(Clone, Debug, Serialize)]
pub struct CallReport {
    pub context: u32,
    pub priority: u16,
    pub emergency: bool,
    pub terminations: Vec<TerminationReport>,
}

/// The terminations that one transaction has taken from a context.
#[derive(Clone, Debug, Serialize)]
pub struct UsageRecord {
    pub context: u32,
    pub ended: u64,
    /// `subtracted`, or `stopped` if the gateway was.
    pub cause: &'static str,
    pub terminations: Vec<TerminationReport>,
}

impl From<Reading> for Traffic {
    fn from(
        whole @ Reading { received, sent, ip_octets, discards, uses: [.., is_measured], .. }: Reading,
    ) -> Self {
        Self {
            packets_in: received[RTP].packets + received[RTCP].packets,
            packets_out: sent[RTP].packets + sent[RTCP].packets,
            octets_in: ip_octets[0],
            octets_out: ip_octets[1],
            filtered: whole.filtered + discards[0][0] + discards[1][0],
            not_latched: whole.strays,
            policed: whole.policed,
            too_large: whole.too_large,
            lost: is_measured.then_some(whole.quality.lost),
        }
    }
}

/// The addresses that `tglatch` admits, in the words of a filter.
fn ranked_sources(spec: &StreamSpec) -> Option<String> {
    let latch = spec.plan.latch()?;
    let remote = spec.remote_addresses()[RTP].map(|remote| remote.ip());
    let addresses = remote.iter().chain(&latch.sdp).chain(&latch.known);
    let mut sources = Vec::from_iter(addresses.map(IpAddr::to_string));
    sources.extend((latch.anyone != Anyone::Never).then(|| "anyone who may latch".into()));
    Some(format!(
        "permit from {}",
        if sources.is_empty() { "nobody".into() } else { sources.join(", ") }
    ))
}

impl Model {
    fn report_termination(&self, termination: &Termination, now: Instant) -> TerminationReport {
        let report = |stream: &Stream| {
            let (spec, plan) = (&stream.spec, &stream.spec.plan);
            let realm = &self.config.realms[usize::from(plan.realm)];
            let filter = match termination.gate {
                Some(_) => Some(plan.conditions(RTP, Direction::Incoming).to_string()),
                None => plan
                    .filter(RTP, Direction::Incoming, false)
                    .as_ref()
                    .map(super::rule)
                    .or_else(|| ranked_sources(spec)),
            };
            StreamReport {
                id: stream.id,
                mode: format!("{:?}", spec.mode),
                realm: realm.name.clone(),
                vlan: realm.vlan_id(),
                local: spec.local_address(RTP),
                remote: spec.remote_addresses()[RTP],
                latched: stream.latched()[RTP],
                is_latching: stream.awaits_first_source(),
                filter,
                rate: plan.policer[RTP].sustained.map(|bucket| bucket.rate),
                traffic: stream.reading(termination, now).into(),
            }
        };
        TerminationReport {
            name: termination.name.to_string(),
            started: self.unix_time(termination.added).as_millis() as u64,
            seconds: now.saturating_duration_since(termination.added).as_secs(),
            streams: termination.streams.iter().map(report).collect(),
            traffic: termination.reading(now).into(),
        }
    }

    /// Call once the workers have let go of it. `is_same_transaction` as the last that was recorded.
    pub(crate) fn record_usage(
        &mut self,
        context: u32,
        termination: &Termination,
        ended: Instant,
        is_same_transaction: bool,
    ) {
        let (report, ended) =
            (self.report_termination(termination, ended), self.unix_time(ended).as_millis() as u64);
        match self.usage.last_mut().filter(|last| is_same_transaction && last.context == context) {
            Some(last) => last.terminations.push(report),
            None => self.usage.push(UsageRecord {
                context,
                ended,
                cause: "subtracted",
                terminations: vec![report],
            }),
        }
    }
}

fn uses(context: &Context, address: IpAddr, port: Option<u16>) -> bool {
    let streams = context.terminations.iter().flat_map(|termination| &termination.streams);
    let ends = streams.flat_map(|stream| {
        [
            [RTP, RTCP].map(|flow| stream.spec.local_address(flow)),
            stream.spec.remote_addresses(),
            stream.latched(),
        ]
    });
    ends.flatten()
        .flatten()
        .any(|end| end.ip() == address && port.is_none_or(|port| port == end.port()))
}

impl Gateway {
    /// Contexts that are neither a filter group nor an interface's.
    pub(super) fn call_count(&self) -> usize {
        let Model { contexts, groups, interfaces, .. } = &self.model;
        let mut others: Vec<_> =
            interfaces.iter().filter_map(|interface| interface.context).collect();
        others.sort_unstable();
        others.dedup();
        others.retain(|id| contexts.get(id).is_some_and(|own| own.terminations.is_empty()));
        contexts.len().saturating_sub(groups.len() + others.len())
    }

    /// The contexts after this one, each with whether it has a stream with this address at either end.
    pub fn search(
        &self,
        after: u32,
        end: Option<(IpAddr, Option<u16>)>,
    ) -> impl Iterator<Item = (u32, bool)> {
        self.model.contexts.range(after.saturating_add(1)..).map(move |(&id, context)| {
            (id, end.is_none_or(|(address, port)| uses(context, address, port)))
        })
    }

    pub fn context_of(&self, termination: &str) -> Option<u32> {
        Some(self.model.locate(&termination.into())?.0)
    }

    pub fn call(&self, now: Instant, context: u32) -> Option<CallReport> {
        let Context { terminations, priority, emergency, .. } =
            self.model.contexts.get(&context).filter(|own| !own.terminations.is_empty())?;
        let terminations =
            terminations.iter().map(|one| self.model.report_termination(one, now)).collect();
        Some(CallReport { context, priority: *priority, emergency: *emergency, terminations })
    }

    /// `None` if there is no such context.
    pub fn pinholes(&self, context: u32) -> Option<Vec<Pinhole>> {
        let streams =
            self.model.contexts.get(&context)?.terminations.iter().flat_map(|one| &one.streams);
        Some(
            streams
                .filter_map(|stream| stream.spec.ports)
                .flat_map(|ports| ports.beyond(None))
                .collect(),
        )
    }

    /// Empty unless `Config::records_usage`.
    pub fn take_usage(&mut self) -> Vec<UsageRecord> {
        std::mem::take(&mut self.model.usage)
    }

    /// For the calls that end with the gateway.
    pub fn last_usage(&self, now: Instant) -> impl Iterator<Item = UsageRecord> {
        let ended = self.model.unix_time(now).as_millis() as u64;
        self.model.contexts.keys().filter_map(move |&context| {
            Some(UsageRecord {
                context,
                ended,
                cause: "stopped",
                terminations: self.call(now, context)?.terminations,
            })
        })
    }
}
