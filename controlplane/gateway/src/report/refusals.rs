//! Reports the last source whose packets a stream has dropped, and the setting that would admit it.
//!
//! It only reads the model.

use std::net::SocketAddr;

use serde::Serialize;
use tidegate_shared::internal::RefusalReason;

use crate::ids::ContextNumber;
use crate::model::{Model, Stream};
use crate::package::RefusedSource;

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RefusalReport {
    pub source: SocketAddr,
    /// `RTP` or `RTCP`: the port that its packets came to.
    pub port: &'static str,
    /// As in `tglatch/refused`.
    pub reason: &'static str,
    /// A sentence that names the source, and what would admit it.
    pub advice: String,
}

fn advice(stream: &Stream, RefusedSource { source, flow, why }: RefusedSource) -> String {
    let present = stream.latched()[flow].map_or("another source".into(), |own| own.to_string());
    let cause = match why {
        RefusalReason::Unknown => "the signalling has not shown that address. The controller's \
                `[ng] latch = \"nat\"` admits it if the SDP's address is private, and `\"anyone\"` \
                in any case (`--latch` of `tidegate relay`; tglatch/any in H.248)"
            .into(),
        RefusalReason::Strict => format!(
            "the call has `strict-source` and had latched to {present}. Without that flag, a \
                 phone may move after a second of silence (tglatch/any = GUARDED in H.248)"
        ),
        RefusalReason::UnknownPeer => format!(
            "nothing shows it to be the same phone as {present}. The flag `media-handover` \
                 admits it after a second of silence (tglatch/any = HANDOVER in H.248)"
        ),
        RefusalReason::Busy => format!(
            "{present} was still sending. It is admitted once that source has been silent for \
                 a second, or when the SDP names it"
        ),
        RefusalReason::PreviousPeer => {
            "it was this port's peer in a call that had just ended. It is \
                admitted after `timers.port_rest`, or when the SDP names it"
                .into()
        }
        RefusalReason::Latched => format!(
            "the stream is latched to {present}. The signal ipnapt/latch with napt = RELATCH \
                 admits a new source"
        ),
        _ if !stream.spec.admits(flow, source) => format!(
            "the stream's source filter refuses it. To admit it, gm/sam has to allow {}, and \
                 with gm/spf = ON, gm/spr has to allow port {}",
            source.ip(),
            source.port()
        ),
        _ => "a filter of the termination, a group, the interface or ROOT refused it. \
                `tidegate explain` names that filter"
            .into(),
    };
    format!("Packets from {source} were dropped, because {cause}.")
}

/// Has one entry for each stream of a context, in the order of its call report.
pub(crate) fn refusals(context: ContextNumber, model: &Model) -> Vec<Option<RefusalReport>> {
    let context = model.contexts.get(context);
    let terminations = context.into_iter().flat_map(|context| &context.terminations);
    let report = |stream: &Stream| {
        stream.refused().map(|refused| RefusalReport {
            source: refused.source,
            port: refused.flow.name(),
            reason: refused.reason(),
            advice: advice(stream, refused),
        })
    };
    terminations.flat_map(|termination| &termination.streams).map(report).collect()
}
