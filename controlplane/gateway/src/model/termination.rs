//! Terminations and their streams.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use thin_vec::ThinVec;
use tidegate_h248::ast::{Mode, Name};
use tidegate_shared::{Direction, Discards, InterfaceId, Pinhole, RealmId, wide};

use super::account::{Flow, StreamGauges};
use super::latching::Latching;
use super::{Charge, GivenUp, PortPair, Post, RTCP, RTP, Reading, TerminationNumber, Watch};
use crate::Config;
use crate::package::{Plan, Scope, Settings, Statistic};
use crate::reservation::Grant;
use crate::sdp::{Bandwidth, Formats, Wishes};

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
    pub(super) discards: ThinVec<(u16, Arc<Discards>)>,
    /// The same, for each that has latched, limited sizes or been measured.
    pub(super) gauges: ThinVec<StreamGauges>,
    pub(crate) added: Instant,
    pub(crate) streams: Vec<Stream>,
    pub(crate) watch: Watch,
    /// What RSVP has reserved for its streams.
    pub(crate) grants: ThinVec<Grant>,
    /// What a Statistics descriptor chose. Without one, all are kept.
    pub(crate) statistics: Option<Vec<&'static Statistic>>,
    /// The counts of deleted streams.
    pub(super) former: Option<Box<[Flow; 2]>>,
}

// The allocator rounds sizes up, and these are the largest parts of a call.
const _: () = assert!(size_of::<Termination>() <= 256 && size_of::<Stream>() <= 640);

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
    pub(super) latching: Option<Box<[Latching; 2]>>,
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
    /// Local's and Remote's.
    pub(crate) wishes: [Wishes; 2],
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
            wishes: Default::default(),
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

    /// Whether RTCP may arrive at the RTP port: either side has offered that.
    pub(crate) fn receives_multiplexed(&self) -> bool {
        self.wishes.iter().any(|side| side.multiplexes)
    }

    /// What the SDP says will arrive.
    pub(crate) fn bandwidth(&self) -> Bandwidth {
        let [own, other] = self.wishes.map(|side| side.bandwidth);
        Bandwidth { media: own.media.or(other.media), rtcp: own.rtcp.or(other.rtcp) }
    }

    /// Whether both have.
    pub(crate) fn is_multiplexed(&self) -> bool {
        self.wishes.iter().all(|side| side.multiplexes)
    }

    /// The flow whose ports a flow is sent by.
    pub(super) fn sending_port(&self, flow: usize) -> usize {
        if self.is_multiplexed() { RTP } else { flow }
    }

    /// Where a flow's packets say that they come from.
    pub(crate) fn source(&self, flow: usize) -> Option<Pinhole> {
        let own = self.ports?.pinhole(flow)?;
        let Some(handling) = &self.plan.handling else { return Some(own) };
        let port = handling.source_port.map_or(own.port, |port| port + flow as u16);
        Some(Pinhole { address: handling.source_address.unwrap_or(own.address), port, ..own })
    }

    /// Whether its own source filter lets a source in. Port 0 stands for any port.
    pub(crate) fn admits(&self, flow: usize, source: SocketAddr) -> bool {
        self.plan.source.is_none_or(|filters| {
            let port = if source.port() == 0 { filters[flow].ports[0] } else { source.port() };
            filters[flow].admits(&wide(source.ip()), port)
                == self.plan.action(Direction::Incoming).unwrap_or(true)
        })
    }

    /// What it takes of its realm's bandwidth. Each side's SDP says what that side receives.
    pub(crate) fn charge(&self) -> Charge {
        let rates = [
            self.plan.declared_rate.or(self.wishes[0].bandwidth.media),
            self.wishes[1].bandwidth.media,
        ];
        rates.map(|rate| Some((self.ports?.rtp.realm, rate?.into())))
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
        termination
            .with_own(Reading::new(now - termination.added, [&self.flows]), |id| id == self.id)
    }

    /// Its ports, if it gives them up for `kept`.
    pub(crate) fn given_up(&self, kept: Option<PortPair>) -> Option<GivenUp> {
        Some(GivenUp {
            pair: self.spec.ports?,
            kept,
            peers: [RTP, RTCP].map(|flow| self.destination(flow)),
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
            discards: ThinVec::new(),
            gauges: ThinVec::new(),
            added: now,
            streams: Vec::new(),
            watch: Watch::default(),
            grants: ThinVec::new(),
            statistics: None,
            former: None,
        }
    }

    /// Sets, adds or (with `None`) deletes a stream. Gives back the ports that it had.
    pub(crate) fn replace_stream(&mut self, id: u16, spec: Option<StreamSpec>) -> Option<GivenUp> {
        let (position, ports) = (
            self.streams.iter().position(|stream| stream.id == id),
            spec.as_ref().and_then(|spec| spec.ports),
        );
        let given_up = position.and_then(|at| self.streams[at].given_up(ports));
        match (position, spec) {
            (Some(at), Some(spec)) => self.streams[at].spec = spec,
            (Some(at), None) => {
                let Stream { flows, .. } = self.streams.remove(at);
                self.former
                    .get_or_insert_default()
                    .iter_mut()
                    .zip(flows)
                    .for_each(|(former, flow)| former.absorb(flow));
            }
            (None, spec) => {
                self.streams.reserve_exact(1);
                self.streams.extend(spec.map(|spec| Stream {
                    id,
                    spec,
                    flows: Default::default(),
                    latching: None,
                }));
            }
        }
        if let Some((stream, ports)) =
            self.streams.iter_mut().find(|stream| stream.id == id).zip(ports)
        {
            stream.flows.iter_mut().for_each(|flow| {
                flow.set_header(if ports.rtp.address.is_ipv6() { 48 } else { 28 })
            });
        }
        given_up
    }

    /// Whether loss and jitter are wanted for a stream.
    pub(super) fn is_measured(&self, stream: &Stream, config: &Config) -> bool {
        let asks = |chosen: &[&Statistic]| chosen.iter().any(|one| one.scope == Scope::Measured);
        stream.spec.is_rtp
            && (asks(&stream.spec.statistics)
                || self.statistics.as_deref().map_or(config.measure_rtp, asks))
    }

    /// Whether it may report more statistics than every call does.
    pub(crate) fn has_rare_statistics(&self) -> bool {
        !self.gauges.is_empty() || !self.discards.is_empty() || self.statistics.is_some()
    }

    fn with_own(&self, reading: Reading, is_wanted: impl Fn(u16) -> bool) -> Reading {
        let discards = self.discards.iter().filter(|(id, _)| is_wanted(*id));
        let reading = discards
            .fold(Reading { is_call: self.gate.is_none(), ..reading }, |reading, (_, own)| {
                reading.with_discards(own)
            });
        self.gauges.iter().filter(|own| is_wanted(own.stream)).fold(reading, Reading::with_gauges)
    }

    pub(crate) fn reading(&self, now: Instant) -> Reading {
        let flows = self.streams.iter().map(|stream| &stream.flows).chain(self.former.as_deref());
        self.with_own(Reading::new(now - self.added, flows), |_| true)
    }
}
