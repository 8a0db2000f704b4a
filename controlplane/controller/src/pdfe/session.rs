//! One session as the PD-FE keeps it, and the work that it has under way with its gateway.

use std::collections::VecDeque;
use std::time::Instant;

use super::media_timeout::MediaCheck;
use super::{BearerEvent, DroppedSource};
use crate::Traffic;
use crate::pdfe::EndCause;
use crate::rw::GatewayContext;
use crate::rw::read::RsvpRequest;
use crate::rw::write::RsvpDecision;
use crate::spec::{SessionId, SessionRecord};
use crate::trcfe::Charges;

pub(crate) struct Session {
    /// What the gateway has confirmed; or while it is being set up, what is asked of it.
    pub(crate) record: SessionRecord,
    pub(crate) gateway: usize,
    pub(crate) context: Option<GatewayContext>,
    pub(crate) traffic: [Traffic; 2],
    /// Whether the gateway answered the last request for `traffic`.
    pub(crate) has_current_traffic: bool,
    /// Why, and when.
    pub(crate) ended: Option<(EndCause, u64)>,
    /// For a session from before this controller's start, how many had been taken over with it.
    pub(crate) adoption: Option<u64>,
    /// A newer session of the same call takes its owner's requests. This one stays for as long as
    /// the endpoints may still send to it.
    pub(crate) is_superseded: bool,
    /// The session that this one supersedes.
    pub(super) replaces: Option<SessionId>,
    /// Those of `record`.
    pub(super) charges: Charges,
    pub(super) operation: Option<Operation>,
    /// Tells the reply that `work` waits for from earlier ones.
    pub(super) serial: u32,
    /// The gateway's [`super::Gateway::epoch`] when `work` was sent to it.
    pub(super) sent_in_epoch: Option<u32>,
    /// The gateway may have something other than what `record` says.
    pub(super) is_stale: bool,
    /// The gateway's copy of `record` has times from before a step of the wall clock.
    pub(super) has_old_times: bool,
    /// Since when the gateway has been known to lack it.
    pub(super) lost_since: Option<Instant>,
    /// How many times in a row the gateway has refused to repair it or to release it.
    pub(super) refusal_count: u32,
    /// Its owner has been told that its bearer is lost.
    pub(super) is_reported_lost: bool,
    /// Its owner is done with it, and only the gateway's confirmation of its release is missing.
    pub(super) is_forgotten: bool,
    /// Once its lifetime has run out, the end of its grace.
    pub(super) grace_ends: Option<Instant>,
    pub(super) media_check: Option<Box<MediaCheck>>,
    /// What the gateway last said of dropped sources, and its epoch while it is being asked again.
    pub(crate) dropped: Vec<DroppedSource>,
    pub(super) inquiry_epoch: Option<u32>,
    /// RSVP requests, and whether they wait for the owner.
    pub(super) rsvp_requests: VecDeque<RsvpRequest>,
    pub(super) awaits_owner: bool,
}

pub(super) enum Operation {
    Write(Box<PendingWrite>),
    Measure,
    Release { is_awaited: bool },
}

pub(super) struct PendingWrite {
    pub(super) record: SessionRecord,
    pub(super) charges: Charges,
    pub(super) reason: WriteReason,
}

pub(super) enum WriteReason {
    /// With the gateways that have been tried.
    Open(Vec<usize>),
    Change,
    Pull {
        side: usize,
        granted: Option<RsvpDecision>,
        refused: Option<RsvpDecision>,
        bearer: Option<BearerEvent>,
    },
    /// To bring the gateway to the session's record. No one waits for it.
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

    pub(super) fn reason(&self) -> Option<&WriteReason> {
        if let Some(Operation::Write(write)) = &self.operation { Some(&write.reason) } else { None }
    }

    pub(super) fn take_write(&mut self) -> Option<PendingWrite> {
        match self.operation.take_if(|operation| matches!(operation, Operation::Write(_))) {
            Some(Operation::Write(write)) => Some(*write),
            _ => None,
        }
    }

    pub(super) fn is_opening(&self) -> bool {
        matches!(self.reason(), Some(WriteReason::Open(_)))
    }

    /// Whether its owner's next request has to wait.
    pub(crate) fn is_busy(&self) -> bool {
        !matches!(self.operation, None | Some(Operation::Release { is_awaited: false }))
    }

    /// Whether it has ended, and its gateway may still relay it.
    pub(crate) fn is_releasing(&self) -> bool {
        matches!(self.operation, Some(Operation::Release { .. }))
    }

    /// Whether it has only just been set up, and takes no other session's place.
    pub(crate) fn is_first_of_its_call(&self) -> bool {
        self.record.revision == 0 && self.replaces.is_none()
    }

    pub(crate) fn is_active(&self) -> bool {
        self.ended.is_none() && !self.is_opening()
    }
}
