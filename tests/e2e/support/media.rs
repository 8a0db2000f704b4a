//! Packets for the in-memory data plane: the `rtp` step of a call flow.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tidegate_dataplane::Dataplane;
use tidegate_dataplane::memory::{MemoryWorker, NEXT_HOP_MAC, OWN_MAC, StaticRoute};
use tidegate_lab::Border;
use tidegate_lab::frame::{Datagram, seal_ipv4};
use tidegate_shared::{AddressMask, DropCause, wide};

use super::rsvp::hex;

/// Each side's networks lie behind its interface.
pub(crate) fn routes(mtu: u16) -> Vec<StaticRoute> {
    let each = [0, 1].into_iter().flat_map(|side| {
        [(false, 24), (true, 64)]
            .map(|(ipv6, length)| (Border::address(side, ipv6, 0), length, side as u16, mtu))
    });
    each.collect()
}

pub(crate) fn side_of(address: IpAddr) -> u16 {
    let holds = |route: &&StaticRoute| {
        AddressMask::prefix(route.0, route.1.into()).unwrap().matches(&wide(address))
    };
    routes(0).iter().find(holds).map_or(0, |route| route.2)
}

/// A frame of any protocol. It starts with the ports; TCP gets its flags, from the letters FSRPA.
pub(crate) fn frame(mut datagram: Datagram, protocol: u8, flags: &str) -> Vec<u8> {
    if protocol == 6 {
        let flags = flags.chars().map(|flag| 1 << "FSRPA".find(flag).unwrap()).sum();
        datagram.payload.splice(..0, [0, 0, 0, 0, 0x50, flags, 0, 0, 0, 1, 0, 0]);
    }
    let mut frame = datagram.frame(OWN_MAC, NEXT_HOP_MAC);
    frame[if datagram.to.is_ipv6() { 20 } else { 23 }] = protocol;
    if datagram.to.is_ipv4() {
        seal_ipv4(&mut frame);
    }
    frame
}

/// What left, and why the frame itself did not.
pub(crate) fn fate(
    plane: &Dataplane,
    worker: &mut MemoryWorker,
    frame: &[u8],
    side: u16,
    now: Duration,
) -> (Vec<(u16, Vec<u8>)>, Option<DropCause>) {
    let before = plane.counts();
    let (sent, after) = (worker.receive(frame, side, now), plane.counts());
    let reason = DropCause::ALL
        .iter()
        .copied()
        .find(|&reason| after.dropped_for(reason) > before.dropped_for(reason));
    // A packet with neither fate is one that the shaper holds.
    assert!(after.forwarded() > before.forwarded() || sent.is_empty() || reason.is_some());
    assert!(after.forwarded() == before.forwarded() || !sent.is_empty());
    (sent, reason)
}

/// UDP frames. One that is still for `original` has been routed.
pub(crate) fn describe(sent: &[(u16, Vec<u8>)], original: Option<SocketAddr>) -> String {
    let one = |(_, frame): &(u16, Vec<u8>)| {
        let mut frame = frame.clone();
        let tag: Vec<u8> = frame.drain(12..if frame[12] == 0x81 { 16 } else { 12 }).collect();
        let out = Datagram::read(&frame).unwrap();
        let mut text = if Some(out.to) == original && tag.is_empty() {
            "routed".into()
        } else {
            format!("{} {}", out.from, out.to)
        };
        if out.traffic_class != 0 {
            text += &format!(" class {:02x}", out.traffic_class);
        }
        if let [_, _, high, low] = tag[..] {
            text += &format!(" vlan {} pri {}", u16::from_be_bytes([high & 0xf, low]), high >> 5);
        }
        text
    };
    let mut all: Vec<_> = sent.iter().map(one).collect();
    all.sort();
    all.join(" + ")
}

/// `COUNT FROM TO [OPTION VALUE ...] => FATE[, FATE]`.
pub(crate) fn offer(
    step: &str,
    plane: &Dataplane,
    worker: &mut MemoryWorker,
    now: Duration,
) -> Result<(), String> {
    let (offered, expected) = step.split_once("=>").unwrap();
    let words: Vec<&str> = offered.split_whitespace().collect();
    let option = |name| words[3..].chunks(2).find(|pair| pair[0] == name).map(|pair| pair[1]);
    let [from, to]: [SocketAddr; 2] = [1, 2].map(|at| words[at].parse().unwrap());
    let payload = option("data").map_or(vec![7; if option("tcp").is_some() { 0 } else { 72 }], hex);
    let datagram = Datagram {
        traffic_class: option("class").map_or(0, |class| hex(class)[0]),
        ..Datagram::new(from, to, &payload)
    };
    let protocol = option("protocol")
        .map_or(if option("tcp").is_some() { 6 } else { 17 }, |number| number.parse().unwrap());
    let mut frame = frame(datagram, protocol, option("tcp").unwrap_or_default());
    if option("checksum") == Some("wrong") {
        *frame.last_mut().unwrap() ^= 1;
    }
    if let Some(vlan) = option("vlan") {
        frame.splice(12..12, [0x8100, vlan.parse::<u16>().unwrap()].map(u16::to_be_bytes).concat());
    }
    let mut fates = Vec::<(usize, String)>::new();
    for _ in 0..words[0].parse().unwrap() {
        let fate = match fate(plane, worker, &frame, side_of(from.ip()), now) {
            (_, Some(reason)) => reason.name().into(),
            (sent, _) if sent.is_empty() => "held".into(),
            _ if protocol != 17 => "routed".into(),
            (sent, _) => describe(&sent, Some(to)),
        };
        match fates.last_mut() {
            Some((count, last)) if *last == fate => *count += 1,
            _ => fates.push((1, fate)),
        }
    }
    let each =
        fates.iter().map(
            |(count, fate)| if fates.len() > 1 { format!("{count} {fate}") } else { fate.clone() },
        );
    let got = each.collect::<Vec<_>>().join(", ");
    (got == expected.trim()).then_some(()).ok_or(got)
}
