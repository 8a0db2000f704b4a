//! Works out what happens to the payloads between a context's streams: which are decrypted, which
//! are encrypted, and which get another payload type. It makes and drops the terminations' senders
//! and receivers to match.
//!
//! The result depends only on the descriptors, and not on modes, topology or latching. So keys
//! come into use only with a command, whose change is stored.

use tidegate_h248::ast::Mode;
use tidegate_shared::MediaPlane;
use tidegate_shared::internal::{Conversion, Decryption, Encryption};

use super::Context;
use super::compile::Position;
use crate::config::Config;
use crate::sdp::{Keying, Passage, payload_type_map};

/// It is empty for most contexts.
#[derive(Default)]
pub(super) struct Conversions {
    decryptions: Vec<(Position, Decryption)>,
    /// From one stream to another.
    branches: Vec<(Position, Position, Conversion)>,
}

impl Conversions {
    pub(super) fn decryption(&self, stream: Position) -> Option<&Decryption> {
        self.decryptions.iter().find(|(own, _)| *own == stream).map(|(_, decryption)| decryption)
    }

    pub(super) fn branch(&self, from: Position, to: Position) -> Option<&Conversion> {
        self.branches.iter().find(|one| (one.0, one.1) == (from, to)).map(|one| &one.2)
    }

    /// Whether the packets between two streams are decrypted or encrypted.
    pub(super) fn has_srtp(&self, from: Position, to: Position) -> bool {
        self.decryption(from).is_some()
            || self.branch(from, to).is_some_and(|own| !matches!(own.encryption, Encryption::None))
    }
}

/// What one stream's descriptors ask for, with the keys already read from them.
struct Wishes {
    position: Position,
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
        let has_news = |&position: &Position| {
            let contents = self.stream(position).spec.contents;
            contents.has_keys || contents.has_rtpmap
        };
        if !streams.iter().any(has_news) && self.terminations.iter().all(|one| one.keys.is_none()) {
            return conversions;
        }
        let wishes = self.wishes(streams);
        self.drop_unwanted_keys(&wishes);
        // Receivers come first, because a sender must know of one that has the same keys.
        for Wishes { position, peer_keys, .. } in &wishes {
            let id = self.stream(*position).id;
            let ring = &mut self.terminations[position.termination].keys;
            conversions.decryptions.extend(peer_keys.clone().map(|keys| {
                let decryption =
                    keys.map(|keys| ring.get_or_insert_default().decryption(id, keys, plane));
                (*position, decryption.unwrap_or_default())
            }));
        }
        for from in &wishes {
            for &(to, passage, payload_types) in &from.branches {
                let keys =
                    wishes.iter().find(|one| one.position == to).and_then(|to| to.own_keys.clone());
                let (id, is_decrypted) = (self.stream(to).id, from.peer_keys.is_some());
                let ring = &mut self.terminations[to.termination].keys;
                let encrypts = match passage {
                    Passage::Plain => false,
                    // What is decrypted for another branch must not leave in clear by this one.
                    Passage::Untouched => is_decrypted,
                    Passage::Convert { encrypts, .. } => encrypts,
                    Passage::Withheld => true,
                };
                let encryption = match keys {
                    Some(keys) if encrypts => {
                        let sender =
                            ring.get_or_insert_default().sender(id, keys, config.is_stored, plane);
                        sender.map_or(Encryption::NoKey, Encryption::Srtp)
                    }
                    None if encrypts => Encryption::NoKey,
                    Some(keys) if passage == Passage::Untouched => {
                        ring.get_or_insert_default().note_used(&keys);
                        Encryption::None
                    }
                    _ => Encryption::None,
                };
                if encrypts || is_decrypted || payload_types.is_some() {
                    let conversion = Conversion { payload_types, encryption, sent: None };
                    conversions.branches.push((from.position, to, conversion));
                }
            }
        }
        conversions
    }

    fn wishes(&self, streams: &[Position]) -> Vec<Wishes> {
        let keyings = Vec::from_iter(
            streams.iter().map(|&one| Keying::of(self.stream(one).spec.descriptors())),
        );
        let all = || streams.iter().copied().zip(&keyings);
        let wishes = |(position, keying): (Position, &Keying<'_>)| {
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
            Wishes {
                position,
                own_keys: keying.has_own_key().then(|| keying.own_keys().ok()).flatten(),
                peer_keys: decrypts.then(|| keying.peer_keys().ok().flatten()),
                branches,
            }
        };
        all().map(wishes).collect()
    }

    /// A sender stays for as long as its keys do, since a new one could not go on with its indexes.
    fn drop_unwanted_keys(&mut self, wishes: &[Wishes]) {
        for (position, termination) in self.terminations.iter_mut().enumerate() {
            let Some(ring) = &mut termination.keys else { continue };
            let of_stream = |id: u16| {
                let mut own = wishes.iter().filter(|one| one.position.termination == position);
                own.find(|one| termination.streams[one.position.stream].id == id)
            };
            ring.retain(
                |id, keys| of_stream(id).is_some_and(|one| one.own_keys.as_ref() == Some(keys)),
                |id| of_stream(id).is_some_and(|one| matches!(one.peer_keys, Some(Some(_)))),
            );
        }
    }
}
