//! The ephemeral termination of a call's leg or of a transit gate.
//!
//! A [`Termination`] owns its streams, its events and its counters, and keeps the counts of a stream
//! after that is deleted. It gives back the ports of a replaced stream, and does not free them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use thin_vec::ThinVec;
use tidegate_h248::ast::Name;
use tidegate_rsvp::SessionId;
use tidegate_shared::{Bucket, Direction, Discards, InterfaceId, Policer, RealmId, StreamCounters};

use super::accounts::{FlowAccounts, IPV4_HEADERS, IPV6_HEADERS, add_to_reading};
use super::keys::KeyRing;
use super::stream::{Stream, StreamSpec};
use crate::config::Config;
use crate::ids::{FlowKind, PerFlow, TerminationNumber};
use crate::model::events::EventState;
use crate::model::filters::FilterAttachment;
use crate::model::resources::{BandwidthCharge, ReleasedPorts};
use crate::package::{Features, Reading, Scope, Site, Statistic};

pub(crate) struct Termination {
    pub(crate) number: TerminationNumber,
    pub(crate) name: Name,
    /// The realm of the streams that name none.
    pub(crate) realm: RealmId,
    /// For a transit gate, the interface on which its packets arrive. A call's termination has none.
    pub(crate) gate: Option<InterfaceId>,
    /// The filters in its TerminationState.
    pub(crate) attachment: Option<Box<FilterAttachment>>,
    /// The filters' drops by StreamID, for each stream that has ever had a filter chain.
    pub(crate) discards: ThinVec<(u16, Arc<Discards>)>,
    /// For each stream that has ever latched, limited sizes or been measured.
    pub(crate) meters: ThinVec<StreamMeters>,
    pub(crate) added: Instant,
    pub(crate) streams: Vec<Stream>,
    pub(crate) event_state: EventState,
    /// What RSVP has reserved for its streams.
    pub(crate) grants: ThinVec<Grant>,
    /// The statistics that a Statistics descriptor has chosen. Without one, all are reported.
    pub(crate) statistics: Option<Vec<&'static Statistic>>,
    /// The counts of the streams that have been deleted.
    pub(crate) deleted_streams: Option<Box<PerFlow<FlowAccounts>>>,
    /// It is `None` unless a stream has had a key of the gateway's own.
    pub(crate) keys: Option<Box<KeyRing>>,
}

// Terminations are among the largest parts of a call, and the allocator rounds sizes up.
const _: () = assert!(size_of::<Termination>() <= 256);

/// The counters that workers keep only for a stream that uses certain features.
pub(crate) struct StreamMeters {
    pub(crate) stream: u16,
    pub(crate) counters: Arc<StreamCounters>,
    pub(crate) features: Features,
}

impl StreamMeters {
    fn reading(&self) -> Reading {
        Reading {
            not_latched: self.counters.strays.load(Relaxed),
            too_large: self.counters.too_large.load(Relaxed),
            quality: self.counters.rtp.read(),
            features: self.features,
            ..Reading::default()
        }
    }
}

/// The effect of an RSVP reservation on one flow of a stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Grant {
    pub(crate) session: SessionId,
    pub(crate) stream: u16,
    pub(crate) flow: FlowKind,
    pub(crate) direction: Direction,
    pub(crate) policer: Policer,
    /// It applies unless the controller has chosen a marking.
    pub(crate) dscp: u8,
}

impl Grant {
    /// A policer that is as strict as this grant's and as the given one, in every respect.
    pub(super) fn narrow(&self, policer: Policer) -> Policer {
        let lesser = |own: Option<Bucket>, other: Option<Bucket>| {
            own.into_iter()
                .chain(other)
                .reduce(|a, b| Bucket { rate: a.rate.min(b.rate), depth: a.depth.min(b.depth) })
        };
        Policer {
            sustained: lesser(self.policer.sustained, policer.sustained),
            peak: lesser(self.policer.peak, policer.peak),
        }
    }
}

impl Termination {
    pub(crate) fn new(number: TerminationNumber, name: Name, realm: RealmId, now: Instant) -> Self {
        Self {
            number,
            name,
            realm,
            gate: None,
            attachment: None,
            discards: ThinVec::new(),
            meters: ThinVec::new(),
            added: now,
            streams: Vec::new(),
            event_state: EventState::default(),
            grants: ThinVec::new(),
            statistics: None,
            deleted_streams: None,
            keys: None,
        }
    }

    pub(crate) fn stream(&self, id: u16) -> Option<&Stream> {
        self.streams.iter().find(|stream| stream.id == id)
    }

    /// Which properties its streams may have.
    pub(crate) fn stream_site(&self) -> Site {
        if self.gate.is_some() { Site::Gate } else { Site::Stream }
    }

    /// What each of its streams takes of a realm's bandwidth.
    pub(crate) fn charges(&self) -> impl Iterator<Item = BandwidthCharge> {
        self.streams.iter().map(|stream| stream.spec.charge())
    }

    /// Sets, adds or (with `None`) deletes a stream. Gives back the ports that the stream had.
    pub(crate) fn replace_stream(
        &mut self,
        id: u16,
        spec: Option<StreamSpec>,
    ) -> Option<ReleasedPorts> {
        let position = self.streams.iter().position(|stream| stream.id == id);
        let ports = spec.as_ref().and_then(|spec| spec.ports);
        let released = position.and_then(|position| self.streams[position].released_ports(ports));
        let stream = match (position, spec) {
            (Some(position), Some(spec)) => {
                self.streams[position].spec = spec;
                &mut self.streams[position]
            }
            (None, Some(spec)) => {
                self.streams.reserve_exact(1);
                self.streams.push_mut(Stream {
                    id,
                    spec,
                    accounts: PerFlow::default(),
                    latches: None,
                })
            }
            (Some(position), None) => {
                let PerFlow { rtp, rtcp } = self.streams.remove(position).accounts;
                let deleted = self.deleted_streams.get_or_insert_default();
                deleted.rtp.absorb(rtp);
                deleted.rtcp.absorb(rtcp);
                return released;
            }
            (None, None) => return None,
        };
        if let Some(ports) = ports {
            let header = if ports.rtp.address.is_ipv6() { IPV6_HEADERS } else { IPV4_HEADERS };
            stream.accounts.rtp.set_header(header);
            stream.accounts.rtcp.set_header(header);
        }
        released
    }

    /// Whether loss and jitter are wanted for a stream.
    pub(super) fn is_measured(&self, stream: &Stream, config: &Config) -> bool {
        let asks = |chosen: &[&Statistic]| chosen.iter().any(|one| one.scope == Scope::Measured);
        stream.spec.is_rtp
            && (asks(&stream.spec.statistics)
                || self.statistics.as_deref().map_or(config.measure_rtp, asks))
    }

    /// The counters of a stream that uses these features. They are made on first use.
    pub(super) fn counters_for(&mut self, stream: u16, features: Features) -> Arc<StreamCounters> {
        if let Some(known) = self.meters.iter_mut().find(|meters| meters.stream == stream) {
            known.features = known.features.union(features);
            return known.counters.clone();
        }
        let counters = Arc::<StreamCounters>::default();
        self.meters.push(StreamMeters { stream, counters: counters.clone(), features });
        counters
    }

    /// Whether it may report more statistics than every call does.
    pub(crate) fn has_extra_statistics(&self) -> bool {
        !self.meters.is_empty() || !self.discards.is_empty() || self.statistics.is_some()
    }

    /// The counts of all its streams, deleted ones included.
    pub(crate) fn reading(&self, now: Instant) -> Reading {
        let accounts = self.streams.iter().map(|stream| &stream.accounts);
        self.read(now, accounts.chain(self.deleted_streams.as_deref()), |_| true)
    }

    pub(crate) fn stream_reading(&self, stream: &Stream, now: Instant) -> Reading {
        self.read(now, [&stream.accounts], |id| id == stream.id)
    }

    /// Adds up these accounts, and the other counters of the streams that are wanted.
    fn read<'a>(
        &self,
        now: Instant,
        accounts: impl IntoIterator<Item = &'a PerFlow<FlowAccounts>>,
        is_wanted: impl Fn(u16) -> bool,
    ) -> Reading {
        let mut reading = Reading {
            duration: now - self.added,
            is_call: self.gate.is_none(),
            ..Reading::default()
        };
        for flows in accounts {
            add_to_reading(flows, &mut reading);
        }
        for (_, discards) in self.discards.iter().filter(|(stream, _)| is_wanted(*stream)) {
            reading = reading.with_discards(discards);
        }
        for meters in self.meters.iter().filter(|meters| is_wanted(meters.stream)) {
            reading = reading.merge(meters.reading());
        }
        reading
    }
}
