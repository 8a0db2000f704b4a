//! Joins the parts of packets that the kernel has spread over several frames, so that the pipeline
//! sees each in one piece. A joined packet keeps its place in the burst, and has no frame.

use tidegate_shared::DropCause;

use super::frame_format::{GATHERING_ROOM, HEADROOM};
use super::socket::LONGEST_BATCH;
use super::umem::{Frame, Umem};
use crate::packet::Extent;

const ROOM: usize = GATHERING_ROOM as usize;

pub(super) struct Gatherer {
    /// The positions in the burst, in rising order, of the parts that another part follows.
    continued: Vec<usize>,
    /// One room for each joined packet of a burst. The first stays unused, so that an extent shows
    /// whether it lies here or in a frame.
    rooms: Box<[u8]>,
}

impl Gatherer {
    pub(super) fn new() -> Self {
        let parts = LONGEST_BATCH as usize;
        // The kernel provides a page of the rooms only when it is first used.
        let rooms = vec![0; (1 + parts.div_ceil(2)) * ROOM].into();
        Self { continued: Vec::with_capacity(parts), rooms }
    }

    #[inline]
    pub(super) fn mark_continued(&mut self, position: usize) {
        self.continued.push(position);
    }

    #[inline]
    pub(super) fn has_work(&self) -> bool {
        !self.continued.is_empty()
    }

    /// Replaces the parts of each packet by the whole, and frees their frames.
    #[cold]
    pub(super) fn gather(
        &mut self,
        burst: &mut Vec<(Option<Frame>, Extent)>,
        umem: &mut Umem,
        mut count_drop: impl FnMut(DropCause),
    ) {
        let mut continued = self.continued.drain(..).peekable();
        let (mut position, mut room, mut joined) = (0, 0, None);
        burst.retain_mut(|(frame, extent)| {
            let is_continued = continued.next_if_eq(&position).is_some();
            position += 1;
            if !is_continued && joined.is_none() {
                return true;
            }
            let whole = joined.get_or_insert_with(|| {
                room += ROOM;
                Extent { start: room + HEADROOM as usize, end: room + HEADROOM as usize }
            });
            let start = whole.end;
            whole.end += extent.end - extent.start;
            let fits = whole.end <= room + ROOM;
            if let Some(frame) = frame.take() {
                if fits
                    && let Some(part) = umem.bytes(&frame).get(extent.start..extent.end)
                    && let Some(place) = self.rooms.get_mut(start..whole.end)
                {
                    place.copy_from_slice(part);
                }
                umem.give_back(frame);
            }
            if is_continued {
                return false;
            }
            (*extent, joined) = (*whole, None);
            if !fits {
                count_drop(DropCause::Oversize);
            }
            fits
        });
        // The kernel publishes all the parts of a packet together, so the rest will not come.
        if joined.is_some() {
            count_drop(DropCause::Malformed);
        }
    }

    /// The buffer of a packet that has no frame. It is empty unless the packet was joined here.
    #[cold]
    pub(super) fn buffer(&mut self, extent: Extent) -> &mut [u8] {
        match extent.start / ROOM {
            0 => &mut [],
            room => self.rooms.get_mut(..(room + 1) * ROOM).unwrap_or_default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each part is its length, and whether another follows. Its bytes are its position.
    fn gather(parts: &[(usize, bool)]) -> (Vec<Vec<u8>>, Vec<DropCause>) {
        let mut umem = Umem::new(LONGEST_BATCH, 4096).unwrap();
        let (mut gatherer, mut burst, mut drops) = (Gatherer::new(), Vec::new(), Vec::new());
        for (position, &(length, is_continued)) in parts.iter().enumerate() {
            let frame = umem.take().unwrap();
            umem.bytes(&frame).fill(position as u8);
            burst.push((Some(frame), Extent { start: 256, end: 256 + length }));
            if is_continued {
                gatherer.mark_continued(position);
            }
        }
        gatherer.gather(&mut burst, &mut umem, |cause| drops.push(cause));
        assert!(!gatherer.has_work());
        assert_eq!(umem.in_use(), burst.iter().filter(|(frame, _)| frame.is_some()).count());
        let packets = burst.iter().map(|(frame, extent)| match frame {
            Some(frame) => umem.bytes(frame)[extent.start..extent.end].to_vec(),
            None => gatherer.buffer(*extent)[extent.start..extent.end].to_vec(),
        });
        (packets.collect(), drops)
    }

    #[test]
    fn joined_packets_keep_their_places_among_the_others() {
        let parts =
            [(1, false), (2, true), (1, true), (1, false), (1, false), (1, true), (2, false)];
        let packets = vec![vec![0], vec![1, 1, 2, 3], vec![4], vec![5, 6, 6]];
        assert_eq!(gather(&parts), (packets, vec![]));
    }

    #[test]
    fn the_longest_batch_has_room_for_all_its_packets() {
        let parts = Vec::from_iter((0..LONGEST_BATCH).map(|part| (1, part % 2 == 0)));
        let (packets, drops) = gather(&parts);
        assert_eq!(packets.concat(), Vec::from_iter((0..LONGEST_BATCH).map(|part| part as u8)));
        assert_eq!(drops, []);
    }

    #[test]
    fn a_packet_that_is_too_long_or_has_no_end_is_dropped_alone() {
        let ending_in = |last| [&[(3840, true); 4][..], &[(last, false)]].concat();
        let parts = [ending_in(769), ending_in(768), vec![(9, true)]].concat();
        let (packets, drops) = gather(&parts);
        assert_eq!(Vec::from_iter(packets.iter().map(Vec::len)), [16_128]);
        assert_eq!(drops, [DropCause::Oversize, DropCause::Malformed]);
    }
}
