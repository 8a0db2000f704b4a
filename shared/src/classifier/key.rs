//! Packets and the corners of rules, as points in the space that is classified.

use std::array::from_fn;

use crate::{Conditions, FiveTuple};

/// A key's bytes, and then its ports' four. It has room for IPv6.
pub(super) type Flat = [u8; 40];

/// The last bytes of two wide addresses, and a protocol.
#[inline]
fn bytes<const N: usize>(source: &[u8; 16], destination: &[u8; 16], protocol: u8) -> [u8; N] {
    let (mut bytes, length) = ([protocol; N], N / 2);
    bytes[..length].copy_from_slice(&source[16 - length..]);
    bytes[length..2 * length].copy_from_slice(&destination[16 - length..]);
    bytes
}

#[derive(Clone, Copy)]
pub(super) struct Key<const N: usize> {
    pub(super) bytes: [u8; N],
    pub(super) ports: [u16; 2],
}

impl<const N: usize> Key<N> {
    #[inline(always)]
    pub(super) fn new(packet: &FiveTuple) -> Self {
        Self {
            bytes: bytes(&packet.source, &packet.destination, packet.protocol),
            ports: packet.ports,
        }
    }

    /// The lowest and the highest corner of a rule.
    pub(super) fn corners(Conditions { source, destination, protocols }: &Conditions) -> [Self; 2] {
        [0, 1].map(|end| Self {
            bytes: bytes(
                source.address.ends()[end],
                destination.address.ends()[end],
                protocols[end],
            ),
            ports: [source.ports[end], destination.ports[end]],
        })
    }

    /// A byte of [`Key::flat`].
    #[inline(always)]
    pub(super) fn byte(&self, at: usize) -> u8 {
        match at.checked_sub(N) {
            None => self.bytes[at],
            Some(at) => self.ports[at / 2].to_be_bytes()[at % 2],
        }
    }

    #[inline(always)]
    pub(super) fn flat(&self) -> Flat {
        let mut flat = [0; 40];
        flat[..N].copy_from_slice(&self.bytes);
        flat[N..N + 4].copy_from_slice(self.ports.map(u16::to_be_bytes).as_flattened());
        flat
    }

    pub(super) fn combine(&self, other: &Self, pick: fn(u16, u16) -> u16) -> Self {
        Self {
            bytes: from_fn(|at| pick(self.bytes[at].into(), other.bytes[at].into()) as u8),
            ports: from_fn(|at| pick(self.ports[at], other.ports[at])),
        }
    }

    #[inline(always)]
    pub(super) fn has_ports_within(&self, [low, high]: &[Self; 2]) -> bool {
        (0..2).fold(true, |all, at| {
            all & (low.ports[at] <= self.ports[at]) & (self.ports[at] <= high.ports[at])
        })
    }

    pub(super) fn within(&self, corners @ [low, high]: &[Self; 2]) -> bool {
        (0..N).all(|at| (low.bytes[at]..=high.bytes[at]).contains(&self.bytes[at]))
            && self.has_ports_within(corners)
    }
}
