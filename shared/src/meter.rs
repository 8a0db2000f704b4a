//! Measures loss and jitter on RTP headers (RFC 3550 appendices A.1, A.3 and A.8). A worker writes
//! the meter, and the control thread reads it. It uses no other module.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use serde::{Deserialize, Serialize};

/// A larger step forward, or back, is a restart of the numbering rather than loss or lateness.
const MAX_DROPOUT: u16 = 3000;
const MAX_MISORDER: u16 = 100;
/// In `highest`, beside the sequence number.
const STARTED: u32 = 1 << 16;

/// Payload types, each with its clock rate in Hz.
pub type ClockRates = Vec<(u8, u32)>;

/// A flow's packets normally reach one worker, so these are plain loads and stores. If they reach
/// two at once, the figures blur and nothing else suffers.
#[derive(Debug, Default)]
pub struct RtpMeter {
    source: AtomicU32,
    highest: AtomicU32,
    expected: AtomicU64,
    received: AtomicU64,
    /// The last timed packet's clock rate, or 0, and its transit time.
    rate: AtomicU32,
    transit: AtomicU32,
    /// In sixteenths of a timestamp unit.
    jitter: AtomicU64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RtpQuality {
    pub expected: u64,
    pub lost: u64,
    /// In timestamp units.
    pub jitter: u64,
}

/// Whether a payload is RTCP rather than RTP (RFC 5761 section 4).
#[inline]
pub fn is_rtcp(payload: &[u8]) -> bool {
    matches!(payload, [0x80..0xc0, 192..=223, ..])
}

impl RtpMeter {
    /// Goes on counting from an earlier reading.
    pub fn after(earlier: RtpQuality) -> Self {
        let received = earlier.expected.saturating_sub(earlier.lost);
        Self {
            expected: earlier.expected.into(),
            received: received.into(),
            jitter: (earlier.jitter << 4).into(),
            ..Self::default()
        }
    }

    /// Measures one packet, which arrived at `now` nanoseconds. STUN, DTLS and RTCP on the same
    /// port are passed over.
    pub fn observe(&self, payload: &[u8], now: u64, rates: &ClockRates) {
        let Some(&[0x80..0xc0, kind, s0, s1, t0, t1, t2, t3, a, b, c, d]) =
            payload.first_chunk().filter(|_| !is_rtcp(payload))
        else {
            return;
        };
        let (sequence, source) = (u16::from_be_bytes([s0, s1]), u32::from_be_bytes([a, b, c, d]));
        let highest = self.highest.load(Relaxed);
        let is_same = highest & STARTED != 0 && self.source.load(Relaxed) == source;
        let advance = match sequence.wrapping_sub(highest as u16) {
            step if is_same && step < MAX_DROPOUT => step,
            step if is_same && step.wrapping_neg() <= MAX_MISORDER => 0,
            _ => {
                self.source.store(source, Relaxed);
                self.rate.store(0, Relaxed);
                1
            }
        };
        if advance > 0 {
            self.highest.store(STARTED | u32::from(sequence), Relaxed);
        }
        self.expected.store(self.expected.load(Relaxed) + u64::from(advance), Relaxed);
        self.received.store(self.received.load(Relaxed) + 1, Relaxed);

        let Some(&(_, rate)) = rates.iter().find(|(own, _)| *own == kind & 0x7f) else { return };
        let arrival = (now / 1_000_000_000)
            .wrapping_mul(rate.into())
            .wrapping_add(now % 1_000_000_000 * u64::from(rate) / 1_000_000_000);
        let transit = (arrival as u32).wrapping_sub(u32::from_be_bytes([t0, t1, t2, t3]));
        if self.rate.load(Relaxed) == rate {
            let difference =
                transit.wrapping_sub(self.transit.load(Relaxed)).cast_signed().unsigned_abs();
            let jitter = self.jitter.load(Relaxed);
            self.jitter.store(jitter + u64::from(difference) - ((jitter + 8) >> 4), Relaxed);
        }
        self.rate.store(rate, Relaxed);
        self.transit.store(transit, Relaxed);
    }

    pub fn read(&self) -> RtpQuality {
        let expected = self.expected.load(Relaxed);
        RtpQuality {
            expected,
            lost: expected.saturating_sub(self.received.load(Relaxed)),
            jitter: self.jitter.load(Relaxed) >> 4,
        }
    }
}
