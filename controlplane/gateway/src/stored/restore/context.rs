//! Restores the context of a call or of transit gates, with its terminations and their streams.
//!
//! The context is built apart, and enters the model only when all of its record has been accepted.
//! Ports are the exception: they are claimed and opened on the way, and listed for whoever has to
//! undo that.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tidegate_frozen::Frozen;
use tidegate_shared::{RtpMeter, StreamCounters};

use super::Restorer;
use super::parts::{check_counts, discards, statistics};
use crate::ids::{ContextNumber, LAST_ID, PerFlow};
use crate::limits::{MAX_STREAMS, MAX_TERMINATIONS};
use crate::model::{
    Context, FlowAccounts, FlowLatch, FlowTotals, PortPair, Remote, Stream, StreamMeters,
    StreamSpec, Termination, Topology,
};
use crate::package::{PlanInput, Site};
use crate::sdp::Contents;
use crate::stored::srtp::StoredContext;
use crate::stored::v1::{self, ContextRecord, MetersRecord, StreamRecord, TerminationRecord};
use crate::stored::{RestoreError, ensure};

fn accounts(record: [v1::FlowTotals; 2]) -> Result<PerFlow<FlowAccounts>, RestoreError> {
    let totals: PerFlow<FlowTotals> = record.thaw();
    check_counts(&[totals.rtp.highest(), totals.rtcp.highest()])?;
    Ok(PerFlow::from_fn(|flow| FlowAccounts::starting_from(totals[flow])))
}

fn meters(record: MetersRecord) -> Result<StreamMeters, RestoreError> {
    let MetersRecord { stream, features, not_latched, too_large, quality } = record;
    let quality = quality.thaw();
    check_counts(&[not_latched, too_large, quality.expected, quality.jitter])?;
    let counters = StreamCounters {
        strays: not_latched.into(),
        too_large: too_large.into(),
        rtp: RtpMeter::after(quality),
    };
    Ok(StreamMeters { stream, features: features.thaw(), counters: Arc::new(counters) })
}

/// Whether a termination has timers, latches or a gate, which need more than its rules published.
fn needs_review(termination: &&Termination) -> bool {
    termination.event_state.armed.is_some()
        || termination.gate.is_some()
        || termination.streams.iter().any(Stream::has_latch)
}

impl Restorer<'_> {
    /// The context must exist, and be empty.
    pub(in crate::stored) fn restore_context(
        &mut self,
        id: ContextNumber,
        StoredContext { record, key_rings, mut handshakes }: StoredContext<'_>,
        is_standby: bool,
    ) -> Result<(), RestoreError> {
        let ContextRecord { priority, emergency, ieps, topology, terminations: records } = record;
        self.claimed_ports.clear();
        let topology = topology.thaw();
        let room = if self.state.model.groups.get(id).is_some() { 0 } else { MAX_TERMINATIONS };
        ensure(
            records.len() <= room && topology.len() <= Topology::MAX_LINKS,
            "it holds too much",
        )?;
        let mut terminations: Vec<Termination> = Vec::with_capacity(records.len());
        for record in records {
            let number = record.number;
            let is_taken = self.state.model.contexts.context_of(number).is_some()
                || terminations.iter().any(|other| other.number == number);
            ensure(
                (1..=LAST_ID).contains(&number) && !is_taken,
                "a termination's number is taken",
            )?;
            let mut termination = self.termination(record)?;
            crate::stored::handshakes::restore(&mut termination, &mut handshakes);
            terminations.push(termination);
        }
        for ring in key_rings {
            let owner = terminations.iter_mut().find(|one| one.number == ring.termination);
            let owner =
                owner.ok_or(RestoreError("it has keys for a termination that it lacks".into()))?;
            ring.restore(owner, is_standby, self.plane.millis(self.now), self.plane)?;
        }

        let (now, model) = (self.now, &mut self.state.model);
        for charge in terminations.iter().flat_map(Termination::charges) {
            model.resources.bandwidth.add(charge);
        }
        let to_review =
            Vec::from_iter(terminations.iter().filter(needs_review).map(|one| one.number));
        let mut context =
            Context { terminations, topology, priority, emergency, ieps, stored_packets: 0 };
        // A latch must be in place before its rules are, so those rules are published below.
        if to_review.is_empty() {
            context.publish(now, &model.config, self.plane);
        }
        model.contexts.restore(id, context);
        for &number in &to_review {
            self.state.model.events().run_timers(now, number);
            self.state.model.latches().review(now, number, self.plane);
            self.state.rsvp(now, self.plane).review_termination(number);
        }
        if let Some(&number) = to_review.first() {
            self.state.model.republish(now, number, self.plane);
        }
        Ok(())
    }

    fn termination(&mut self, record: TerminationRecord<'_>) -> Result<Termination, RestoreError> {
        let TerminationRecord { number, name, realm, gate, .. } = record;
        let (now, model) = (self.now, &self.state.model);
        ensure(usize::from(realm) < model.config.realms.len(), "it names no realm")?;
        ensure(
            gate.is_none_or(|id| {
                model.interfaces.get(id).is_some_and(|interface| interface.transit)
            }),
            "it is a gate on an interface that carries no transit now",
        )?;
        ensure(
            record.streams.len() <= if gate.is_some() { 1 } else { MAX_STREAMS }
                && record.discards.len().max(record.meters.len()) <= 1024 * MAX_STREAMS,
            "it has too many streams",
        )?;
        let age = model.clock.unix_time(now).saturating_sub(Duration::from_millis(record.added));
        let mut termination =
            Termination::new(number, name.thaw(), realm, now.checked_sub(age).unwrap_or(now));
        termination.gate = gate;
        if let Some(attachment) = record.attachment {
            termination.attachment =
                Some(Box::new(self.attachment(attachment, Site::Termination)?));
        }
        termination.event_state = self.event_state(number, record.event_state)?;
        termination.statistics = record.statistics.map(statistics).transpose()?;
        let counted = record.discards.into_iter().map(|(id, counts)| Ok((id, discards(counts)?)));
        termination.discards = counted.collect::<Result<_, RestoreError>>()?;
        termination.meters = record.meters.into_iter().map(meters).collect::<Result<_, _>>()?;
        if let Some(totals) = record.deleted_streams {
            termination.deleted_streams = Some(Box::new(accounts(*totals)?));
        }
        termination.streams.reserve_exact(record.streams.len());
        for stream in record.streams {
            ensure(termination.stream(stream.id).is_none(), "it has a stream twice")?;
            let stream = self.stream(&termination, stream)?;
            termination.streams.push(stream);
        }
        Ok(termination)
    }

    fn stream(
        &mut self,
        owner: &Termination,
        record: StreamRecord<'_>,
    ) -> Result<Stream, RestoreError> {
        let StreamRecord { id, reserved_value, reserved_group, is_rtp, .. } = record;
        let (site, ports) = (owner.stream_site(), record.ports.thaw());
        let mut latches: Option<Box<PerFlow<FlowLatch>>> = record.latches.thaw();
        let mut spec = StreamSpec {
            mode: record.mode.thaw(),
            reserved_value,
            reserved_group,
            is_rtp,
            formats: record.formats.thaw(),
            attributes: record.attributes.thaw(),
            ports,
            settings: self.settings(record.properties, site)?,
            local: record.local.map(Into::into),
            remote: record
                .remote
                .map(|(sdp, addresses)| Remote { sdp: sdp.into(), addresses: addresses.thaw() }),
            statistics: statistics(record.statistics)?,
            ..StreamSpec::new(owner.realm)
        };
        spec.contents = Contents::of(spec.descriptors());
        let remote = spec.remote_addresses();
        let ipv6 = ports
            .map(|pair| pair.rtp.address.is_ipv6())
            .or(remote.rtp.as_ref().map(SocketAddr::is_ipv6));
        let latched =
            latches.iter().flat_map(|latches| latches.values()).map(|latch| &latch.latched);
        ensure(
            remote.values().chain(latched).flatten().all(|peer| Some(peer.is_ipv6()) == ipv6),
            "its address families differ",
        )?;
        let model = &self.state.model;
        let input = PlanInput {
            remote: (site == Site::Stream).then_some(remote),
            ipv6,
            bandwidth: spec.bandwidth(),
            ..PlanInput::of_attachment(&spec.settings, &model.config, &model.groups.names)
        };
        spec.plan = input.plan(owner.realm)?;
        if let Some(pair) = ports {
            self.claim_ports(owner, pair)?;
        }
        for (flow, latch) in latches.iter_mut().flat_map(|latches| latches.iter_mut()) {
            latch.resume(spec.pinhole(flow), spec.plan.latch().is_some());
        }
        Ok(Stream { id, spec, accounts: accounts(record.accounts)?, latches })
    }

    fn claim_ports(&mut self, owner: &Termination, pair: PortPair) -> Result<(), RestoreError> {
        let model = &mut self.state.model;
        if owner.gate.is_some()
            || !model.resources.ports.claim(pair, &model.config.realms, owner.number)
        {
            return Err(RestoreError(format!(
                "its realm no longer has the address and port {}",
                pair.rtp
            )));
        }
        self.claimed_ports.push(pair);
        let held = self.open_ports.extract_if(.., |open| open.rtp == pair.rtp).next();
        for pinhole in held.iter().flat_map(|held| held.beyond(Some(pair))) {
            self.plane.close(pinhole);
        }
        // Refusing the record would keep the gateway from starting, which costs every call.
        if let Err((pinhole, error)) = pair.open(held, self.plane) {
            tracing::error!(
                "{} gets no media, because {pinhole} cannot be opened: {error}",
                owner.name.escape_debug()
            );
        }
        Ok(())
    }
}
