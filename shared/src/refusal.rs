//! Records the last source whose packet a stream refused, and why, so that an operator can see why
//! a call is silent. Workers write the record without waiting, and the control thread reads it.

use std::net::SocketAddr;

use crate::packed_endpoint::{pack, unpack};
use crate::seqlock::SeqLock;

/// Why a source's packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalReason {
    /// The signalling has not shown its address, and no other address may latch.
    Unknown = 1,
    /// Such an address may only be the first source.
    Strict,
    /// Such an address may not replace this current source.
    UnknownPeer,
    /// The current source has not been silent for a second.
    Busy,
    /// It is the port's peer from a call that has just ended.
    PreviousPeer,
    /// The stream's own source filter.
    SourceFilter,
    /// A filter that is evaluated with those of groups, interfaces and ROOT.
    FilterChain,
    /// `ipnapt` has latched the stream to another source.
    Latched,
    /// Nothing can be sent to it, as to port 0. No setting admits it, so it is not recorded.
    Unusable,
}

impl RefusalReason {
    const RECORDED: [Self; 8] = [
        Self::Unknown,
        Self::Strict,
        Self::UnknownPeer,
        Self::Busy,
        Self::PreviousPeer,
        Self::SourceFilter,
        Self::FilterChain,
        Self::Latched,
    ];
}

#[derive(Debug, Default)]
pub struct LastRefusal(SeqLock<5>);

impl LastRefusal {
    /// Of two workers that record at the same moment, one succeeds. A repetition writes nothing.
    pub fn record(&self, source: SocketAddr, why: RefusalReason) {
        let words = pack(source, why as u16);
        if why != RefusalReason::Unusable
            && let Some((version, before)) = self.0.read()
            && before != words
        {
            self.0.replace(version, words);
        }
    }

    pub fn read(&self) -> Option<(SocketAddr, RefusalReason)> {
        // A flood from changing sources rewrites the record all the time.
        const ATTEMPTS: usize = 64;
        let (_, words) = (0..ATTEMPTS).find_map(|_| self.0.read())?;
        let (source, tag) = unpack(words)?;
        Some((source, RefusalReason::RECORDED.into_iter().find(|&why| why as u16 == tag)?))
    }
}
