//! The Internet checksum (RFC 1071).
//!
//! Sums are kept in the machine's byte order, which RFC 1071 section 2(B) allows. So a folded
//! sum goes into a header with `to_ne_bytes`, and a number joins a sum through [`number`].

#[inline]
pub(crate) fn sum(bytes: &[u8]) -> u64 {
    let (words, tail) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..tail.len()].copy_from_slice(tail);
    words.iter().chain([&last]).map(|word| u64::from(u32::from_ne_bytes(*word))).sum()
}

#[inline]
pub(crate) fn number(value: u16) -> u64 {
    value.to_be().into()
}

/// Adds the carries back in.
#[inline]
pub(crate) fn fold(sum: u64) -> u16 {
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

/// Writes the checksum of an IPv4 header, with its options.
pub(crate) fn seal_ipv4(header: &mut [u8]) {
    header[10..12].fill(0);
    let checksum = !fold(sum(header));
    header[10..12].copy_from_slice(&checksum.to_ne_bytes());
}
