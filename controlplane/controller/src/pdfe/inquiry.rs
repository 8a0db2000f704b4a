//! For an operator who asks why a call is silent: the sources whose packets its gateway drops.

use std::net::SocketAddr;
use std::time::Instant;

use serde::Serialize;
use tidegate_h248::ast::Reply;

use super::Pdfe;
use super::gateway::Purpose;
use crate::rw::{read, write};
use crate::spec::{SessionId, SessionKey};

/// The last source that one end of a stream has dropped packets of.
#[derive(Clone, Debug, Serialize)]
pub struct DroppedSource {
    pub side: usize,
    /// The stream's number.
    pub media: u16,
    pub source: SocketAddr,
    /// As in `tglatch/refused`.
    pub reason: String,
    /// A sentence that names the source, and what would admit it.
    pub advice: String,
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

impl Pdfe {
    /// Asks the gateways about the sessions with this Call-ID. It holds up no other request.
    pub(crate) fn inquire(&mut self, now: Instant, call_id: &str) {
        let ids = Vec::from_iter(self.find(&SessionKey::CallId(call_id.into())).map(|(id, _)| id));
        for id in ids {
            let Some(session) = self.sessions.get_mut(&id).filter(|one| one.is_active()) else {
                continue;
            };
            let gateway = &mut self.gateways[session.gateway];
            let is_ready = gateway.packages.tglatch && gateway.is_responsive(now);
            let Some(context) = session.context.as_ref().filter(|_| is_ready) else { continue };
            // One at a time, so that repeated questions cannot crowd out the calls.
            if session.inquiry_epoch.replace(gateway.epoch) != Some(gateway.epoch) {
                gateway.association.request(
                    now,
                    Purpose::Inquiry(id),
                    write::refused_sources(context),
                );
            }
        }
    }

    pub(crate) fn is_inquiring(&self, call_id: &str) -> bool {
        let mut sessions = self.find(&SessionKey::CallId(call_id.into()));
        sessions.any(|(_, one)| one.inquiry_epoch == Some(self.gateways[one.gateway].epoch))
    }

    pub(super) fn handle_inquiry(&mut self, id: SessionId, reply: &Reply) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let found = reply.commands().zip(0..2).flat_map(|(command, side)| {
            read::refused_sources(command).map(move |(media, source, reason)| {
                let (advice, reason) = (advice(source, reason), reason.into());
                DroppedSource { side, media, source, reason, advice }
            })
        });
        (session.dropped, session.inquiry_epoch) = (found.collect(), None);
    }
}
