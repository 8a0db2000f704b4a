//! Any datagrams at a port with ICE. Every other one is signed first, so that it reaches the agent.
#![no_main]

use libfuzzer_sys::fuzz_target;
use tidegate_fuzz::SEPARATOR;
use tidegate_fuzz::handshake::{PASSWORD, Port};
use tidegate_handshake::stun::{self, Check, Message};

fuzz_target!(|data: &[u8]| {
    let Some((&[mode], data)) = data.split_first_chunk() else { return };
    let mut port = Port::with_ice(mode);
    for step in data.split(|&byte| byte == SEPARATOR).take(64) {
        let Some((&control, bytes)) = step.split_first() else { continue };
        let signed = match (Message::parse(bytes), port.last_check()) {
            (Some(message), _) => stun::request(message.id, message.check, PASSWORD),
            (None, Some(id)) if bytes.is_empty() => {
                stun::success(id, Port::source(control), PASSWORD)
            }
            _ => stun::request(
                [control; 12],
                Check { username: "gate:peer", ..Check::default() },
                PASSWORD,
            ),
        };
        port.receive(control, if control & 1 == 0 { bytes } else { &signed });
    }
});
