//! Says why a call is silent, for `tidegate call`. For each stream it traces its peer's next packet
//! through the pipeline, and adds what the counters show. Like the rest of [`Inspector`], it
//! changes nothing.

use std::time::Instant;

use tidegate_admin::api::{Context, ContextDetail, DryRunReport, MediaPath, Stream, Traffic};
use tidegate_dataplane::Probe;
use tidegate_gateway::RealmReport;
use tidegate_gateway::internal::refusals;

use super::inspect::Inspector;

/// Bytes of payload in the packet that is traced. No limit on size refuses so small a packet, so
/// the effect of such a limit shows only in the counters.
const RTP_HEADER: usize = 12;

/// What a stream's counters and links say beyond the fate of its next packet. `others` are the
/// streams on which its packets may be sent.
fn notes(
    stream: &Stream,
    others: &[&Stream],
    explanation: &DryRunReport,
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
    } else if explanation.fate != "forwarded" {
        notes.push(format!("{packets_in} packet(s) were let in, earlier or from another source"));
    } else if sent < packets_in - packets_in / 10 {
        notes.push(format!("only {sent} of {packets_in} packet(s) were sent on"));
    }
    for (count, what) in [
        (filtered, "filtered out"),
        (not_latched, "from a source that has not latched"),
        (policed, "above the policer's rate"),
        (too_large, "larger than pacs/m"),
    ] {
        notes.extend((count > 0).then(|| format!("{count} packet(s) were {what}")));
    }
    notes
}

impl Inspector<'_> {
    /// Gives `None` if there is no such context.
    pub(super) fn diagnose(&mut self, context: u32) -> Option<ContextDetail> {
        let call = Context::from(self.gateway.call(Instant::now(), context)?);
        let streams = Vec::from_iter(call.terminations.iter().flat_map(|one| &one.streams));
        let (realms, mut paths) = (self.gateway.realms(), Vec::new());
        for (&stream, refused) in streams.iter().zip(refusals(self.gateway, context)) {
            let (from, to) = (stream.latched.or(stream.remote), stream.local);
            let explanation = match (from, to) {
                (Some(from), Some(to)) => {
                    self.trace(&Probe { size: RTP_HEADER, ..Probe::media(from, to, stream.vlan) })
                }
                _ => DryRunReport {
                    fate: "unknown".into(),
                    context: Some(context),
                    steps: Vec::new(),
                    conclusion: format!(
                        "the mode is {}, and one end is not known; give `tidegate explain` a packet",
                        stream.mode
                    ),
                },
            };
            let is_other = |other: &&Stream| other.id == stream.id && !std::ptr::eq(*other, stream);
            let others = Vec::from_iter(streams.iter().copied().filter(is_other));
            let notes = notes(stream, &others, &explanation, &realms);
            paths.push(MediaPath {
                from,
                to,
                explanation,
                notes,
                refused: refused.map(Into::into),
            });
        }
        Some(ContextDetail { call, paths })
    }
}
