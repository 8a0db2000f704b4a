//! The two stages that change a call's payloads: decrypting as a packet is admitted, and converting
//! as it takes a branch. After an error, a packet is fit only to be dropped.

use tidegate_shared::internal::{Conversion, Decryption, Encryption};
use tidegate_shared::{DropCause, is_rtcp};
use tidegate_srtp::Authentic;

use super::context::BurstContext;
use crate::packet::Packet;

/// A dry run's packet is made up, so it stands for one that is authentic and is left as it is. It
/// then gives `None`.
#[inline(never)]
pub(super) fn decrypt<'r>(
    context: &BurstContext<'_>,
    packet: &mut Packet<'_>,
    decryption: &'r Decryption,
) -> Result<Option<Authentic<'r>>, DropCause> {
    if context.trace.is_some() {
        return decryption.current.as_ref().map(|_| None).ok_or(DropCause::SrtpNoKey);
    }
    let (received, mut authentic) = (packet.meta.payload_length, None);
    packet.edit_payload(|room, length| {
        let mut first_error = None;
        for receiver in decryption.receivers(context.millis) {
            match receiver.unprotect(&mut room[..length], context.millis) {
                Ok(opened) => return Ok(authentic.insert(opened).length()),
                Err(error) => _ = first_error.get_or_insert(error),
            }
        }
        Err(first_error.map_or(DropCause::SrtpNoKey, DropCause::from))
    })?;
    packet.meta.trailer = (received - packet.meta.payload_length) as u8;
    Ok(authentic)
}

/// The length that a payload will have after `convert`.
#[inline]
pub(super) fn converted_length(payload: &[u8], conversion: Option<&Conversion>) -> u16 {
    match conversion.map(|conversion| &conversion.encryption) {
        Some(Encryption::Srtp(sender)) => (payload.len() + sender.overhead(payload)) as u16,
        _ => payload.len() as u16,
    }
}

#[inline(never)]
pub(super) fn convert(
    context: &BurstContext<'_>,
    packet: &mut Packet<'_>,
    Conversion { payload_types, encryption, .. }: &Conversion,
) -> Result<(), DropCause> {
    let sender = match encryption {
        Encryption::NoKey => return Err(DropCause::SrtpNoKey),
        // A dry run must use up no index.
        Encryption::Srtp(sender) if context.trace.is_none() => Some(sender),
        _ => None,
    };
    let second_byte = match (payload_types, packet.payload()) {
        (Some(types), payload @ &[0x80..=0xbf, old, ..]) if !is_rtcp(payload) => {
            Some(old & 0x80 | types[usize::from(old & 0x7f)]).filter(|&new| new != old)
        }
        _ => None,
    };
    if sender.is_none() && second_byte.is_none() {
        return Ok(());
    }
    packet.edit_payload(|room, length| {
        if let Some(byte) = second_byte {
            room[1] = byte;
        }
        sender.map_or(Ok(length), |sender| Ok(sender.protect(room, length, context.millis)?))
    })
}
