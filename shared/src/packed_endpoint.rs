//! An address and port as five words, so that a `seqlock` can hold them. It uses only `conditions`.

use std::net::{Ipv6Addr, SocketAddr};

use crate::wide;

/// The address, and then the port with a tag of the caller's above it.
pub(crate) type EndpointWords = [u32; 5];

/// `tag` must not be 0, because zeroed words stand for no endpoint.
pub(crate) fn pack(endpoint: SocketAddr, tag: u16) -> EndpointWords {
    let bits = u128::from_be_bytes(wide(endpoint.ip()));
    let [a, b, c, d] = [96, 64, 32, 0].map(|shift| (bits >> shift) as u32);
    [a, b, c, d, u32::from(tag) << 16 | u32::from(endpoint.port())]
}

pub(crate) fn unpack([address @ .., last]: EndpointWords) -> Option<(SocketAddr, u16)> {
    let bits = address.iter().fold(0, |bits, &word| bits << 32 | u128::from(word));
    let endpoint = SocketAddr::new(Ipv6Addr::from_bits(bits).to_canonical(), last as u16);
    let tag = (last >> 16) as u16;
    (tag != 0).then_some((endpoint, tag))
}
