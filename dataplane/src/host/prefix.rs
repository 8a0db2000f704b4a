//! Arithmetic on address prefixes of either family.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

/// An address and a number of leading bits.
pub(crate) type Prefix = (IpAddr, u8);

/// Between them they hold every address.
pub(crate) const EVERYWHERE: [Prefix; 2] =
    [(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0), (IpAddr::V6(Ipv6Addr::UNSPECIFIED), 0)];

/// The prefix that holds only this address.
pub(super) fn single(address: IpAddr) -> Prefix {
    (address, if address.is_ipv4() { 32 } else { 128 })
}

/// The prefix of this length that holds an address.
pub(super) fn around(address: IpAddr, length: u8) -> Prefix {
    (*span((address, length)).start(), length)
}

/// The addresses that a prefix holds.
pub(crate) fn span((address, length): Prefix) -> RangeInclusive<IpAddr> {
    match address {
        IpAddr::V4(address) => {
            let rest = Ipv4Addr::from(u32::MAX.checked_shr(length.into()).unwrap_or(0));
            (address & !rest).into()..=(address | rest).into()
        }
        IpAddr::V6(address) => {
            let rest = Ipv6Addr::from(u128::MAX.checked_shr(length.into()).unwrap_or(0));
            (address & !rest).into()..=(address | rest).into()
        }
    }
}
