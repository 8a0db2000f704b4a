//! The forwarding table (FIB) that workers read for transit traffic. A back end edits it, and the
//! control thread publishes a clone, which shares all that has not changed with the one before.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::queue::ArrayQueue;
use tidegate_shared::{
    AddressMask, Classified, Classifier, Conditions, EndpointFilter, FiveTuple, InterfaceId,
};

use super::{IpsecScreen, PrefixTrie};
use crate::egress::NextHop;

#[derive(Clone, Default)]
pub(crate) struct Fib {
    /// For each interface, the gateway's own addresses.
    pub(crate) links: Vec<FibLink>,
    /// For each prefix, the number of its target.
    pub(crate) prefixes: PrefixTrie<u32>,
    /// Prefixes that are routed alike share a target, so one edit redirects them all.
    targets: Arc<Vec<FibRoute>>,
    /// The next hops of destinations that are on a link, as they come into use.
    pub(crate) hosts: Classifier<FibHost>,
    pub(crate) ipsec: IpsecScreen,
}

#[derive(Clone, Default)]
pub(crate) struct FibLink {
    pub(crate) mac: [u8; 6],
    pub(crate) ipv4: Option<[u8; 16]>,
    pub(crate) ipv6: Option<[u8; 16]>,
}

impl FibLink {
    /// The gateway's own address in one family, from which it sends ICMP errors.
    pub(crate) fn address(&self, ipv6: bool) -> Option<[u8; 16]> {
        if ipv6 { self.ipv6 } else { self.ipv4 }
    }
}

/// Where a route leads. The default leads nowhere.
#[derive(Clone, Default)]
pub(crate) struct FibRoute {
    /// `None` if it leads nowhere, or out of an interface that carries no transit.
    pub(crate) interface: Option<InterfaceId>,
    pub(crate) mtu: u16,
    /// `None` on the link itself.
    pub(crate) via: Option<Arc<NextHop>>,
}

/// A destination that is directly on a link.
pub(crate) struct FibHost {
    order: u32,
    conditions: Conditions,
    pub(crate) next_hop: Arc<NextHop>,
    /// Workers set it, and the control thread clears it to find hosts that are idle.
    pub(crate) used: AtomicBool,
}

impl FibHost {
    pub(crate) fn new(order: u32, address: IpAddr, next_hop: Arc<NextHop>) -> Self {
        let destination =
            EndpointFilter { address: AddressMask::exactly(address), ..EndpointFilter::ANY };
        let conditions = Conditions { destination, ..Conditions::ANY };
        Self { order, conditions, next_hop, used: true.into() }
    }
}

impl Classified for FibHost {
    fn order(&self) -> u32 {
        self.order
    }

    fn conditions(&self) -> &Conditions {
        &self.conditions
    }
}

impl Fib {
    pub(crate) fn set_target(&mut self, number: u32, route: FibRoute) {
        let (targets, number) = (Arc::make_mut(&mut self.targets), number as usize);
        targets.resize(targets.len().max(number + 1), FibRoute::default());
        targets[number] = route;
    }

    #[inline]
    pub(crate) fn route_to(&self, address: IpAddr) -> Option<&FibRoute> {
        self.targets.get(*self.prefixes.longest_match(address)? as usize)
    }

    #[inline]
    pub(super) fn route(&self, tuple: &FiveTuple) -> Option<&FibRoute> {
        let address = Ipv6Addr::from(tuple.destination);
        self.route_to(if tuple.ipv6 { address.into() } else { address.to_canonical() })
    }

    /// The MAC address to send to. A host that is not known yet goes into `unresolved`. A dry run
    /// passes none, and then nothing is written.
    pub(super) fn next_hop(
        &self,
        route: &FibRoute,
        tuple: &FiveTuple,
        unresolved: Option<&ArrayQueue<[u8; 16]>>,
    ) -> Option<[u8; 6]> {
        if let Some(via) = &route.via {
            return via.get();
        }
        let Some(host) = self.hosts.classify(tuple) else {
            // If the queue is full, a later packet asks again.
            let _ = unresolved?.push(tuple.destination);
            return None;
        };
        if !host.used.load(Relaxed) && unresolved.is_some() {
            host.used.store(true, Relaxed);
        }
        host.next_hop.get()
    }
}
