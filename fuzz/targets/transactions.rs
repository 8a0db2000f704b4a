//! Takes a gateway through sequences of transactions, media, RSVP, waits and restarts.

#![no_main]

use tidegate_fuzz::{Records, Rig};

libfuzzer_sys::fuzz_target!(|steps: &[u8]| {
    let mut rig = Rig::new(Records::new(), false).unwrap();
    rig.play(steps);
    rig.settle();
    rig.restart();
    rig.wind_up();
});
