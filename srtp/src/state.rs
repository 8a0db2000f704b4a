//! The memory in which one sender or receiver keeps its indexes. It holds no key.
//!
//! It is an array of atomic words, so that it can be shared with another process or found again
//! after a crash. A header comes first, then the id of each source, and then each source's words.
//! Processes of different versions may share it, so a change to this layout needs a new
//! [`State::LAYOUT`].

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::Error;
use crate::window::Window;

/// Milliseconds on any clock that all users of a state share. It may wrap.
pub type Millis = u32;

pub type StateWords = [AtomicU64; 256];

/// Where a [`State`] lies. The words start out as zeros.
pub trait StateMemory: Send + Sync {
    fn words(&self) -> &StateWords;
}

impl StateMemory for StateWords {
    fn words(&self) -> &StateWords {
        self
    }
}

/// The sources (SSRCs) that are remembered at once.
const SOURCES: usize = 14;
/// A source that has been silent for so long may have to make room for a new one.
const IDLE: Millis = 1000;
/// How often a thread looks whether another has finished adding a source, before it gives up.
const SPINS: usize = 10_000;

// These are positions in the header. The words before them are the memory's own.
const IS_CHANGING: usize = State::RESERVED_WORDS;
const GENERATION: usize = IS_CHANGING + 1;
const HAS_FORGOTTEN: usize = GENERATION + 1;
const ROLE_WORDS: usize = HAS_FORGOTTEN + 1;
const IDS: usize = 16;
const FIRST_SOURCE: usize = 32;
const WORDS_PER_SOURCE: usize = 16;

const _: () = assert!(8 * (FIRST_SOURCE + SOURCES * WORDS_PER_SOURCE) == size_of::<StateWords>());

#[derive(Clone)]
pub struct State(Arc<dyn StateMemory>);

impl State {
    pub const LAYOUT: u32 = 1;
    /// So many words at the start are left to the [`StateMemory`].
    pub const RESERVED_WORDS: usize = 2;

    pub fn new(memory: Arc<dyn StateMemory>) -> Self {
        Self(memory)
    }

    pub fn on_heap() -> Self {
        Self(Arc::new([const { AtomicU64::new(0) }; 256]))
    }

    /// For a state that a process has left when it died, perhaps in the middle of a change.
    pub fn recover(&self) {
        let words = self.0.words();
        if words[IS_CHANGING].swap(0, SeqCst) != 0 {
            words[HAS_FORGOTTEN].store(1, SeqCst);
        }
    }

    #[inline]
    pub(crate) fn table(&self) -> Table<'_> {
        Table(self.0.words())
    }
}

/// How far apart two times are. Each thread reads the clock for itself, so either may be the later.
#[inline]
pub(crate) fn apart(one: Millis, other: Millis) -> Millis {
    one.wrapping_sub(other).cast_signed().unsigned_abs()
}

#[derive(Clone, Copy)]
pub(crate) struct Table<'s>(&'s StateWords);

impl<'s> Table<'s> {
    /// The words of the header that the sender or the receiver uses as it likes.
    #[inline]
    pub(crate) fn role_words(self) -> &'s [AtomicU64; 4] {
        self.0[ROLE_WORDS..].first_chunk().expect("the header has room for them")
    }

    /// Whether a source that is not in the table may have been in it.
    pub(crate) fn has_forgotten(self) -> bool {
        self.0[HAS_FORGOTTEN].load(SeqCst) != 0
    }

    pub(crate) fn set_forgotten(self) {
        self.0[HAS_FORGOTTEN].store(1, SeqCst);
    }

    #[inline]
    fn place(self, position: usize) -> Source<'s> {
        let id_word = &self.0[IDS + position];
        let words = self.0[FIRST_SOURCE + position * WORDS_PER_SOURCE..].first_chunk();
        Source { id_word, id: id_word.load(Acquire), words: words.expect("the sizes agree") }
    }

    #[inline]
    pub(crate) fn sources(self) -> impl Iterator<Item = Source<'s>> {
        (0..SOURCES).map(move |position| self.place(position)).filter(|source| source.id != 0)
    }

    #[inline]
    pub(crate) fn find(self, ssrc: u32) -> Option<Source<'s>> {
        self.sources().find(|source| source.ssrc() == ssrc)
    }

    /// Adds a source, unless another thread just has. `initialise` gets its zeroed words, and a number
    /// that no other source of this state has had.
    #[cold]
    pub(crate) fn add(
        self,
        ssrc: u32,
        now: Millis,
        initialise: impl FnOnce(&Source<'_>, u64),
    ) -> Result<Source<'s>, Error> {
        // Two threads must not give one source two places, since each would have its own window.
        let flag = &self.0[IS_CHANGING];
        if !(0..SPINS).any(|_| flag.compare_exchange_weak(0, 1, Acquire, Relaxed).is_ok()) {
            return Err(Error::TooManySources);
        }
        let source = self.find(ssrc).or_else(|| {
            let mut source = self.vacate_a_place(now)?;
            let generation = self.0[GENERATION].fetch_add(1, Relaxed) + 1;
            source.note_used(now);
            initialise(&source, generation);
            source.id = 1 << 63 | generation << 32 | u64::from(ssrc);
            source.id_word.store(source.id, SeqCst);
            Some(source)
        });
        flag.store(0, Release);
        source.ok_or(Error::TooManySources)
    }

    /// Gives a place with zeroed words: a free one, or that of the source that has been idle longest.
    fn vacate_a_place(self, now: Millis) -> Option<Source<'s>> {
        let idleness =
            |place: &Source<'_>| if place.id == 0 { Millis::MAX } else { place.idle(now) };
        let places = (0..SOURCES).rev().map(|position| self.place(position));
        let place = places.max_by_key(idleness).filter(|place| idleness(place) >= IDLE)?;
        if place.id != 0 {
            self.forget(&place);
        }
        place.words.iter().for_each(|word| word.store(0, SeqCst));
        Some(place)
    }

    pub(crate) fn forget(self, source: &Source<'_>) {
        self.set_forgotten();
        let _ = source.id_word.compare_exchange(source.id, 0, SeqCst, Relaxed);
    }
}

/// One source's place in the table, as it was found.
#[derive(Clone, Copy)]
pub(crate) struct Source<'s> {
    id_word: &'s AtomicU64,
    /// The SSRC with a generation above it, or 0 for a free place.
    id: u64,
    words: &'s [AtomicU64; WORDS_PER_SOURCE],
}

impl<'s> Source<'s> {
    #[inline]
    pub(crate) fn ssrc(&self) -> u32 {
        self.id as u32
    }

    /// Whether the place is still this source's. If not, what was read from it meanwhile is void.
    #[inline]
    pub(crate) fn is_current(&self) -> bool {
        self.id_word.load(SeqCst) == self.id
    }

    #[inline]
    pub(crate) fn note_used(&self, now: Millis) {
        self.words[0].store(now.into(), Relaxed);
    }

    #[inline]
    pub(crate) fn idle(&self, now: Millis) -> Millis {
        apart(now, self.words[0].load(Relaxed) as Millis)
    }

    /// The words that the sender or the receiver uses as it likes.
    #[inline]
    pub(crate) fn role_words(&self) -> &'s [AtomicU64; 4] {
        self.words[1..].first_chunk().expect("a source has room for them")
    }

    /// RTP's window, which is 288 packets wide.
    #[inline]
    pub(crate) fn window(&self) -> Window<'s> {
        Window { end: &self.words[5], blocks: &self.words[6..] }
    }
}
