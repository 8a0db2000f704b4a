//! A packet that is checked in full carries the time at which it was due to be sent. The time's
//! complement follows it, so that the UDP checksum is the same with any time or none.

use std::time::{Duration, SystemTime};

/// Where the time lies in a payload: just after the RTP header.
pub(super) const OFFSET: usize = 12;
pub(super) const LENGTH: usize = 16;

/// On the kernel's clock for received packets. It is odd, and so never 0.
pub(super) fn time(at: SystemTime) -> u64 {
    at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos() as u64 | 1
}

pub(super) fn write(payload: &mut [u8], time: u64) {
    payload[OFFSET..][..LENGTH].copy_from_slice([time, !time].map(u64::to_le_bytes).as_flattened());
}

/// Gives the time, and leaves the payload as that of any other packet.
pub(super) fn take(payload: &mut [u8]) -> Option<Duration> {
    let time = u64::from_le_bytes(*payload.get(OFFSET..OFFSET + LENGTH)?.first_chunk()?);
    write(payload, 0);
    Some(Duration::from_nanos(time))
}
