//! The record of a context, with its terminations and their streams.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tidegate_frozen::Frozen;
use tidegate_shared::{Gauges, MediaPlane, RtpMeter};

use super::Restoring;
use super::post::{discards, names, properties, statistics};
use crate::model::account::{Flow, StreamGauges};
use crate::model::*;
use crate::package::{Shaping, Site};
use crate::state::{Unusable, ensure};
use crate::stored::encode;
use crate::stored::v1::{
    self, ContextRecord, GaugesRecord, PostRecord, StreamRecord, TerminationRecord, WatchRecord,
};

fn stream_record(stream: &Stream) -> StreamRecord<'_> {
    let Stream { id, spec, flows, .. } = stream;
    StreamRecord {
        id: *id,
        mode: Frozen::of(&spec.mode),
        reserved_value: spec.reserved_value,
        reserved_group: spec.reserved_group,
        properties: properties(&spec.settings),
        local: spec.local.as_deref(),
        remote: spec.remote.as_ref().map(|remote| (&remote.sdp[..], remote.addresses)),
        is_rtp: spec.is_rtp,
        formats: Frozen::of(&spec.formats),
        wishes: Frozen::of(&spec.wishes),
        ports: Frozen::of(&spec.ports),
        statistics: names(&spec.statistics),
        flows: totals(flows),
        latching: Frozen::of(&stream.latching_to_store()),
    }
}

fn totals(flows: &[Flow; 2]) -> [v1::Totals; 2] {
    flows.each_ref().map(|flow| v1::Totals::of(&flow.totals()))
}

fn flows(totals: [v1::Totals; 2]) -> Result<[Flow; 2], Unusable> {
    let totals: [Totals; 2] = totals.thaw();
    ensure(totals.iter().all(|one| one.highest() < Totals::HIGHEST), "a count is too high")?;
    Ok(totals.map(Flow::after))
}

impl GaugesRecord {
    fn of(StreamGauges { stream, gauges, used }: &StreamGauges) -> Self {
        let [strays, too_large] =
            [&gauges.strays, &gauges.too_large].map(|count| count.load(Relaxed));
        let quality = v1::RtpQuality::of(&gauges.rtp.read());
        Self { stream: *stream, used: *used, strays, too_large, quality }
    }

    fn restore(self) -> Result<StreamGauges, Unusable> {
        let Self { stream, used, strays, too_large, quality } = self;
        let quality = quality.thaw();
        ensure(
            strays.max(too_large).max(quality.expected).max(quality.jitter) < Totals::HIGHEST,
            "a count is too high",
        )?;
        let gauges = Gauges {
            strays: strays.into(),
            too_large: too_large.into(),
            rtp: RtpMeter::after(quality),
        };
        Ok(StreamGauges { stream, used, gauges: Arc::new(gauges) })
    }
}

impl Model {
    pub(super) fn save_context(&self, context: &Context) -> Vec<u8> {
        let terminations = context.terminations.iter().map(|one| TerminationRecord {
            number: one.number,
            name: v1::Name::of(&one.name),
            realm: one.realm,
            gate: one.gate,
            added: self.unix_time(one.added).as_millis() as u64,
            post: one.post.as_deref().map(PostRecord::of),
            watch: WatchRecord::of(&one.watch),
            statistics: one.statistics.as_deref().map(names),
            discards: one.discards.iter().map(|(id, discards)| (*id, discards.read())).collect(),
            gauges: one.gauges.iter().map(GaugesRecord::of).collect(),
            former: one.former.as_ref().map(|flows| Box::new(totals(flows))),
            streams: one.streams.iter().map(stream_record).collect(),
        });
        let Context { priority, emergency, ieps, ref topology, .. } = *context;
        encode(&ContextRecord {
            priority,
            emergency,
            ieps,
            topology: v1::Topology::of(topology),
            terminations: terminations.collect(),
        })
    }

    pub(super) fn restore_context(
        &mut self,
        now: Instant,
        (id, record): (u32, ContextRecord<'_>),
        restoring: &mut Restoring,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), Unusable> {
        let ContextRecord { priority, emergency, ieps, topology, terminations: records } = record;
        restoring.claimed_ports.clear();
        let topology = topology.thaw();
        let room = if self.group(id).is_some() { 0 } else { MAX_TERMINATIONS };
        ensure(
            records.len() <= room && topology.len() <= Topology::MAX_LINKS,
            "it holds too much",
        )?;
        let (mut terminations, mut watchful) = (Vec::with_capacity(records.len()), Vec::new());
        for record in records {
            let number = record.number;
            ensure(
                (1..=LAST_ID).contains(&number) && self.context_of.insert(number, id).is_none(),
                "a termination's number is taken",
            )?;
            let one =
                terminations.push_mut(self.restore_termination(now, record, restoring, plane)?);
            if one.watch.armed.is_some()
                || one.gate.is_some()
                || one.streams.iter().any(Stream::has_latch)
            {
                watchful.push(number);
            }
        }
        let mut context = Context { terminations, topology, priority, emergency, ieps, counted: 0 };
        if watchful.is_empty() {
            context.publish(now, &self.config, plane);
        }
        self.contexts.insert(id, context);
        for &number in &watchful {
            self.supervise(now, number);
            self.review_latches(now, number, plane);
            self.review_reservations(now, number, plane);
        }
        watchful.first().inspect(|&&number| self.republish(now, number, plane));
        Ok(())
    }

    fn restore_termination(
        &mut self,
        now: Instant,
        record: TerminationRecord<'_>,
        restoring: &mut Restoring,
        plane: &mut dyn MediaPlane,
    ) -> Result<Termination, Unusable> {
        let TerminationRecord { number, name, realm, gate, .. } = record;
        ensure(usize::from(realm) < self.config.realms.len(), "it names no realm")?;
        ensure(
            gate.is_none_or(|at| {
                self.interfaces.get(usize::from(at)).is_some_and(|one| one.transit)
            }),
            "it is a gate on an interface that carries no transit now",
        )?;
        ensure(
            record.streams.len() <= if gate.is_some() { 1 } else { MAX_STREAMS }
                && record.discards.len().max(record.gauges.len()) <= 1024 * MAX_STREAMS,
            "it has too many streams",
        )?;
        let age = self.unix_time(now).saturating_sub(Duration::from_millis(record.added));
        let mut one =
            Termination::new(number, name.thaw(), realm, now.checked_sub(age).unwrap_or(now));
        one.gate = gate;
        one.post = record
            .post
            .map(|post| self.restore_post(post, Site::Termination, restoring, plane).map(Box::new))
            .transpose()?;
        one.watch = self.restore_watch(now, number, record.watch)?;
        one.statistics = record.statistics.map(statistics).transpose()?;
        one.discards = record
            .discards
            .into_iter()
            .map(|(id, counts)| Ok((id, discards(counts)?)))
            .collect::<Result<_, Unusable>>()?;
        one.gauges =
            record.gauges.into_iter().map(GaugesRecord::restore).collect::<Result<_, _>>()?;
        one.former = record.former.map(|totals| flows(*totals).map(Box::new)).transpose()?;
        one.streams.reserve_exact(record.streams.len());
        for stream in record.streams {
            ensure(one.streams.iter().all(|other| other.id != stream.id), "it has a stream twice")?;
            let stream = self.restore_stream(&one, stream, restoring, plane)?;
            one.streams.push(stream);
        }
        Ok(one)
    }

    fn restore_stream(
        &mut self,
        owner: &Termination,
        record: StreamRecord<'_>,
        restoring: &mut Restoring,
        plane: &mut dyn MediaPlane,
    ) -> Result<Stream, Unusable> {
        let StreamRecord { id, reserved_value, reserved_group, is_rtp, .. } = record;
        let ports: Option<PortPair> = record.ports.thaw();
        let mut latching: Option<Box<[Latching; 2]>> = record.latching.thaw();
        let site = if owner.gate.is_some() { Site::Gate } else { Site::Stream };
        let mut spec = StreamSpec {
            mode: record.mode.thaw(),
            reserved_value,
            reserved_group,
            is_rtp,
            formats: record.formats.thaw(),
            wishes: record.wishes.thaw(),
            ports,
            settings: self.restore_settings(record.properties, site, restoring, plane)?,
            local: record.local.map(Into::into),
            remote: record.remote.map(|(sdp, addresses)| Remote { sdp: sdp.into(), addresses }),
            statistics: statistics(record.statistics)?,
            ..StreamSpec::new(owner.realm)
        };
        let remote = spec.remote_addresses();
        let ipv6 = ports
            .map(|pair| pair.rtp.address.is_ipv6())
            .or(remote[RTP].map(|remote| remote.is_ipv6()));
        let latched = latching.iter().flat_map(|flows| flows.iter().map(|flow| flow.latched));
        ensure(
            remote.into_iter().chain(latched).flatten().all(|peer| Some(peer.is_ipv6()) == ipv6),
            "its address families differ",
        )?;
        let shaping = Shaping {
            remote: (site == Site::Stream).then_some(remote),
            ipv6,
            bandwidth: spec.bandwidth(),
            ..Shaping::of_post(&spec.settings, &self.config, &self.group_names)
        };
        spec.plan = shaping.plan(owner.realm)?;
        if let Some(pair) = ports {
            if site == Site::Gate || !self.ports.claim(pair, &self.config.realms, owner.number) {
                return Err(Unusable(format!(
                    "its realm no longer has the address and port {}",
                    pair.rtp
                )));
            }
            restoring.claimed_ports.push(pair);
            let held = restoring.open_ports.extract_if(.., |open| open.rtp == pair.rtp).next();
            for pinhole in held.iter().flat_map(|held| held.beyond(Some(pair))) {
                plane.close(pinhole);
            }
            // One silent call is better than none.
            if let Err((pinhole, error)) = pair.open(held, plane) {
                tracing::error!(
                    "{} gets no media, because {pinhole} cannot be opened: {error}",
                    owner.name.escape_debug()
                );
            }
        }
        for (at, flow) in latching.iter_mut().flat_map(|flows| flows.iter_mut().enumerate()) {
            flow.resume(&spec, at);
        }
        self.ledger.replace(&mut [None; 2], spec.charge());
        Ok(Stream { id, spec, flows: flows(record.flows)?, latching })
    }
}
