//! Calls outlive the resets of a link. igb drops its carrier whenever XDP is attached or its rings
//! are changed, and in zero-copy mode it holds the gateway's frames meanwhile.

use std::time::Duration;

use tidegate_h248::ast::{Descriptor, Extensible, Method, Verb};
use tidegate_lab::{Call, Phone, rtp, wait_for};

use super::bed::{Bed, assert_says, converse};
use super::drivers::{igb_mode, use_igb};
use super::policy::{self, PolicyController};

/// What has queued up during a reset comes out first, and new packets may find the rings full meanwhile.
fn await_fresh_media(call: &Call, phones: &[Phone; 2]) {
    for (from, to) in [(0, 1), (1, 0)] {
        let mut sequence = 1000;
        wait_for("fresh media", || {
            sequence += 1;
            phones[from].send(call.locals[from], &rtp(sequence))?;
            let all = std::iter::from_fn(|| phones[to].hear(Duration::from_millis(200)).unwrap());
            Ok(all.take(1000).find(|heard| heard.payload == rtp(sequence)))
        })
        .unwrap();
    }
}

pub(super) fn an_mgc_hears_nothing_of_link_resets(bed: &mut Bed) {
    use_igb(bed);
    // With so few frames, any that a reset kept would soon be missed.
    bed.configure("eth0", "", "ring_size = 64");
    bed.start();
    let (call, phones) = bed.call(false);
    let events = format!(
        "C=-{{MF=ROOT{{E=1{{ipra/arc,nt/netfail}}}}}},C={}{{MF=*{{E=2{{nt/netfail,g/cause}}}}}}",
        call.context
    );
    bed.controller.transact(&events).unwrap();
    bed.signal("KILL");
    bed.start();
    converse(&call, &phones);
    assert_says(&bed.log(), &format!("eth0 queue 0: {}", igb_mode(bed)));
    for reset in [
        "ethtool -G eth0 rx 512",
        "ethtool -r eth0",
        "ip link set eth0 down; ip link set eth0 up; ip address add 2001:db8:a::1/64 dev eth0 nodad",
    ] {
        let start = bed.machine.console().len();
        let speak = || {
            for (side, sequence) in (0..2).cycle().zip(0..200) {
                phones[side].send(call.locals[side], &rtp(sequence)).unwrap();
                std::thread::sleep(Duration::from_millis(5));
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(speak);
            bed.machine.run(reset);
        });
        bed.machine.wait_for_console(start, "regained its carrier");
        await_fresh_media(&call, &phones);
        converse(&call, &phones);
    }
    bed.controller.release(&call).unwrap();
    // A drain is announced, so the MGC has heard all else once it hears of that.
    bed.machine.run("tidegate drain --config /tmp/config");
    loop {
        let request = bed.controller.0.next_request().unwrap();
        let command = &request.actions[0].commands[0];
        assert_eq!(command.verb, Verb::ServiceChange, "{request:?}");
        let Descriptor::Services(services) = &command.descriptors[0] else { panic!("{command:?}") };
        // A slow gateway repeats its registration.
        if services.method != Some(Extensible::Known(Method::Disconnected)) {
            assert_ne!(services.method, Some(Extensible::Known(Method::Restart)));
            break;
        }
    }
    bed.stop();
}

pub(super) fn the_policy_controller_keeps_calls_through_a_restart_and_a_long_reset(bed: &mut Bed) {
    use_igb(bed);
    bed.configure("eth0", "", "");
    let controllers = format!("controllers = [\"{}\"]", policy::ADDRESS);
    bed.machine.run(&format!("sed -i 's/^controllers.*/{controllers}/' /tmp/config"));
    let mut controller = PolicyController::start(&bed.machine.outside);
    bed.spawn("tidegate run");
    bed.wait_for_log("registered controller");
    controller.call();

    bed.signal("KILL");
    bed.spawn("tidegate run");
    bed.wait_for_log("restored 1 contexts");
    bed.wait_for_log("registered controller");
    controller.converse();

    // Some NICs take longer than the hold-down to get their carrier back.
    let start = bed.machine.console().len();
    bed.machine.set_carrier("eth0", false);
    bed.machine.wait_for_console(start, "take no new calls");
    bed.machine.set_carrier("eth0", true);
    controller.converse();
    controller.hang_up();
    bed.stop();
}
