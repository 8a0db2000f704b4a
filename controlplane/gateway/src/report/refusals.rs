//! The last source that a stream has dropped packets of, and the setting that would admit it.

use std::net::SocketAddr;

use serde::Serialize;
use tidegate_shared::internal::Refusal;

use crate::Gateway;
use crate::model::{RTCP, RTP, Stream};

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

#[derive(Clone, Copy)]
pub(crate) struct Refused {
    pub(crate) source: SocketAddr,
    flow: usize,
    why: Refusal,
}

impl Refused {
    pub(crate) fn reason(self) -> &'static str {
        match self.why {
            Refusal::Unknown => "UNKNOWN",
            Refusal::Strict => "STRICT",
            Refusal::Stranger => "STRANGER",
            Refusal::Busy | Refusal::Latched => "BUSY",
            Refusal::Resting => "RESTING",
            Refusal::SourceFilter | Refusal::Screen | Refusal::Unusable => "FILTER",
        }
    }
}

impl Stream {
    /// RTP's last refusal, or else RTCP's. One whose source has been admitted since is left out.
    pub(crate) fn refused(&self) -> Option<Refused> {
        [RTP, RTCP].into_iter().find_map(|flow| {
            let (source, why) = self.last_refusal(flow)?;
            let is_outdated = match why {
                Refusal::SourceFilter => self.spec.admits(flow, source),
                Refusal::Screen => false,
                _ => !self.has_latch(),
            };
            (!is_outdated && self.latched()[flow] != Some(source)).then_some(Refused {
                source,
                flow,
                why,
            })
        })
    }

    fn advice(&self, Refused { source, flow, why }: Refused) -> String {
        let present = self.latched()[flow].map_or("another source".into(), |own| own.to_string());
        let cause = match why {
            Refusal::Unknown => "the signalling has not shown that address. The controller's \
                `[ng] latch = \"nat\"` admits it if the SDP's address is private, and `\"anyone\"` \
                in any case (`--latch` of `tidegate relay`; tglatch/any in H.248)"
                .into(),
            Refusal::Strict => format!(
                "the call has `strict-source` and had latched to {present}. Without that flag, a \
                 phone may move after a second of silence (tglatch/any = GUARDED in H.248)"
            ),
            Refusal::Stranger => format!(
                "nothing shows it to be the same phone as {present}. The flag `media-handover` \
                 admits it after a second of silence (tglatch/any = HANDOVER in H.248)"
            ),
            Refusal::Busy => format!(
                "{present} was still sending. It is admitted once that source has been silent for \
                 a second, or when the SDP names it"
            ),
            Refusal::Resting => "it was this port's peer in a call that had just ended. It is \
                admitted after `timers.port_rest`, or when the SDP names it"
                .into(),
            Refusal::Latched => format!(
                "the stream is latched to {present}. The signal ipnapt/latch with napt = RELATCH \
                 admits a new source"
            ),
            _ if !self.spec.admits(flow, source) => format!(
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
}

/// For each stream of a context, in the order of [`Gateway::call`].
pub fn refusals(gateway: &Gateway, context: u32) -> Vec<Option<RefusalReport>> {
    let context = gateway.model.contexts.get(&context);
    let terminations = context.into_iter().flat_map(|context| &context.terminations);
    let report = |stream: &Stream| {
        stream.refused().map(|refused| RefusalReport {
            source: refused.source,
            port: ["RTP", "RTCP"][refused.flow],
            reason: refused.reason(),
            advice: stream.advice(refused),
        })
    };
    terminations.flat_map(|termination| &termination.streams).map(report).collect()
}
