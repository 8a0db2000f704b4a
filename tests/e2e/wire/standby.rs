//! A data plane that stands by with its flows in place, and becomes active in one call.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::time::ClockId;
use tidegate_dataplane::BackendChoice;
use tidegate_dataplane::internal::{Availability, start_standby};
use tidegate_lab::frame::Datagram;
use tidegate_lab::{Border, Phone, Tap, rtp};
use tidegate_shared::{
    DropReason, FlowOptions, FlowRule, Latch, MediaPlane, Pinhole, PlaneEvent, Policy, Realm, Vlan,
    wide,
};

use super::plane::*;
use crate::support::rig::hear;

const EVERYTHING: u16 = 3;
/// The last part of the standby's own addresses. The realms' end in 1.
const OWN: u8 = 3;

/// Side, whether it is IPv6, and the length of the subnet's prefix.
const SUBNETS: [(usize, bool, u8); 4] =
    [(0, false, 24), (0, true, 64), (1, false, 24), (1, true, 64)];

/// Leaves the host as keepalived leaves a backup. The far ends still send it the realms' media.
fn become_backup(border: &Border) {
    for (side, ipv6, prefix) in SUBNETS {
        let (shared, interface) = (Border::address(side, ipv6, 1), Border::INTERFACES[side][0]);
        border
            .gateway
            .command(&format!("ip address del {shared}/{prefix} dev {interface}"))
            .unwrap();
        border.gateway.add_address(interface, Border::address(side, ipv6, OWN), prefix).unwrap();
        pin_neighbour(border, side, shared);
    }
}

fn become_master(border: &Border) {
    for (side, ipv6, _) in SUBNETS {
        let (shared, interface) = (Border::address(side, ipv6, 1), Border::INTERFACES[side][0]);
        border.gateway.add_address(interface, shared, if ipv6 { 128 } else { 32 }).unwrap();
    }
}

fn drain(tap: &Tap) -> Vec<Vec<u8>> {
    std::iter::from_fn(|| tap.receive(Duration::from_millis(1)).unwrap()).take(1000).collect()
}

/// The IP source, or the sender in ARP, of a frame from the gateway's MAC.
fn source(frame: &[u8], side: usize) -> Option<IpAddr> {
    let ipv4 = |at: usize| Some(IpAddr::from(*frame[at..].first_chunk::<4>()?));
    match frame[12..14] {
        _ if frame[6..12] != Border::mac(side, 1) => None,
        [0x08, 0x00] => ipv4(26),
        [0x08, 0x06] => ipv4(28),
        _ => Some(IpAddr::from(*frame[22..].first_chunk::<16>()?)),
    }
}

/// Sends from both sides, and waits until the workers have dropped it all.
fn assert_dropped(control: &mut Control, calls: &[Call]) {
    let dropped = |control: &Control| control.plane.counts().dropped(DropReason::GateClosed);
    let expected = dropped(control) + 2 * calls.len() as u64;
    for call in calls {
        [0, 1].into_iter().for_each(|side| call.send(side, b"flooded"));
    }
    control.until("the drops", |control| dropped(control) == expected);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_standby_is_silent_and_relays_the_first_packet_once_it_is_active() {
    for backend in BACKENDS {
        on_border(1, |border| {
            become_backup(border);
            let tap = border.sides[1].run(|| Tap::new("b0", EVERYTHING)).unwrap();
            let mut control = Control::new(start_standby(&settings(backend), &realms()).unwrap());
            let calls = [false, true].map(|ipv6| Call::new(border, ipv6, 10_000));
            calls.iter().for_each(|call| call.install(&mut control.plane));
            let latch = Arc::new(Latch::new(None, None, 7, control.plane.latch_reports()));
            let options = FlowOptions { latch: Some(latch.clone()), ..FlowOptions::default() };
            let plain = rule(calls[0].pinholes[1], calls[0].phones[1].address);
            let latching = FlowRule { options: Some(options.into()), ..plain };
            control.plane.install(calls[0].pinholes[0], latching);
            assert_eq!(control.plane.missing_addresses().len(), 4);

            // The host's own socket gets its packets, even on a port that a call holds.
            let own = Phone::new(Border::address(0, false, OWN), 10_000).unwrap();
            calls[0].phones[0].send(own.address, b"for the host").unwrap();
            assert_eq!(hear(&own).payload, b"for the host");
            if backend == BackendChoice::AfXdp {
                assert_dropped(&mut control, &calls);
                control.until("the next hops", |_| {
                    let known = border.gateway.command("ip neigh").unwrap();
                    let mut phones = calls.iter().flat_map(|call| &call.phones);
                    phones.all(|phone| {
                        let start = format!("{} ", phone.address.ip());
                        known.lines().any(|one| one.starts_with(&start) && one.contains("lladdr"))
                    })
                });
                control.settle();
            }
            let sources = Vec::from_iter(drain(&tap).iter().filter_map(|frame| source(frame, 1)));
            assert!(!sources.iter().any(|source| realms()[1].addresses.contains(source)));

            // From here to the first media the control thread has no turn.
            become_master(border);
            assert!(latch.is_open() && control.plane.counts().forwarded() == 0);
            control.plane.set_standby(false);
            for call in &calls {
                [0, 1].into_iter().for_each(|side| call.assert_relays(side));
            }
            control.until("the latch", |control| control.events.contains(&PlaneEvent::Latched(7)));

            // A gateway that was shut out stands by although its host has the addresses.
            control.plane.set_standby(true);
            assert_dropped(&mut control, &calls);
            control.plane.set_standby(false);
            calls.iter().for_each(|call| call.assert_relays(0));
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_standby_routes_no_transit_traffic() {
    on_border(1, |border| {
        let mut settings = settings(BackendChoice::AfXdp);
        settings.transit.interfaces = vec!["g0".into(), "g1".into()];
        let mut control = Control::new(start_standby(&settings, &realms()).unwrap());
        control.plane.set_policy(Policy { interfaces: vec![Default::default(); 2] });
        border.sides[0].command("ip route add default via 192.0.2.1").unwrap();
        let [caller, callee] = Call::new(border, false, 10_000).phones;
        caller.send(callee.address, b"flooded").unwrap();
        control.until("the drop", |control| {
            control.plane.counts().dropped(DropReason::GateClosed) == 1
        });

        border.sides[1].command("ip route add default via 198.51.100.1").unwrap();
        control.plane.set_standby(false);
        control.until("routed traffic", |_| {
            caller.send(callee.address, b"routed").unwrap();
            let heard = callee.hear(Duration::from_millis(5)).unwrap();
            heard.inspect(|heard| assert_eq!(heard.payload, b"routed")).is_some()
        });
    });
}

/// How often the worker has gone to sleep.
fn sleeps() -> u64 {
    let threads = std::fs::read_dir("/proc/self/task").unwrap();
    let statuses = threads
        .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("status")).ok());
    let count = |status: String| {
        let (_, rest) = status.split_once("\nvoluntary_ctxt_switches:")?;
        rest.split_whitespace().next()?.parse::<u64>().ok()
    };
    statuses.filter(|status| status.starts_with("Name:\tworker-")).filter_map(count).sum()
}

#[test]
#[ignore = "needs root"]
fn the_worker_of_a_standby_sleeps() {
    on_border(1, |_| {
        let plane = start_standby(&settings(BackendChoice::AfXdp), &realms()).unwrap();
        let others =
            || processor_time(ClockId::ProcessCPUTime) - processor_time(ClockId::ThreadCPUTime);
        let (before, used, began) = (sleeps(), others(), Instant::now());
        Control::new(plane).until("twenty sleeps", |_| {
            let has_slept = sleeps() >= before + 20;
            assert!(!has_slept || others().saturating_sub(used) < began.elapsed() / 10);
            has_slept
        });
    });
}

fn tagged(frame: &[u8]) -> Vec<u8> {
    [&frame[..12], &[0x81, 0, 0, 10], &frame[12..]].concat()
}

/// ARP from the far end of side 0. Operation 1 asks and 2 answers.
fn arp(operation: u8, target: [u8; 4]) -> Vec<u8> {
    let (near, far) = (Border::mac(0, 1), Border::mac(0, 2));
    let head = [0x08, 0x06, 0, 1, 0x08, 0, 6, 4, 0, operation];
    tagged(&[&near[..], &far, &head, &far, &[192, 0, 2, 2], &near, &target].concat())
}

#[test]
#[ignore = "needs root"]
fn on_a_vlan_a_standby_finds_its_next_hops_and_claims_no_address() {
    on_border(1, |border| {
        let mut realms = realms();
        realms[0].vlan = Some(Vlan::new(10));
        let tap = border.sides[0].run(|| Tap::tagged("a0", 10, 0xfff)).unwrap();
        let sources = || Vec::from_iter(drain(&tap).iter().filter_map(|frame| source(frame, 0)));
        let plane = start_standby(&settings(BackendChoice::AfXdp), &realms).unwrap();
        let mut control = Control::new(plane);
        let calls = [false, true].map(|ipv6| Call::new(border, ipv6, 10_000));
        calls.iter().for_each(|call| call.install(&mut control.plane));

        tap.send(&arp(2, [0; 4])).and(tap.send(&arp(1, [192, 0, 2, 1]))).unwrap();
        let [caller, local] = [calls[0].phones[0].address, calls[0].pinholes[0].socket_address()];
        let media = Datagram::new(caller, local, b"flooded");
        tap.send(&tagged(&media.frame(Border::mac(0, 1), Border::mac(0, 2)))).unwrap();
        control.until("the drop", |control| {
            control.plane.counts().dropped(DropReason::GateClosed) == 1
        });
        control.settle();
        let mut asked_from = sources();
        asked_from.sort();
        asked_from.dedup();
        assert_eq!(
            asked_from,
            ["0.0.0.0", "fe80::ff:fe00:a01"].map(|a| a.parse::<IpAddr>().unwrap())
        );

        control.plane.set_standby(false);
        let mut announced = Vec::new();
        control.until("the announcements", |_| {
            announced.extend(sources());
            realms[0].addresses.iter().all(|address| announced.contains(address))
        });
        // The next hop has said nothing since the standby asked.
        calls[0].send(1, &rtp(1));
        control.until("tagged media", |_| drain(&tap).iter().any(|frame| frame.ends_with(&rtp(1))));
        tap.send(&arp(1, [192, 0, 2, 1])).unwrap();
        let is_answer = |frame: &Vec<u8>| {
            frame[20..22] == [0, 2] && source(frame, 0) == Some(realms[0].addresses[0])
        };
        control.until("an answer", |_| drain(&tap).iter().any(is_answer));
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn with_100_000_calls_the_switch_is_immediate_and_rerouting_comes_in_slices() {
    on_border(1, |border| {
        become_backup(border);
        border.gateway.command("ip route add 2001:db8:f::/48 via 2001:db8:b::2").unwrap();
        // Each address has room for 25,000 calls with RTCP.
        let widen = |(side, realm): (usize, Realm)| {
            let more = (11..15).map(|host| Border::address(side, side == 1, host));
            let addresses = realm.addresses.iter().copied().chain(more).collect();
            Realm { addresses, ports: 10_000..=60_001, ..realm }
        };
        let realms = Vec::from_iter(realms().into_iter().enumerate().map(widen));
        let plane = start_standby(&settings(BackendChoice::AfXdp), &realms).unwrap();
        let mut control = Control::new(plane);
        for flow in 0..200_000u32 {
            let (host, port) = (11 + (flow / 50_000) as u8, 10_000 + (flow % 50_000) as u16);
            let [access, core] = [0, 1].map(|side| Pinhole {
                realm: side as u16,
                address: Border::address(side, side == 1, host),
                port,
            });
            // Each callee has an address of its own.
            let mut callee = wide("2001:db8:f::".parse().unwrap());
            callee[12..].copy_from_slice(&(flow / 2).to_be_bytes());
            let caller = SocketAddr::new(Border::address(0, false, 2), port);
            control.plane.open(access).and(control.plane.open(core)).unwrap();
            control.plane.install(access, rule(core, (callee, port).into()));
            control.plane.install(core, rule(access, caller));
        }
        let call = Call::new(border, false, 60_000);
        call.install(&mut control.plane);
        control.until("the next hop", |_| {
            border.gateway.command("ip neigh show 198.51.100.2").unwrap().contains("lladdr")
        });
        control.settle();

        // Processor time is measured, so that a busy machine does not count.
        let used = || processor_time(ClockId::ThreadCPUTime);
        become_master(border);
        let began = used();
        control.plane.set_standby(false);
        let switch = used() - began;
        assert!(switch < Duration::from_millis(1), "{switch:?}");
        call.assert_relays(0);

        border.gateway.command("ip link set g1 mtu 1400").unwrap();
        let mut turns = Vec::new();
        for _ in 0..100_000 {
            let began = used();
            let has_more = control.turn();
            turns.push(used() - began);
            if !has_more {
                break;
            }
        }
        let (longest, all) = (turns.iter().max().unwrap(), turns.iter().sum::<Duration>());
        println!("switch {switch:?}; {} turns, {all:?} in all, {longest:?} at most", turns.len());
        assert!(turns.len() > 100 && *longest < Duration::from_millis(10), "{longest:?}");
        call.assert_relays(0);
    });
}
