//! Why a call is silent: for each stream, the fate of its peer's next packet, and what the counters add.

use std::net::SocketAddr;
use std::time::Instant;

use serde::Serialize;
use tidegate_dataplane::Probe;
use tidegate_gateway::internal::{RefusalReport, refusals};
use tidegate_gateway::{CallReport, RealmReport, StreamReport, Traffic, Verdict};

use super::ControlLoop;

/// Bytes of payload. No limit on size refuses it, so those show only in the counters.
const RTP_HEADER: usize = 12;

#[derive(Serialize)]
struct Path {
    from: Option<SocketAddr>,
    to: Option<SocketAddr>,
    #[serde(flatten)]
    verdict: Verdict,
    notes: Vec<String>,
    /// The last source whose packets the stream dropped.
    refused: Option<RefusalReport>,
}

#[derive(Serialize)]
pub(super) struct Diagnosis {
    #[serde(flatten)]
    call: CallReport,
    paths: Vec<Path>,
}

/// `others` are the streams that it may be sent on.
fn notes(
    stream: &StreamReport,
    others: &[&StreamReport],
    verdict: &Verdict,
    realms: &[RealmReport],
) -> Vec<String> {
    let Traffic { packets_in, filtered, not_latched, policed, too_large, .. } = stream.traffic;
    let sent: u64 = others.iter().map(|other| other.traffic.packets_out).sum();
    let is_used =
        |realm: &&RealmReport| others.iter().chain([&stream]).any(|one| one.realm == realm.name);
    let down = realms.iter().filter(is_used).filter(|realm| !realm.up);
    let mut notes = Vec::from_iter(down.map(|realm| format!("{} has no carrier", realm.interface)));
    if stream.is_latching {
        notes.push("it is waiting to latch, so the source may be another".into());
    }
    if packets_in == 0 {
        notes.push("no packet has been let in yet".into());
    } else if verdict.fate != "forwarded" {
        notes.push(format!("{packets_in} packet(s) were let in, earlier or from another source"));
    } else if sent < packets_in - packets_in / 10 {
        notes.push(format!("only {sent} of {packets_in} packet(s) were sent on"));
    }
    for (count, what) in [
        (filtered + not_latched, "filtered out"),
        (policed, "above the policer's rate"),
        (too_large, "larger than pacs/m"),
    ] {
        notes.extend((count > 0).then(|| format!("{count} packet(s) were {what}")));
    }
    notes
}

impl ControlLoop {
    pub(super) fn diagnose(&mut self, name: &str) -> Option<Diagnosis> {
        let call = self.gateway.call(Instant::now(), self.context_named(name)?)?;
        let streams = Vec::from_iter(call.terminations.iter().flat_map(|one| &one.streams));
        let (realms, mut paths) = (self.gateway.realms(), Vec::new());
        for (&stream, refused) in streams.iter().zip(refusals(&self.gateway, call.context)) {
            let (from, to) = (stream.latched.or(stream.remote), stream.local);
            let verdict = match from.zip(to) {
                Some((from, to)) => {
                    self.explain(&Probe { size: RTP_HEADER, ..Probe::media(from, to, stream.vlan) })
                }
                None => Verdict {
                    fate: "unknown",
                    context: Some(call.context),
                    steps: Vec::new(),
                    conclusion: format!(
                        "the mode is {}, and one end is not known; give `tidegate explain` a packet",
                        stream.mode
                    ),
                },
            };
            let is_other =
                |other: &&StreamReport| other.id == stream.id && !std::ptr::eq(*other, stream);
            let notes = notes(
                stream,
                &Vec::from_iter(streams.iter().copied().filter(is_other)),
                &verdict,
                &realms,
            );
            paths.push(Path { from, to, verdict, notes, refused });
        }
        Some(Diagnosis { call, paths })
    }
}
