//! Gives the in-memory pipeline arbitrary frames, on an interface with calls and transit.

#![no_main]

use std::cell::RefCell;
use std::time::Duration;

use tidegate_fuzz::Rig;

thread_local!(static RIG: RefCell<Rig> = RefCell::new(Rig::with_calls()));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [choice, frame @ ..] = bytes else { return };
    let mut frame = frame[..frame.len().min(1792)].to_vec();
    if choice & 2 != 0 && frame.len() >= 34 && frame[14] == 0x45 {
        tidegate_lab::frame::seal_ipv4(&mut frame);
    }
    RIG.with_borrow_mut(|rig| {
        if choice & 0x7c == 0x7c {
            let mode = ["STATIC", "DYNAMIC", "STATEFUL", "DEEP"][frame.len() % 4];
            rig.transact(format!("C=-{{MF=g0{{M{{TS{{tgfw/mode={mode}}}}}}}}}").as_bytes());
        }
        rig.worker.receive(&frame, u16::from(choice & 1), rig.elapsed);
        rig.plane.take_diverted(8);
        rig.wait(Duration::from_millis(20));
    });
});
