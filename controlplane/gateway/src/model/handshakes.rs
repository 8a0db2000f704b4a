//! Applies the results of ICE and DTLS, which the data plane reports, to the streams.

use std::time::Instant;

use tidegate_shared::MediaPlane;
use tidegate_shared::internal::{HandshakeEvent, HandshakeResult, IcePeer};

use super::Model;
use crate::ids::{FlowKind, RecordKey};
use crate::package::Occurrence;

impl Model {
    /// A result for a port or an association that a command has replaced meanwhile is dropped.
    pub(crate) fn handle_handshake(
        &mut self,
        now: Instant,
        event: HandshakeEvent,
        plane: &mut dyn MediaPlane,
    ) {
        let HandshakeEvent { pinhole, token: number, result } = event;
        let Some(termination) = self.contexts.termination_mut(number) else { return };
        let found = termination.streams.iter_mut().find_map(|stream| {
            let port = FlowKind::BOTH
                .into_iter()
                .find(|&port| stream.spec.pinhole(port) == Some(pinhole))?;
            Some((stream.id, port, stream.spec.handshaking.as_deref_mut()?))
        });
        let Some((stream, port, own)) = found else { return };
        let failure = match result {
            HandshakeResult::Peer(peer) if own.attributes.ice.is_some() => {
                own.ports[port].peer = peer;
                (peer == IcePeer::Gone).then_some(
                    "the peer has answered no ICE check for 30 s, so it is sent no media",
                )
            }
            HandshakeResult::Keys(association, keys)
                if own.attributes.dtls.as_ref() == Some(&association) =>
            {
                own.ports[port].keys = Some(keys);
                None
            }
            HandshakeResult::Failed(why) => Some(*own.failure.insert(why)),
            _ => return,
        };
        if let Some(why) = failure {
            tracing::warn!(termination = %termination.name.escape_debug(), stream, %pinhole, "{why}");
            self.handshake_failures += 1;
            self.events().observe(now, number, Some(stream), &Occurrence::HandshakeFailed(why));
        }
        if let Some(context) = self.contexts.context_of(number) {
            self.dirty.mark(RecordKey::Context(context));
        }
        self.republish(now, number, plane);
    }
}
