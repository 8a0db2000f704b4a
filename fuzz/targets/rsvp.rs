//! Gives RSVP messages to the codec alone, and then to a gateway with two calls whose reservations
//! its controller has allowed.

#![no_main]

use tidegate_fuzz::{Rig, SEPARATOR};
use tidegate_rsvp::Message;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(Ok(written)) = Message::decode(bytes).map(|message| message.encode()) {
        assert!(Message::decode(&written).is_ok());
    }
    let mut rig = Rig::with_calls();
    rig.transact(b"C=1{MF=ip/1/access/1{SG{rsvp/path{session=000C0101C000020111002710}}}}");
    for (step, message) in bytes.split(|&byte| byte == SEPARATOR).take(8).enumerate() {
        rig.send_rsvp(step % 2, message);
    }
    rig.restart();
    rig.wind_up();
});
