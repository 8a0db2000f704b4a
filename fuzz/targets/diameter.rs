//! Gives the controller sequences of Diameter messages from a connected peer.

#![no_main]

use tidegate_controller::Output;
use tidegate_lab::{Domain, scf};

fn send(domain: &mut Domain, bytes: &[u8]) {
    let mut message = bytes.to_vec();
    // Most changes of size would otherwise end at the header.
    if let [1, length @ .., 0x80] = message.get_mut(..5).unwrap_or_default() {
        length.copy_from_slice(&(bytes.len() as u32).to_be_bytes()[1..]);
    }
    domain.controller.handle_diameter(domain.now, domain.connection, &message);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    tidegate_fuzz::policy::play(
        bytes,
        send,
        |output| matches!(output, Output::Diameter(_, answer) if scf::result(answer) > Some(2001)),
    );
});
