//! The record of one RSVP session: its claim, its soft state, and the signals that decide on it.

use std::time::{Instant, SystemTime};

use tidegate_frozen::Frozen;
use tidegate_h248::ast::{Descriptor, SignalItem};
use tidegate_rsvp::SessionId;
use tidegate_shared::MediaPlane;

use super::Reservations;
use super::claim::{Claim, Standing};
use super::reconcile::Cause;
use crate::model::{Model, RTCP, Subject};
use crate::state::{Unusable, ensure, read_descriptors, write_descriptors};
use crate::stored::v1::{self, SessionRecord};
use crate::stored::{decode, encode};

fn sessions(id: SessionId, claim: &Claim) -> [Option<SessionId>; 2] {
    [Some(id), claim.onward.map(|onward| onward.session).filter(|&onward| onward != id)]
}

impl Model {
    pub(crate) fn save_session(&self, id: SessionId) -> Option<Vec<u8>> {
        let claim = self.reservations.claims.get(&id)?;
        let signals = [0, 1].map(|at| {
            let watch = claim.speakers()[at].and_then(|speaker| self.watch(speaker));
            let signal = watch
                .and_then(|watch| watch.playing.get(&[Subject::Path(id), Subject::Resv(id)][at]));
            write_descriptors(None, signal)
        });
        let states =
            sessions(id, claim).map(|id| self.reservations.node.state(id?).map(v1::State::of));
        Some(encode(&SessionRecord { claim: v1::Claim::of(claim), states, signals }))
    }

    /// Drops every session without a message. Their grants go when their contexts are replaced.
    pub(crate) fn forget_reservations(&mut self, now: Instant) {
        let seed = self.reservations.seed.wrapping_add(1);
        let wall_clock = SystemTime::UNIX_EPOCH + self.unix_time(now);
        let fresh = Reservations::new(&self.config, now, wall_clock, seed);
        let old = std::mem::replace(&mut self.reservations, fresh);
        (self.reservations.gates, self.reservations.gate_destinations) =
            (old.gates, old.gate_destinations);
        for mut claim in old.claims.into_values() {
            self.ledger.replace(&mut claim.charge, [None; 2]);
        }
    }

    /// Call once the terminations are back.
    pub(crate) fn restore_session(
        &mut self,
        now: Instant,
        id: SessionId,
        record: &[u8],
        plane: &mut dyn MediaPlane,
    ) -> Result<(), Unusable> {
        let SessionRecord { claim, states, signals } = decode(record)?;
        let mut claim = Box::new(claim.thaw());
        let onward = claim.onward.map(|onward| onward.realm);
        let mut realms =
            claim.charge.iter().flatten().map(|charge| charge.0).chain(onward).chain([claim.realm]);
        ensure(
            realms.all(|realm| usize::from(realm) < self.config.realms.len()),
            "it names no realm",
        )?;
        let seats = [claim.seat, claim.pinned, claim.onward.and_then(|onward| onward.seat)];
        ensure(seats.iter().flatten().all(|seat| seat.flow <= RTCP), "it names no flow")?;
        ensure(
            claim.charge.iter().flatten().all(|charge| charge.1 <= u32::MAX.into()),
            "its rate is too high",
        )?;
        ensure(
            claim.admitted.as_ref().is_none_or(|request| !request.flows.is_empty()),
            "it admits no flow",
        )?;
        for (session, state) in
            sessions(id, &claim).into_iter().zip(states).filter_map(|(id, state)| id.zip(state))
        {
            ensure(
                self.reservations.node.restore(now, session, state.thaw()),
                "its soft state makes no sense",
            )?;
        }
        let subjects = [Subject::Path(id), Subject::Resv(id)];
        for ((speaker, subject), text) in claim.speakers().into_iter().zip(subjects).zip(&signals) {
            if let Some(Descriptor::Signals(mut items)) = read_descriptors(text)?.pop()
                && let Some(SignalItem::Signal(signal)) = items.pop()
                && let Some(watch) = speaker.and_then(|speaker| self.watch_mut(speaker))
            {
                watch.playing.insert(subject, signal);
            }
        }
        claim.unanswered = claim.unanswered.and(Some(now));
        for standing in [&mut claim.path, &mut claim.resv] {
            if let Standing::Asked(Some(until)) = standing {
                *until = now + self.config.rsvp.decision_timeout;
            }
        }
        self.ledger.replace(&mut [None; 2], claim.charge);
        self.settle(now, id, claim, Cause::Other, plane);
        Ok(())
    }
}
