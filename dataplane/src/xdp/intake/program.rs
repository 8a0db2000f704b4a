//! The program with which the kernel picks the socket for a datagram. It gives one for an open
//! pinhole to the intake's socket of that family, and leaves the choice for all others to the kernel.

use std::net::IpAddr;

use crate::xdp::asm::Assembler;
use crate::xdp::asm::Condition::{Equal, Unequal};
use crate::xdp::asm::Register::{self, R0, R1, R2, R3, R5, R6, R7, R8, Stack};
use crate::xdp::asm::Width::{U32, U64};
use crate::xdp::bpf::Map;
use crate::xdp::program::{OPEN, PORTS_PER_WORD, WORDS_PER_ADDRESS};

const CONTEXT: Register = R6;
const PORT: Register = R7;
const SOCKET: Register = R8;
/// The stack offset of a map key.
const KEY: i16 = -4;

// These are offsets in `struct bpf_sk_lookup`.
const FAMILY: i16 = 8;
const PROTOCOL: i16 = 12;
const LOCAL_IPV4: i16 = 40;
const LOCAL_IPV6: i16 = 44;
const LOCAL_PORT: i16 = 60;

const MAP_LOOKUP_ELEM: i32 = 1;
const SK_RELEASE: i32 = 86;
const SK_ASSIGN: i32 = 124;
const SK_PASS: i32 = 1;

/// The key of a family's socket.
pub(super) fn socket_key(ipv6: bool) -> u32 {
    ipv6.into()
}

/// `interfaces` has each one's addresses and its XDP program's map of ports. At least one must have
/// an address, because the verifier refuses unreachable code.
pub(super) fn assemble(interfaces: &[(&[IpAddr], &Map)], sockets: &Map) -> Vec<[u8; 8]> {
    let mut program = Assembler::default();
    let p = &mut program;
    p.set(CONTEXT, R1).load(R5, U32, CONTEXT, PROTOCOL);
    p.jump_if(R5, Unequal, libc::IPPROTO_UDP, "pass").load(PORT, U32, CONTEXT, LOCAL_PORT);
    for (interface, &(addresses, ports)) in interfaces.iter().enumerate() {
        for (position, &address) in addresses.iter().enumerate() {
            let next = format!("after address {position} of interface {interface}");
            match_destination(p, address, &next);
            p.set(R5, PORT).shift_right(R5, PORTS_PER_WORD.ilog2() as i32);
            p.add(R5, (position * WORDS_PER_ADDRESS) as i32);
            look_up(p, ports, &next);
            p.set(R5, PORT).and(R5, PORTS_PER_WORD as i32 - 1).shift_left(R5, 1);
            p.load(R0, U64, R0, 0).shift_right(R0, R5).and(R0, OPEN as i32);
            p.set(R5, socket_key(address.is_ipv6()) as i32);
            p.jump_if(R0, Unequal, 0, "assign").label(&next);
        }
    }
    p.jump("pass").label("assign");
    look_up(p, sockets, "pass");
    // This fails if the program of an upgrade's old process has already chosen.
    p.set(SOCKET, R0).set(R1, CONTEXT).set(R2, SOCKET).set(R3, 0).call(SK_ASSIGN);
    p.set(R1, SOCKET).call(SK_RELEASE);
    p.label("pass").set(R0, SK_PASS).exit();
    program.finish()
}

fn match_destination(p: &mut Assembler, address: IpAddr, otherwise: &str) {
    let (family, offset, unused) = match address {
        IpAddr::V4(_) => (libc::AF_INET, LOCAL_IPV4, 12),
        IpAddr::V6(_) => (libc::AF_INET6, LOCAL_IPV6, 0),
    };
    p.load(R5, U32, CONTEXT, FAMILY).jump_if(R5, Unequal, family, otherwise);
    let octets = tidegate_shared::wide(address);
    for (word, at) in octets[unused..].as_chunks::<4>().0.iter().zip((offset..).step_by(4)) {
        p.load(R5, U32, CONTEXT, at).jump_unless_bytes(R5, *word, otherwise);
    }
}

/// Looks up the key in R5, and leaves the result in R0.
fn look_up(p: &mut Assembler, map: &Map, if_absent: &str) {
    p.store(Stack, KEY, U32, R5).set_map(R1, map).set(R2, Stack).add(R2, i32::from(KEY));
    p.call(MAP_LOOKUP_ELEM).jump_if(R0, Equal, 0, if_absent);
}
