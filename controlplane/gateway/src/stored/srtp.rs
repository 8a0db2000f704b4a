//! Stores what a context's SRTP needs beside its streams' descriptors.
//!
//! That follows the context's record, and only if the gateway ends SRTP or ICE in it. A gateway that
//! cannot do so refuses a record with anything after it, and so never relays such a call in clear.
//! The types here are part of the stored format, so their fields may not change.

use serde::{Deserialize, Serialize};
use tidegate_shared::MediaPlane;
use tidegate_shared::internal::Millis;
use tidegate_srtp::{ReceivedSource, Reservation, ReservedSource};

use super::handshakes::{self, HandshakeRecord};
use super::reserving::Reserved;
use super::v1::ContextRecord;
use super::{Record, RestoreError, decode, encode, ensure};
use crate::ids::{Rtcp, Rtp};
use crate::limits::MAX_STREAMS;
use crate::model::{Context, KeyRing, KeySlot, StoredReceiver, StoredSender, Termination};

impl Record for Supplement {}

/// A later layout is a further variant.
#[derive(Serialize, Deserialize)]
enum Supplement {
    Srtp(Vec<KeyRingRecord>, Vec<HandshakeRecord>),
}

#[derive(Serialize, Deserialize)]
pub(super) struct KeyRingRecord {
    pub(super) termination: u32,
    used: Vec<[u8; 16]>,
    senders: Vec<SenderRecord>,
    receivers: Vec<ReceiverRecord>,
}

#[derive(Serialize, Deserialize)]
struct SlotRecord {
    stream: u16,
    is_rtcp: bool,
}

impl SlotRecord {
    fn of(KeySlot { stream, port }: KeySlot) -> Self {
        Self { stream, is_rtcp: port == Rtcp }
    }

    fn thaw(self) -> KeySlot {
        KeySlot { stream: self.stream, port: if self.is_rtcp { Rtcp } else { Rtp } }
    }
}

#[derive(Serialize, Deserialize)]
struct SenderRecord {
    slot: SlotRecord,
    state: [u8; 16],
    last_rtcp_index: u64,
    packets: u64,
    sources: Vec<SentSourceRecord>,
}

#[derive(Serialize, Deserialize)]
struct SentSourceRecord {
    ssrc: u32,
    sent_ssrc: u32,
    last_index: u64,
    skips: u8,
}

#[derive(Serialize, Deserialize)]
struct ReceiverRecord {
    slot: SlotRecord,
    state: [u8; 16],
    sources: Vec<ReceivedSourceRecord>,
}

#[derive(Serialize, Deserialize)]
struct ReceivedSourceRecord {
    ssrc: u32,
    highest_rtp: Option<u64>,
    highest_rtcp: Option<u64>,
}

/// Appends a context's supplement, if it needs one. What that reserves is added to `reserved`.
pub(super) fn save(context: &Context, record: &mut Vec<u8>, reserved: &mut Vec<Reserved>) {
    let mut rings = Vec::new();
    for termination in &context.terminations {
        let Some(ring) = &termination.keys else { continue };
        let sender = |(sender, StoredSender { slot, state, reservation })| {
            let Reservation { ref sources, last_rtcp_index, packets } = reservation;
            let source = |&ReservedSource { ssrc, sent_ssrc, last_index, skips }| {
                SentSourceRecord { ssrc, sent_ssrc, last_index, skips }
            };
            let sources = sources.iter().map(source).collect();
            reserved.push(Reserved::new(sender, reservation));
            SenderRecord { slot: SlotRecord::of(slot), state, last_rtcp_index, packets, sources }
        };
        let receiver = |StoredReceiver { slot, state, sources }| {
            let source = |ReceivedSource { ssrc, highest_rtp, highest_rtcp }| {
                ReceivedSourceRecord { ssrc, highest_rtp, highest_rtcp }
            };
            ReceiverRecord {
                slot: SlotRecord::of(slot),
                state,
                sources: sources.into_iter().map(source).collect(),
            }
        };
        let (senders, receivers) = (
            ring.senders_to_store().map(sender).collect(),
            Vec::from_iter(ring.receivers_to_store().map(receiver)),
        );
        if ring.has_sent || !receivers.is_empty() {
            let used = ring.used.iter().copied().collect();
            rings.push(KeyRingRecord { termination: termination.number, used, senders, receivers });
        }
    }
    let handshakes = Vec::from_iter(context.terminations.iter().flat_map(handshakes::save));
    if !rings.is_empty() || !handshakes.is_empty() {
        record.extend(encode(&Supplement::Srtp(rings, handshakes)));
    }
}

/// A context's record, with its supplement.
pub(super) struct StoredContext<'a> {
    pub(super) record: ContextRecord<'a>,
    pub(super) key_rings: Vec<KeyRingRecord>,
    pub(super) handshakes: Vec<HandshakeRecord>,
}

impl<'a> StoredContext<'a> {
    pub(super) fn decode(value: &'a [u8]) -> Result<Self, RestoreError> {
        let unreadable = |_| RestoreError("it cannot be read".into());
        let (record, rest) = postcard::take_from_bytes(value).map_err(unreadable)?;
        let Supplement::Srtp(key_rings, handshakes) = match rest {
            [] => Supplement::Srtp(Vec::new(), Vec::new()),
            rest => decode(rest)?,
        };
        Ok(Self { record, key_rings, handshakes })
    }
}

impl KeyRingRecord {
    /// The termination has its streams already.
    pub(super) fn restore(
        self,
        termination: &mut Termination,
        is_standby: bool,
        now: Millis,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), RestoreError> {
        ensure(
            self.senders.len().max(self.receivers.len()) <= 2 * MAX_STREAMS,
            "it has too many keys",
        )?;
        let spec = |slot: KeySlot| match termination.stream(slot.stream) {
            Some(stream) => Ok(&stream.spec),
            None => Err(RestoreError("it has keys for a stream that it lacks".into())),
        };
        let mut ring = KeyRing::default();
        (ring.has_sent, ring.used) = (!self.used.is_empty(), self.used.into());
        for ReceiverRecord { slot, state, sources } in self.receivers {
            let slot = slot.thaw();
            let source = |ReceivedSourceRecord { ssrc, highest_rtp, highest_rtcp }| {
                ReceivedSource { ssrc, highest_rtp, highest_rtcp }
            };
            let stored =
                StoredReceiver { slot, state, sources: sources.into_iter().map(source).collect() };
            if let Some(keys) = spec(slot)?.peer_keys(&spec(slot)?.keying(), slot.port) {
                ring.restore_receiver(stored, keys, is_standby, now, plane);
            }
        }
        for SenderRecord { slot, state, last_rtcp_index, packets, sources } in self.senders {
            let slot = slot.thaw();
            let source = |SentSourceRecord { ssrc, sent_ssrc, last_index, skips }| ReservedSource {
                ssrc,
                sent_ssrc,
                last_index,
                skips,
            };
            let sources = sources.into_iter().map(source).collect();
            let stored = StoredSender {
                slot,
                state,
                reservation: Reservation { sources, last_rtcp_index, packets },
            };
            let keys = spec(slot)?.own_keys(&spec(slot)?.keying(), slot.port);
            let keys = keys.ok_or(RestoreError("it has a sender without a key".into()))?;
            ring.restore_sender(stored, keys, is_standby, plane);
        }
        termination.keys = Some(Box::new(ring));
        Ok(())
    }
}
