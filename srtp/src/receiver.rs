//! Authenticates and decrypts what one peer sends (RFC 3711 sections 3.3 and 3.4).
//!
//! That takes two steps, so that the caller can still refuse an authentic packet, say for its
//! source address, without using up its index. Only `accept` changes what later packets meet.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::cipher::{Cipher, Position, Trailer};
use crate::header::{Header, RTCP_HEADER, estimate_index};
use crate::state::{Source, apart};
use crate::window::Window;
use crate::{Error, Keys, Millis, State};

/// A source that has been unheard for so long may have rolled over meanwhile.
const GAP: Millis = 500;
/// So many later rollover counters are tried in turn, one with each packet that fails.
const ROLLOVERS_TRIED: u64 = 64;
const ROLLOVER: u64 = 1 << 16;

pub struct Receiver {
    ciphers: Box<[Cipher]>,
    rtp: Trailer,
    rtcp: Trailer,
    state: State,
}

/// What a receiver knows of one source, for the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReceivedSource {
    pub ssrc: u32,
    pub highest_rtp: Option<u64>,
    pub highest_rtcp: Option<u64>,
}

/// The receiver's words in the header of its state.
struct Notes<'s> {
    /// Counts the packets for which a further rollover counter was tried.
    searches: &'s AtomicU64,
    /// One more than the time of the first accepted packet, or 0.
    first_heard: &'s AtomicU64,
    /// The rollover counter that the peer had under its keys before these.
    earlier_rollovers: &'s AtomicU64,
}

fn rtcp_window<'s>(source: &Source<'s>) -> Window<'s> {
    let [end, blocks @ ..] = source.role_words();
    Window { end, blocks }
}

impl Receiver {
    /// The state may be new, or that of an earlier receiver with these keys.
    pub fn new(keys: &Keys, state: State) -> Self {
        let (rtp, rtcp) = (Trailer::of_rtp(keys), Trailer::of_rtcp(keys));
        Self { ciphers: Cipher::for_each_of(keys), rtp, rtcp, state }
    }

    fn notes(&self) -> Notes<'_> {
        let [searches, first_heard, earlier_rollovers, _] = self.state.table().role_words();
        Notes { searches, first_heard, earlier_rollovers }
    }

    /// Some peers keep their rollover counter when they change keys, and others start it again.
    pub fn succeed(&self, earlier: &Self) {
        let highest = earlier.sources().into_iter().filter_map(|source| source.highest_rtp).max();
        self.notes().earlier_rollovers.store(highest.unwrap_or(0) / ROLLOVER, Relaxed);
    }

    /// How long ago it accepted its first packet.
    #[inline]
    pub fn time_in_use(&self, now: Millis) -> Option<Millis> {
        Some(apart(now, self.notes().first_heard.load(Relaxed).checked_sub(1)? as Millis))
    }

    pub(crate) fn has_source(&self, ssrc: u32) -> bool {
        self.state.table().find(ssrc).is_some()
    }

    pub fn sources(&self) -> Vec<ReceivedSource> {
        let read = |source: Source<'_>| ReceivedSource {
            ssrc: source.ssrc(),
            highest_rtp: source.window().highest(),
            highest_rtcp: rtcp_window(&source).highest(),
        };
        self.state.table().sources().map(read).collect()
    }

    /// Puts into a new state what `sources` gave, so that nothing up to then can be replayed.
    pub fn restore(&self, sources: &[ReceivedSource], now: Millis) {
        for &ReceivedSource { ssrc, highest_rtp, highest_rtcp } in sources {
            // A source for which there is no room is found again by its next packet.
            let _ = self.state.table().add(ssrc, now.wrapping_sub(GAP), |source, _| {
                highest_rtp.inspect(|&highest| source.window().claim_through(highest));
                highest_rtcp.inspect(|&highest| rtcp_window(source).claim_through(highest));
            });
        }
    }

    /// Decrypts an SRTP or SRTCP packet in place. After an error the packet is as it was.
    #[inline]
    pub fn unprotect(&self, packet: &mut [u8], now: Millis) -> Result<Authentic<'_>, Error> {
        let (ssrc, header, sequence, layout) = match Header::parse(packet)? {
            Header::Rtp { ssrc, sequence, length } => (ssrc, length, Some(sequence), &self.rtp),
            Header::Rtcp { ssrc } => (ssrc, RTCP_HEADER, None, &self.rtcp),
        };
        let length = packet.len().checked_sub(layout.length).filter(|&length| length >= header);
        let length = length.ok_or(Error::Malformed)?;
        let mki = layout.mki(&packet[length..]);
        let cipher =
            self.ciphers.iter().find(|cipher| cipher.mki == mki).ok_or(Error::UnknownMki)?;
        let source = self.state.table().find(ssrc);
        let index = match sequence {
            Some(sequence) => self.find_index(source, sequence, now, |index| {
                cipher.open_rtp(packet, header, layout, Position { ssrc, index })
            })?,
            None => {
                let index = layout.rtcp_index(&packet[length..]);
                if source.is_some_and(|source| !rtcp_window(&source).is_fresh(index)) {
                    return Err(Error::Replayed);
                }
                cipher.open_rtcp(packet, layout, Position { ssrc, index })?;
                index
            }
        };
        let (position, is_rtp) = (Position { ssrc, index }, sequence.is_some());
        Ok(Authentic { receiver: self, source, position, is_rtp, length })
    }

    /// Gives the index under which `open` accepts the packet. A packet does not carry its rollover
    /// counter, and the estimate is wrong if over 32,768 packets were missed, as during a long outage.
    /// So up to two more are tried, unless the source has just been heard.
    #[inline]
    fn find_index(
        &self,
        source: Option<Source<'_>>,
        sequence: u16,
        now: Millis,
        mut open: impl FnMut(u64) -> Result<(), Error>,
    ) -> Result<u64, Error> {
        let known = source.and_then(|source| Some((source, source.window().highest()?)));
        let estimate =
            known.map_or(sequence.into(), |(_, highest)| estimate_index(highest, sequence));
        let error = match known {
            Some((source, _)) if !source.window().is_fresh(estimate) => Error::Replayed,
            _ => match open(estimate) {
                Ok(()) => return Ok(estimate),
                Err(error) => error,
            },
        };
        let Notes { searches, earlier_rollovers, .. } = self.notes();
        let likeliest = match known {
            Some((source, _)) if source.idle(now) < GAP => return Err(error),
            Some(_) => 1,
            None => earlier_rollovers.load(Relaxed).max(1),
        };
        let next =
            likeliest.saturating_sub(2) + 1 + searches.fetch_add(1, Relaxed) % ROLLOVERS_TRIED;
        let mut others =
            [likeliest, next].into_iter().map(|rollovers| estimate + rollovers * ROLLOVER);
        others.find(|&index| open(index).is_ok()).ok_or(error)
    }
}

/// A packet that has been authenticated and decrypted.
#[must_use = "until it is accepted, the packet can be replayed"]
pub struct Authentic<'r> {
    receiver: &'r Receiver,
    source: Option<Source<'r>>,
    position: Position,
    is_rtp: bool,
    length: usize,
}

impl Authentic<'_> {
    /// That of the RTP or RTCP packet, which is at the start of the buffer.
    #[inline]
    pub fn length(&self) -> usize {
        self.length
    }

    /// Uses up the packet's index. It fails if another thread has just accepted the same packet.
    #[inline]
    pub fn accept(self, now: Millis) -> Result<(), Error> {
        let Self { receiver, source, position: Position { ssrc, index }, is_rtp, .. } = self;
        let source = match source {
            Some(source) => source,
            None => receiver.state.table().add(ssrc, now, |_, _| {})?,
        };
        let first_heard = receiver.notes().first_heard;
        if first_heard.load(Relaxed) == 0 {
            first_heard.store(u64::from(now) + 1, Relaxed);
        }
        let window = if is_rtp { source.window() } else { rtcp_window(&source) };
        if !(source.is_current() && window.claim(index)) {
            return Err(Error::Replayed);
        }
        if is_rtp || source.window().highest().is_none() {
            source.note_used(now);
        }
        Ok(())
    }
}
