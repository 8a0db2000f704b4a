//! The SRTP senders and receivers of one termination.
//!
//! Their keys come from the streams' descriptors or from DTLS. A [`KeyRing`] adds what must outlast a change of
//! those: the indexes that have been used, and which keys have been used before.

use std::collections::VecDeque;
use std::sync::Arc;

use tidegate_shared::MediaPlane;
use tidegate_shared::internal::{Decryption, Millis, SrtpStateName};
use tidegate_srtp::{KeyDigest, Keys, ReceivedSource, Receiver, Reservation, Sender};

use crate::ids::FlowKind;

/// So many of a termination's keys are recognised if the controller gives them again.
const REMEMBERED_KEYS: usize = 64;

/// What has keys of its own: a stream, or under DTLS each of its ports.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct KeySlot {
    pub(crate) stream: u16,
    pub(crate) port: FlowKind,
}

struct InUse<T> {
    slot: KeySlot,
    keys: Keys,
    state: SrtpStateName,
    object: Arc<T>,
}

#[derive(Default)]
pub(crate) struct KeyRing {
    senders: Vec<InUse<Sender>>,
    receivers: Vec<InUse<Receiver>>,
    /// By slot, the receiver for the keys before the present ones.
    previous: Vec<(KeySlot, Arc<Receiver>)>,
    /// The keys under which anything may have been sent to the peer, the oldest first.
    pub(crate) used: VecDeque<KeyDigest>,
    /// The gateway itself has encrypted under one of them.
    pub(crate) has_sent: bool,
}

pub(crate) struct StoredSender {
    pub(crate) slot: KeySlot,
    pub(crate) state: SrtpStateName,
    pub(crate) reservation: Reservation,
}

pub(crate) struct StoredReceiver {
    pub(crate) slot: KeySlot,
    pub(crate) state: SrtpStateName,
    pub(crate) sources: Vec<ReceivedSource>,
}

/// A name for a state, and a seed. `None` if the host has no random numbers.
fn random() -> Option<(SrtpStateName, u64)> {
    let mut name = [0; _];
    getrandom::fill(&mut name).ok()?;
    Some((name, getrandom::u64().ok()?))
}

fn find<T>(all: &[InUse<T>], slot: KeySlot) -> Option<&InUse<T>> {
    all.iter().find(|one| one.slot == slot)
}

impl KeyRing {
    /// Notes keys under which packets reach the peer. Returns whether any was noted before.
    pub(super) fn note_used(&mut self, keys: &Keys) -> bool {
        let new = Vec::from_iter(keys.digests().filter(|digest| !self.used.contains(digest)));
        let was_used = new.len() < keys.digests().count();
        self.used.extend(new);
        self.used.drain(..self.used.len().saturating_sub(REMEMBERED_KEYS));
        was_used
    }

    /// The stream's sender, which is a new one if its keys have changed.
    pub(super) fn sender(
        &mut self,
        slot: KeySlot,
        keys: Keys,
        is_stored: bool,
        is_used_elsewhere: bool,
        plane: &mut dyn MediaPlane,
    ) -> Option<Arc<Sender>> {
        if let Some(known) = find(&self.senders, slot).filter(|known| known.keys == keys) {
            return Some(known.object.clone());
        }
        let (name, seed) = random()?;
        let sender = Sender::new(&keys, plane.new_srtp_state(name));
        sender.begin(seed, is_stored);
        if self.note_used(&keys) || is_used_elsewhere {
            sender.forget_sources();
        }
        Some(self.put_sender(slot, keys, name, sender))
    }

    fn put_sender(
        &mut self,
        slot: KeySlot,
        keys: Keys,
        state: SrtpStateName,
        sender: Sender,
    ) -> Arc<Sender> {
        let shares_a_key = |own: &&InUse<Receiver>| {
            own.keys.digests().any(|one| keys.digests().any(|other| one == other))
        };
        let object = Arc::new(match find(&self.receivers, slot).filter(shares_a_key) {
            Some(twin) => sender.beside(twin.object.clone()),
            None => sender,
        });
        self.has_sent = true;
        self.senders.retain(|one| one.slot != slot);
        self.senders.push(InUse { slot, keys, state, object: object.clone() });
        object
    }

    /// How the stream's packets are decrypted, now that the peer has these keys.
    pub(super) fn decryption(
        &mut self,
        slot: KeySlot,
        keys: Keys,
        plane: &mut dyn MediaPlane,
    ) -> Decryption {
        if find(&self.receivers, slot).is_none_or(|known| known.keys != keys)
            && let Some((state, _)) = random()
        {
            let object = Arc::new(Receiver::new(&keys, plane.new_srtp_state(state)));
            if let Some(old) = self.receivers.extract_if(.., |one| one.slot == slot).next() {
                object.succeed(&old.object);
                // Keys that the peer never used, such as those of a fork that lost, need no overlap.
                if old.object.time_in_use(0).is_some() {
                    self.previous.retain(|(own, _)| *own != slot);
                    self.previous.push((slot, old.object));
                }
            }
            self.receivers.push(InUse { slot, keys, state, object });
        }
        let previous = self.previous.iter().find(|(own, _)| *own == slot);
        Decryption {
            current: find(&self.receivers, slot).map(|one| one.object.clone()),
            previous: previous.map(|(_, receiver)| receiver.clone()),
        }
    }

    /// Drops the senders and the receivers of all slots but those that the two tests pick.
    pub(super) fn retain(
        &mut self,
        sends: impl Fn(KeySlot, &Keys) -> bool,
        receives: impl Fn(KeySlot) -> bool,
    ) {
        self.senders.retain(|one| sends(one.slot, &one.keys));
        self.receivers.retain(|one| receives(one.slot));
        self.previous.retain(|(slot, _)| receives(*slot));
    }

    pub(crate) fn senders(&self) -> impl Iterator<Item = &Arc<Sender>> {
        self.senders.iter().map(|one| &one.object)
    }

    /// Each sender, with what it may use once that is stored.
    pub(crate) fn senders_to_store(&self) -> impl Iterator<Item = (&Arc<Sender>, StoredSender)> {
        self.senders.iter().map(|&InUse { slot, state, ref object, .. }| {
            (object, StoredSender { slot, state, reservation: object.reserve() })
        })
    }

    pub(crate) fn receivers_to_store(&self) -> impl Iterator<Item = StoredReceiver> {
        self.receivers.iter().map(|&InUse { slot, state, ref object, .. }| StoredReceiver {
            slot,
            state,
            sources: object.sources(),
        })
    }

    /// Goes on with the sender's state if this host still has it, and else after its reservation. A
    /// standby never looks for the state, because another host may have used the keys since.
    pub(crate) fn restore_sender(
        &mut self,
        StoredSender { slot, state, reservation }: StoredSender,
        keys: Keys,
        is_standby: bool,
        plane: &mut dyn MediaPlane,
    ) {
        if let Some(found) = (!is_standby).then(|| plane.find_srtp_state(state)).flatten() {
            self.put_sender(slot, keys.clone(), state, Sender::new(&keys, found));
        } else if let Some((name, seed)) = random() {
            let sender = Sender::new(&keys, plane.new_srtp_state(name));
            sender.restore(seed, &reservation);
            self.put_sender(slot, keys, name, sender);
        }
    }

    pub(crate) fn restore_receiver(
        &mut self,
        StoredReceiver { slot, state, sources }: StoredReceiver,
        keys: Keys,
        is_standby: bool,
        now: Millis,
        plane: &mut dyn MediaPlane,
    ) {
        let found = (!is_standby).then(|| plane.find_srtp_state(state)).flatten();
        let (state, receiver) = match (found, random()) {
            (Some(found), _) => (state, Receiver::new(&keys, found)),
            (None, Some((name, _))) => {
                let receiver = Receiver::new(&keys, plane.new_srtp_state(name));
                receiver.restore(&sources, now);
                (name, receiver)
            }
            (None, None) => return,
        };
        self.receivers.retain(|one| one.slot != slot);
        self.receivers.push(InUse { slot, keys, state, object: Arc::new(receiver) });
    }
}
