//! Traffic that is routed through the gateway without translation: the firewall of Y.2111
//! clause 7.2.4.1, in front of a plain router.
//!
//! This module owns the gates, the routes, and the tables of connections and fragments. It decides
//! about a packet and rewrites it. It neither polices, sends nor counts: the pipeline does that
//! between its steps, as it does for calls. It knows nothing of the pipeline or the host.

mod connections;
mod divert;
mod fib;
mod firewall;
mod fragments;
mod gates;
mod icmp;
mod ipsec;
mod output;
mod parse;
mod prefix_trie;
mod router;

use connections::Connections;
use crossbeam::queue::ArrayQueue;
use divert::Diversion;
pub use divert::Diverted;
pub(crate) use fib::{Fib, FibHost, FibLink, FibRoute};
use fragments::Fragments;
use gates::CompiledGate;
pub(crate) use gates::Gates;
pub(crate) use ipsec::{IpsecScreen, TransitPolicy};
pub(crate) use output::GeneratedFrames;
pub(crate) use prefix_trie::PrefixTrie;
pub(crate) use router::{Rewritten, RoutedPacket};
use tidegate_shared::rcu::{Guard, Slots, Writer};
use tidegate_shared::{Classifier, InterfaceId, Policy};

use crate::clock::Ticks;
use crate::policer::FullAt;
use crate::settings::TransitSettings;
use crate::trace::Trace;

/// What the workers share for transit traffic.
pub(crate) struct Transit {
    /// For each interface, whether the gateway routes what arrives there.
    pub(crate) enabled: Vec<bool>,
    /// For each interface, the protocol that goes to the control thread, and its queue.
    pub(crate) diversions: Vec<Option<Diversion>>,
    /// For each interface, the gates for what arrives there.
    gates: Slots<Classifier<CompiledGate>>,
    pub(crate) fib: Slots<Fib>,
    /// Hosts on a link that a packet was for, and that the control thread should resolve.
    pub(crate) unresolved: ArrayQueue<[u8; 16]>,
    connections: Connections,
    fragments: Fragments,
    /// The level of the bucket that limits ICMP errors.
    icmp_full_at: FullAt,
}

/// What holds for a whole burst of transit packets.
pub(crate) struct TransitContext<'g> {
    pub(crate) guard: &'g Guard<'g>,
    pub(crate) policy: Option<&'g Policy>,
    /// Where the packets arrived.
    pub(crate) interface: InterfaceId,
    pub(crate) now: Ticks,
    /// Only a dry run has one.
    pub(crate) trace: Option<&'g Trace>,
}

impl Transit {
    pub(crate) fn new(settings: &TransitSettings, interfaces: &[String], writer: &Writer) -> Self {
        let diversion = |name: &String| {
            let (_, protocol) = settings.diverted.iter().find(|(own, _)| own == name)?;
            Some(Diversion::new(*protocol))
        };
        Self {
            enabled: interfaces.iter().map(|name| settings.interfaces.contains(name)).collect(),
            diversions: interfaces.iter().map(diversion).collect(),
            gates: writer.slots(interfaces.len()),
            fib: writer.slots(1),
            unresolved: ArrayQueue::new(256),
            connections: Connections::new(settings),
            fragments: Fragments::new(),
            icmp_full_at: FullAt::default(),
        }
    }
}
