//! The one table that all workers read: the rule of each port, the filters of the interfaces, and
//! transit. Only the control thread publishes into it.
//!
//! A pinhole's rule is found by indexing, without a search: each local address has a slot for every
//! port.

use std::net::Ipv6Addr;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;

use tidegate_shared::rcu::{Slots, Writer};
use tidegate_shared::{Policy, Realm, wide};

use crate::capture::Tap;
use crate::handshake_queues::HandshakeQueues;
use crate::injection::Injections;
use crate::packet::{Envelope, PacketMeta};
use crate::rule::Rule;
use crate::transit::Transit;

const PORTS: usize = 1 << 16;

/// One of the gateway's addresses.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// A [`wide`] address, read as a little-endian number.
    address: u128,
    /// 0 if it is untagged.
    vlan: u16,
}

/// While it is published, the workers drop all that arrives.
pub(crate) struct Standby;

/// The fields of type `Slots` are published by the control thread. All but `rules` have one slot.
pub(crate) struct Table {
    addresses: AddressIndex,
    pub(crate) rules: Slots<Rule>,
    pub(crate) policy: Slots<Policy>,
    pub(crate) tap: Slots<Tap>,
    pub(crate) standby: Slots<Standby>,
    /// When it last changed its role, in milliseconds on the workers' clock.
    pub(crate) active_since: AtomicU32,
    pub(crate) transit: Option<Transit>,
    /// For each worker, the datagrams that helper threads have handed to it. The queues are made
    /// with the first such datagram.
    pub(crate) injected: OnceLock<Box<[Injections]>>,
    /// They are made before the first rule that has handshakes is published.
    pub(crate) handshakes: OnceLock<HandshakeQueues>,
}

impl Table {
    /// Queues a datagram for one of so many `workers`, which takes it as if it had just arrived.
    /// Returns `false` if that worker's queue is full, or the payload is too long for it.
    pub(crate) fn inject(
        &self,
        worker: usize,
        workers: usize,
        envelope: Envelope,
        vlan: u16,
        payload: &[u8],
    ) -> bool {
        let meta = PacketMeta { vlan, ..PacketMeta::without_frame(envelope, payload.len() as u16) };
        self.injections(workers)[worker].push(meta, payload)
    }

    pub(crate) fn injections(&self, workers: usize) -> &[Injections] {
        self.injected.get_or_init(|| (0..workers).map(|_| Injections::new()).collect())
    }

    /// Whether any worker has datagrams from helper threads left to take.
    pub(crate) fn has_injections(&self) -> bool {
        self.injected.get().is_some_and(|queues| queues.iter().any(|queue| !queue.is_empty()))
    }

    pub(crate) fn new(realms: &[Realm], transit: Option<Transit>, writer: &Writer) -> Self {
        let keys = |realm: &Realm| {
            realm
                .addresses
                .iter()
                .map(|&address| Key {
                    address: u128::from_le_bytes(wide(address)),
                    vlan: realm.vlan_id(),
                })
                .collect::<Vec<_>>()
        };
        let mut addresses: Vec<Key> = realms.iter().flat_map(keys).collect();
        addresses.sort_unstable();
        addresses.dedup();
        Self {
            transit,
            injected: OnceLock::new(),
            handshakes: OnceLock::new(),
            policy: writer.slots(1),
            tap: writer.slots(1),
            standby: writer.slots(1),
            active_since: AtomicU32::new(0),
            rules: writer.slots(addresses.len() * PORTS),
            addresses: AddressIndex::new(addresses),
        }
    }

    #[inline(always)]
    pub(crate) fn ipv4_index(&self) -> Ipv4Index<'_> {
        let AddressIndex { multipliers: [_, multiplier, _], shift, ref ipv4_cells, .. } =
            self.addresses;
        Ipv4Index { multiplier, shift, cells: ipv4_cells }
    }

    /// The slot of the port to which a datagram is addressed.
    #[inline(always)]
    pub(crate) fn slot_of(&self, meta: &PacketMeta) -> Option<usize> {
        self.slot(&meta.destination, meta.vlan, meta.destination_port)
    }

    /// The slot of a local address and port. `None` if the address is not the gateway's.
    #[inline]
    pub(crate) fn slot(&self, address: &[u8; 16], vlan: u16, port: u16) -> Option<usize> {
        Some(
            self.addresses.position(Key { address: u128::from_le_bytes(*address), vlan })? * PORTS
                + usize::from(port),
        )
    }
}

/// The part of an [`AddressIndex`] for untagged IPv4 addresses. It fits in registers.
pub(crate) struct Ipv4Index<'t> {
    multiplier: u64,
    shift: u32,
    cells: &'t [([u8; 4], u32)],
}

impl Ipv4Index<'_> {
    /// The same as [`Table::slot`], with one load.
    #[inline(always)]
    pub(crate) fn slot(&self, address: [u8; 4], port: u16) -> Option<usize> {
        // The other half of a mapped address is zero.
        let half = (u128::from_le_bytes(wide(address.into())) >> 64) as u64;
        let &(own, first) =
            self.cells.get((half.wrapping_mul(self.multiplier) >> self.shift) as usize)?;
        (own == address).then_some(first as usize + usize::from(port))
    }
}

/// Numbers the local addresses without a search: they are known at the start, so multipliers
/// can be chosen under which no two share a cell.
struct AddressIndex {
    addresses: Vec<Key>,
    multipliers: [u64; 3],
    shift: u32,
    cells: Vec<u16>,
    /// For each cell: an address, and its first slot. That is out of range in an unused one.
    ipv4_cells: Vec<([u8; 4], u32)>,
}

impl AddressIndex {
    fn new(addresses: Vec<Key>) -> Self {
        // With n squared cells, every second attempt or so succeeds.
        let cells = addresses.len().pow(2).next_power_of_two().max(2);
        let shift = 64 - cells.ilog2();
        let mut index = Self {
            addresses,
            multipliers: [1, 2, 3],
            shift,
            cells: vec![0; cells],
            ipv4_cells: vec![([0; 4], u32::MAX); cells],
        };
        loop {
            index.multipliers =
                index.multipliers.map(|m| m.wrapping_mul(0x5851_f42d_4c95_7f2d).rotate_left(29));
            for position in 0..index.addresses.len() {
                let cell = index.cell(index.addresses[position]);
                index.cells[cell] = position as u16;
            }
            if index.addresses.iter().all(|&address| index.position(address).is_some()) {
                break;
            }
        }
        for (&key, first) in index.addresses.iter().zip((0..).step_by(PORTS)) {
            if let (Some(address), 0) =
                (Ipv6Addr::from(key.address.to_le_bytes()).to_ipv4_mapped(), key.vlan)
            {
                let cell = index.cell(key);
                index.ipv4_cells[cell] = (address.octets(), first);
            }
        }
        index
    }

    #[inline]
    fn cell(&self, Key { address, vlan }: Key) -> usize {
        let [a, b, c] = self.multipliers;
        let mixed =
            (address as u64).wrapping_mul(a).wrapping_add(((address >> 64) as u64).wrapping_mul(b));
        (mixed.wrapping_add(u64::from(vlan).wrapping_mul(c)) >> self.shift) as usize
    }

    #[inline]
    fn position(&self, address: Key) -> Option<usize> {
        let position = usize::from(*self.cells.get(self.cell(address))?);
        (*self.addresses.get(position)? == address).then_some(position)
    }
}
