//! Terminations and their streams.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use tidegate_h248::ast::{Mode, Name};
use tidegate_shared::{Discards, InterfaceId, RealmId};

use super::account::Flow;
use super::{PortPair, Post, Reading, TerminationNumber, Watch};
use crate::package::{Plan, Settings, Statistic};
use crate::reservation::Grant;
use crate::sdp::Formats;

pub(crate) struct Termination {
    pub(crate) number: TerminationNumber,
    pub(crate) name: Name,
    /// The realm of streams that name none.
    pub(crate) realm: RealmId,
    /// For a transit gate, where its packets arrive.
    pub(crate) gate: Option<InterfaceId>,
    /// The filters in its TerminationState.
    pub(crate) post: Option<Box<Post>>,
    /// By StreamID, for each stream that has ever had a screen.
    pub(super) discards: Vec<(u16, Arc<Discards>)>,
    pub(crate) added: Instant,
    pub(crate) streams: Vec<Stream>,
    pub(crate) watch: Watch,
    /// What RSVP has reserved for its streams.
    pub(crate) grants: Vec<Grant>,
    /// What a Statistics descriptor chose. Without one, all are kept.
    pub(crate) statistics: Option<Vec<&'static Statistic>>,
    /// The counts of deleted streams.
    pub(super) former: Option<Box<[Flow; 2]>>,
}

/// RTP or RTCP of one termination's stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Seat {
    pub(crate) number: TerminationNumber,
    pub(crate) stream: u16,
    pub(crate) flow: usize,
}

pub(crate) struct Stream {
    pub(crate) id: u16,
    pub(crate) spec: StreamSpec,
    pub(super) flows: [Flow; 2],
}

/// All that the controller has set on a stream. A command builds a new one and swaps it in.
#[derive(Clone)]
pub(crate) struct StreamSpec {
    pub(crate) mode: Mode,
    pub(crate) reserved_value: bool,
    pub(crate) reserved_group: bool,
    pub(crate) settings: Settings,
    pub(crate) plan: Plan,
    /// SDP with every `$` filled in.
    pub(crate) local: Option<Vec<u8>>,
    pub(crate) is_rtp: bool,
    pub(crate) formats: Formats,
    pub(crate) ports: Option<PortPair>,
    pub(crate) remote: Option<Remote>,
    /// Version 3: the statistics kept for this stream alone.
    pub(crate) statistics: Vec<&'static Statistic>,
}

#[derive(Clone)]
pub(crate) struct Remote {
    pub(crate) sdp: Vec<u8>,
    /// `None` for port 0 or the unspecified address, which put a call on hold.
    pub(crate) addresses: [Option<SocketAddr>; 2],
}

impl StreamSpec {
    pub(crate) fn new(realm: RealmId) -> Self {
        Self {
            mode: Mode::Inactive,
            reserved_value: false,
            reserved_group: false,
            settings: Settings::default(),
            plan: Plan::new(realm),
            local: None,
            is_rtp: false,
            formats: Formats::default(),
            ports: None,
            remote: None,
            statistics: Vec::new(),
        }
    }

    /// Bytes of the controller's own text that an audit returns.
    pub(crate) fn text_length(&self) -> usize {
        let sdp = self.local.iter().chain(self.remote.iter().map(|remote| &remote.sdp));
        sdp.map(Vec::len).sum::<usize>() + self.settings.text_length()
    }

    pub(crate) fn local_address(&self, flow: usize) -> Option<SocketAddr> {
        Some(self.ports?.pinhole(flow)?.socket_address())
    }

    pub(crate) fn remote_addresses(&self) -> [Option<SocketAddr>; 2] {
        self.remote.as_ref().map_or([None; 2], |remote| remote.addresses)
    }
}

impl Stream {
    pub(crate) fn reading(&self, termination: &Termination, now: Instant) -> Reading {
        let own = termination.discards.iter().filter(|(id, _)| *id == self.id);
        own.fold(Reading::new(now - termination.added, [&self.flows]), |reading, (_, discards)| {
            reading.with_discards(discards)
        })
    }
}

impl Termination {
    pub(crate) fn new(number: TerminationNumber, name: Name, realm: RealmId, now: Instant) -> Self {
        Self {
            number,
            name,
            realm,
            gate: None,
            post: None,
            discards: Vec::new(),
            added: now,
            streams: Vec::new(),
            watch: Watch::default(),
            grants: Vec::new(),
            statistics: None,
            former: None,
        }
    }

    /// Sets, adds or (with `None`) deletes a stream. Gives back the ports that it had.
    pub(crate) fn replace_stream(&mut self, id: u16, spec: Option<StreamSpec>) -> Option<PortPair> {
        match (self.streams.iter().position(|stream| stream.id == id), spec) {
            (Some(at), Some(spec)) => std::mem::replace(&mut self.streams[at].spec, spec).ports,
            (Some(at), None) => {
                let Stream { spec, flows, .. } = self.streams.remove(at);
                self.former
                    .get_or_insert_default()
                    .iter_mut()
                    .zip(flows)
                    .for_each(|(former, flow)| former.absorb(flow));
                spec.ports
            }
            (None, spec) => {
                self.streams.reserve_exact(1);
                self.streams.extend(spec.map(|spec| Stream {
                    id,
                    spec,
                    flows: Default::default(),
                }));
                None
            }
        }
    }

    pub(crate) fn reading(&self, now: Instant) -> Reading {
        let flows = self.streams.iter().map(|stream| &stream.flows).chain(self.former.as_deref());
        self.discards
            .iter()
            .fold(Reading::new(now - self.added, flows), |reading, (_, discards)| {
                reading.with_discards(discards)
            })
    }
}
