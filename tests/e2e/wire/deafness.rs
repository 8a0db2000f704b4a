//! Frames that the XDP program has seen and the workers do not get, and what the gateway does then.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::Value;
use tidegate_dataplane::internal::{deafness, start_standby};
use tidegate_dataplane::toolkit::{Binding, Socket, Umem};
use tidegate_dataplane::{BackendChoice, InheritedFds, Settings, start, take_over};
use tidegate_lab::{Border, Phone, rtp, wait_for};
use tidegate_shared::{DropCause, PlaneEvent};

use super::driver::freeze;
use super::plane::*;
use crate::support::rig::{AF_XDP, Rig, Setup, connect};

/// Long enough for an alarm, which needs three looks at intervals of half a second.
const SEVERAL_LOOKS: Duration = Duration::from_millis(2500);

/// An AF_XDP socket of another program, which keeps the gateway from that queue.
pub(super) fn hold_queue(border: &Border, interface: &str, queue: u32) -> (Socket, Umem) {
    let (mut umem, interface) = (Umem::new(64, 2048).unwrap(), border.gateway.index(interface));
    let binding = Binding {
        interface: interface.unwrap(),
        queue,
        ring_size: 64,
        force_copy: true,
        busy_poll: false,
    };
    (border.gateway.run(|| Socket::bind(&mut umem, None, binding)).unwrap(), umem)
}

/// veth receives on the queue on which its peer has sent, and never has fewer than that.
fn set_channels(border: &Border, queues: u32) {
    let near = || border.gateway.command(&format!("ethtool -L g0 rx {queues} tx {queues}"));
    let far = || border.sides[0].command(&format!("ethtool -L a0 tx {queues}"));
    near().and_then(|_| far()).unwrap();
}

/// So many that each queue gets some, whatever their hashes are.
fn many_callers(border: &Border) -> Vec<Phone> {
    let phone = |_| Phone::new(Border::address(0, false, 2), 0);
    border.sides[0].run(|| (0..48).map(phone).collect::<std::io::Result<_>>()).unwrap()
}

fn lost(control: &Control) -> u64 {
    control.plane.counts().dropped_for(DropCause::RxLost)
}

fn problems(rig: &Rig) -> Vec<String> {
    let status = rig.json("status");
    let problems = status["problems"].as_array().unwrap();
    assert_eq!(status["counters"]["deaf_interfaces"], problems.len());
    problems.iter().filter_map(Value::as_str).map(String::from).collect()
}

#[test]
#[ignore = "needs root and ethtool"]
fn queues_that_are_added_are_taken_up_without_a_lost_carrier() {
    on_border(4, |border| {
        set_channels(border, 1);
        let mut control = Control::new(start(&settings(BackendChoice::AfXdp), &realms()).unwrap());
        let (call, callers) = (Call::new(border, false, 10_000), many_callers(border));
        call.install(&mut control.plane);
        control.connect(&call);
        set_channels(border, 4);
        // veth takes its carrier away while it changes its queues.
        control.settle();
        control.events.clear();
        for (caller, sequence) in callers.iter().zip(0..) {
            control.until("media on every queue", |control| {
                assert_eq!(deafness(&control.plane), [""; 0]);
                caller.send(call.pinholes[0].socket_address(), &rtp(sequence)).unwrap();
                let heard = || call.phones[1].hear(Duration::from_millis(5)).unwrap();
                std::iter::from_fn(heard).any(|heard| heard.payload == rtp(sequence))
            });
        }
        control.until("the new sockets", |control| {
            control.plane.export_fds().iter().any(|(name, _)| name.contains("queue 3 of g0"))
        });
        control.connect(&call);
        let is_carrier_lost = |event: &_| matches!(event, PlaneEvent::Link { up: false, .. });
        assert!(!control.events.iter().any(is_carrier_lost));
    });
}

#[test]
#[ignore = "needs root and ethtool"]
fn a_queue_that_cannot_be_taken_up_makes_the_gateway_unhealthy_until_it_can() {
    let border = Border::new(2).unwrap();
    set_channels(&border, 1);
    let mut rig = Setup { port: 2944, ..AF_XDP }.start_on(border);
    let ((call, phones), callers) = (rig.call([false; 2]), many_callers(&rig.border));
    freeze(&rig);
    set_channels(&rig.border, 2);
    let other_program = hold_queue(&rig.border, "g0", 1);
    rig.gateway.signal(Signal::SIGCONT).unwrap();
    let wait_until = |rig: &Rig, is_deaf: bool| {
        let poll = || {
            callers.iter().try_for_each(|caller| caller.send(call.locals[0], &rtp(0)))?;
            Ok(Some(problems(rig)).filter(|problems| problems.is_empty() != is_deaf))
        };
        wait_for("the health", poll).unwrap()
    };
    let said = wait_until(&rig, true).concat();
    assert!(
        said.starts_with("realm access misses packets") && said.contains("ethtool -L g0"),
        "{said}"
    );
    assert!(rig.counter("rx_lost") > 0);
    connect(&phones[1], call.locals[1], &phones[0]);

    drop(other_program);
    wait_until(&rig, false);
    while phones[1].hear(Duration::from_millis(20)).unwrap().is_some() {}
    callers.iter().for_each(|caller| connect(caller, call.locals[0], &phones[1]));
    let log = rig.gateway.log();
    for once in ["holds queue 1", "that has no socket", "g0 no longer loses frames"] {
        assert_eq!(log.matches(once).count(), 1, "{once} in\n{log}");
    }
    rig.stop().unwrap();
}

/// The kernel discards a frame for a socket of another device and counts nothing, just as under a
/// native program on a bond.
#[test]
#[ignore = "needs root"]
fn frames_that_the_kernel_discards_without_a_trace_are_counted_exactly() {
    on_border(1, |border| {
        let settings = Settings { may_hand_over: true, ..settings(BackendChoice::AfXdp) };
        let mut old = start(&settings, &realms()).unwrap();
        let crossed = old.export_fds().into_iter().map(|(name, fd)| {
            let [from, to] =
                if name.contains("of g0") { ["of g0", "of g1"] } else { ["of g1", "of g0"] };
            (name.replace(from, to), fd.as_fd().try_clone_to_owned().unwrap())
        });
        let mut new = take_over(&settings, &realms(), InheritedFds(crossed.collect())).unwrap();
        new.resume(old.retire()).unwrap();
        let (mut control, call) = (Control::new(new), Call::new(border, false, 10_000));
        pin_neighbour(border, 0, call.pinholes[0].address);
        call.install(&mut control.plane);
        let mut sent = 0;
        control.until("the alarm", |control| {
            call.send(0, &rtp(0));
            sent += 1;
            !deafness(&control.plane).is_empty()
        });
        let said = deafness(&control.plane);
        assert!(
            said.len() == 1 && said[0].contains("g0 on their way to the socket of queue 0"),
            "{said:?}"
        );
        control.until("the count", |control| lost(control) >= sent);
        assert_eq!(lost(&control), sent);
    });
}

#[test]
#[ignore = "needs root"]
fn overload_and_a_frozen_process_raise_no_alarm() {
    let mut rig = Setup { settings: "ring_size = 64", port: 2944, ..AF_XDP }.start();
    let (call, [caller, _]) = rig.call([false; 2]);
    let (began, lost_at_start) = (Instant::now(), rig.counter("rx_lost"));
    while began.elapsed() < SEVERAL_LOOKS {
        freeze(&rig);
        (0..2000).for_each(|sequence| caller.send(call.locals[0], &rtp(sequence)).unwrap());
        rig.gateway.signal(Signal::SIGCONT).unwrap();
        assert_eq!(problems(&rig), [""; 0]);
    }
    assert!(rig.counter("rx_overrun") > 0);
    assert_eq!(rig.counter("rx_lost"), lost_at_start);
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root"]
fn a_standby_and_a_successor_with_a_backlog_lose_nothing() {
    on_border(1, |border| {
        let settings =
            Settings { may_hand_over: true, ring_size: 64, ..settings(BackendChoice::AfXdp) };
        let call = Call::new(border, false, 10_000);
        let listen = |control: &mut Control| {
            let began = Instant::now();
            control.until("several looks", |_| {
                call.send(0, &rtp(0));
                began.elapsed() > SEVERAL_LOOKS
            });
            assert_eq!((lost(control), deafness(&control.plane)), (0, vec![]));
        };
        let mut old = Control::new(start_standby(&settings, &realms()).unwrap());
        listen(&mut old);
        assert!(old.plane.counts().dropped_for(DropCause::GateClosed) > 0);

        let fds = old.plane.export_fds().into_iter();
        let fds = fds.map(|(name, fd)| (name, fd.as_fd().try_clone_to_owned().unwrap()));
        let mut new =
            Control::new(take_over(&settings, &realms(), InheritedFds(fds.collect())).unwrap());
        let ring_states = old.plane.retire();
        listen(&mut old);
        new.plane.resume(ring_states).unwrap();
        listen(&mut new);
        assert!(new.plane.counts().dropped_for(DropCause::RxOverrun) > 0);
    });
}
