//! Works out what happens to the payloads between a context's streams: which are decrypted, which
//! are encrypted, and which get another payload type. It makes and drops the terminations' senders
//! and receivers to match.
//!
//! The result depends only on the descriptors and on DTLS, and not on modes, topology or latching.
//! So keys come into use only with a change that is stored.

use tidegate_h248::ast::Mode;
use tidegate_shared::MediaPlane;
use tidegate_shared::internal::{Conversion, Decryption, Encryption};

use super::Context;
use super::compile::Position;
use super::keys::KeySlot;
use crate::config::Config;
use crate::ids::{FlowKind, Rtcp, Rtp};
use crate::sdp::{Passage, payload_type_map};

/// It is empty for most contexts.
#[derive(Default)]
pub(super) struct Conversions {
    decryptions: Vec<(Position, FlowKind, Decryption)>,
    /// From one stream to another.
    branches: Vec<(Position, Position, FlowKind, Conversion)>,
    /// Some RTCP has keys of its own. Otherwise what is listed for RTP holds for both.
    lists_rtcp: bool,
}

impl Conversions {
    fn listed_as(&self, flow: FlowKind) -> FlowKind {
        if self.lists_rtcp { flow } else { Rtp }
    }

    pub(super) fn decryption(&self, stream: Position, flow: FlowKind) -> Option<&Decryption> {
        let wanted = (stream, self.listed_as(flow));
        self.decryptions.iter().find(|one| (one.0, one.1) == wanted).map(|one| &one.2)
    }

    pub(super) fn branch(
        &self,
        from: Position,
        to: Position,
        flow: FlowKind,
    ) -> Option<&Conversion> {
        let wanted = (from, to, self.listed_as(flow));
        self.branches.iter().find(|one| (one.0, one.1, one.2) == wanted).map(|one| &one.3)
    }

    /// Whether the packets between two streams are decrypted or encrypted.
    pub(super) fn has_srtp(&self, from: Position, to: Position) -> bool {
        self.decryption(from, Rtp).is_some()
            || self
                .branch(from, to, Rtp)
                .is_some_and(|own| !matches!(own.encryption, Encryption::None))
    }
}

/// What one flow of a stream asks for, with its keys.
struct Wishes {
    position: Position,
    flow: FlowKind,
    /// Bundled streams share one.
    slot: KeySlot,
    own_keys: Option<tidegate_srtp::Keys>,
    /// It is `Some` if its packets are decrypted, and holds `None` until the peer's keys are known.
    peer_keys: Option<Option<tidegate_srtp::Keys>>,
    /// For each stream that may get its packets.
    branches: Vec<(Position, Passage, Option<[u8; 128]>)>,
}

impl Context {
    /// `streams` are those of all terminations that are not transit gates.
    pub(super) fn conversions(
        &mut self,
        streams: &[Position],
        config: &Config,
        plane: &mut dyn MediaPlane,
    ) -> Conversions {
        let mut conversions = Conversions::default();
        let specs = || streams.iter().map(|&position| &self.stream(position).spec);
        let has_news = specs().any(|spec| spec.contents.has_keys || spec.contents.has_rtpmap);
        if !has_news && self.terminations.iter().all(|one| one.keys.is_none()) {
            return conversions;
        }
        conversions.lists_rtcp = specs().any(|spec| spec.keyed_port(Rtcp) == Rtcp);
        let mut wishes = self.wishes(streams, Rtp);
        if conversions.lists_rtcp {
            wishes.extend(self.wishes(streams, Rtcp));
        }
        self.drop_unwanted_keys(&wishes);
        // Receivers come first, because a sender must know of one that has the same keys.
        for Wishes { position, flow, slot, peer_keys, .. } in &wishes {
            let ring = &mut self.terminations[position.termination].keys;
            conversions.decryptions.extend(peer_keys.clone().map(|keys| {
                let decryption =
                    keys.map(|keys| ring.get_or_insert_default().decryption(*slot, keys, plane));
                (*position, *flow, decryption.unwrap_or_default())
            }));
        }
        for from in &wishes {
            for &(to, passage, payload_types) in &from.branches {
                let is_decrypted = from.peer_keys.is_some();
                let encrypts = match passage {
                    Passage::Plain => false,
                    // What is decrypted for another branch must not leave in clear by this one.
                    Passage::Untouched => is_decrypted,
                    Passage::Convert { encrypts, .. } => encrypts,
                    Passage::Withheld => true,
                };
                let recipient =
                    wishes.iter().find(|one| (one.position, one.flow) == (to, from.flow));
                let keys = recipient.and_then(|one| Some((one.slot, one.own_keys.clone()?)));
                let handling = self.stream(self.carrier(to)).spec.plan.handling.as_ref();
                let is_used = handling.is_some_and(|own| own.has_used_keys);
                let ring = &mut self.terminations[to.termination].keys;
                let encryption = match keys.filter(|_| passage != Passage::Withheld) {
                    Some((slot, keys)) if encrypts => {
                        let ring = ring.get_or_insert_default();
                        let sender = ring.sender(slot, keys, config.is_stored, is_used, plane);
                        sender.map_or(Encryption::NoKey, Encryption::Srtp)
                    }
                    None if encrypts => Encryption::NoKey,
                    Some((_, keys)) if passage == Passage::Untouched => {
                        ring.get_or_insert_default().note_used(&keys);
                        Encryption::None
                    }
                    _ => Encryption::None,
                };
                if encrypts || is_decrypted || payload_types.is_some() {
                    let conversion = Conversion { payload_types, encryption, sent: None };
                    conversions.branches.push((from.position, to, from.flow, conversion));
                }
            }
        }
        conversions
    }

    fn wishes(&self, streams: &[Position], flow: FlowKind) -> Vec<Wishes> {
        let carrier = |position: Position| self.stream(self.carrier(position));
        let keyings = Vec::from_iter(streams.iter().map(|&one| carrier(one).spec.keying()));
        let all = || streams.iter().copied().zip(&keyings);
        let mut wishes = Vec::new();
        for (position, keying) in all() {
            let from = self.stream(position);
            let may_get = |to: Position| match from.spec.mode == Mode::Loopback {
                true => to == position,
                false => to.termination != position.termination && self.stream(to).id == from.id,
            };
            let branches =
                Vec::from_iter(all().filter(|&(to, _)| may_get(to)).map(|(to, others)| {
                    let (passage, spec) = (keying.passage_to(others), &self.stream(to).spec);
                    let may_renumber = matches!(passage, Passage::Plain | Passage::Convert { .. })
                        && (from.spec.contents.has_rtpmap || spec.contents.has_rtpmap);
                    let map = || payload_type_map(from.spec.descriptors(), spec.descriptors());
                    (to, passage, may_renumber.then(map).flatten())
                }));
            // A stream that is alone decrypts too, so that only authentic packets can latch.
            let decrypts = keying.has_own_key()
                && (branches.is_empty()
                    || branches
                        .iter()
                        .any(|one| matches!(one.1, Passage::Convert { decrypts: true, .. })));
            let keyed = &carrier(position).spec;
            let port = keyed.keyed_port(flow);
            wishes.push(Wishes {
                position,
                flow,
                slot: KeySlot { stream: carrier(position).id, port },
                own_keys: keying.has_own_key().then(|| keyed.own_keys(keying, port)).flatten(),
                peer_keys: decrypts.then(|| keyed.peer_keys(keying, port)),
                branches,
            });
        }
        wishes
    }

    /// A sender stays for as long as its keys do, since a new one could not go on with its indexes.
    fn drop_unwanted_keys(&mut self, wishes: &[Wishes]) {
        for (position, termination) in self.terminations.iter_mut().enumerate() {
            let Some(ring) = &mut termination.keys else { continue };
            let of_slot = |slot: KeySlot| {
                wishes
                    .iter()
                    .filter(move |one| (one.position.termination, one.slot) == (position, slot))
            };
            ring.retain(
                |slot, keys| of_slot(slot).any(|one| one.own_keys.as_ref() == Some(keys)),
                |slot| of_slot(slot).any(|one| matches!(one.peer_keys, Some(Some(_)))),
            );
        }
    }
}
