//! A real DTLS handshake in either role, whose datagrams are changed, repeated or replaced on the way.
//! A peer whose certificate is not that of the SDP must never get keys out of it.
#![no_main]

use libfuzzer_sys::fuzz_target;
use tidegate_fuzz::SEPARATOR;
use tidegate_fuzz::handshake::Port;

fuzz_target!(|data: &[u8]| {
    let Some((&[mode], data)) = data.split_first_chunk() else { return };
    let (is_client, is_trusted) = (mode & 1 == 1, mode & 2 == 2);
    let mut ports = [Port::with_dtls(is_client, is_trusted), Port::with_dtls(!is_client, true)];
    for step in data.split(|&byte| byte == SEPARATOR).take(24) {
        let Some((&control, bytes)) = step.split_first() else { continue };
        let mut datagram = ports[1].next_datagram().unwrap_or_default();
        match control & 3 {
            0 => datagram = bytes.into(),
            // Each edit is a position and a new byte.
            1 => bytes.as_chunks().0.iter().for_each(|&[high, low, byte]| {
                let at = usize::from(u16::from_be_bytes([high, low])) % datagram.len().max(1);
                datagram.get_mut(at).into_iter().for_each(|old| *old = byte);
            }),
            2 => ports[0].receive(0, &datagram),
            _ => datagram.extend(bytes),
        }
        ports[0].receive(control & 0xe0, &datagram);
        while let Some(reply) = ports[0].next_datagram() {
            ports[1].receive(0, &reply);
        }
    }
    assert!(is_trusted || !ports[0].has_keys);
});
