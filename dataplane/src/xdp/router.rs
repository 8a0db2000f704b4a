//! The control thread's side of transit on AF_XDP. It keeps the workers' routes up to date, and
//! also the XDP program's list of the host's own prefixes, whose packets stay with the kernel.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hashbrown::HashSet;
use tidegate_shared::wide;

use super::bpf::PrefixSet;
use super::fib_mirror::FibMirror;
use crate::host::{Paths, Prefix};

/// Multicast, broadcast and link-local destinations are never routed.
const ALWAYS_OWN: [Prefix; 4] = [
    (IpAddr::V4(Ipv4Addr::new(224, 0, 0, 0)), 3),
    (IpAddr::V4(Ipv4Addr::new(169, 254, 0, 0)), 16),
    (IpAddr::V6(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0)), 8),
    (IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0)), 10),
];

pub(super) struct Router {
    pub(super) mirror: FibMirror,
    pub(super) own: PrefixSet,
    /// What `own` holds.
    listed: HashSet<Prefix>,
    /// The host has changed since the last `reload`.
    pub(super) stale: bool,
}

impl Router {
    pub(super) fn new(enabled: Vec<bool>, paths: &mut Paths) -> io::Result<Self> {
        let mut router = Self {
            mirror: FibMirror::new(enabled)?,
            own: PrefixSet::new(1 << 16)?,
            listed: HashSet::new(),
            stale: false,
        };
        router.reload(paths).map(|()| router)
    }

    pub(super) fn reload(&mut self, paths: &mut Paths) -> io::Result<()> {
        self.stale = false;
        let own: HashSet<Prefix> =
            self.mirror.reload(paths)?.into_iter().chain(ALWAYS_OWN).collect();
        for prefix @ &(address, length) in self.listed.symmetric_difference(&own) {
            self.own.set(
                wide(address),
                u32::from(length) + if address.is_ipv4() { 96 } else { 0 },
                own.contains(prefix),
            )?;
        }
        self.listed = own;
        Ok(())
    }
}
