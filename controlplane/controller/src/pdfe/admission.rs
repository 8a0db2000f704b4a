//! The final decision point: policy, then the subscriber's profile, then the resources on the path.

use std::collections::BTreeSet;
use std::time::Instant;

use super::gateway::SUSPECT_AFTER;
use super::{EndCause, Operation, Pdfe, PendingWrite, Refusal, Session, WriteReason};
use crate::rw::{self, MAX_RECORD_LEN};
use crate::spec::{Grant, MediaComponent, Owner, SIDES, SessionId, SessionRecord, SessionSpec};
use crate::trcfe::{Account, Charges, Precedence};
use crate::{Service, Text};

pub(super) fn precedence(record: &SessionRecord) -> (SessionId, Precedence) {
    let SessionSpec { is_emergency, priority, .. } = record.spec;
    (record.id, if is_emergency { Precedence::Emergency } else { Precedence::Ordinary(priority) })
}

fn grant(service: &Service, media: &MediaComponent, is_ng: bool) -> Result<Grant, Refusal> {
    let mut authorised = [None; 2];
    for (authorised, asked) in authorised.iter_mut().zip(media.rates) {
        *authorised = match (asked, service.max_bandwidth) {
            // SDP's `b=` is a hint, and no reason to police what the operator does not.
            _ if is_ng && service.bandwidth.is_none() && service.max_bandwidth.is_none() => None,
            (Some(asked), Some(most)) if asked > most && !is_ng => {
                return Err(Refusal::AboveService(service.name.clone(), 8 * u64::from(most)));
            }
            (_, most) => {
                let rate = asked.or(service.bandwidth).or(most).max(media.codec_rate);
                rate.map(|rate| rate.min(most.unwrap_or(rate)))
            }
        };
    }
    let Service { name, class, dscp, inspects_deeply, mode, .. } = service.clone();
    // A SIP proxy can pass no token on, and its endpoints do not ask.
    Ok(Grant {
        service: name,
        class,
        dscp,
        inspects_deeply,
        mode: if is_ng { crate::Mode::Push } else { mode },
        authorised,
    })
}

impl Pdfe {
    /// The first that matches.
    fn service(&self, kind: &str, class: Option<&Text>) -> Option<&Service> {
        self.policy.services.iter().find(|service| {
            service.media.as_ref().is_none_or(|own| own.eq_ignore_ascii_case(kind))
                && service.service_class.as_ref().is_none_or(|own| Some(own) == class)
        })
    }

    /// Of the `spare` streams of a request that was refused, the number of the one to leave out
    /// before asking again. `None` if no stream is to blame.
    pub(crate) fn stream_to_decline<'a>(
        &self,
        refusal: &Refusal,
        spare: impl Iterator<Item = &'a MediaComponent>,
        class: Option<&Text>,
    ) -> Option<u16> {
        let spare = spare.map(|media| (media, self.service(&media.kind, class)));
        let suspects = spare.filter(|(media, service)| match refusal {
            Refusal::NoService(kind) => media.kind == *kind,
            Refusal::NoRoom(_, class) => service.is_some_and(|service| service.class == *class),
            Refusal::AboveProfile(_) | Refusal::Priority(_) | Refusal::TooLong => true,
            _ => false,
        });
        let rate = |media: &MediaComponent, service: Option<&Service>| {
            media.rates[0]
                .or(service.and_then(|service| service.bandwidth.or(service.max_bandwidth)))
        };
        suspects.max_by_key(|(media, service)| rate(media, *service)).map(|(media, _)| media.number)
    }

    /// Clause 9.1.1.1.1, step 3. It fills in what is granted.
    pub(super) fn authorise(
        &self,
        now: Instant,
        record: &mut SessionRecord,
    ) -> Result<(), Refusal> {
        let spec = &mut record.spec;
        spec.is_emergency |=
            self.policy.emergency_priority.is_some_and(|least| spec.priority >= least);
        let is_ng = matches!(spec.owner, Owner::Ng(_));
        let profiles = SIDES.map(|side| {
            let known =
                spec.user.as_ref().filter(|_| side == 0).or(spec.subscribers[side].as_ref());
            self.subscribers.find(known, spec.address(side, None))
        });
        let binding = || profiles.iter().flatten().filter(|_| !spec.is_emergency);
        for media in &mut spec.media {
            let class = media.service_class.as_ref().or(spec.service_class.as_ref());
            // A caller who cannot speak reaches an emergency service by text (RFC 6881 section 14).
            let as_voice = || {
                self.service("audio", class).filter(|_| spec.is_emergency && media.kind == "text")
            };
            let service = self
                .service(&media.kind, class)
                .or_else(as_voice)
                .ok_or_else(|| Refusal::NoService(media.kind.clone()))?;
            media.grant = grant(service, media, is_ng)?;
            if spec.priority > service.max_priority && !spec.is_emergency {
                return Err(Refusal::Priority(service.name.clone()));
            } else if let Some(profile) = binding().find(|profile| {
                profile.classes.as_ref().is_some_and(|classes| !classes.contains(&service.class))
            }) {
                return Err(Refusal::AboveProfile(profile.name.clone()));
            }
        }
        if let Some(profile) = binding().find(|profile| spec.priority > profile.max_priority) {
            return Err(Refusal::Priority(profile.name.clone()));
        }
        for (known, profile) in spec.subscribers.iter_mut().zip(profiles) {
            *known = profile.map(|profile| profile.name.clone()).or(known.take());
        }
        // An offer does not show who will answer.
        let is_due = !is_ng || spec.has_open_gate();
        if self.policy.subscribers_only
            && is_due
            && !spec.is_emergency
            && spec.subscribers == [None, None]
        {
            return Err(Refusal::NoProfile);
        }
        record.committed = record.committed.or(spec.has_open_gate().then(|| self.wall_clock(now)));
        // The margin is for the names of the realms.
        if rw::write::encode(record).len() > MAX_RECORD_LEN - 1024 {
            Err(Refusal::TooLong)
        } else {
            Ok(())
        }
    }

    pub(super) fn charges(&self, gateway: usize, spec: &SessionSpec) -> Result<Charges, Refusal> {
        let mut charges = Charges::default();
        for (side, name) in spec
            .subscribers
            .iter()
            .enumerate()
            .filter_map(|(side, name)| Some((side, name.as_ref()?)))
        {
            for (is_uplink, direction) in [(true, side), (false, 1 - side)] {
                let amount = spec
                    .media
                    .iter()
                    .filter_map(|media| media.reserved(direction))
                    .map(u64::from)
                    .sum();
                charges.add(Account::Subscriber { name: name.clone(), is_uplink }, amount);
            }
        }
        for (media, side) in spec.media.iter().flat_map(|media| SIDES.map(|side| (media, side))) {
            let Some(address) = spec.address(side, Some(media)) else { continue };
            let amounts =
                [side, 1 - side].map(|direction| media.reserved(direction).map_or(0, u64::from));
            self.topology
                .charge((gateway, address), &media.grant.class, amounts, &mut charges)
                .map_err(Refusal::NoPath)?;
        }
        Ok(charges)
    }

    /// Step 4: all of it or nothing. Gives what it takes, and whom it would pre-empt.
    pub(super) fn check_resources(
        &self,
        gateway: usize,
        record: &SessionRecord,
    ) -> Result<(Charges, BTreeSet<SessionId>), Refusal> {
        let charges = self.charges(gateway, &record.spec)?;
        let capacity = |account: &Account| match account {
            Account::Link { name, class, .. } => self.topology.capacity(name, class),
            Account::Subscriber { name, is_uplink } => {
                let profile =
                    self.subscribers.by_name.get(name).filter(|_| !record.spec.is_emergency);
                profile
                    .and_then(|profile| if *is_uplink { profile.uplink } else { profile.downlink })
                    .unwrap_or(u64::MAX)
            }
        };
        match self.ledger.make_room(precedence(record), &charges, capacity) {
            Ok(victims) => Ok((charges, victims)),
            Err(Account::Link { name, class, .. }) => Err(Refusal::NoRoom(name, class)),
            Err(Account::Subscriber { name, .. }) => Err(Refusal::AboveProfile(name)),
        }
    }

    fn admit(
        &mut self,
        now: Instant,
        record: &SessionRecord,
        charges: &Charges,
        victims: BTreeSet<SessionId>,
    ) {
        victims.into_iter().for_each(|victim| self.abort(now, victim, EndCause::Preempted));
        self.ledger.cover(precedence(record), charges);
    }

    /// Network selection: of the gateways that have both realms and a path with room, the one that
    /// pre-empts the fewest sessions, and then the one that has the fewest. One that is slow to
    /// answer, or that drains, comes last.
    pub(super) fn select_gateway(
        &mut self,
        now: Instant,
        mut record: SessionRecord,
        mut tried: Vec<usize>,
    ) -> Result<(), Refusal> {
        let (mut best, mut refusal) = (None, Refusal::NoGateway);
        let mut order: Vec<_> = (0..self.gateways.len())
            .filter(|at| !tried.contains(at))
            .filter(|&at| self.gateways[at].takes_session(now, record.spec.is_emergency))
            .collect();
        order.sort_by_key(|&at| {
            let gateway = &self.gateways[at];
            (
                gateway.association.delay(now) >= SUSPECT_AFTER,
                gateway.is_draining,
                gateway.sessions.len(),
            )
        });
        for at in order {
            let Some(realms) = self.gateways[at].resolve(&record.spec.realms) else {
                let is_down = self.gateways[at].has_realms(&record.spec.realms);
                let why = if is_down { Refusal::RealmDown } else { Refusal::NoRealm };
                refusal = if matches!(refusal, Refusal::NoGateway | Refusal::NoRealm) {
                    why
                } else {
                    refusal
                };
                continue;
            };
            match self.check_resources(at, &record) {
                Ok((charges, victims))
                    if best.as_ref().is_none_or(|(.., others): &(_, _, _, BTreeSet<_>)| {
                        victims.len() < others.len()
                    }) =>
                {
                    if best.insert((at, realms, charges, victims)).3.is_empty() {
                        break;
                    }
                }
                Ok(_) => {}
                Err(why) => refusal = why,
            }
        }
        let (gateway, realms, charges, victims) = best.ok_or(refusal)?;
        record.spec.realms = realms;
        self.admit(now, &record, &charges, victims);
        tried.push(gateway);
        self.insert(Session::new(record.clone(), gateway));
        self.begin(
            now,
            record.id,
            Operation::Write(Box::new(PendingWrite {
                record,
                charges,
                reason: WriteReason::Open(tried),
            })),
        );
        Ok(())
    }

    /// What today's policy makes of a record, if it admits it without pre-emption.
    pub(super) fn reauthorise(
        &self,
        now: Instant,
        gateway: usize,
        old: &SessionRecord,
    ) -> Option<(SessionRecord, Charges)> {
        let mut record = old.clone();
        self.authorise(now, &mut record).ok()?;
        let (charges, victims) = self.check_resources(gateway, &record).ok()?;
        victims.is_empty().then_some((record, charges))
    }

    /// Whether a change would be admitted now. It reserves nothing.
    pub(crate) fn check_change(
        &mut self,
        now: Instant,
        id: SessionId,
        spec: SessionSpec,
    ) -> Result<(), Refusal> {
        let session = self.sessions.get(&id).ok_or(Refusal::Ended(EndCause::Released))?;
        let mut record = SessionRecord { spec, ..session.record };
        let admitted = self
            .authorise(now, &mut record)
            .and_then(|()| self.check_resources(session.gateway, &record));
        admitted.map(drop).inspect_err(|_| self.counters.refused += 1)
    }

    pub(super) fn begin_change(
        &mut self,
        now: Instant,
        id: SessionId,
        spec: SessionSpec,
        reason: WriteReason,
    ) -> Result<(), Refusal> {
        let session = self.sessions.get_mut(&id).ok_or(Refusal::Ended(EndCause::Released))?;
        if let Some((cause, _)) = &session.ended {
            return Err(Refusal::Ended(cause.clone()));
        }
        let (gateway, revision) = (session.gateway, session.record.revision.wrapping_add(1));
        let mut record = SessionRecord { revision, spec, ..session.record };
        self.authorise(now, &mut record)?;
        let (charges, victims) = self.check_resources(gateway, &record)?;
        self.admit(now, &record, &charges, victims);
        self.begin(now, id, Operation::Write(Box::new(PendingWrite { record, charges, reason })));
        Ok(())
    }
}
