//! One session as the PD-FE keeps it, and the work that it has under way with its gateway.

use std::collections::VecDeque;
use std::time::Instant;

use super::silence::SilenceCheck;
use super::{Bearer, DroppedSource};
use crate::Traffic;
use crate::pdfe::Cause;
use crate::rw::Place;
use crate::rw::read::Pull;
use crate::rw::write::Verdict;
use crate::terms::{Record, SessionId};
use crate::trcfe::Charges;

pub(crate) struct Session {
    /// What the gateway has confirmed; or while it is being set up, what is asked of it.
    pub(crate) record: Record,
    pub(crate) gateway: usize,
    pub(crate) place: Option<Place>,
    pub(crate) traffic: [Traffic; 2],
    /// Whether the gateway answered the last request for `traffic`.
    pub(crate) is_counted: bool,
    /// Why, and when.
    pub(crate) ended: Option<(Cause, u64)>,
    /// For a session from before this controller's start, how many had been taken over with it.
    pub(crate) adoption: Option<u64>,
    /// A newer session of the same call takes its owner's requests. This one stays for as long as
    /// the endpoints may still send to it.
    pub(crate) is_superseded: bool,
    /// The session that this one supersedes.
    pub(super) replaces: Option<SessionId>,
    /// Those of `record`.
    pub(super) charges: Charges,
    pub(super) work: Option<Work>,
    /// Tells the reply that `work` waits for from earlier ones.
    pub(super) serial: u32,
    /// The gateway's [`super::Gateway::epoch`] when `work` was sent to it.
    pub(super) sent_in: Option<u32>,
    /// The gateway may have something other than what `record` says.
    pub(super) is_stale: bool,
    /// The gateway's copy of `record` has times from before a step of the wall clock.
    pub(super) has_old_times: bool,
    /// Since when the gateway has been known to lack it.
    pub(super) lost_since: Option<Instant>,
    /// How many times in a row the gateway has refused to repair it or to release it.
    pub(super) refusals: u32,
    /// Its owner has been told that its bearer is lost.
    pub(super) is_reported_lost: bool,
    /// Its owner is done with it, and only the gateway's confirmation of its release is missing.
    pub(super) is_forgotten: bool,
    /// Once its lifetime has run out, the end of its grace.
    pub(super) lapsed_at: Option<Instant>,
    pub(super) silence_check: Option<Box<SilenceCheck>>,
    /// What the gateway last said of dropped sources, and its epoch while it is being asked again.
    pub(crate) dropped: Vec<DroppedSource>,
    pub(super) inquired_in: Option<u32>,
    /// RSVP requests, and whether they wait for the owner.
    pub(super) pulls: VecDeque<Pull>,
    pub(super) awaits_owner: bool,
}

pub(super) enum Work {
    Write(Box<Write>),
    Measure,
    Release { is_awaited: bool },
}

pub(super) struct Write {
    pub(super) record: Record,
    pub(super) charges: Charges,
    pub(super) aim: Aim,
}

pub(super) enum Aim {
    /// With the gateways that have been tried.
    Open(Vec<usize>),
    Change,
    Pull {
        side: usize,
        granted: Option<Verdict>,
        refused: Option<Verdict>,
        bearer: Option<Bearer>,
    },
    /// To bring the gateway to the session's record. No one waits for it.
    Repair,
}

impl Session {
    pub(super) fn new(record: Record, gateway: usize) -> Box<Self> {
        Box::new(Self {
            record,
            gateway,
            place: None,
            traffic: Default::default(),
            is_counted: true,
            ended: None,
            adoption: None,
            is_superseded: false,
            replaces: None,
            charges: Charges::default(),
            work: None,
            serial: 0,
            sent_in: None,
            is_stale: false,
            has_old_times: false,
            lost_since: None,
            refusals: 0,
            is_reported_lost: false,
            is_forgotten: false,
            lapsed_at: None,
            silence_check: None,
            dropped: Vec::new(),
            inquired_in: None,
            pulls: VecDeque::new(),
            awaits_owner: false,
        })
    }

    pub(super) fn aim(&self) -> Option<&Aim> {
        if let Some(Work::Write(write)) = &self.work { Some(&write.aim) } else { None }
    }

    pub(super) fn take_write(&mut self) -> Option<Write> {
        match self.work.take_if(|work| matches!(work, Work::Write(_))) {
            Some(Work::Write(write)) => Some(*write),
            _ => None,
        }
    }

    pub(super) fn is_opening(&self) -> bool {
        matches!(self.aim(), Some(Aim::Open(_)))
    }

    /// Whether its owner's next request has to wait.
    pub(crate) fn is_busy(&self) -> bool {
        !matches!(self.work, None | Some(Work::Release { is_awaited: false }))
    }

    /// Whether it has ended, and its gateway may still relay it.
    pub(crate) fn is_releasing(&self) -> bool {
        matches!(self.work, Some(Work::Release { .. }))
    }

    /// Whether it has only just been set up, and takes no other session's place.
    pub(crate) fn is_first_of_its_call(&self) -> bool {
        self.record.revision == 0 && self.replaces.is_none()
    }

    pub(crate) fn stands(&self) -> bool {
        self.ended.is_none() && !self.is_opening()
    }
}
