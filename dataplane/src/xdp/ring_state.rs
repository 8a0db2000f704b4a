//! What a stopped AF_XDP worker knows about its frames, and its form in a handover. That form is a
//! contract between versions. This module uses no other.

/// A stopped worker's frames in flight and free frames. The kernel's rings do not record them, so
/// the next process needs this to reuse the UMEM.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct RingState {
    /// For each socket, how many frames are between its transmit and its completion ring.
    pub(super) in_flight: Vec<u32>,
    /// The offsets of the frames that are on no ring.
    pub(super) free: Vec<u64>,
}

impl RingState {
    /// One word for each socket, and then the offsets.
    pub(super) fn into_words(self) -> Vec<u64> {
        self.in_flight.into_iter().map(u64::from).chain(self.free).collect()
    }

    pub(super) fn from_words(words: &[u64], sockets: usize) -> Self {
        let (in_flight, free) = words.split_at(sockets.min(words.len()));
        Self { in_flight: in_flight.iter().map(|&count| count as u32).collect(), free: free.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counts_of_the_sockets_come_before_the_free_frames() {
        let state = RingState { in_flight: vec![3, 0], free: vec![4096, 0] };
        assert_eq!(RingState::from_words(&[3, 0, 4096, 0], 2), state);
        assert_eq!(state.into_words(), [3, 0, 4096, 0]);
        assert_eq!(RingState::from_words(&[3], 2), RingState { in_flight: vec![3], free: vec![] });
    }
}
