//! Any `a=crypto`, and then any packets, through a sender and a receiver. What the sender has
//! protected must come out as it went in, and no nonce may be used twice.
#![no_main]

use libfuzzer_sys::fuzz_target;
use tidegate_fuzz::SEPARATOR;
use tidegate_srtp::{CryptoAttribute, Receiver, Sender, State, Suite};

fuzz_target!(|data: &[u8]| {
    let Some(end) = data.iter().position(|&byte| byte == b'\n') else { return };
    let Ok(line) = str::from_utf8(&data[..end]) else { return };
    let fill = |key: &mut [u8]| {
        key.fill(7);
        true
    };
    let Ok(line) =
        CryptoAttribute::parse(line).and_then(|asked| asked.filled("1", Suite::AesGcm128, fill))
    else {
        return;
    };
    let keys = CryptoAttribute::parse(&line).unwrap().keys().unwrap();
    let (mut sender, stranger) =
        (Sender::new(&keys, State::on_heap()), Receiver::new(&keys, State::on_heap()));
    sender.begin(1, true);
    let mut nonces = std::collections::HashSet::new();
    let (mut stored, mut now, mut restores) = (sender.reserve(), 0u32, 0);
    sender.confirm(&stored);
    for step in data[end + 1..].split(|&byte| byte == SEPARATOR).take(200) {
        let Some((&action, packet)) = step.split_first() else { continue };
        now += u32::from(action & 0x3f) * 40;
        if action >> 6 == 1 {
            sender = Sender::new(&keys, State::on_heap());
            restores += 1;
            sender.restore(restores << 40, &stored);
        }
        if action >> 6 != 0 {
            stored = sender.reserve();
            sender.confirm(&stored);
        }
        let mut buffer = packet.to_vec();
        if stranger.unprotect(&mut buffer, now).is_err() {
            assert_eq!(buffer, packet);
        }
        let mut buffer = [packet, &[0; 160]].concat();
        let Ok(length) = sender.protect(&mut buffer, packet.len(), now) else { continue };
        // A new receiver finds the rollover counter within so many attempts, unless it is very high.
        let receiver = Receiver::new(&keys, State::on_heap());
        if let Some(authentic) =
            (0..64).find_map(|_| receiver.unprotect(&mut buffer[..length], now).ok())
        {
            assert_eq!(authentic.length(), packet.len());
            authentic.accept(now).unwrap();
            let source = receiver.sources()[0];
            assert!(source.highest_rtp.is_none() || buffer[12..packet.len()] == packet[12..]);
            assert!(nonces.insert((source.ssrc, source.highest_rtp, source.highest_rtcp)));
        }
    }
});
