//! Forwards a call's packet that is not one of the burst's: one that the shaper has held, one from a
//! helper thread, or one that has been put together from fragments.

use tidegate_shared::DropCause;

use super::burst::{Burst, Output};
use super::call::{Hop, SlowPathBuffers};
use super::context::BurstContext;
use super::scratch::ScratchPacket;
use super::{general, tap};
use crate::capture::Tap;
use crate::packet::{self, Framing, PacketMeta, Reassembly};

#[derive(Clone, Copy)]
pub(super) enum Origin<'t> {
    Shaper,
    /// It has not been through any stage yet. It comes with the tap, if a capture is running.
    Arrival(Option<&'t Tap>),
}

/// The packet meets the rule that is published at this moment, so a gate that has closed while it
/// waited stops it.
#[inline(never)]
pub(super) fn resume<'g>(
    context: &BurstContext<'g>,
    output: &mut impl Output<'g>,
    packet: &mut ScratchPacket,
    mut meta: PacketMeta,
    origin: Origin<'_>,
    buffers: &mut SlowPathBuffers<'_>,
) {
    let mut transmit = |frame: &[u8], interface| output.transmit_copy(frame, interface);
    let (burst, as_received) = (&mut packet.as_burst(&mut transmit), meta);
    let (was_delayed, tap) = match origin {
        Origin::Shaper => (true, None),
        Origin::Arrival(tap) => (false, tap),
    };
    let result = context.rule_for(&meta).and_then(|rule| {
        let hop = Hop { was_delayed, ..Hop::new(&mut meta, rule) };
        context.forward_call(burst, 0, hop, buffers, tap)
    });
    if let Some(tap) = tap {
        tap::note_scratch_result(context, tap, &as_received, burst.payload(), result);
    }
    general::count_total(context.counters, result);
}

/// Where the fragments of tagged realms come together.
pub(super) struct FragmentBuffers<'a> {
    pub(super) reassembly: &'a mut Reassembly,
    pub(super) whole: &'a mut ScratchPacket,
}

/// Takes a packet of the burst that `parse` has refused as a fragment, for this `cause`. If it
/// completes its datagram, that is forwarded and counted. An error is the fragment's own drop.
#[cold]
#[inline(never)]
pub(super) fn reassemble<'g, B: Burst<'g>>(
    context: &BurstContext<'g>,
    burst: &mut B,
    index: usize,
    cause: DropCause,
    FragmentBuffers { reassembly, whole }: &mut FragmentBuffers<'_>,
    buffers: &mut SlowPathBuffers<'_>,
    tap: Option<&Tap>,
) -> Result<(), DropCause> {
    let frame = burst.buffer(index).contents();
    // The XDP program leaves the fragments of untagged realms to the kernel.
    if B::FRAMING != Framing::Frame || !packet::is_tagged(frame) {
        return Err(cause);
    }
    if let Some(datagram) = reassembly.add(frame, context.now)? {
        let meta = whole.fill(&datagram.meta, datagram.checksum, datagram.payload);
        resume(context, burst, whole, meta, Origin::Arrival(tap), buffers);
    }
    Ok(())
}
