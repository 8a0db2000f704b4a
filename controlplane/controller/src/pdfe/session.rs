//! One session as the PD-FE keeps it: its record, its context on a gateway, and the one operation
//! that it may have in progress there.
//!
//! Only the record outlasts the process. The methods here touch this session alone.

use std::collections::VecDeque;
use std::time::Instant;

use super::dropped_source::DroppedSource;
use super::media_check::MediaCheck;
use super::outcome::{BearerEvent, EndCause};
use crate::Traffic;
use crate::rw::GatewayContext;
use crate::rw::rsvp::{RsvpDecision, RsvpRequest};
use crate::sides::{PerSide, Side};
use crate::spec::{SessionId, SessionRecord};
use crate::trcfe::Charges;

pub(crate) struct Session {
    /// What the gateway has confirmed. While the session is being set up, it is what the gateway is
    /// asked for.
    pub(crate) record: SessionRecord,
    /// The position of the session's gateway in the configuration.
    pub(super) gateway: usize,
    /// `None` until the gateway has made the context, and while the gateway has lost it.
    pub(super) context: Option<GatewayContext>,
    /// The statistics that the gateway last reported.
    pub(crate) traffic: PerSide<Traffic>,
    /// Whether the gateway answered the last request for `traffic`.
    pub(crate) has_current_traffic: bool,
    pub(crate) ended: Option<Ended>,
    /// For a session that was adopted from an earlier controller, its number among the adopted
    /// ones, from 1.
    pub(crate) adoption: Option<u64>,
    /// A newer session of the same call takes its owner's requests. This one stays for as long as
    /// the endpoints may still send to it.
    pub(crate) is_superseded: bool,
    /// The session that this one supersedes.
    pub(super) replaces: Option<SessionId>,
    /// What `record` needs of the links and profiles. The ledger goes back to this if a change
    /// fails.
    pub(super) charges: Charges,
    pub(super) operation: Option<Operation>,
    /// Rises with each operation, so that a late reply to an earlier one is not taken for the
    /// current one's.
    pub(super) serial: u32,
    /// The gateway's epoch when `operation` was sent. In another epoch, it has to be sent again.
    pub(super) sent_in_epoch: Option<u32>,
    /// The gateway may have something other than what `record` says.
    pub(super) is_stale: bool,
    /// The gateway's copy of `record` has times from before a step of the wall clock.
    pub(super) has_old_times: bool,
    /// Since when the gateway has been known to lack the session.
    pub(super) lost_since: Option<Instant>,
    /// How many times in a row the gateway has refused to repair or to release the session.
    pub(super) refusal_count: u32,
    /// The owner has been told that the bearer is lost.
    pub(super) is_reported_lost: bool,
    /// The owner is done with the session, and only the gateway's confirmation of the release is
    /// missing.
    pub(super) is_forgotten: bool,
    /// Once the lifetime has run out, the end of the grace period.
    pub(super) grace_ends: Option<Instant>,
    pub(super) media_check: Option<Box<MediaCheck>>,
    /// What the gateway last said of the sources that it drops.
    pub(crate) dropped: Vec<DroppedSource>,
    /// The gateway's epoch, while the gateway is being asked for `dropped`.
    pub(super) inquiry_epoch: Option<u32>,
    /// RSVP requests that have not been decided yet.
    pub(super) rsvp_requests: VecDeque<RsvpRequest>,
    /// The RSVP requests wait, because the owner has been asked about one.
    pub(super) awaits_owner: bool,
}

/// Why and when a session has ended.
pub(crate) struct Ended {
    pub(crate) cause: EndCause,
    /// Milliseconds since 1970.
    pub(crate) at: u64,
}

/// What a session is asking of its gateway. It has one at a time, so their effects cannot cross.
pub(super) enum Operation {
    /// Set the session up, or change it.
    Write(Box<PendingWrite>),
    /// Read its statistics.
    Measure,
    /// Delete its context. With `is_awaited`, the owner has not been answered yet.
    Release { is_awaited: bool },
}

/// A new record that the gateway has not confirmed yet. It replaces the session's own once that
/// happens.
pub(super) struct PendingWrite {
    pub(super) record: SessionRecord,
    pub(super) charges: Charges,
    pub(super) reason: WriteReason,
}

/// Why a record is written, which decides who is told of the result.
pub(super) enum WriteReason {
    /// The owner sets the session up. If this gateway fails, one that has not been tried gets it.
    Open { tried_gateways: Vec<usize> },
    /// The owner changes the session.
    Change,
    /// An endpoint's RSVP request has changed the reservation.
    Rsvp {
        /// The side on which the request came, and the decision is sent.
        side: Side,
        /// The decision to send if the gateway confirms the write.
        granted: Option<RsvpDecision>,
        /// The decision to send if the write fails.
        refused: Option<RsvpDecision>,
        /// What the owner is told if the gateway confirms the write.
        bearer: Option<BearerEvent>,
    },
    /// The gateway is brought back to the session's record. No one waits for the result.
    Repair,
}

impl Session {
    pub(super) fn new(record: SessionRecord, gateway: usize) -> Box<Self> {
        Box::new(Self {
            record,
            gateway,
            context: None,
            traffic: Default::default(),
            has_current_traffic: true,
            ended: None,
            adoption: None,
            is_superseded: false,
            replaces: None,
            charges: Charges::default(),
            operation: None,
            serial: 0,
            sent_in_epoch: None,
            is_stale: false,
            has_old_times: false,
            lost_since: None,
            refusal_count: 0,
            is_reported_lost: false,
            is_forgotten: false,
            grace_ends: None,
            media_check: None,
            dropped: Vec::new(),
            inquiry_epoch: None,
            rsvp_requests: VecDeque::new(),
            awaits_owner: false,
        })
    }

    pub(super) fn write_reason(&self) -> Option<&WriteReason> {
        if let Some(Operation::Write(write)) = &self.operation { Some(&write.reason) } else { None }
    }

    /// Ends the operation and gives it, if it is a write.
    pub(super) fn take_write(&mut self) -> Option<PendingWrite> {
        match self.operation.take_if(|operation| matches!(operation, Operation::Write(_))) {
            Some(Operation::Write(write)) => Some(*write),
            _ => None,
        }
    }

    pub(super) fn is_opening(&self) -> bool {
        matches!(self.write_reason(), Some(WriteReason::Open { .. }))
    }

    /// Why the session has ended, if it has.
    pub(crate) fn end_cause(&self) -> Option<&EndCause> {
        self.ended.as_ref().map(|ended| &ended.cause)
    }

    /// Moves every time by `step` milliseconds, so that durations stay true when the wall clock is
    /// stepped.
    pub(super) fn shift_times(&mut self, step: i64) {
        let shift = |record: &mut SessionRecord| {
            let times = [&mut record.started].into_iter();
            for time in times.chain(&mut record.committed).chain(&mut record.spec.expires) {
                *time = time.saturating_add_signed(step);
            }
            record.spec.owner.shift_times(step);
        };
        shift(&mut self.record);
        if let Some(Operation::Write(write)) = &mut self.operation {
            shift(&mut write.record);
        }
        if let Some(ended) = &mut self.ended {
            ended.at = ended.at.saturating_add_signed(step);
        }
    }

    /// Whether the owner's next request has to wait.
    pub(crate) fn is_busy(&self) -> bool {
        !matches!(self.operation, None | Some(Operation::Release { is_awaited: false }))
    }

    /// Whether the session has ended, and its gateway may still relay it.
    pub(crate) fn is_releasing(&self) -> bool {
        matches!(self.operation, Some(Operation::Release { .. }))
    }

    /// Whether the session has only just been set up, and takes no other session's place.
    pub(crate) fn is_first_of_its_call(&self) -> bool {
        self.record.revision == 0 && self.replaces.is_none()
    }

    /// Whether the gateway has confirmed the session's set-up, and the session has not ended.
    pub(crate) fn is_active(&self) -> bool {
        self.ended.is_none() && !self.is_opening()
    }
}
