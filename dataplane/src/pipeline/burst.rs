//! What a back end gives the pipeline: the packets that it has received, and a way to send them.
//!
//! The two are separate traits. [`Received`] only lends buffers, which the pipeline reads and
//! rewrites as [`Packet`]s. [`Output`] only takes what is ready to leave. A back end holds no policy.

use socket2::Socket;
use tidegate_shared::DropCause;

use super::general::{Account, Outcome};
use crate::express::PlainHeaders;
use crate::packet::{self, Extent, Framing, Packet, PacketBuffer, PacketMeta, Translation};

/// Received packets, numbered from 0. One that is not sent stays the back end's to free.
pub(crate) trait Received {
    const FRAMING: Framing;

    fn len(&self) -> usize;

    fn buffer(&mut self, index: usize) -> PacketBuffer<'_>;

    /// Validates a packet's headers, and fills in `meta`. A back end without frames replaces this.
    #[inline(always)]
    fn parse(&mut self, index: usize, meta: &mut PacketMeta) -> Result<(), DropCause> {
        packet::parse(self.buffer(index).contents(), meta)
    }

    /// `meta` is what `parse` has found for this packet.
    #[inline(always)]
    fn packet<'p>(&'p mut self, index: usize, meta: &'p mut PacketMeta) -> Packet<'p> {
        Packet { buffer: self.buffer(index), framing: Self::FRAMING, meta }
    }

    /// For the express path: the start of a frame, and the frame's length.
    #[inline(always)]
    fn plain_headers(&mut self, index: usize) -> Option<(&mut PlainHeaders, usize)> {
        if Self::FRAMING == Framing::Payload {
            return None;
        }
        let PacketBuffer { bytes, extent } = self.buffer(index);
        let frame = bytes.get_mut(extent.start..extent.end)?;
        let length = frame.len();
        Some((frame.first_chunk_mut()?, length))
    }
}

/// Where packets are sent. A back end has links or sockets, and supplies the methods for its kind.
/// `'g` is the time for which the burst's rules stay alive.
pub(crate) trait Output<'g> {
    /// Queues a received packet's frame on an interface. `false` if there is no room.
    fn transmit(&mut self, _index: usize, _interface: u16) -> bool {
        false
    }

    /// Queues a copy of a frame that is not one of the burst's. `false` if there is no room.
    fn transmit_copy(&mut self, _frame: &[u8], _interface: u16) -> bool {
        false
    }

    /// Sends a received packet's payload from a socket. A back end that learns the result only
    /// later keeps `account`, returns [`Outcome::Queued`], and then calls [`super::count_queued`].
    fn send_datagram(
        &mut self,
        _index: usize,
        _send: SocketSend<'g>,
        _account: Option<Account<'g>>,
    ) -> Result<Outcome, DropCause> {
        Err(DropCause::NoRoute)
    }
}

pub(crate) trait Burst<'g>: Received + Output<'g> {}

impl<'g, B: Received + Output<'g>> Burst<'g> for B {}

/// What the kernel needs to write a payload's headers.
#[derive(Clone, Copy)]
pub(crate) struct SocketSend<'g> {
    pub(crate) socket: &'g Socket,
    /// It names the destination.
    pub(crate) translation: &'g Translation,
    pub(crate) traffic_class: u8,
    pub(crate) hop_limit: u8,
    /// Where the payload lies in the packet's buffer.
    pub(crate) payload: Extent,
}
