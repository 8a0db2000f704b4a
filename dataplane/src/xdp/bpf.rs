//! The `bpf` system call: maps, programs and links. Each object ends with its file descriptor,
//! so nothing stays attached after the process, however it ends.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::AtomicU64;

use crate::sys::{Mapping, checked};

const MAP_CREATE: i32 = 0;
const MAP_LOOKUP_ELEM: i32 = 1;
const MAP_UPDATE_ELEM: i32 = 2;
const MAP_DELETE_ELEM: i32 = 3;
const PROG_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const LINK_UPDATE: i32 = 29;

const ARRAY: u32 = 2;
const MMAPABLE: u32 = 1 << 10;

/// `union bpf_attr`, filled field by field. The kernel wants the unused rest to be zero.
#[derive(Default)]
struct Attributes(Vec<u8>);

impl Attributes {
    fn u32(mut self, value: u32) -> Self {
        self.0.extend(value.to_ne_bytes());
        self
    }

    fn fd(self, fd: impl AsFd) -> Self {
        self.u32(fd.as_fd().as_raw_fd() as u32)
    }

    fn pointer<T>(mut self, pointer: *const T) -> Self {
        self.0.resize(self.0.len().next_multiple_of(8), 0);
        self.0.extend((pointer.expose_provenance() as u64).to_ne_bytes());
        self
    }

    /// # Safety
    /// Each pointer must be valid for what `command` does with it.
    unsafe fn call(self, command: i32) -> io::Result<i32> {
        // SAFETY: the kernel reads the attributes, and the caller vouches for their pointers.
        checked(
            unsafe { libc::syscall(libc::SYS_bpf, command, self.0.as_ptr(), self.0.len()) } as i32
        )
    }

    /// # Safety
    /// As for `call`, and `command` must return a new file descriptor.
    unsafe fn create(self, command: i32) -> io::Result<OwnedFd> {
        // SAFETY: the caller vouches for both.
        unsafe { self.call(command).map(|fd| OwnedFd::from_raw_fd(fd)) }
    }
}

/// A map with 32-bit keys.
pub struct Map(OwnedFd);

impl Map {
    /// Zeroed 64-bit values.
    pub fn array(length: u32) -> io::Result<Self> {
        Self::new(ARRAY, 8, length, 0)
    }

    /// AF_XDP sockets by queue.
    pub fn sockets(queues: u32) -> io::Result<Self> {
        Self::new(17, 4, queues, 0)
    }

    /// Ordinary sockets, for a program that picks the socket for a packet.
    pub(super) fn kernel_sockets(length: u32) -> io::Result<Self> {
        Self::new(15, 8, length, 0)
    }

    fn new(kind: u32, value_size: u32, length: u32, flags: u32) -> io::Result<Self> {
        // SAFETY: no pointers; MAP_CREATE returns a descriptor.
        unsafe {
            Attributes::default()
                .u32(kind)
                .u32(4)
                .u32(value_size)
                .u32(length)
                .u32(flags)
                .create(MAP_CREATE)
        }
        .map(Self)
    }

    pub fn get(&self, key: u32) -> io::Result<u64> {
        let mut value = 0u64;
        let attributes = Attributes::default().fd(self).pointer(&key).pointer(&raw mut value);
        // SAFETY: keys have 4 bytes, and no map here has values over 8.
        unsafe { attributes.call(MAP_LOOKUP_ELEM) }.map(|_| value)
    }

    pub fn set(&self, key: u32, value: u64) -> io::Result<()> {
        self.update(key, value.to_ne_bytes())
    }

    pub(crate) fn set_socket(&self, queue: u32, socket: impl AsFd) -> io::Result<()> {
        let [a, b, c, d] = socket.as_fd().as_raw_fd().to_ne_bytes();
        self.update(queue, [a, b, c, d, 0, 0, 0, 0])
    }

    fn update(&self, key: u32, value: [u8; 8]) -> io::Result<()> {
        // SAFETY: keys have 4 bytes, and no map here has values over 8.
        unsafe {
            Attributes::default().fd(self).pointer(&key).pointer(&value).call(MAP_UPDATE_ELEM)
        }
        .map(drop)
    }
}

impl AsFd for Map {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Counters of which each processor has its own copy, so that a program needs no locked instruction.
pub(super) struct PerCpuCounters(Map);

impl PerCpuCounters {
    pub(super) fn new(length: u32) -> io::Result<Self> {
        const PERCPU_ARRAY: u32 = 6;
        Map::new(PERCPU_ARRAY, 8, length, 0).map(Self)
    }

    /// The sum over all processors.
    pub(super) fn get(&self, key: u32) -> io::Result<u64> {
        /// The most that Linux can be built for.
        const MAX_PROCESSORS: usize = 8192;
        let mut values = vec![0u64; MAX_PROCESSORS];
        let attributes = Attributes::default().fd(self).pointer(&key).pointer(values.as_mut_ptr());
        // SAFETY: keys have 4 bytes, and the kernel writes 8 for each possible processor.
        unsafe { attributes.call(MAP_LOOKUP_ELEM) }?;
        Ok(values.into_iter().fold(0, u64::wrapping_add))
    }
}

impl AsFd for PerCpuCounters {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The values of an array, in this process's memory. A store needs no system call.
pub(super) struct Words(Mapping);

impl Words {
    pub(super) fn new(length: u32) -> io::Result<(Map, Self)> {
        let map = Map::new(ARRAY, 8, length, MMAPABLE)?;
        let words = Self(Mapping::shared(map.as_fd(), 0, 8 * length as usize)?);
        Ok((map, words))
    }
}

impl std::ops::Deref for Words {
    type Target = [AtomicU64];

    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned and initialised, and programs only read it.
        unsafe { std::slice::from_raw_parts(self.0.start().cast(), self.0.len() / 8) }
    }
}

/// A set of prefixes of 16-byte addresses, with longest-prefix lookup.
pub(super) struct PrefixSet(OwnedFd);

impl PrefixSet {
    pub(super) fn new(capacity: u32) -> io::Result<Self> {
        const LPM_TRIE: u32 = 11;
        const NO_PREALLOC: u32 = 1;
        // SAFETY: no pointers; MAP_CREATE returns a descriptor.
        unsafe {
            Attributes::default()
                .u32(LPM_TRIE)
                .u32(4 + 16)
                .u32(1)
                .u32(capacity)
                .u32(NO_PREALLOC)
                .create(MAP_CREATE)
        }
        .map(Self)
    }

    pub(super) fn set(&self, address: [u8; 16], bits: u32, present: bool) -> io::Result<()> {
        let key = [&bits.to_ne_bytes()[..], &address].concat();
        let attributes = Attributes::default().fd(self).pointer(key.as_ptr());
        // SAFETY: the key has 20 bytes and the value one, as the map was made.
        unsafe {
            if present {
                attributes.pointer(&1u8).call(MAP_UPDATE_ELEM)
            } else {
                attributes.call(MAP_DELETE_ELEM)
            }
        }
        .map(drop)
    }
}

impl AsFd for PrefixSet {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// XDP in the driver.
    Native,
    /// XDP after the kernel has built a socket buffer. Slower, but any driver will do.
    Generic,
    /// Traffic control on ingress.
    Ingress,
}

pub struct Program(OwnedFd);

impl Program {
    /// A refusal carries the end of the verifier's log.
    pub fn load(code: &[[u8; 8]], hook: Hook) -> io::Result<Self> {
        Self::load_with_flags(code, if hook == Hook::Ingress { 3 } else { 6 }, 0)
    }

    /// An XDP program that can be given a packet in several buffers. Without that, drivers refuse a
    /// program at a large MTU, and a large MTU under a program.
    pub(super) fn load_multi_buffer(code: &[[u8; 8]]) -> io::Result<Self> {
        const XDP_HAS_FRAGS: u32 = 1 << 5;
        Self::load_with_flags(code, 6, XDP_HAS_FRAGS)
    }

    fn load_with_flags(code: &[[u8; 8]], kind: u32, flags: u32) -> io::Result<Self> {
        let head = || {
            Attributes::default()
                .u32(kind)
                .u32(code.len() as u32)
                .pointer(code.as_ptr())
                .pointer(c"MIT".as_ptr())
        };
        let name = |mut attributes: Attributes| {
            attributes.0.resize(44, 0);
            attributes = attributes.u32(flags);
            attributes.0.extend(b"tidegate\0\0\0\0\0\0\0\0");
            attributes
        };
        // SAFETY: the code has the length given and the licence is terminated.
        unsafe { name(head()).create(PROG_LOAD) }.map(Self).map_err(|error| {
            let mut log = vec![0u8; 1024];
            // SAFETY: as above, and the kernel writes at most the length given into the log.
            let _ = unsafe {
                head().u32(1).u32(log.len() as u32).pointer(log.as_mut_ptr()).create(PROG_LOAD)
            };
            let log = String::from_utf8_lossy(&log);
            let verdict = log.trim_end_matches('\0').lines().rev().nth(1).unwrap_or_default();
            io::Error::new(error.kind(), format!("{error} {verdict}").trim_end())
        })
    }

    /// Takes the place of a link's program, between one packet and the next.
    pub(super) fn replace_on(&self, link: &OwnedFd) -> io::Result<()> {
        // SAFETY: no pointers.
        unsafe { Attributes::default().fd(link).fd(&self.0).call(LINK_UPDATE) }.map(drop)
    }

    /// The program stays attached while the returned link is open.
    pub fn attach(&self, interface: u32, hook: Hook) -> io::Result<OwnedFd> {
        let (attach_type, flags) = match hook {
            Hook::Native => (37, 1 << 2),
            Hook::Generic => (37, 1 << 1),
            Hook::Ingress => (46, 0),
        };
        // SAFETY: no pointers; LINK_CREATE returns a descriptor.
        unsafe {
            Attributes::default()
                .fd(&self.0)
                .u32(interface)
                .u32(attach_type)
                .u32(flags)
                .create(LINK_CREATE)
        }
    }
}

/// Loads a program that picks the socket for what the kernel receives (`sk_lookup`), and attaches it
/// to a network namespace. It stays attached while the returned link is open.
pub(super) fn attach_socket_lookup(code: &[[u8; 8]], namespace: impl AsFd) -> io::Result<OwnedFd> {
    const PROGRAM_TYPE: u32 = 30;
    const ATTACH_TYPE: u32 = 36;
    let mut attributes = Attributes::default()
        .u32(PROGRAM_TYPE)
        .u32(code.len() as u32)
        .pointer(code.as_ptr())
        .pointer(c"MIT".as_ptr());
    attributes.0.resize(48, 0);
    attributes.0.extend(b"tidegate_intake\0");
    // SAFETY: the code has the length given and the licence is terminated. The second call has no
    // pointers, and both return descriptors.
    unsafe {
        let program = attributes.u32(0).u32(ATTACH_TYPE).create(PROG_LOAD)?;
        Attributes::default().fd(&program).fd(&namespace).u32(ATTACH_TYPE).create(LINK_CREATE)
    }
}
