//! The forwarding table (FIB) that workers read for transit traffic. A back end builds it, and the
//! control thread publishes it whole. Longest-prefix match is first-match with the longest prefix
//! first, so the classifier serves here too.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::queue::ArrayQueue;
use tidegate_shared::{
    AddressMask, Classified, Classifier, Conditions, EndpointFilter, FiveTuple, InterfaceId,
};

use crate::egress::NextHop;

#[derive(Clone, Default)]
pub(crate) struct Fib {
    /// For each interface, the gateway's own addresses.
    pub(crate) links: Vec<FibLink>,
    pub(crate) routes: Classifier<FibRoute>,
    /// The next hops of destinations that are on a link, as they come into use.
    pub(crate) hosts: Classifier<FibRoute>,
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

pub(crate) struct FibRoute {
    order: u32,
    conditions: Conditions,
    /// `None` if it leads nowhere, or out of an interface that carries no transit.
    pub(crate) interface: Option<InterfaceId>,
    pub(crate) mtu: u16,
    /// `None` on the link itself.
    pub(crate) via: Option<Arc<NextHop>>,
    /// Workers set it, and the control thread clears it to find hosts that are idle.
    pub(crate) used: AtomicBool,
}

impl FibRoute {
    /// It leads nowhere until its fields are set.
    pub(crate) fn new(order: u32, address: IpAddr, length: u8) -> Option<Self> {
        let destination = EndpointFilter {
            address: AddressMask::prefix(address, length.into())?,
            ..EndpointFilter::ANY
        };
        Some(Self {
            order,
            conditions: Conditions { destination, ..Conditions::ANY },
            interface: None,
            mtu: 0,
            via: None,
            used: true.into(),
        })
    }
}

impl Classified for FibRoute {
    fn order(&self) -> u32 {
        self.order
    }

    fn conditions(&self) -> &Conditions {
        &self.conditions
    }
}

impl Fib {
    /// The MAC address to send to. A host that is not known yet goes into `unresolved`. A dry run
    /// passes none, and then nothing is written.
    pub(super) fn next_hop(
        &self,
        route: &FibRoute,
        tuple: &FiveTuple,
        unresolved: Option<&ArrayQueue<[u8; 16]>>,
    ) -> Option<[u8; 6]> {
        let route = if route.via.is_some() { Some(route) } else { self.hosts.classify(tuple) };
        let Some(route) = route else {
            // If the queue is full, a later packet asks again.
            let _ = unresolved?.push(tuple.destination);
            return None;
        };
        if !route.used.load(Relaxed) && unresolved.is_some() {
            route.used.store(true, Relaxed);
        }
        route.via.as_ref()?.get()
    }
}
