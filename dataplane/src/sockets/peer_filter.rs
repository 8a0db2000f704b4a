//! The filter for a peer's socket that is bound to no interface. It takes only what comes from a
//! realm's local peers, and nothing that has come by one of the gateway's interfaces.

use std::net::IpAddr;

use ipnet::IpNet;
use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
use socket2::SockFilter;

fn words(address: IpAddr) -> Vec<u32> {
    match address {
        IpAddr::V4(address) => vec![address.into()],
        IpAddr::V6(address) => {
            address.octets().as_chunks().0.iter().copied().map(u32::from_be_bytes).collect()
        }
    }
}

pub(super) fn peer_filter(
    refused: impl Iterator<Item = u32>,
    prefixes: &[IpNet],
    ipv6: bool,
) -> Vec<SockFilter> {
    let plain = |code: u32, value| SockFilter::new(code as u16, 0, 0, value);
    let load = |at: i32| plain(BPF_LD | BPF_W | BPF_ABS, at.cast_unsigned());
    let give = |bytes| plain(BPF_RET | BPF_K, bytes);
    let unless =
        |value, skipped| SockFilter::new((BPF_JMP | BPF_JEQ | BPF_K) as u16, 0, skipped, value);
    let mut program = vec![load(libc::SKF_AD_OFF + libc::SKF_AD_IFINDEX)];
    program.extend(refused.flat_map(|index| [unless(index, 1), give(0)]));
    let source = libc::SKF_NET_OFF + if ipv6 { 8 } else { 12 };
    for prefix in prefixes.iter().filter(|prefix| prefix.addr().is_ipv6() == ipv6) {
        let (network, mask) = (words(prefix.network()), words(prefix.netmask()));
        for (at, (&word, mask)) in network.iter().zip(mask).enumerate() {
            // A word that differs leads past the others, and past the verdict.
            let rest = 3 * (network.len() - 1 - at) as u8 + 1;
            let and = plain(BPF_ALU | BPF_AND | BPF_K, mask);
            program.extend([load(source + 4 * at as i32), and, unless(word, rest)]);
        }
        program.push(give(u32::MAX));
    }
    program.push(give(0));
    program
}
