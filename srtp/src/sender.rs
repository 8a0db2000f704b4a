//! Encrypts and authenticates what is sent to one peer, and sees to it that no two packets are ever
//! protected under the same SSRC and index.
//!
//! A relay does not choose its packets' sequence numbers, and cannot trust whoever does. So:
//!
//! - An index that has been used is refused. A source that starts its numbers again is renumbered,
//!   so that the peer sees them go on.
//! - A source that may have been seen before, and is no longer remembered, gets a random SSRC.
//! - If the keys are stored, so is a [`Reservation`] of indexes, and no packet goes beyond it. A
//!   sender that has lost its state goes on after the reservation.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::cipher::{Cipher, Position, Trailer};
use crate::header::{Header, estimate_index};
use crate::state::{Source, apart};
use crate::window::Window;
use crate::{Error, Keys, Millis, Receiver, State};

/// Packets that a source may send beyond those in the store. The peer must see a jump of less than
/// 32,768, or it would take the wrong rollover counter.
const RESERVE: u64 = 10_000;
const MOST_SKIPS: u8 = (32_768 / RESERVE) as u8;
const RTCP_RESERVE: u64 = 1 << 16;
const LAST_RTCP_INDEX: u64 = (1 << 31) - 1;
const UNLIMITED: u64 = u64::MAX;
/// A source whose numbers have all been refused for so long has started them again.
const RESTART: Millis = 60;
/// A source that has waited so long for the store gets another SSRC, which needs no reservation.
const PATIENCE: Millis = 5000;

pub struct Sender {
    ciphers: Box<[Cipher]>,
    rtp: Trailer,
    rtcp: Trailer,
    state: State,
    /// The receiver from the same peer, if that peer sends with these same keys.
    twin: Option<Arc<Receiver>>,
}

/// What must be in the store before a sender may use it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reservation {
    pub sources: Vec<ReservedSource>,
    pub last_rtcp_index: u64,
    /// Those that have counted against the keys' lifetimes.
    pub packets: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReservedSource {
    pub ssrc: u32,
    pub sent_ssrc: u32,
    pub last_index: u64,
    /// How many reservations have been skipped since its last packet.
    pub skips: u8,
}

/// The sender's words in the header of its state.
struct Totals<'s> {
    seed: &'s AtomicU64,
    packets: &'s AtomicU64,
    /// All sources share one sequence of SRTCP indexes, which starts at 1.
    rtcp_index: &'s AtomicU64,
    /// It is 0 until the first reservation is stored, and nothing at all is sent until then.
    last_rtcp_index: &'s AtomicU64,
}

/// The sender's words of one source.
struct Notes<'s> {
    numbering: &'s AtomicU64,
    /// It is unlimited while the store does not know the source, since a sender that has lost its
    /// state uses no SSRC that it does not know.
    last_index: &'s AtomicU64,
    /// One more than the sequence number of the last packet, if that was refused. Otherwise 0.
    refused: &'s AtomicU64,
    /// One more than the time since which it has been at the end of its reservation, or 0.
    waiting_since: &'s AtomicU64,
}

#[inline]
fn notes<'s>(source: &Source<'s>) -> Notes<'s> {
    let [numbering, last_index, refused, waiting_since] = source.role_words();
    Notes { numbering, last_index, refused, waiting_since }
}

/// How a source's packets are changed. It is one word, so that threads agree on it.
#[derive(Clone, Copy)]
struct Numbering {
    ssrc: u32,
    /// If it is not 0, the next packet is renumbered.
    skips: u8,
    /// What is added to sequence numbers.
    shift: u16,
}

impl Numbering {
    #[inline]
    fn load(word: &AtomicU64) -> Self {
        let word = word.load(SeqCst);
        Self { ssrc: (word >> 32) as u32, skips: (word >> 16) as u8, shift: word as u16 }
    }

    fn store(self, word: &AtomicU64) {
        let Self { ssrc, skips, shift } = self;
        word.store(u64::from(ssrc) << 32 | u64::from(skips) << 16 | u64::from(shift), SeqCst);
    }
}

impl Sender {
    /// The state is that of an earlier sender with these keys, or else `begin` or `restore` must follow.
    pub fn new(keys: &Keys, state: State) -> Self {
        let (rtp, rtcp) = (Trailer::of_rtp(keys), Trailer::of_rtcp(keys));
        Self { ciphers: Cipher::for_each_of(keys), rtp, rtcp, state, twin: None }
    }

    /// For a peer that sends with these same keys, whose SSRCs must then not be used.
    pub fn beside(self, twin: Arc<Receiver>) -> Self {
        Self { twin: Some(twin), ..self }
    }

    #[inline]
    fn totals(&self) -> Totals<'_> {
        let [seed, packets, rtcp_index, last_rtcp_index] = self.state.table().role_words();
        Totals { seed, packets, rtcp_index, last_rtcp_index }
    }

    /// Prepares a new state for keys that have never been used. `seed` must be unpredictable. If the
    /// keys are stored, nothing is sent until `confirm`.
    pub fn begin(&self, seed: u64, is_stored: bool) {
        self.totals().seed.store(seed, Relaxed);
        self.totals().last_rtcp_index.store(if is_stored { 0 } else { UNLIMITED }, SeqCst);
    }

    /// Prepares a new state for keys whose last sender may have used all of `stored`. Nothing is sent
    /// until `confirm`.
    pub fn restore(&self, seed: u64, stored: &Reservation) {
        self.begin(seed, true);
        let (table, totals) = (self.state.table(), self.totals());
        table.set_forgotten();
        totals.rtcp_index.store(stored.last_rtcp_index.min(LAST_RTCP_INDEX), SeqCst);
        totals.packets.store(stored.packets.min(1 << 48) + RESERVE, Relaxed);
        for reserved in stored.sources.iter().filter(|reserved| reserved.skips < MOST_SKIPS) {
            let ReservedSource { ssrc, sent_ssrc, last_index, skips } = *reserved;
            // One for which there is no room is as good as forgotten.
            let _ = table.add(ssrc, 0, |source, _| {
                source.window().claim_through(last_index);
                Numbering { ssrc: sent_ssrc, skips: skips + 1, shift: 0 }
                    .store(notes(source).numbering);
                notes(source).last_index.store(last_index.min(Window::LAST_INDEX), SeqCst);
            });
        }
    }

    /// For when the last sender may have gone beyond the reservation that this one was restored from.
    /// Every source gets another SSRC.
    pub fn forget_sources(&self) {
        let table = self.state.table();
        table.set_forgotten();
        table.sources().for_each(|source| table.forget(&source));
    }

    /// Whether a quarter of a reservation has been used, or a source has none.
    pub fn needs_reservation(&self) -> bool {
        let is_low = |used: u64, last: u64, reserve: u64| used + reserve / 4 * 3 > last;
        let Totals { rtcp_index, last_rtcp_index, .. } = self.totals();
        is_low(rtcp_index.load(Relaxed), last_rtcp_index.load(Relaxed), RTCP_RESERVE)
            || self.state.table().sources().any(|source| {
                let last = notes(&source).last_index.load(Relaxed);
                last == UNLIMITED || is_low(source.window().highest().unwrap_or(0), last, RESERVE)
            })
    }

    /// What to store next. A source that had no limit keeps to this one from now on.
    pub fn reserve(&self) -> Reservation {
        let reserve = |source: Source<'_>| {
            let Notes { numbering, last_index, .. } = notes(&source);
            // A source without a packet yet may start at any sequence number.
            let wanted = || source.window().highest().map(|highest| highest + RESERVE);
            let _ = last_index.compare_exchange(UNLIMITED, wanted()?, SeqCst, SeqCst);
            // It is read again, since a packet may have passed before the limit was set.
            let last_index = wanted()?.max(last_index.load(SeqCst));
            let Numbering { ssrc: sent_ssrc, skips, .. } = Numbering::load(numbering);
            source.is_current().then_some(ReservedSource {
                ssrc: source.ssrc(),
                sent_ssrc,
                last_index,
                skips,
            })
        };
        Reservation {
            sources: self.state.table().sources().filter_map(reserve).collect(),
            last_rtcp_index: self.totals().rtcp_index.load(SeqCst) + RTCP_RESERVE,
            packets: self.totals().packets.load(Relaxed),
        }
    }

    /// A reservation is in the store, so it may be used.
    pub fn confirm(&self, stored: &Reservation) {
        for reserved in &stored.sources {
            if let Some(source) = self.state.table().find(reserved.ssrc)
                && Numbering::load(notes(&source).numbering).ssrc == reserved.sent_ssrc
            {
                notes(&source).last_index.fetch_max(reserved.last_index, SeqCst);
            }
        }
        self.totals().last_rtcp_index.fetch_max(stored.last_rtcp_index, SeqCst);
    }

    /// How many bytes `protect` adds to a packet.
    #[inline]
    pub fn overhead(&self, packet: &[u8]) -> usize {
        match Header::parse(packet) {
            Ok(Header::Rtcp { .. }) => self.rtcp.length,
            _ => self.rtp.length,
        }
    }

    /// Protects the RTP or RTCP packet of this length at the start of `buffer`, and gives its new length.
    #[inline]
    pub fn protect(&self, buffer: &mut [u8], length: usize, now: Millis) -> Result<usize, Error> {
        let header = Header::parse(buffer.get(..length).ok_or(Error::Malformed)?)?;
        let layout = if let Header::Rtp { .. } = header { &self.rtp } else { &self.rtcp };
        let packet = buffer.get_mut(..length + layout.length).ok_or(Error::NoRoom)?;
        if self.totals().last_rtcp_index.load(Relaxed) == 0 {
            return Err(Error::NotReserved);
        }
        match header {
            Header::Rtp { ssrc, sequence, length: header } => {
                let position = self.take_index(&self.source(ssrc, now)?, sequence, now)?;
                packet[2..4].copy_from_slice(&(position.index as u16).to_be_bytes());
                packet[8..12].copy_from_slice(&position.ssrc.to_be_bytes());
                self.cipher(1)?.seal_rtp(packet, header, layout, position);
            }
            Header::Rtcp { ssrc } => {
                let position = self.take_rtcp_index(&self.source(ssrc, now)?)?;
                replace_rtcp_sender(&mut packet[..length], ssrc, position.ssrc);
                self.cipher(0)?.seal_rtcp(packet, layout, position);
            }
        }
        Ok(packet.len())
    }

    /// The first key that has lifetime left, after counting so many packets against it.
    #[inline]
    fn cipher(&self, packets: u64) -> Result<&Cipher, Error> {
        let mut used = self.totals().packets.fetch_add(packets, Relaxed);
        let mut is_alive =
            |cipher: &&Cipher| used.checked_sub(cipher.lifetime).map(|left| used = left).is_none();
        self.ciphers.iter().find(&mut is_alive).ok_or(Error::KeyExpired)
    }

    #[inline]
    fn source(&self, ssrc: u32, now: Millis) -> Result<Source<'_>, Error> {
        let table = self.state.table();
        let initialise = |source: &Source<'_>, generation: u64| {
            let is_taken = |ssrc| {
                self.twin.as_ref().is_some_and(|twin| twin.has_source(ssrc))
                    || table
                        .sources()
                        .any(|other| Numbering::load(notes(&other).numbering).ssrc == ssrc)
            };
            let seed = self.totals().seed.load(Relaxed);
            let random = (0..).map(|attempt| scramble(seed, generation << 8 | attempt));
            // Few SSRCs are taken, so this ends at once.
            let mut candidates = (!table.has_forgotten()).then_some(ssrc).into_iter().chain(random);
            let ssrc = candidates.find(|&ssrc| !is_taken(ssrc)).unwrap_or_default();
            Numbering { ssrc, skips: 0, shift: 0 }.store(notes(source).numbering);
            notes(source).last_index.store(UNLIMITED, SeqCst);
        };
        table.find(ssrc).map_or_else(|| table.add(ssrc, now, initialise), Ok)
    }

    #[inline]
    fn take_index(
        &self,
        source: &Source<'_>,
        sequence: u16,
        now: Millis,
    ) -> Result<Position, Error> {
        let (window, notes) = (source.window(), notes(source));
        let (numbering, last_index) =
            (Numbering::load(notes.numbering), notes.last_index.load(SeqCst));
        let shifted = sequence.wrapping_add(numbering.shift);
        let mut index =
            window.highest().map_or(shifted.into(), |highest| estimate_index(highest, shifted));
        if numbering.skips != 0 || index > last_index || !window.is_fresh(index) {
            let must_renumber = numbering.skips != 0 || index > last_index;
            index = self.renumber(source, sequence, must_renumber, now)?;
        }
        if !window.claim(index) {
            return Err(Error::Replayed);
        }
        // `reserve` may have set a limit meanwhile, and another source may have got the place.
        if index > notes.last_index.load(SeqCst) || !source.is_current() {
            return Err(Error::NotReserved);
        }
        notes.refused.store(0, Relaxed);
        source.note_used(now);
        Ok(Position { ssrc: numbering.ssrc, index })
    }

    /// Gives a packet the index after the highest, and shifts the source's later ones to follow it.
    /// Unless it `must`, it first has to be sure that the packet is not just late or a duplicate.
    #[cold]
    fn renumber(
        &self,
        source: &Source<'_>,
        sequence: u16,
        must: bool,
        now: Millis,
    ) -> Result<u64, Error> {
        let Notes { numbering, last_index, refused, waiting_since } = notes(source);
        let index = source.window().highest().map_or(0, |highest| highest + 1);
        if index > last_index.load(SeqCst).min(Window::LAST_INDEX) {
            let _ = waiting_since.compare_exchange(0, u64::from(now) + 1, Relaxed, Relaxed);
            if apart(now, waiting_since.load(Relaxed).wrapping_sub(1) as Millis) >= PATIENCE {
                self.state.table().forget(source);
            }
            return Err(Error::NotReserved);
        }
        waiting_since.store(0, Relaxed);
        let before = refused.swap(u64::from(sequence) + 1, Relaxed);
        let is_in_sequence = before == u64::from(sequence.wrapping_sub(1)) + 1;
        if !(must || (is_in_sequence && source.idle(now) >= RESTART)) {
            return Err(Error::Replayed);
        }
        let shift = (index as u16).wrapping_sub(sequence);
        Numbering { skips: 0, shift, ..Numbering::load(numbering) }.store(numbering);
        Ok(index)
    }

    fn take_rtcp_index(&self, source: &Source<'_>) -> Result<Position, Error> {
        let Totals { rtcp_index, last_rtcp_index, .. } = self.totals();
        let next = |index| (index < last_rtcp_index.load(SeqCst)).then_some(index + 1);
        match rtcp_index.fetch_update(SeqCst, SeqCst, next) {
            Ok(LAST_RTCP_INDEX..) => Err(Error::KeyExpired),
            Ok(before) => Ok(Position {
                ssrc: Numbering::load(notes(source).numbering).ssrc,
                index: before + 1,
            }),
            Err(_) => Err(Error::NotReserved),
        }
    }
}

/// Each part of a compound RTCP packet names its sender first (RFC 3550 section 6).
fn replace_rtcp_sender(mut rest: &mut [u8], old: u32, new: u32) {
    while let Some(([_, _, high, low], sender)) = first_two_words(rest) {
        if sender == old.to_be_bytes() {
            rest[4..8].copy_from_slice(&new.to_be_bytes());
        }
        let length = 4 + 4 * usize::from(u16::from_be_bytes([high, low]));
        rest = std::mem::take(&mut rest).get_mut(length..).unwrap_or_default();
    }
}

fn first_two_words(bytes: &[u8]) -> Option<([u8; 4], [u8; 4])> {
    let (first, rest) = bytes.split_first_chunk()?;
    Some((*first, *rest.first_chunk()?))
}

/// SplitMix64. Its results need only be unlikely to equal an SSRC that was used before.
fn scramble(seed: u64, counter: u64) -> u32 {
    let mut x = seed.wrapping_add(counter.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    (x >> 32) as u32
}
