//! Interfaces that are deleted and made again.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rustix::time::ClockId;
use tidegate_dataplane::internal::{Availability, start_standby};
use tidegate_dataplane::toolkit::{Assembler, Hook, Program, Register};
use tidegate_dataplane::{BackendChoice, Settings, start};
use tidegate_h248::ast::Verb;
use tidegate_lab::{Border, Controller, Phone, Process, Tap, rtp};
use tidegate_shared::{MediaPlane, Pinhole, PlaneEvent, Vlan};

use super::plane::*;
use crate::support::rig::{AF_XDP, IO_URING, Rig, SOCKETS, Setup, connect};
use crate::support::{binary, cores};

/// The last byte of the MAC of an interface that was made again.
const NEW_MAC: u8 = 0x11;

fn delete(border: &Border, side: usize) {
    border.gateway.command(&format!("ip link del {}", Border::INTERFACES[side][0])).unwrap();
}

/// Both ends get new MACs and new indexes.
fn make_again(border: &Border, side: usize, queues: u32) {
    let [near, far] = Border::INTERFACES[side];
    let [near_mac, far_mac] = [NEW_MAC, NEW_MAC + 1].map(|host| Border::mac(side, host));
    border.gateway.veth((near, near_mac), &border.sides[side], (far, far_mac), queues).unwrap();
    for (ipv6, prefix) in [(false, 24), (true, 64)] {
        border.gateway.add_address(near, Border::address(side, ipv6, 1), prefix).unwrap();
        border.sides[side].add_address(far, Border::address(side, ipv6, 2), prefix).unwrap();
    }
}

fn link(interface: usize, up: bool) -> PlaneEvent {
    PlaneEvent::Link { interface: interface as u16, up }
}

/// Checks that these events come, in any order, and no others.
fn expect_events(control: &mut Control, events: &[PlaneEvent]) {
    control.until("the links' events", |control| control.events.len() >= events.len());
    control.settle();
    let seen = std::mem::take(&mut control.events);
    assert!(seen.len() == events.len() && events.iter().all(|one| seen.contains(one)), "{seen:?}");
}

#[test]
#[ignore = "needs root and iproute2"]
fn calls_forward_again_through_an_interface_that_was_made_again() {
    for (backend, workers) in BACKENDS.into_iter().flat_map(|one| [(one, 1), (one, 2)]) {
        on_border(2, |border| {
            let settings =
                Settings { sleeps: workers > 1, ..Settings::new(backend, cores(workers)) };
            let mut control = Control::new(start(&settings, &realms()).unwrap());
            let calls =
                [(false, 10_000), (true, 29_998)].map(|(ipv6, port)| Call::new(border, ipv6, port));
            calls.iter().for_each(|call| call.install(&mut control.plane));
            calls.iter().for_each(|call| control.connect(call));

            for (sides, queues) in [(&[0][..], 2), (&[1], 3), (&[0, 1], 2)] {
                let events = |up| Vec::from_iter(sides.iter().map(|&side| link(side, up)));
                sides.iter().for_each(|&side| delete(border, side));
                expect_events(&mut control, &events(false));
                let unused = Pinhole { port: 20_000, ..calls[0].pinholes[sides[0]] };
                assert!(
                    control.plane.open(unused).is_err() && control.plane.export_fds().is_empty()
                );

                sides.iter().for_each(|&side| make_again(border, side, queues));
                expect_events(&mut control, &events(true));
                calls.iter().for_each(|call| control.connect(call));
                control.plane.open(unused).unwrap();
                control.plane.close(unused);
            }
            assert_eq!(control.plane.index_of(1), border.gateway.index("g1").ok());
            assert!(control.plane.is_healthy() && control.plane.missing_addresses().is_empty());
            drop(control);
            assert!(!border.gateway.command("ip link").unwrap().contains("xdp"));
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_interface_is_taken_up_even_if_the_announcements_are_lost() {
    for backend in BACKENDS {
        on_border(1, |border| {
            let mut control = Control::new(start(&settings(backend), &realms()).unwrap());
            let call = Call::new(border, false, 10_000);
            call.install(&mut control.plane);
            overflow_announcements(border);
            [0, 1].into_iter().for_each(|side| delete(border, side));
            make_again(border, 0, 1);
            expect_events(&mut control, &[link(0, false), link(1, false), link(0, true)]);
            make_again(border, 1, 1);
            control.connect(&call);
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn taking_up_an_interface_with_many_flows_comes_in_short_turns() {
    for backend in BACKENDS {
        on_border(1, |border| {
            let mut control = Control::new(start(&settings(backend), &realms()).unwrap());
            let call = Call::new(border, false, 30_000);
            call.install(&mut control.plane);
            for port in 10_000..15_000 {
                let pinhole = Pinhole { port, ..call.pinholes[1] };
                control.plane.open(pinhole).unwrap();
                control.plane.install(pinhole, rule(pinhole, call.phones[1].address));
            }
            delete(border, 1);
            make_again(border, 1, 1);
            // Processor time is measured, so that a busy machine does not count.
            let mut longest = Duration::ZERO;
            let mut turn_began = processor_time(ClockId::ThreadCPUTime);
            control.until("the link", |control| {
                let now = processor_time(ClockId::ThreadCPUTime);
                longest = longest.max(now - std::mem::replace(&mut turn_began, now));
                control.events.contains(&link(1, true))
            });
            println!("{backend:?}: the longest turn took {longest:?}");
            assert!(longest < Duration::from_millis(10), "{longest:?}");
            control.connect(&call);
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_standby_takes_calls_for_a_removed_interface() {
    for backend in BACKENDS {
        on_border(1, |border| {
            let mut control = Control::new(start_standby(&settings(backend), &realms()).unwrap());
            let call = Call::new(border, true, 10_000);
            delete(border, 1);
            expect_events(&mut control, &[link(1, false)]);
            call.install(&mut control.plane);
            make_again(border, 1, 1);
            expect_events(&mut control, &[link(1, true)]);
            control.plane.set_standby(false);
            control.connect(&call);
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_tagged_realm_is_announced_with_the_new_mac() {
    on_border(1, |border| {
        let mut realms = realms();
        realms[0].vlan = Some(Vlan::new(10));
        let mut control = Control::new(start(&settings(BackendChoice::AfXdp), &realms).unwrap());
        delete(border, 0);
        make_again(border, 0, 1);
        let tap = border.sides[0].run(|| Tap::tagged("a0", 10, 0xfff)).unwrap();
        let sender = [&Border::mac(0, NEW_MAC)[..], &[192, 0, 2, 1]].concat();
        control.until("gratuitous ARP", |_| {
            let frame = tap.receive(Duration::from_millis(1)).unwrap();
            frame.is_some_and(|frame| frame[22..32] == sender)
        });
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn no_socket_is_replaced_while_a_successor_may_hold_it() {
    on_border(1, |border| {
        let mut control = Control::new(start(&settings(BackendChoice::AfXdp), &realms()).unwrap());
        let fds = control.plane.export_fds();
        delete(border, 1);
        make_again(border, 1, 1);
        expect_events(&mut control, &[link(1, false)]);
        let now = Instant::now();
        assert!(control.plane.maintain(now) > now);
        assert!(!border.gateway.command("ip link show g1").unwrap().contains("xdp"));
        drop(fds);
        expect_events(&mut control, &[link(1, true)]);
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_unfit_interface_stays_down_and_disturbs_no_other() {
    on_border(2, |border| {
        let settings = Settings { sleeps: true, ..Settings::new(BackendChoice::AfXdp, cores(2)) };
        let mut control = Control::new(start(&settings, &realms()).unwrap());
        // Both ends of this call are on the side that stays.
        let pinhole = |port| Pinhole { realm: 0, address: Border::address(0, false, 1), port };
        let phone =
            |_| border.sides[0].run(|| Phone::new(Border::address(0, false, 2), 0)).unwrap();
        let call = Call { pinholes: [10_000, 10_002].map(pinhole), phones: [0, 1].map(phone) };
        call.install(&mut control.plane);
        control.connect(&call);

        // One queue is too few for two workers, which shows only after the program is attached.
        delete(border, 1);
        make_again(border, 1, 1);
        let began = Instant::now();
        control.until("several attempts", |_| {
            call.assert_relays(0);
            began.elapsed() > Duration::from_millis(2500)
        });
        assert!(border.gateway.command("ip link show g1").unwrap().contains("xdp"));
        expect_events(&mut control, &[link(1, false)]);
        assert_eq!(control.plane.link_states(), [link(0, true), link(1, false)]);

        delete(border, 1);
        make_again(border, 1, 2);
        let (mut heard_at, mut silence) = (Instant::now(), Duration::ZERO);
        let mut listen = || {
            call.send(0, &rtp(0));
            let is_heard = call.phones[1].hear(Duration::from_millis(2)).unwrap().is_some();
            silence = silence.max(heard_at.elapsed());
            heard_at = if is_heard { Instant::now() } else { heard_at };
            is_heard
        };
        control.until("the link", |control| listen() && control.events == [link(1, true)]);
        println!("the other interface was silent for {silence:?}");
        assert!(silence < Duration::from_secs(1), "{silence:?}");
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_gateway_without_root_takes_up_interfaces_before_and_after_upgrades() {
    for setup in [AF_XDP, IO_URING, SOCKETS] {
        let (border, state) = (Border::new(1).unwrap(), tempfile::tempdir().unwrap());
        std::os::unix::fs::chown(&state, Some(65_534), None).unwrap();
        let mut controller = border.gateway.run(Controller::new).unwrap();
        let config = setup.config(&controller.table().replace(":0", ":2944"))
            + &format!("[state]\npath = {:?}\n[security]\nuser = \"nobody\"\n", state.path());
        let gateway = border.gateway.run(|| Process::start(binary(), &config)).unwrap();
        controller.expect(Verb::ServiceChange).unwrap();
        let mut rig = Rig { gateway, controller, border };
        let (call, phones) = rig.call([false, true]);
        let has_media = || {
            connect(&phones[0], call.locals[0], &phones[1]);
            connect(&phones[1], call.locals[1], &phones[0]);
        };
        for side in [0, 1, 0] {
            delete(&rig.border, side);
            make_again(&rig.border, side, 1);
            rig.gateway.wait_for_log("was taken up again", 0).unwrap();
            has_media();

            let successor = || Process::start_with(binary(), &config, &["--take-over"]);
            let mut new = rig.border.gateway.run(successor).unwrap();
            new.wait_for_log("has taken over", 0).unwrap();
            assert!(std::mem::replace(&mut rig.gateway, new).wait().unwrap().success());
            has_media();
        }
        rig.gateway.signal(Signal::SIGTERM).unwrap();
        assert!(rig.gateway.wait().unwrap().success());
        let is_whole = rig.gateway.log().contains("frames_unaccounted=0\n");
        assert_eq!(is_whole, setup.backend == "af-xdp");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_failure_to_take_up_an_interface_is_logged_once_and_retried() {
    let mut rig = Setup { port: 2944, ..AF_XDP }.start();
    let (call, phones) = rig.call([false; 2]);
    delete(&rig.border, 1);
    rig.gateway.signal(Signal::SIGSTOP).unwrap();
    make_again(&rig.border, 1, 1);
    // The end of another program is not announced.
    let mut passes_all = Assembler::default();
    passes_all.set(Register::R0, 2).exit();
    let program = Program::load(&passes_all.finish(), Hook::Native).unwrap();
    let index = rig.border.gateway.index("g1").unwrap();
    let other_program = rig.border.gateway.run(|| program.attach(index, Hook::Native)).unwrap();
    rig.gateway.signal(Signal::SIGCONT).unwrap();
    let said = rig.gateway.wait_for_log("cannot take up g1", 0).unwrap();
    assert!(said.contains("another XDP program is attached"), "{said}");
    rig.gateway.wait_for_log("g1 still cannot be taken up", 1).unwrap();
    let problems = rig.json("status")["problems"].to_string();
    assert!(problems.contains("realm core misses packets: g1 cannot be taken up"), "{problems}");

    drop(other_program);
    rig.gateway.wait_for_log("was taken up again", 0).unwrap();
    connect(&phones[0], call.locals[0], &phones[1]);
    assert_eq!(rig.gateway.log().matches("cannot take up").count(), 1);
    assert_eq!(rig.json("status")["counters"]["deaf_interfaces"], 0);
}
