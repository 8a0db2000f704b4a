//! One stream of a termination: what the controller has set on it, and where its flows are sent.
//!
//! A [`StreamSpec`] is a value that a command builds apart and then swaps in. A [`Stream`] adds what
//! outlasts such a change, namely the counts and the latched sources.

use std::net::SocketAddr;

use tidegate_h248::ast::Mode;
use tidegate_shared::internal::{IcePeer, RefusalReason};
use tidegate_shared::{Direction, Pinhole, RealmId, wide};

use super::accounts::FlowAccounts;
use super::handshaking::Handshaking;
use crate::ids::{FlowKind, PerFlow, Rtp};
use crate::model::latching::FlowLatch;
use crate::model::resources::{BandwidthCharge, PortPair, RealmRate, ReleasedPorts};
use crate::package::{Plan, RefusedSource, Settings, Statistic, StreamStatus};
use crate::sdp::{Bandwidth, Contents, Descriptors, Formats, StreamAttributes};

pub(crate) struct Stream {
    pub(crate) id: u16,
    pub(crate) spec: StreamSpec,
    pub(crate) accounts: PerFlow<FlowAccounts>,
    /// It is `None` for a stream that does not latch.
    pub(crate) latches: Option<Box<PerFlow<FlowLatch>>>,
}

// Streams are among the largest parts of a call, and the allocator rounds sizes up.
const _: () = assert!(size_of::<Stream>() <= 640);

/// All that the controller has set on a stream.
#[derive(Clone)]
pub(crate) struct StreamSpec {
    pub(crate) mode: Mode,
    pub(crate) reserved_value: bool,
    pub(crate) reserved_group: bool,
    pub(crate) settings: Settings,
    pub(crate) plan: Plan,
    /// The SDP of Local, with every `$` filled in.
    pub(crate) local: Option<Vec<u8>>,
    pub(crate) is_rtp: bool,
    pub(crate) formats: Formats,
    pub(crate) contents: Contents,
    pub(crate) attributes: StreamAttributes,
    pub(crate) handshaking: Option<Box<Handshaking>>,
    pub(crate) ports: Option<PortPair>,
    pub(crate) remote: Option<Remote>,
    /// Version 3: the statistics that are kept for this stream alone.
    pub(crate) statistics: Vec<&'static Statistic>,
}

#[derive(Clone)]
pub(crate) struct Remote {
    pub(crate) sdp: Vec<u8>,
    /// Port 0 and the unspecified address put a call on hold, and are `None` here.
    pub(crate) addresses: PerFlow<Option<SocketAddr>>,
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
            contents: Contents::default(),
            attributes: StreamAttributes::default(),
            handshaking: None,
            ports: None,
            remote: None,
            statistics: Vec::new(),
        }
    }

    pub(crate) fn descriptors(&self) -> Descriptors<'_> {
        Descriptors {
            local: self.local.as_deref(),
            remote: self.remote.as_ref().map(|remote| &remote.sdp[..]),
        }
    }

    /// Bytes of the controller's own text that an audit returns.
    pub(crate) fn text_length(&self) -> usize {
        let sdp = self.local.iter().chain(self.remote.iter().map(|remote| &remote.sdp));
        sdp.map(Vec::len).sum::<usize>() + self.settings.text_length()
    }

    /// Whether RTCP may arrive at the RTP port, because either side has offered that (RFC 5761).
    pub(crate) fn receives_multiplexed(&self) -> bool {
        self.attributes.local.multiplexes || self.attributes.remote.multiplexes
    }

    /// Whether both sides have agreed to send RTCP by the RTP port.
    pub(crate) fn is_multiplexed(&self) -> bool {
        self.attributes.local.multiplexes && self.attributes.remote.multiplexes
    }

    /// The rates that the SDP says will arrive. Where Local gives none, those of Remote stand in.
    pub(crate) fn bandwidth(&self) -> Bandwidth {
        let (local, remote) = (self.attributes.local.bandwidth, self.attributes.remote.bandwidth);
        Bandwidth { media: local.media.or(remote.media), rtcp: local.rtcp.or(remote.rtcp) }
    }

    /// The flow by whose port this flow is sent.
    pub(super) fn sending_port(&self, flow: FlowKind) -> FlowKind {
        if self.is_multiplexed() { Rtp } else { flow }
    }

    /// The open port of a flow, if it has one.
    pub(crate) fn pinhole(&self, flow: FlowKind) -> Option<Pinhole> {
        self.ports?.pinhole(flow)
    }

    /// The source of a flow's sent packets: its own port, unless `gm/lsa` or `gm/lsp` names another.
    pub(crate) fn source(&self, flow: FlowKind) -> Option<Pinhole> {
        let own = self.pinhole(flow)?;
        let Some(handling) = &self.plan.handling else { return Some(own) };
        let port = handling.source_port.map_or(own.port, |port| port + flow.port_offset());
        Some(Pinhole { address: handling.source_address.unwrap_or(own.address), port, ..own })
    }

    /// Whether the stream's own source filter lets a source in. Port 0 stands for any port.
    pub(crate) fn admits(&self, flow: FlowKind, source: SocketAddr) -> bool {
        self.plan.source.is_none_or(|filters| {
            let port = if source.port() == 0 { filters[flow].ports[0] } else { source.port() };
            filters[flow].admits(&wide(source.ip()), port)
                == self.plan.action(Direction::Incoming).unwrap_or(true)
        })
    }

    /// What the stream takes of its realm's bandwidth. Each side's SDP says what that side receives.
    pub(crate) fn charge(&self) -> BandwidthCharge {
        let charge = |rate: Option<u32>| {
            Some(RealmRate { realm: self.ports?.rtp.realm, rate: rate?.into() })
        };
        BandwidthCharge {
            incoming: charge(self.plan.declared_rate.or(self.attributes.local.bandwidth.media)),
            outgoing: charge(self.attributes.remote.bandwidth.media),
        }
    }

    pub(crate) fn local_address(&self, flow: FlowKind) -> Option<SocketAddr> {
        Some(self.pinhole(flow)?.socket_address())
    }

    pub(crate) fn remote_addresses(&self) -> PerFlow<Option<SocketAddr>> {
        self.remote.as_ref().map(|remote| remote.addresses).unwrap_or_default()
    }
}

impl Stream {
    /// Whether the stream latches, by `ipnapt` or by `tglatch`.
    pub(crate) fn has_latch(&self) -> bool {
        self.latches.is_some() || self.spec.plan.latch().is_some()
    }

    pub(crate) fn awaits_first_source(&self) -> bool {
        self.spec.ice_peer(Rtp) == IcePeer::Unknown
            && self.latches.as_ref().is_some_and(|latches| latches.rtp.awaits_first_source())
    }

    pub(crate) fn latched(&self) -> PerFlow<Option<SocketAddr>> {
        PerFlow::from_fn(|flow| self.latches.as_ref()?[flow].latched)
    }

    /// Whether `tglatch/wait` keeps a flow from being sent.
    pub(crate) fn withholds(&self, flow: FlowKind) -> bool {
        self.spec.plan.latch().is_some_and(|plan| plan.waits) && self.latched()[flow].is_none()
    }

    /// Where a flow is sent: to the peer that ICE has selected, to its latched source, or else to
    /// Remote.
    pub(crate) fn destination(&self, flow: FlowKind) -> Option<SocketAddr> {
        if self.spec.ice_peer(flow) != IcePeer::Unknown {
            return self.spec.ice_peer(flow).address();
        }
        let is_on_hold =
            self.spec.remote.as_ref().is_some_and(|remote| remote.addresses.rtp.is_none());
        let sends_to_source = self.spec.plan.latch().is_none_or(|plan| plan.sends_to_source);
        let source = self.latched()[flow].filter(|_| sends_to_source && !is_on_hold);
        source.or(self.spec.remote_addresses()[flow]).filter(|_| !self.withholds(flow))
    }

    /// The ports that the stream has, for when it gives them up for `kept`.
    pub(crate) fn released_ports(&self, kept: Option<PortPair>) -> Option<ReleasedPorts> {
        let peers = PerFlow::from_fn(|flow| self.destination(flow));
        Some(ReleasedPorts { pair: self.spec.ports?, kept, peers })
    }

    /// The last source that RTP has refused, or else RTCP. One that is admitted by now is left out.
    pub(crate) fn refused(&self) -> Option<RefusedSource> {
        FlowKind::BOTH.into_iter().find_map(|flow| {
            let (source, why) = self.accounts[flow].arrivals()?.last_refusal()?;
            let is_outdated = match why {
                RefusalReason::SourceFilter => self.spec.admits(flow, source),
                RefusalReason::FilterChain => false,
                _ => !self.has_latch(),
            };
            let is_refused = !is_outdated && self.latched()[flow] != Some(source);
            is_refused.then_some(RefusedSource { source, flow, why })
        })
    }

    pub(crate) fn status(&self) -> StreamStatus {
        StreamStatus { latched: self.latched(), refused: self.refused() }
    }
}
