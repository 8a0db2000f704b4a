//! Describes for an operator a source whose packets a gateway drops, with advice on what would
//! admit it. This module has the report's type and its wording only.

use std::net::SocketAddr;

use serde::Serialize;

use crate::rw::read::RefusedSource;
use crate::sides::Side;

/// The last source that one end of a stream has dropped packets of.
#[derive(Clone, Debug, Serialize)]
pub struct DroppedSource {
    /// 0 for the first offerer's side, and 1 for the other.
    pub side: usize,
    /// The stream's number.
    pub media: u16,
    pub source: SocketAddr,
    /// As in `tglatch/refused`.
    pub reason: String,
    /// A sentence that names the source, and what would admit it.
    pub advice: String,
}

impl DroppedSource {
    pub(super) fn new(side: Side, refused: RefusedSource<'_>) -> Self {
        let RefusedSource { stream, source, reason } = refused;
        let advice = advice(source, reason);
        Self { side: side.index(), media: stream, source, reason: reason.into(), advice }
    }
}

fn advice(source: SocketAddr, reason: &str) -> String {
    let cause = match reason {
        "UNKNOWN" => {
            "the signalling has not shown that address. `[ng] latch = \"nat\"` admits it if the \
            SDP's address is private, and `\"anyone\"` in any case"
        }
        "STRICT" => "the call has the flag `strict-source`, and had latched to another source",
        "STRANGER" => {
            "nothing shows it to be the same phone as before. The flag `media-handover` admits it \
            after a second of silence"
        }
        "BUSY" => "another source was still sending. It is admitted after a second of silence",
        "RESTING" => {
            "it was this port's peer in a call that had just ended. It is admitted after the \
            gateway's `timers.port_rest`"
        }
        _ => "a filter refused it. `tidegate explain` on the gateway names that filter",
    };
    format!("Packets from {source} were dropped, because {cause}.")
}
