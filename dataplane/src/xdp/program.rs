//! The XDP program. It hands the workers UDP for a realm's addresses and ports, and leaves all
//! else to the kernel: ARP, neighbour discovery, H.248, other VLANs, the host's own sockets.
//! It leaves untagged fragments to the kernel too, since most show no port and may be the host's own.
//! The same goes for packets from a source that an IPsec policy covers.
//! On an interface that carries transit, the workers also get all IP that is not for the host.
//! It counts what it hands over, and what it cannot, so that no frame is lost without a trace.

use std::net::IpAddr;

use tidegate_shared::Realm;

use super::asm::Condition::{Above, AnyBitOf, Below, Equal, Unequal};
use super::asm::Register::{self, R0, R1, R2, R3, R4, R5, R6, R7, R8, R9, Stack};
use super::asm::Width::{U8, U16, U32, U64};
use super::asm::{Assembler, as_loaded};
use super::bpf::{Map, PerCpuCounters, PrefixSet};
use super::frame_format::FrameFormat;
use super::protected_sources::{ALL, NONE, ProtectedSources};

/// Each element of [`Maps::ports`] holds two bits for each of 32 ports.
pub(super) const PORTS_PER_WORD: usize = 32;
pub(super) const WORDS_PER_ADDRESS: usize = 65_536 / PORTS_PER_WORD;
pub(super) const IN_RANGE: u64 = 0b01;
pub(super) const OPEN: u64 = 0b10;

pub(super) struct Maps {
    pub(super) ports: Map,
    pub(super) sockets: Map,
    /// Its one value is the [`FrameFormat::longest_packet`] of the sockets.
    pub(super) longest_packet: Map,
    pub(super) protected: ProtectedSources,
    pub(super) counters: Counters,
}

/// What has become of the frames that were for the workers.
pub(super) struct Counters {
    /// By queue.
    pub(super) redirected: PerCpuCounters,
    pub(super) without_socket: Map,
    pub(super) oversize: Map,
}

const CONTEXT: Register = R6;
const TUPLE_SIZE: Register = R7;
const PORT: Register = R8;
/// The first element of `ports` for the destination address.
const FIRST_WORD: Register = R9;
const CURSOR: Register = R2;
const END: Register = R3;

/// Stack offsets of a `struct bpf_sock_tuple` and of a map key. A key of a [`PrefixSet`] runs on
/// into the tuple, which starts with the source address.
const TUPLE: i16 = -40;
const KEY: i16 = -44;

const MAP_LOOKUP_ELEM: i32 = 1;
const REDIRECT_MAP: i32 = 51;
const SK_LOOKUP_UDP: i32 = 85;
const SK_RELEASE: i32 = 86;
const XDP_GET_BUFF_LEN: i32 = 188;
const XDP_DROP: i32 = 1;
const XDP_PASS: i32 = 2;
const XDP_REDIRECT: i32 = 4;
const UDP: i32 = 17;
const IPV6_FRAGMENT: i32 = 44;

/// `own` holds the host's own prefixes, if this interface carries transit.
pub(super) fn assemble(
    addresses: &[IpAddr],
    tagged: &[&Realm],
    maps: &Maps,
    own: Option<&PrefixSet>,
) -> Vec<[u8; 8]> {
    let mut program = Assembler::default();
    let p = &mut program;
    p.set(CONTEXT, R1);
    if !tagged.is_empty() {
        vlans(p, tagged);
    }
    if let Some(own) = own {
        transit(p, own);
    }
    if !addresses.is_empty() {
        media(p, addresses, maps);
    }
    p.label("pass").set(R0, XDP_PASS).exit();
    if !addresses.is_empty() {
        // The kernel has a socket that takes a call's packet to the workers.
        pass_protected(p.label("open port"), addresses, &maps.protected);
        check_length(p, maps, "pass");
    }
    // The kernel would route transit past the gates, and knows no tagged realm.
    check_length(p.label("redirect"), maps, "oversize");
    p.label("oversize").increment(&maps.counters.oversize).set(R0, XDP_DROP).exit();
    hand_over(p.label("fits"), maps);
    program.finish()
}

/// Goes on only if no IPsec policy covers the source in the tuple.
fn pass_protected(p: &mut Assembler, addresses: &[IpAddr], protected: &ProtectedSources) {
    p.set_value_address(R1, &protected.scope).load(R1, U64, R1, 0);
    p.jump_if(R1, Equal, NONE as i32, "in clear").jump_if(R1, Equal, ALL as i32, "pass");
    for (set, (ipv6, bytes)) in protected.sets.iter().zip([(false, 4), (true, 16)]) {
        if addresses.iter().any(|address| address.is_ipv6() == ipv6) {
            let next = format!("after protected sources of {bytes} bytes");
            p.jump_if(TUPLE_SIZE, Unequal, 2 * bytes + 4, &next);
            if !ipv6 {
                // The verifier wants the whole key to have been written.
                p.set(R4, 0).store(Stack, TUPLE + 12, U32, R4);
            }
            p.set(R4, 8 * bytes).store(Stack, KEY, U32, R4);
            p.set_map(R1, set).set(R2, Stack).add(R2, i32::from(KEY));
            p.call(MAP_LOOKUP_ELEM).jump_if(R0, Unequal, 0, "pass").label(&next);
        }
    }
    p.label("in clear");
}

/// Goes on at `fits` if the sockets can take the frame, and otherwise at `too_long`.
fn check_length(p: &mut Assembler, maps: &Maps, too_long: &str) {
    /// A driver that spreads a frame over several buffers puts at least this much in the first.
    const SHORTEST_FIRST_BUFFER: i32 = 1024;
    let longest = FrameFormat::MultiBuffer.longest_packet() as i32;
    p.load(CURSOR, U32, CONTEXT, 0).load(END, U32, CONTEXT, 4);
    p.need_bytes(CURSOR, SHORTEST_FIRST_BUFFER, END, "fits");
    p.set(R1, CONTEXT).call(XDP_GET_BUFF_LEN).jump_if(R0, Above, longest, too_long);
    p.set_value_address(R1, &maps.longest_packet).load(R1, U64, R1, 0);
    p.jump_if(R1, Equal, longest, "fits");
    // A kernel without multi-buffer sockets would hand over the first buffer as the whole frame.
    p.load(CURSOR, U32, CONTEXT, 0).load(END, U32, CONTEXT, 4);
    p.add(CURSOR, R0).jump_if(CURSOR, Above, END, too_long);
    p.jump_if(R0, Above, R1, too_long).jump("fits");
}

/// Redirects the frame to the socket of its queue, and counts it.
fn hand_over(p: &mut Assembler, maps: &Maps) {
    p.load(R2, U32, CONTEXT, 16).store(Stack, KEY, U32, R2);
    p.set_map(R1, &maps.sockets).set(R3, XDP_DROP).call(REDIRECT_MAP);
    p.jump_if(R0, Unequal, XDP_REDIRECT, "no socket");
    p.set_map(R1, &maps.counters.redirected).set(R2, Stack).add(R2, i32::from(KEY));
    p.call(MAP_LOOKUP_ELEM).jump_if(R0, Equal, 0, "counted");
    p.load(R1, U64, R0, 0).add(R1, 1).store(R0, 0, U64, R1);
    p.label("counted").set(R0, XDP_REDIRECT).exit();
    p.label("no socket").increment(&maps.counters.without_socket).set(R0, XDP_DROP).exit();
}

fn start_of_frame(p: &mut Assembler) {
    p.load(CURSOR, U32, CONTEXT, 0).load(END, U32, CONTEXT, 4).need_bytes(
        CURSOR,
        14 + 20,
        END,
        "pass",
    );
}

/// Goes on only if the frame is untagged. The host has no sockets in a tagged realm, so all UDP for
/// its addresses is the workers', fragments included.
fn vlans(p: &mut Assembler, realms: &[&Realm]) {
    const IP: i16 = 18;
    start_of_frame(p);
    p.load(R5, U16, CURSOR, 12).jump_unless_bytes(R5, [0x81, 0x00], "untagged");
    p.need_bytes(CURSOR, i32::from(IP) + 28, END, "pass");
    p.load(PORT, U16, CURSOR, 14).swap_network_u16(PORT).and(PORT, 0xfff);
    let all = realms
        .iter()
        .flat_map(|realm| realm.addresses.iter().map(|address| (realm.vlan_id(), address)));
    for (position, (vlan, address)) in all.enumerate() {
        let next = format!("after tagged address {position}");
        let (ether_type, protocol, destination) =
            if address.is_ipv4() { ([0x08, 0x00], 9, 16) } else { ([0x86, 0xdd], 6, 24) };
        let octets = &tidegate_shared::wide(*address)[if address.is_ipv4() { 12 } else { 0 }..];
        p.jump_if(PORT, Unequal, i32::from(vlan), &next);
        p.load(R5, U16, CURSOR, 16).jump_unless_bytes(R5, ether_type, &next);
        p.need_bytes(CURSOR, i32::from(IP + destination) + octets.len() as i32, END, "pass");
        for (word, at) in octets.as_chunks::<4>().0.iter().zip((IP + destination..).step_by(4)) {
            p.load(R5, U32, CURSOR, at).jump_unless_bytes(R5, *word, &next);
        }
        p.load(R5, U8, CURSOR, IP + protocol).jump_if(R5, Equal, UDP, "redirect");
        if address.is_ipv6() {
            p.jump_if(R5, Equal, IPV6_FRAGMENT, "redirect");
        }
        p.jump("pass").label(&next);
    }
    p.jump("pass").label("untagged");
}

/// Goes on only if the destination is the host's. The tuple's room holds the key: a length, and a
/// wide address.
fn transit(p: &mut Assembler, own: &PrefixSet) {
    start_of_frame(p);
    p.set(R4, 128).store(Stack, TUPLE, U32, R4);
    p.load(R5, U16, CURSOR, 12).jump_unless_bytes(R5, [0x08, 0x00], "transit ipv6");
    for (at, bytes) in [(4, [0; 4]), (8, [0; 4]), (12, [0, 0, 0xff, 0xff])] {
        p.set(R4, as_loaded(bytes)).store(Stack, TUPLE + at, U32, R4);
    }
    copy_to_tuple(p, 14 + 16, 4, 16);
    p.jump("transit lookup").label("transit ipv6");
    p.jump_unless_bytes(R5, [0x86, 0xdd], "pass").need_bytes(CURSOR, 14 + 40, END, "pass");
    copy_to_tuple(p, 14 + 24, 16, 4);
    p.label("transit lookup").set_map(R1, own).set(R2, Stack).add(R2, i32::from(TUPLE));
    p.call(MAP_LOOKUP_ELEM).jump_if(R0, Equal, 0, "redirect");
}

fn media(p: &mut Assembler, addresses: &[IpAddr], maps: &Maps) {
    start_of_frame(p);
    // The verifier refuses unreachable code, so a family without addresses gets none.
    if addresses.iter().any(IpAddr::is_ipv4) {
        p.load(R5, U16, CURSOR, 12).jump_unless_bytes(R5, [0x08, 0x00], "not ipv4");
        ipv4(p, addresses);
        p.label("not ipv4");
    }
    if addresses.iter().any(IpAddr::is_ipv6) {
        p.load(R5, U16, CURSOR, 12).jump_unless_bytes(R5, [0x86, 0xdd], "not ipv6");
        ipv6(p, addresses);
        p.label("not ipv6");
    }
    p.jump("pass");

    p.label("udp").load(PORT, U16, CURSOR, 2).swap_network_u16(PORT);
    p.set(R5, PORT).shift_right(R5, PORTS_PER_WORD.ilog2() as i32).add(R5, FIRST_WORD);
    p.store(Stack, KEY, U32, R5).set_map(R1, &maps.ports).set(R2, Stack).add(R2, i32::from(KEY));
    p.call(MAP_LOOKUP_ELEM).jump_if(R0, Equal, 0, "pass");
    p.and(PORT, PORTS_PER_WORD as i32 - 1).shift_left(PORT, 1);
    p.load(R0, U64, R0, 0).shift_right(R0, PORT);
    p.jump_if(R0, AnyBitOf, OPEN as i32, "open port");
    p.and(R0, IN_RANGE as i32).jump_if(R0, Equal, 0, "pass");

    // No call has this port. It is the host's if a socket is bound to it, else a worker drops it.
    p.set(R1, CONTEXT)
        .set(R2, Stack)
        .add(R2, i32::from(TUPLE))
        .set(R3, TUPLE_SIZE)
        .set(R4, -1)
        .set(R5, 0);
    p.call(SK_LOOKUP_UDP).jump_if(R0, Equal, 0, "redirect");
    p.set(R1, R0).call(SK_RELEASE).jump("pass");
}

/// Goes on at `ours` with `FIRST_WORD` set if the destination, at `offset`, is one of `addresses`.
fn match_destination(p: &mut Assembler, addresses: &[IpAddr], ipv4: bool, offset: i16, ours: &str) {
    for (position, address) in addresses.iter().enumerate().filter(|(_, a)| a.is_ipv4() == ipv4) {
        let octets = tidegate_shared::wide(*address);
        let next = format!("after address {position}");
        for (word, at) in
            octets[if ipv4 { 12 } else { 0 }..].as_chunks::<4>().0.iter().zip((offset..).step_by(4))
        {
            p.load(R5, U32, CURSOR, at).jump_unless_bytes(R5, *word, &next);
        }
        p.set(FIRST_WORD, (position * WORDS_PER_ADDRESS) as i32).jump(ours).label(&next);
    }
    p.jump("pass").label(ours);
}

/// Copies `length` bytes at `offset` from the cursor to `at` in the tuple.
fn copy_to_tuple(p: &mut Assembler, offset: i16, length: i16, at: i16) {
    for done in (0..length).step_by(4) {
        p.load(R4, U32, CURSOR, offset + done).store(Stack, TUPLE + at + done, U32, R4);
    }
}

/// With the cursor at the UDP header, completes the tuple after its `addresses` bytes.
fn finish_tuple(p: &mut Assembler, addresses: i16) {
    p.need_bytes(CURSOR, 8, END, "pass");
    copy_to_tuple(p, 0, 4, addresses);
    p.set(TUPLE_SIZE, i32::from(addresses) + 4).jump("udp");
}

fn ipv4(p: &mut Assembler, addresses: &[IpAddr]) {
    p.load(R5, U8, CURSOR, 14 + 9).jump_if(R5, Unequal, UDP, "pass");
    match_destination(p, addresses, true, 14 + 16, "our ipv4");
    p.load(R5, U16, CURSOR, 14 + 6).jump_if(R5, AnyBitOf, as_loaded([0x3f, 0xff]), "pass");
    copy_to_tuple(p, 14 + 12, 8, 0);
    p.load(R5, U8, CURSOR, 14).and(R5, 0xf).shift_left(R5, 2).jump_if(R5, Below, 20, "pass");
    p.add(CURSOR, R5).add(CURSOR, 14);
    finish_tuple(p, 8);
}

fn ipv6(p: &mut Assembler, addresses: &[IpAddr]) {
    p.need_bytes(CURSOR, 14 + 40 + 8, END, "pass");
    match_destination(p, addresses, false, 14 + 24, "our ipv6");
    copy_to_tuple(p, 14 + 8, 32, 0);
    p.load(R5, U8, CURSOR, 14 + 6).add(CURSOR, 14 + 40).jump_if(R5, Unequal, UDP, "pass");
    finish_tuple(p, 32);
}
