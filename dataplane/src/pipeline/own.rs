//! Sends a datagram that the gateway itself has made. It runs on the control thread, and uses the
//! stages that translate and send a call's packet.

use tidegate_shared::DropCause;

use super::Received;
use super::call::translate;
use super::general::{self, Outcome};
use super::scratch::ScratchPacket;
use crate::egress::Route;
use crate::packet::{Envelope, PacketMeta};

/// Translation takes one off, so the datagram leaves with 64.
const HOP_LIMIT: u8 = 65;

#[derive(Default)]
pub(crate) struct OwnSender(ScratchPacket);

impl OwnSender {
    /// A datagram for a socket leaves at once. A frame for a link is given to `transmit`.
    pub(crate) fn send(
        &mut self,
        route: &Route,
        payload: &[u8],
        mut transmit: impl FnMut(&[u8], u16) -> bool,
    ) -> Result<Outcome, DropCause> {
        let (from, to) = (route.translation.from(), route.translation.to());
        let envelope = Envelope { from, to, traffic_class: 0, hop_limit: HOP_LIMIT };
        let meta = PacketMeta::without_frame(envelope, payload.len() as u16);
        let mut meta = self.0.fill(&meta, [0; 2], payload);
        let mut burst = self.0.as_burst(&mut transmit);
        let departure = translate(burst.packet(0, &mut meta), route);
        general::send_and_count(&mut burst, 0, departure, None)
    }
}
