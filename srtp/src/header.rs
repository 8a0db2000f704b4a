//! Reads what SRTP needs of an RTP or RTCP header, and estimates a packet's index.

use crate::Error;

/// The part of an RTCP packet that is never encrypted: its first header and the sender's SSRC.
pub(crate) const RTCP_HEADER: usize = 8;
const RTP_HEADER: usize = 12;

pub(crate) enum Header {
    Rtp { ssrc: u32, sequence: u16, length: usize },
    Rtcp { ssrc: u32 },
}

impl Header {
    #[inline]
    pub(crate) fn parse(packet: &[u8]) -> Result<Self, Error> {
        let word = |at: usize| packet.get(at..).and_then(<[u8]>::first_chunk).copied();
        let ssrc = |at| word(at).map(u32::from_be_bytes).ok_or(Error::Malformed);
        let [first @ 0x80..=0xbf, kind, high, low] = word(0).ok_or(Error::Malformed)? else {
            return Err(Error::Malformed);
        };
        // RFC 5761 section 4.
        if (192..=223).contains(&kind) {
            return Ok(Self::Rtcp { ssrc: ssrc(4)? });
        }
        let mut length = RTP_HEADER + 4 * usize::from(first & 0xf);
        if first & 0x10 != 0 {
            let [_, _, high, low] = word(length).ok_or(Error::Malformed)?;
            length += 4 + 4 * usize::from(u16::from_be_bytes([high, low]));
        }
        if length > packet.len() {
            return Err(Error::Malformed);
        }
        Ok(Self::Rtp { ssrc: ssrc(8)?, sequence: u16::from_be_bytes([high, low]), length })
    }
}

/// The index with this sequence number that is nearest to `highest` (RFC 3711 section 3.3.1).
#[inline]
pub(crate) fn estimate_index(highest: u64, sequence: u16) -> u64 {
    let distance = sequence.wrapping_sub(highest as u16).cast_signed();
    // There is no index below zero, so before the first rollover a lower one must be a higher one.
    highest.checked_add_signed(distance.into()).unwrap_or(sequence.into())
}
