//! The maps that tell an XDP program which sources an inbound IPsec policy covers. The program
//! leaves their packets to the kernel, which applies the policies and gives the intake what they
//! let through. So no socket is needed for it, and no Remote.

use std::io;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Release;

use hashbrown::HashSet;

use super::bpf::{Map, PrefixSet, Words};
use crate::host::Prefix;

/// The values of [`ProtectedSources::scope`].
pub(super) const NONE: u64 = 0;
pub(super) const LISTED: u64 = 1;
pub(super) const ALL: u64 = 2;
const CAPACITY: u32 = 1 << 16;

pub(super) struct ProtectedSources {
    /// Its one value says which sources are protected, so that most hosts need no lookup.
    pub(super) scope: Map,
    scope_value: Words,
    /// For IPv4 and for IPv6. An IPv4 address is at the start of its key.
    pub(super) sets: [PrefixSet; 2],
    listed: HashSet<Prefix>,
}

impl ProtectedSources {
    pub(super) fn new() -> io::Result<Self> {
        let (scope, scope_value) = Words::new(1)?;
        let sets = [PrefixSet::new(CAPACITY)?, PrefixSet::new(CAPACITY)?];
        Ok(Self { scope, scope_value, sets, listed: HashSet::new() })
    }

    /// After an error, every source counts as protected.
    pub(super) fn replace(&mut self, wanted: &HashSet<Prefix>) -> io::Result<()> {
        // Adding comes first, so that a source whose prefix changes is never left out.
        let added = Vec::from_iter(wanted.difference(&self.listed).copied());
        let result = added.into_iter().try_for_each(|prefix| self.set(prefix, true));
        let scope = match result {
            Err(_) => ALL,
            Ok(()) if wanted.is_empty() => NONE,
            Ok(()) => LISTED,
        };
        self.scope_value[0].store(scope, Release);
        for prefix in Vec::from_iter(self.listed.difference(wanted).copied()) {
            // One that stays only takes the slow path, and the next change tries again.
            let _ = self.set(prefix, false);
        }
        result
    }

    fn set(&mut self, prefix @ (address, length): Prefix, is_listed: bool) -> io::Result<()> {
        let mut key = [0; 16];
        match address {
            IpAddr::V4(address) => key[..4].copy_from_slice(&address.octets()),
            IpAddr::V6(address) => key = address.octets(),
        }
        self.sets[usize::from(address.is_ipv6())].set(key, length.into(), is_listed)?;
        match is_listed {
            true => self.listed.insert(prefix),
            false => self.listed.remove(&prefix),
        };
        Ok(())
    }
}
