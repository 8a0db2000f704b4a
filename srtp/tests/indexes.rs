//! What happens to indexes when sources misbehave, keys change, and state is lost.

mod support;

use std::collections::HashMap;
use std::sync::Arc;

use fastrand::Rng;
use support::*;
use tidegate_srtp::{Error, Keys, Millis, Receiver, Reservation, Sender, State, Suite};

fn key(byte: u8, rest: &str) -> Keys {
    keys(Suite::AesGcm128, &[(vec![byte; 28], rest.into())])
}

fn receiver(keys: &Keys) -> Receiver {
    Receiver::new(keys, State::on_heap())
}

/// Keeps every packet that was sent by its nonce, which a receiver without memory finds.
#[derive(Default)]
struct Eavesdropper(HashMap<(bool, u32, u64), Vec<u8>>);

impl Eavesdropper {
    fn hear(&mut self, keys: &Keys, packet: &[u8]) {
        let fresh = receiver(keys);
        assert!((0..64).any(|_| unprotect(&fresh, packet, 0).is_ok()));
        let source = fresh.sources()[0];
        let nonce = (
            source.highest_rtp.is_some(),
            source.ssrc,
            source.highest_rtp.or(source.highest_rtcp).unwrap(),
        );
        assert!(self.0.insert(nonce, packet.to_vec()).is_none(), "{nonce:?} was used twice");
    }
}

#[test]
fn no_nonce_is_used_twice_whatever_the_sources_do_and_whenever_the_state_is_lost() {
    for seed in 0..4 {
        let (mut random, keys, mut wire) =
            (Rng::with_seed(seed), key(1, ""), Eavesdropper::default());
        let mut sender = Sender::new(&keys, State::on_heap());
        sender.begin(seed, true);
        let (mut stored, mut storing) = (None::<Reservation>, None);
        let (mut sequences, mut now) = ([0u16; 20], 0);
        for _ in 0..1500 {
            now += *random.choice(&[0, 20, 20, 20, 100, 3000]).unwrap();
            let source = if random.u8(..8) == 0 { random.usize(..20) } else { 0 };
            match random.u8(..100) {
                0..8 => storing = storing.or_else(|| Some(sender.reserve())),
                8..16 => stored = storing.take().inspect(|done| sender.confirm(done)).or(stored),
                16 if let Some(stored) = &mut stored => {
                    // The write may have reached the store without being confirmed.
                    *stored = storing.take().filter(|_| random.bool()).unwrap_or(stored.clone());
                    sender = Sender::new(&keys, State::on_heap());
                    sender.restore(random.u64(..), stored);
                }
                17..20 => sequences[source] = random.u16(..),
                20..25 => sequences[source] = sequences[source].wrapping_sub(random.u16(..40)),
                _ => {
                    sequences[source] = sequences[source].wrapping_add(1);
                    let packet = match random.u8(..10) {
                        0 => rtcp(source as u32),
                        _ => rtp(source as u32, sequences[source], &[random.u8(..)]),
                    };
                    protect(&sender, &packet, now).iter().for_each(|sent| wire.hear(&keys, sent));
                }
            }
        }
        assert!(wire.0.len() > 500, "only {} packets were sent", wire.0.len());
    }
}

/// Sends a packet every 20 ms, and gives how many the peer has taken.
fn relay(
    sender: &Sender,
    peer: &Receiver,
    sequences: std::ops::Range<u32>,
    now: &mut Millis,
) -> usize {
    let arrives = |&sequence: &u32| {
        *now += 20;
        protect(sender, &rtp(9, sequence as u16, b"voice"), *now)
            .is_ok_and(|sent| unprotect(peer, &sent, *now).unwrap().ends_with(b"voice"))
    };
    sequences.filter(arrives).count()
}

#[test]
fn a_source_that_starts_its_numbers_again_is_heard_within_a_few_packets() {
    let (keys, now) = (key(1, ""), &mut 0);
    let (sender, peer) = (unstored_sender(&keys), receiver(&keys));
    assert_eq!(relay(&sender, &peer, 5000..5100, now), 100);
    assert_eq!(protect(&sender, &rtp(9, 5099, b"other"), *now), Err(Error::Replayed));
    for first in [5050, 17] {
        assert_eq!(relay(&sender, &peer, first..first + 100, now), 98);
    }
}

#[test]
fn a_restored_sender_waits_for_the_store_and_its_peer_goes_on() {
    let (keys, now) = (key(1, ""), &mut 0);
    let (mut sender, peer) = (Sender::new(&keys, State::on_heap()), receiver(&keys));
    sender.begin(1, true);
    let (mut next, mut send) = (60_000, |sender: &Sender, next: &mut u32, count| {
        *next += count;
        relay(sender, &peer, *next - count..*next, now)
    });
    for restores in [0, 1, 3, 1, 4] {
        for seed in 0..restores {
            let stored = sender.reserve();
            sender = Sender::new(&keys, State::on_heap());
            sender.restore(seed, &stored);
        }
        assert!(send(&sender, &mut next, 3) == 0 && sender.needs_reservation());
        sender.confirm(&sender.reserve());
        assert_eq!(send(&sender, &mut next, 50), 50);
        // Only after too many jumps for the peer to follow does the SSRC change.
        assert_eq!(peer.sources().len(), if restores > 3 { 2 } else { 1 });
    }
    sender.confirm(&sender.reserve());
    assert!(!sender.needs_reservation());
    // A store that has failed for good costs five seconds, and the SSRC.
    assert_eq!(send(&sender, &mut next, 11_000), 11_000 - 251);
    let report = unprotect(&peer, &protect(&sender, &rtcp(9), 0).unwrap(), 0).unwrap();
    assert_eq!(report, rtcp(peer.sources()[2].ssrc));
}

#[test]
fn a_restored_receiver_refuses_the_past_and_finds_a_source_that_has_rolled_over() {
    let keys = key(1, "");
    let (sender, old) = (unstored_sender(&keys), receiver(&keys));
    let past = [rtp(9, 100, b"a"), rtcp(9)].map(|packet| protect(&sender, &packet, 0).unwrap());
    past.iter().for_each(|packet| _ = unprotect(&old, packet, 0).unwrap());
    let new = receiver(&keys);
    new.restore(&old.sources(), 0);
    assert!(past.iter().all(|packet| unprotect(&new, packet, 0) == Err(Error::Replayed)));
    for step in 1..=10u32 {
        protect(&sender, &rtp(9, (step * 30_000) as u16, b"unheard"), 0).unwrap();
    }
    let is_heard = |step| {
        let sent = protect(&sender, &rtp(9, (300_000u32 + step) as u16, b"b"), 0).unwrap();
        unprotect(&new, &sent, 0).is_ok()
    };
    assert!(Vec::from_iter((1..20).map(is_heard)).ends_with(&[true; 10]));
}

#[test]
fn under_new_keys_a_peer_may_keep_its_rollover_counter_or_start_it_again() {
    let senders = [1, 2].map(|byte| unstored_sender(&key(byte, "")));
    let old = receiver(&key(1, ""));
    for sequence in (0..20u32).map(|step| (step * 30_000) as u16) {
        let [sent, _] =
            senders.each_ref().map(|one| protect(one, &rtp(9, sequence, b"a"), 0).unwrap());
        unprotect(&old, &sent, 0).unwrap();
    }
    for sender in [&senders[1], &unstored_sender(&key(2, ""))] {
        let new = receiver(&key(2, ""));
        new.succeed(&old);
        let sent = protect(sender, &rtp(9, (19u32 * 30_000 + 1) as u16, b"b"), 0).unwrap();
        assert!(new.time_in_use(5).is_none() && unprotect(&new, &sent, 5).is_ok());
        assert_eq!(new.time_in_use(25), Some(20));
    }
}

#[test]
fn the_peers_own_ssrc_is_never_used_under_its_own_key() {
    let keys = key(1, "");
    let twin = Arc::new(receiver(&keys));
    unprotect(&twin, &protect(&unstored_sender(&keys), &rtp(9, 1, b"a"), 0).unwrap(), 0).unwrap();
    let sender = unstored_sender(&keys).beside(twin);
    let ssrc = |own| protect(&sender, &rtp(own, 1, b"b"), 0).unwrap()[8..12].to_vec();
    assert!(ssrc(9) != [0, 0, 0, 9] && ssrc(8) == [0, 0, 0, 8]);
}

#[test]
fn each_failure_has_its_error() {
    let keys = key(1, "|2|1:1");
    let (sender, peer) = (unstored_sender(&keys), receiver(&keys));
    let good = protect(&sender, &rtp(9, 1, b"a"), 0).unwrap();
    let damaged = |at: usize| {
        let mut packet = good.clone();
        packet[at] ^= 0x40;
        unprotect(&peer, &packet, 0)
    };
    assert_eq!(damaged(0), Err(Error::Malformed));
    assert_eq!(damaged(12), Err(Error::Authentication));
    assert_eq!(damaged(good.len() - 1), Err(Error::UnknownMki));
    assert!((0..good.len()).all(|length| unprotect(&peer, &good[..length], 0).is_err()));
    // A packet that was authenticated and then not accepted has used up nothing.
    drop(peer.unprotect(&mut good.clone(), 0).unwrap());
    assert!(unprotect(&peer, &good, 0).is_ok());
    assert_eq!(unprotect(&peer, &good, 0), Err(Error::Replayed));

    assert_eq!(sender.protect(&mut rtp(9, 2, b"a"), 13, 0), Err(Error::NoRoom));
    assert!(protect(&sender, &rtp(9, 2, b"a"), 0).is_ok());
    assert_eq!(protect(&sender, &rtp(9, 3, b"a"), 0), Err(Error::KeyExpired));

    let sender = unstored_sender(&key(1, ""));
    assert_eq!(
        (0..20).filter(|&ssrc| protect(&sender, &rtp(ssrc, 1, b"a"), 0).is_ok()).count(),
        14
    );
    assert_eq!(protect(&sender, &rtp(20, 1, b"a"), 999), Err(Error::TooManySources));
    assert!(protect(&sender, &rtp(20, 1, b"a"), 1000).is_ok());
}

#[test]
fn two_threads_that_get_the_same_packets_pass_each_once() {
    let keys = key(1, "");
    let (source, inbound, outbound) =
        (unstored_sender(&keys), receiver(&keys), unstored_sender(&key(2, "")));
    let packets = Vec::from_iter((65_000..69_000u32).map(|index| {
        protect(&source, &rtp(index % 2, (index / 2 + 32_500) as u16, &index.to_be_bytes()), 0)
            .unwrap()
    }));
    let worker = || {
        let passed = packets.iter().filter_map(|packet| unprotect(&inbound, packet, 0).ok());
        Vec::from_iter(passed.filter_map(|plain| protect(&outbound, &plain, 0).ok()))
    };
    let sent = std::thread::scope(|scope| {
        [(); 2].map(|()| scope.spawn(worker)).map(|thread| thread.join().unwrap()).concat()
    });
    let mut wire = Eavesdropper::default();
    sent.iter().for_each(|packet| wire.hear(&key(2, ""), packet));
    // A thread that is suspended between the two steps may find its packet too old for the second.
    assert!((3900..=4000).contains(&sent.len()), "{}", sent.len());
}
