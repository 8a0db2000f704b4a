//! Gives the controller sequences of ng requests, with their SDP.

#![no_main]

use tidegate_controller::Output;
use tidegate_lab::Domain;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    tidegate_fuzz::policy::play(
        bytes,
        Domain::send_ng,
        |output| matches!(output, Output::Ng(_, reply) if reply.ends_with(b"6:result5:errore")),
    );
});
