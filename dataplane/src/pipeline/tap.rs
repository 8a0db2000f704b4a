//! Copies a call's packets, or dropped ones, into a capture. It reads packets and changes none.
//!
//! While a tap is published, bursts go through a second instance of the stages, so the usual one
//! pays nothing for it. Copies for further branches, and what the shaper releases, are not captured.

use tidegate_shared::DropCause;

use super::burst::{Burst, Received};
use super::call::{Hop, SlowPathBuffers};
use super::context::BurstContext;
use super::general::Outcome;
use crate::capture::{CapturePoint, Captured, Tap};
use crate::clock::Ticks;
use crate::packet::{Framing, Packet, PacketMeta};

fn copy_as_received(now: Ticks, point: CapturePoint, packet: Packet<'_>) -> Captured {
    // A packet outside its burst starts with its UDP header.
    let has_headers = packet.meta.udp_offset != 0;
    match packet.framing {
        Framing::Frame if has_headers => Captured::of_frame(now, point, packet.buffer.contents()),
        _ => Captured::of_payload(now, point, packet.meta.envelope(), packet.payload()),
    }
}

/// Runs one hop. If the packet is of the watched call and goes on, it is captured as it came and as
/// it left. Both copies are made beforehand, because a frame that is sent is no longer the burst's.
/// So a packet whose payload is changed on the way is captured only as it came.
#[cold]
#[inline(never)]
pub(super) fn run_hop<'g>(
    context: &BurstContext<'g>,
    tap: &Tap,
    burst: &mut impl Burst<'g>,
    index: usize,
    hop: &mut Hop<'_, 'g>,
    buffers: &mut SlowPathBuffers<'_>,
) -> Result<Outcome, DropCause> {
    let is_watched = tap.watches(context.table.slot_of(hop.meta));
    let packet = burst.packet(index, hop.meta);
    let rule = hop.rule.for_payload(packet.payload());
    let is_converted = rule.extras.as_ref().is_some_and(|extras| extras.main.conversion.is_some());
    let Some(route) = rule.route.as_ref().filter(|_| is_watched) else {
        return context.run_hop(burst, index, hop, buffers);
    };
    let envelope = route.translation.envelope(packet.meta);
    let sent = Captured::of_payload(context.now, CapturePoint::Sent, envelope, packet.payload());
    let received = copy_as_received(context.now, CapturePoint::Received, packet);
    let outcome = context.run_hop(burst, index, hop, buffers)?;
    if outcome != Outcome::Delayed {
        tap.capture.push(CapturePoint::Received, || received);
        if !is_converted {
            tap.capture.push(CapturePoint::Sent, || sent);
        }
    }
    Ok(outcome)
}

/// Captures a packet that was dropped or delayed, if the tap wants it.
#[cold]
#[inline(never)]
pub(super) fn note_result<B: Received>(
    context: &BurstContext<'_>,
    tap: &Tap,
    burst: &mut B,
    index: usize,
    result: Result<Outcome, DropCause>,
) {
    let Some(point) = point_of(tap, result) else { return };
    let mut meta = PacketMeta::default();
    let is_wanted = match burst.parse(index, &mut meta) {
        Ok(()) if may_be_decrypted(context, &meta, result) => false,
        Ok(()) => tap.takes_every_drop() || tap.watches(context.table.slot_of(&meta)),
        // A malformed frame can still be shown, but of a socket's datagram nothing is known.
        Err(_) => tap.takes_every_drop() && B::FRAMING == Framing::Frame,
    };
    if is_wanted {
        let packet = burst.packet(index, &mut meta);
        tap.capture.push(point, || match B::FRAMING {
            Framing::Frame => Captured::of_frame(context.now, point, packet.buffer.contents()),
            Framing::Payload => copy_as_received(context.now, point, packet),
        });
    }
}

/// The same for a packet outside its burst. `bytes` start with its payload.
#[cold]
#[inline(never)]
pub(super) fn note_scratch_result(
    context: &BurstContext<'_>,
    tap: &Tap,
    meta: &PacketMeta,
    bytes: &[u8],
    result: Result<Outcome, DropCause>,
) {
    if let Some(point) = point_of(tap, result)
        && (tap.takes_every_drop() || tap.watches(context.table.slot_of(meta)))
        && !may_be_decrypted(context, meta, result)
        && let Some(payload) = bytes.get(..meta.payload_length.into())
    {
        let copy = || Captured::of_payload(context.now, point, meta.envelope(), payload);
        tap.capture.push(point, copy);
    }
}

/// `None` if the packet has gone on, in which case `run_hop` has captured it.
fn point_of(tap: &Tap, result: Result<Outcome, DropCause>) -> Option<CapturePoint> {
    match result {
        Err(reason) => Some(CapturePoint::Dropped(reason)),
        Ok(Outcome::Delayed) if !tap.takes_every_drop() => Some(CapturePoint::Delayed),
        Ok(_) => None,
    }
}

/// Whether a packet that has not gone on is past its flow's decrypting. A capture must not show that.
fn may_be_decrypted(
    context: &BurstContext<'_>,
    meta: &PacketMeta,
    result: Result<Outcome, DropCause>,
) -> bool {
    use DropCause::*;
    let is_untouched =
        matches!(result, Err(FilteredIn | BadChecksum | SrtpUnknownMki | SrtpAuthentication));
    let features = context.rule_for(meta).ok().and_then(|rule| rule.features());
    !is_untouched && features.is_some_and(|features| features.decryption.is_some())
}
