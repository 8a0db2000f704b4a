//! A restart and an upgrade on igb, which resets its link whenever XDP is attached, and in zero-copy
//! mode holds frames of the process that is replaced.

use std::time::{Duration, Instant};

use tidegate_h248::ast::{Descriptor, Extensible, Method};
use tidegate_lab::rtp;

use super::bed::{Bed, assert_says, converse};
use super::drivers::{igb_mode, use_igb};
use crate::support::rig::hear;

pub(super) fn calls_survive_a_crash(bed: &mut Bed) {
    use_igb(bed);
    bed.configure("eth0", "", "");
    bed.start();
    let (call, phones) = bed.call(false);
    let (caller, via) = (phones[0].socket.try_clone().unwrap(), call.locals[0]);
    let (stop, stopped) = std::sync::mpsc::channel::<()>();
    let speaker = std::thread::spawn(move || {
        while stopped
            .recv_timeout(Duration::from_millis(20))
            .is_err_and(|why| why == std::sync::mpsc::RecvTimeoutError::Timeout)
        {
            caller.send_to(&rtp(0), via).unwrap();
        }
    });
    bed.signal("KILL");
    let registration = bed.start();
    drop(stop);
    speaker.join().unwrap();
    let Descriptor::Services(services) = &registration.descriptors[0] else {
        panic!("{registration:?}")
    };
    assert_eq!(services.method, Some(Extensible::Known(Method::Disconnected)));
    assert_says(&bed.log(), &format!("eth0 queue 0: {}", igb_mode(bed)));
    converse(&call, &phones);
    bed.controller.release(&call).unwrap();
    bed.stop();
}

pub(super) fn upgrades_lose_no_packet_and_no_frame(bed: &mut Bed) {
    use_igb(bed);
    bed.configure("eth0", "", "ring_size = 512");
    // The release set no frames aside for the NIC's rings, so its memory has another size.
    let has_release = bed.machine.try_run("[ -e /bin/released ]").0;
    bed.start_with(if has_release { "released run" } else { "tidegate run" });
    let (call, phones) = bed.call(false);
    for _ in 0..2 {
        bed.spawn("tidegate run --take-over");
        let deadline = Instant::now() + Duration::from_secs(120);
        for sequence in (0..u16::MAX).take_while(|_| !bed.log().contains("has taken over")) {
            assert!(Instant::now() < deadline && !bed.log().contains("carrying on"));
            phones[0].send(call.locals[0], &rtp(sequence)).unwrap();
            assert_eq!(hear(&phones[1]).payload, rtp(sequence));
            // The pace of a call, which leaves the emulated cores time for the upgrade.
            std::thread::sleep(Duration::from_millis(20));
        }
        assert_says(&bed.log(), &format!("eth0 queue 0: {}", igb_mode(bed)));
        converse(&call, &phones);
    }
    bed.stop();
}
