//! The memory allocator that the binaries use. It keeps rules and counters of like size together,
//! on huge pages, and starts each flow's state on a cache line. It wraps mimalloc, and once the process
//! has keys it wipes each block that is freed.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use libmimalloc_sys::{mi_free, mi_malloc, mi_malloc_aligned, mi_realloc, mi_realloc_aligned};
use tidegate_shared::internal::{CACHE_LINE, FLOW_STATE_BLOCK};

/// mimalloc, asked for an alignment only where it would not give it anyway. Its aligned calls are
/// slower, and round many sizes up to the next class.
pub struct Allocator;

static WIPES: AtomicBool = AtomicBool::new(false);

/// Has [`Allocator`] wipe every block that is freed from now on.
///
/// A key passes through many buffers as text: in a request, its reply, the SDP that is kept and the
/// stored record. This clears them all. A process that never sees a key does not pay for it.
pub fn wipe_freed_memory() {
    WIPES.store(true, Relaxed);
}

/// The alignment to ask mimalloc for, unless that of a word will do, which every block has.
///
/// A block of the size of a flow's state starts on a cache line, so that what the flow's worker
/// writes lies in one line. That costs no memory, because the size is a whole number of lines.
#[inline(always)]
fn alignment(layout: Layout) -> Option<usize> {
    if layout.size() == FLOW_STATE_BLOCK {
        Some(layout.align().max(CACHE_LINE))
    } else {
        (layout.align() > size_of::<usize>()).then_some(layout.align())
    }
}

// SAFETY: each call gives null or a block of the size and alignment asked for, and any thread may free it.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the alignment is a power of two.
        unsafe {
            match alignment(layout) {
                None => mi_malloc(layout.size()),
                Some(alignment) => mi_malloc_aligned(layout.size(), alignment),
            }
        }
        .cast()
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller vouches that the block is one of ours, and has this size.
        unsafe {
            if WIPES.load(Relaxed) {
                libc::explicit_bzero(block.cast(), layout.size());
            }
            mi_free(block.cast());
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        if WIPES.load(Relaxed) {
            // SAFETY: the caller vouches for the block, and that the new size makes a valid layout.
            return unsafe {
                let new = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                if !new.is_null() {
                    new.copy_from_nonoverlapping(block, layout.size().min(size));
                    self.dealloc(block, layout);
                }
                new
            };
        }
        // SAFETY: as for both of the above.
        unsafe {
            if layout.align() <= size_of::<usize>() {
                mi_realloc(block.cast(), size)
            } else {
                mi_realloc_aligned(block.cast(), size, layout.align())
            }
        }
        .cast()
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as for `alloc`.
        unsafe { libmimalloc_sys::mi_zalloc_aligned(layout.size(), layout.align()) }.cast()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flow_state_starts_on_a_cache_line() {
        let state = Layout::from_size_align(FLOW_STATE_BLOCK, align_of::<usize>()).unwrap();
        assert_eq!(alignment(state), Some(CACHE_LINE));
        // SAFETY: the size is not zero.
        let blocks = Vec::from_iter((0..5000).map(|_| unsafe { Allocator.alloc(state) }));
        for block in blocks {
            assert!(!block.is_null() && block.addr().is_multiple_of(CACHE_LINE));
            // SAFETY: it came from this allocator, with this layout.
            unsafe { Allocator.dealloc(block, state) };
        }
    }
}
