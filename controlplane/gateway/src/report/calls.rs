//! Reports of calls as they stand, and the usage records of calls that have ended.
//!
//! [`UsageLog`] keeps those records until they are taken. Everything else here only reads the
//! model.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use serde::Serialize;
use tidegate_shared::Direction;
use tidegate_shared::internal::UnknownSourcePolicy;

use super::filters::filter_text;
use crate::ids::{ContextNumber, FlowKind, Rtp};
use crate::model::{Context, Model, Stream, StreamSpec, Termination};
use crate::package::Reading;

/// The counts of RTP and RTCP together.
#[derive(Clone, Debug, Serialize)]
pub struct Traffic {
    pub packets_in: u64,
    pub packets_out: u64,
    pub octets_in: u64,
    pub octets_out: u64,
    /// This and the next three count dropped packets, by the reason.
    pub filtered: u64,
    pub not_latched: u64,
    pub policed: u64,
    pub too_large: u64,
    /// Packets that were lost before the gateway, if RTP is measured.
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
    /// It includes the traffic of streams that have been deleted.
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
    fn from(reading: Reading) -> Self {
        Self {
            packets_in: (reading.received.rtp + reading.received.rtcp).packets,
            packets_out: (reading.sent.rtp + reading.sent.rtcp).packets,
            octets_in: reading.ip_octets.incoming,
            octets_out: reading.ip_octets.outgoing,
            filtered: reading.filtered + reading.discarded(),
            not_latched: reading.not_latched,
            policed: reading.policed,
            too_large: reading.too_large,
            lost: reading.features.rtp_measurement.then_some(reading.quality.lost),
        }
    }
}

/// The addresses that `tglatch` admits, in the words of a filter.
fn ranked_sources(spec: &StreamSpec) -> Option<String> {
    let latch = spec.plan.latch()?;
    let remote = spec.remote_addresses().rtp.map(|remote| remote.ip());
    let addresses = remote.iter().chain(&latch.sdp).chain(&latch.known);
    let mut sources = Vec::from_iter(addresses.map(IpAddr::to_string));
    sources.extend(
        (latch.anyone != UnknownSourcePolicy::Never).then(|| "anyone who may latch".into()),
    );
    Some(format!(
        "permit from {}",
        if sources.is_empty() { "nobody".into() } else { sources.join(", ") }
    ))
}

fn stream_report(
    termination: &Termination,
    stream: &Stream,
    now: Instant,
    model: &Model,
) -> StreamReport {
    let (spec, plan) = (&stream.spec, &stream.spec.plan);
    let realm = &model.config.realms[usize::from(plan.realm)];
    let filter = match termination.gate {
        Some(_) => Some(plan.conditions(Rtp, Direction::Incoming).to_string()),
        None => {
            let own = plan.filter(Rtp, Direction::Incoming, false);
            own.as_ref().map(filter_text).or_else(|| ranked_sources(spec))
        }
    };
    StreamReport {
        id: stream.id,
        mode: format!("{:?}", spec.mode),
        realm: realm.name.clone(),
        vlan: realm.vlan_id(),
        local: spec.local_address(Rtp),
        remote: spec.remote_addresses().rtp,
        latched: spec.ice_peer(Rtp).address().or(stream.latched().rtp),
        is_latching: stream.awaits_first_source(),
        filter,
        rate: plan.policer.rtp.sustained.map(|bucket| bucket.rate),
        traffic: termination.stream_reading(stream, now).into(),
    }
}

fn termination_report(termination: &Termination, now: Instant, model: &Model) -> TerminationReport {
    let streams = termination.streams.iter();
    TerminationReport {
        name: termination.name.to_string(),
        started: model.clock.unix_millis(termination.added),
        seconds: now.saturating_duration_since(termination.added).as_secs(),
        streams: streams.map(|stream| stream_report(termination, stream, now, model)).collect(),
        traffic: termination.reading(now).into(),
    }
}

/// `None` unless the context holds a call or a gate.
pub(crate) fn call(context: ContextNumber, now: Instant, model: &Model) -> Option<CallReport> {
    let Context { terminations, priority, emergency, .. } =
        model.contexts.get(context).filter(|own| !own.terminations.is_empty())?;
    let terminations = terminations.iter().map(|one| termination_report(one, now, model)).collect();
    Some(CallReport { context, priority: *priority, emergency: *emergency, terminations })
}

/// The number of contexts that are neither a filter group nor there only for an interface.
pub(crate) fn call_count(model: &Model) -> usize {
    let mut others: Vec<_> =
        model.interfaces.iter().filter_map(|interface| interface.context).collect();
    others.sort_unstable();
    others.dedup();
    others.retain(|&id| model.contexts.get(id).is_some_and(|own| own.terminations.is_empty()));
    model.contexts.len().saturating_sub(model.groups.len() + others.len())
}

/// Whether a stream of the context has this address, and this port if one is given, at either end.
pub(crate) fn uses_address(context: &Context, address: IpAddr, port: Option<u16>) -> bool {
    let streams = context.terminations.iter().flat_map(|termination| &termination.streams);
    let ends = streams.flat_map(|stream| {
        FlowKind::BOTH.map(|flow| {
            [
                stream.spec.local_address(flow),
                stream.spec.remote_addresses()[flow],
                stream.spec.ice_peer(flow).address().or(stream.latched()[flow]),
            ]
        })
    });
    ends.flatten()
        .flatten()
        .any(|end| end.ip() == address && port.is_none_or(|port| port == end.port()))
}

/// The usage records that the gateway's owner has not taken yet.
#[derive(Default)]
pub(crate) struct UsageLog(Vec<UsageRecord>);

impl UsageLog {
    /// Records a subtracted termination. Call it once the workers have stopped counting for it. With
    /// `continues`, it was subtracted by the same transaction as the last one, and may join its record.
    pub(crate) fn record(
        &mut self,
        context: ContextNumber,
        termination: &Termination,
        ended: Instant,
        continues: bool,
        model: &Model,
    ) {
        let report = termination_report(termination, ended, model);
        match self.0.last_mut().filter(|last| continues && last.context == context) {
            Some(last) => last.terminations.push(report),
            None => self.0.push(UsageRecord {
                context,
                ended: model.clock.unix_millis(ended),
                cause: "subtracted",
                terminations: vec![report],
            }),
        }
    }

    pub(crate) fn take(&mut self) -> Vec<UsageRecord> {
        std::mem::take(&mut self.0)
    }
}
