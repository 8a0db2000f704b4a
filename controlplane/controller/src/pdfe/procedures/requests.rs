//! What a front end may ask of the PD-FE: to open, change, renew and measure a session (clause
//! 9.1.1.1). Its release is in [`super::ending`].
//!
//! A request that returns an error has changed nothing. One that is accepted goes to the session's
//! gateway, and its result follows as [`Notice::Done`]. Until then [`Pdfe::is_busy`] holds, and the
//! front end must make no other request about the session.

use std::time::{Duration, Instant};

use crate::Text;
use crate::pdfe::Pdfe;
use crate::pdfe::admission::Admitted;
use crate::pdfe::outcome::{EndCause, Notice, Refusal};
use crate::pdfe::session::{Operation, PendingWrite, WriteReason};
use crate::spec::{MediaComponent, SessionId, SessionRecord, SessionSpec};
use crate::trcfe::{Charges, Holder};

impl Pdfe {
    /// Sets a new session up (clause 9.1.1.1.1).
    pub(crate) fn open(&mut self, now: Instant, spec: SessionSpec) -> Result<SessionId, Refusal> {
        self.open_uncounted(now, spec).inspect_err(|_| self.count_refusal())
    }

    /// Like [`Self::open`], for a request that has another way to go on. A refusal is not counted
    /// unless the front end calls [`Self::count_refusal`].
    pub(crate) fn open_uncounted(
        &mut self,
        now: Instant,
        spec: SessionSpec,
    ) -> Result<SessionId, Refusal> {
        let id = self.sessions.allocate_id();
        if self.session_count() >= self.max_sessions as u64 && !spec.is_emergency {
            return Err(Refusal::Full);
        }
        let mut record = SessionRecord {
            id,
            revision: 0,
            key: self.tokens.session_key(id),
            started: self.wall_clock(now),
            committed: None,
            topology: self.admission.topology.digest,
            spec,
        };
        self.admission.authorise(self.wall_clock(now), &mut record)?;
        self.select_gateway(now, record, Vec::new())?;
        Ok(id)
    }

    pub(crate) fn count_refusal(&mut self) {
        self.counters.refused += 1;
    }

    /// Gives a session a new spec (clauses 9.1.1.1.2 to 9.1.1.1.4). A refusal leaves the session as
    /// it was.
    pub(crate) fn change(
        &mut self,
        now: Instant,
        id: SessionId,
        spec: SessionSpec,
    ) -> Result<(), Refusal> {
        self.begin_change(now, id, spec, WriteReason::Change).inspect_err(|_| self.count_refusal())
    }

    /// Checks whether a change would be admitted now. It reserves nothing, and no notice follows.
    pub(crate) fn check_change(
        &mut self,
        now: Instant,
        id: SessionId,
        spec: SessionSpec,
    ) -> Result<(), Refusal> {
        let session = self.sessions.get(id).ok_or(Refusal::Ended(EndCause::Released))?;
        let mut record = SessionRecord { spec, ..session.record };
        let admitted = self.admission.admit(self.wall_clock(now), session.gateway, &mut record);
        admitted.map(drop).inspect_err(|_| self.count_refusal())
    }

    /// Takes a spec that differs only in its lifetime and in how the owner is reached. Neither the
    /// gateway nor a new policy can refuse that, because the session would then run out.
    pub(crate) fn renew(
        &mut self,
        now: Instant,
        id: SessionId,
        spec: SessionSpec,
    ) -> Result<(), Refusal> {
        let (gateway, record) = self.next_revision(id, spec)?;
        // The current policy's grant is taken if it fits without pre-emption. Otherwise the old one
        // stays.
        let mut regranted = record.clone();
        let admitted = self.admission.admit(self.wall_clock(now), gateway, &mut regranted);
        let Some(session) = self.sessions.get_mut(id) else { return Ok(()) };
        match admitted {
            Ok(Admitted { charges, preempted }) if preempted.is_empty() => {
                self.admission.ledger.cover(Holder::of(&regranted), &charges);
                (session.record, session.charges) = (regranted, charges);
            }
            _ => session.record = record,
        }
        self.notices.push_back(Notice::Done(id, Ok(())));
        self.restart_lifetime(now, id);
        self.repair(now, id);
        Ok(())
    }

    /// Brings [`crate::pdfe::Session::traffic`] up to date, if the gateway answers within
    /// `timeout`.
    pub(crate) fn measure(&mut self, now: Instant, id: SessionId, timeout: Duration) {
        if let Some(session) = self.sessions.get_mut(id) {
            session.has_current_traffic = false;
        }
        self.begin(now, id, Operation::Measure);
        self.answer_within(now, id, timeout);
    }

    /// From now on `new` takes the owner's requests, and `old` ends with it at the latest.
    pub(crate) fn supersede(&mut self, new: SessionId, old: SessionId) {
        self.sessions.supersede(new, old);
    }

    /// Drops a session that has ended, once its owner has been answered. If the gateway has not
    /// confirmed the release yet, only the session's name is freed until it does.
    pub(crate) fn forget(&mut self, id: SessionId) {
        match self.sessions.get_mut(id) {
            Some(session) if session.is_releasing() => {
                session.is_forgotten = true;
                self.sessions.unlist(id);
            }
            _ => _ = self.remove(id),
        }
    }

    /// Of the `optional` streams of a request that was refused, the number of the one to leave out
    /// before asking again. It gives `None` if leaving a stream out would not help.
    pub(crate) fn stream_to_decline<'a>(
        &self,
        refusal: &Refusal,
        optional: impl Iterator<Item = &'a MediaComponent>,
        class: Option<&Text>,
    ) -> Option<u16> {
        self.admission.stream_to_decline(refusal, optional, class)
    }

    /// Admits a new spec for a session, and starts writing it to the gateway.
    pub(super) fn begin_change(
        &mut self,
        now: Instant,
        id: SessionId,
        spec: SessionSpec,
        reason: WriteReason,
    ) -> Result<(), Refusal> {
        let (gateway, mut record) = self.next_revision(id, spec)?;
        let admitted = self.admission.admit(self.wall_clock(now), gateway, &mut record)?;
        let charges = self.take_resources(now, &record, admitted);
        self.begin_write(now, PendingWrite { record, charges, reason });
        Ok(())
    }

    /// The gateway of a session that has not ended, and its next record with this spec.
    fn next_revision(
        &self,
        id: SessionId,
        spec: SessionSpec,
    ) -> Result<(usize, SessionRecord), Refusal> {
        let session = self.sessions.get(id).ok_or(Refusal::Ended(EndCause::Released))?;
        if let Some(cause) = session.end_cause() {
            return Err(Refusal::Ended(cause.clone()));
        }
        let revision = session.record.revision.wrapping_add(1);
        Ok((session.gateway, SessionRecord { revision, spec, ..session.record }))
    }

    /// Aborts the sessions that an admitted record pre-empts, and holds its charges in the ledger.
    pub(super) fn take_resources(
        &mut self,
        now: Instant,
        record: &SessionRecord,
        admitted: Admitted,
    ) -> Charges {
        for id in admitted.preempted {
            self.abort(now, id, EndCause::Preempted);
        }
        self.admission.ledger.cover(Holder::of(record), &admitted.charges);
        admitted.charges
    }
}
