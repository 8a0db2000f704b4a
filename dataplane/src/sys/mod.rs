//! Safe wrappers for the few system calls and instructions that no crate wraps safely: socket
//! options, `mmap`, prefetching and ethtool. It uses no other module.

pub(crate) mod ethtool;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr::{self, NonNull};

/// Integers, and C structures made of integers with no padding: any bytes are a valid value.
///
/// # Safety
/// Implement it for such types only.
pub(crate) unsafe trait Plain: Copy {}
// SAFETY: an integer.
unsafe impl Plain for i32 {}
// SAFETY: an integer.
unsafe impl Plain for u32 {}
// SAFETY: an integer.
unsafe impl Plain for u64 {}
// SAFETY: arrays have no padding of their own.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

pub(crate) fn checked<T: Ord + Default>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// For options whose value holds no pointer.
pub(crate) fn set_option<T: Plain>(
    socket: impl AsFd,
    level: i32,
    name: i32,
    value: T,
) -> io::Result<()> {
    let (fd, length) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads `length` bytes of `value`.
    checked(unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), length) })
        .map(drop)
}

pub(crate) fn get_option<T: Plain + Default>(
    socket: impl AsFd,
    level: i32,
    name: i32,
) -> io::Result<T> {
    let (mut value, mut length) = (T::default(), size_of::<T>() as libc::socklen_t);
    let fd = socket.as_fd().as_raw_fd();
    // SAFETY: the kernel writes at most `length` bytes, and any bytes are a valid `T`.
    checked(unsafe { libc::getsockopt(fd, level, name, (&raw mut value).cast(), &mut length) })?;
    Ok(value)
}

/// Memory from `mmap`. It hands out raw pointers only, because the kernel may share it.
pub(crate) struct Mapping {
    start: NonNull<u8>,
    length: usize,
}

// SAFETY: it owns its pages, and no thread is special to them.
unsafe impl Send for Mapping {}

impl Mapping {
    /// Zeroed memory, on huge pages where the kernel grants them.
    pub(crate) fn anonymous(length: usize) -> io::Result<Self> {
        let mapping = Self::new(length, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)?;
        // SAFETY: advice about our own pages; it changes no contents, and may be refused.
        unsafe { libc::madvise(mapping.start().cast(), length, libc::MADV_HUGEPAGE) };
        Ok(mapping)
    }

    pub(crate) fn shared(file: BorrowedFd<'_>, offset: u64, length: usize) -> io::Result<Self> {
        Self::new(length, libc::MAP_SHARED | libc::MAP_POPULATE, file.as_raw_fd(), offset)
    }

    fn new(length: usize, flags: i32, fd: i32, offset: u64) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so no existing memory is replaced.
        let start = unsafe { libc::mmap(ptr::null_mut(), length, access, flags, fd, offset as _) };
        match NonNull::new(start.cast()) {
            Some(pointer) if start != libc::MAP_FAILED => Ok(Self { start: pointer, length }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    #[inline]
    pub(crate) fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.length
    }
}

/// Part of a file, as words that threads and processes may share.
pub(crate) struct SharedWords(Mapping);

// SAFETY: it hands out only atomics.
unsafe impl Sync for SharedWords {}

impl SharedWords {
    /// The file must reach to the end of the part, and never shrink.
    pub(crate) fn new(file: BorrowedFd<'_>, offset: u64, length: usize) -> io::Result<Self> {
        Mapping::shared(file, offset, length).map(Self)
    }

    #[inline]
    pub(crate) fn words(&self) -> &[std::sync::atomic::AtomicU64] {
        // SAFETY: the mapping is aligned to a page, and any bytes are valid words.
        unsafe { std::slice::from_raw_parts(self.0.start().cast(), self.0.len() / 8) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: these are our pages, and what pointed into them borrowed or owned `self`.
        unsafe { libc::munmap(self.start().cast(), self.length) };
    }
}

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
