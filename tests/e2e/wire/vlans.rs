//! Tagged realms. Each VLAN's far end is a kernel of its own, behind a switch that this test plays.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tidegate_lab::{Border, Leg, Namespace, Phone, Tap};

use crate::support::PATIENCE;
use crate::support::rig::*;

const VLANS: [u16; 2] = [10, 20];
const EVERYTHING: u16 = 3;

/// Copies frames until told to stop. The kernel has already taken any tag out of them.
fn carry(from: &Tap, to: &Tap, tag: Option<u16>, running: &AtomicBool) {
    for _ in (0..20_000).take_while(|_| running.load(Relaxed)) {
        let Some(mut frame) = from.receive(Duration::from_millis(5)).unwrap() else { continue };
        frame.splice(
            12..12,
            tag.into_iter().flat_map(|tag| [0x8100, tag]).flat_map(u16::to_be_bytes),
        );
        to.send(&frame).unwrap();
    }
}

#[test]
#[ignore = "needs root"]
fn two_vlans_with_the_same_addresses_are_kept_apart() {
    let realm = |vlan: u16| {
        format!(
            "[[realm]]\nname = \"v{vlan}\"\ninterface = \"g0\"\nvlan = {vlan}\npriorities = {{ 46 = 6 }}\n\
             addresses = [\"192.0.2.1\", \"2001:db8:a::1\"]\nports = \"10000-10001\"\n"
        )
    };
    let mut rig =
        Setup { realms: &(Border::REALMS.to_owned() + &VLANS.map(realm).concat()), ..AF_XDP }
            .start();
    let ports = VLANS.map(|vlan| {
        let (host, switch, name) =
            (Namespace::new().unwrap(), &rig.border.sides[0], format!("p{vlan}"));
        switch
            .veth(
                (&name, [2, 0, 0, 1, 0, vlan as u8]),
                &host,
                ("h0", [2, 0, 0, 2, 0, vlan as u8]),
                1,
            )
            .unwrap();
        for (ipv6, prefix) in [(false, 24), (true, 64)] {
            host.add_address("h0", Border::address(0, ipv6, 9), prefix).unwrap();
        }
        let taps = switch.run(|| {
            std::io::Result::Ok([Tap::new(&name, EVERYTHING)?, Tap::tagged("a0", vlan, 0xfff)?])
        });
        (vlan, host, taps.unwrap())
    });
    let expedited = rig.border.sides[0].run(|| Tap::tagged("a0", 6 << 13 | 20, 0xffff)).unwrap();
    let running = AtomicBool::new(true);
    std::thread::scope(|scope| {
        for (vlan, _, [access, trunk]) in &ports {
            scope.spawn(|| carry(access, trunk, Some(*vlan), &running));
            scope.spawn(|| carry(trunk, access, None, &running));
        }
        for ipv6 in [[false, false], [true, false], [true, true]] {
            let phones = [0, 1].map(|at| {
                ports[at].1.run(|| Phone::new(Border::address(0, ipv6[at], 9), 5004)).unwrap()
            });
            let legs = [("v10", OPEN), ("v20", "Mode=SendReceive,ds/dscp=2E")];
            let call = rig
                .controller
                .set_up([0, 1].map(|at| Leg {
                    realm: legs[at].0,
                    remote: phones[at].address,
                    control: legs[at].1,
                }))
                .unwrap();
            connect(&phones[0], call.locals[0], &phones[1]);
            connect(&phones[1], call.locals[1], &phones[0]);
            assert_eq!(talk(&phones[0], call.locals[0], &phones[1], 20).from, call.locals[1]);
            assert_eq!(talk(&phones[1], call.locals[1], &phones[0], 20).from, call.locals[0]);
            for side in [0, 1] {
                let in_fragments = Vec::from_iter((0..4000).map(|byte| (byte % 251) as u8));
                phones[side].send(call.locals[side], &in_fragments).unwrap();
                assert_eq!(hear(&phones[1 - side]).payload, in_fragments);
            }
            rig.controller.release(&call).unwrap();
        }
        running.store(false, Relaxed);
    });
    let is_media = |frame: Vec<u8>| frame.ends_with(&tidegate_lab::rtp(19));
    assert!((0..1000).any(|_| is_media(expedited.receive(PATIENCE).unwrap().unwrap())));

    // The untagged realm has those addresses too. A second tag, or another VLAN, is nobody's.
    let (call, [caller, callee]) = rig.call([false; 2]);
    let plain = tidegate_lab::frame::Datagram::new(caller.address, call.locals[0], b"tagged")
        .frame(Border::mac(0, 1), Border::mac(0, 2));
    let tagged = |tags: &[u8]| [&plain[..12], tags, &plain[12..]].concat();
    let tap = rig.tap(0);
    tap.send(&tagged(&[0x81, 0, 0, 30]))
        .and(tap.send(&tagged(&[0x81, 0, 0, 10, 0x81, 0, 0, 20])))
        .unwrap();
    rig.counts("unknown_port", 1, || tap.send(&tagged(&[0x81, 0, 0, 10])));
    talk(&caller, call.locals[0], &callee, 3);
    rig.stop().unwrap();
}
