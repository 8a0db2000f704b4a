//! The procedures of the PD-FE (clause 9.1): whatever changes several of its owners of data
//! together. All are methods of [`Pdfe`], and one may call another.
//!
//! | Module | What starts it |
//! |---|---|
//! | [`requests`], [`selection`] | A front end opens or changes a session |
//! | [`enforcement`], [`writes`] | An operation goes to a gateway, and its reply comes back |
//! | [`ending`] | A session is released or aborted. No other module ends one |
//! | [`lifetime`], [`media_timeout`] | A session's time runs out, or its media stops |
//! | [`supervision`], [`audit`], [`bearer`] | A gateway speaks, falls silent or comes back |
//! | [`rsvp`] | An endpoint asks for a reservation |
//! | [`operator`], [`inquiry`], [`reports`] | The operator gives an order or asks |
//!
//! This file has the turn that drives them, and the two steps that enter a session in all the
//! tables and take it out.

mod audit;
mod bearer;
mod ending;
mod enforcement;
mod inquiry;
mod lifetime;
mod media_timeout;
mod operator;
mod reports;
mod requests;
mod rsvp;
mod selection;
mod supervision;
mod writes;

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use super::gateway::Gateway;
use super::outcome::Notice;
use super::session::Session;
use super::timers::Timer;
use super::{BATCH_SIZE, Pdfe};
use crate::spec::SessionId;

/// How long after the start requests wait for a gateway that has not answered at all.
const STARTUP_WAIT: Duration = Duration::from_secs(2);

impl Pdfe {
    /// Call this before any input. If the process has been paused, what others sent meanwhile is
    /// still unread, so the pause must not count as their silence.
    pub(crate) fn begin_turn(&mut self, now: Instant) {
        let Some(pause) = self.clock.begin_turn(now) else { return };
        tracing::warn!(seconds = pause.as_secs_f32(), "the controller has stood still");
        for gateway in &mut self.gateways {
            gateway.discount_pause(now, pause);
        }
    }

    /// Does the work that is due. Each kind of work gets at most one batch.
    pub(crate) fn advance(&mut self, now: Instant) {
        self.abort_batch(now);
        for _ in 0..BATCH_SIZE {
            let Some((id, timer)) = self.timers.pop_due(now) else { break };
            match timer {
                Timer::Lifetime => self.handle_lifetime(now, id),
                Timer::MediaSample => self.request_sample(now, id),
                Timer::Retry => self.handle_retry(id),
                Timer::Answer => self.answer_without_gateway(now, id),
                Timer::Linger => self.handle_linger(now, id),
            }
        }
        for index in 0..self.gateways.len() {
            self.supervise(now, index);
        }
        let is_early = self.uptime(now) < STARTUP_WAIT;
        let is_awaited =
            |gateway: &Gateway| gateway.needs_first_audit && (is_early || gateway.is_under_audit());
        self.is_starting &= self.gateways.iter().any(is_awaited);
    }

    /// When [`Self::advance`] next has something to do.
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        if !self.to_abort.is_empty() || self.gateways.iter().any(Gateway::has_work) {
            return Some(self.last_turn());
        }
        self.gateways.iter().map(Gateway::poll_timeout).chain(self.timers.next()).min()
    }

    pub(crate) fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    /// The next H.248 message, with the address of its gateway.
    pub(crate) fn poll_transmit(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.gateways
            .iter_mut()
            .find_map(|gateway| Some((gateway.address, gateway.poll_transmit()?)))
    }

    /// Follows the wall clock. After a step, every record's times are moved and written to its
    /// gateway again. Timers run on the steady clock, so a step ends no session.
    pub(crate) fn set_wall_clock(&mut self, now: Instant, wall_clock: SystemTime) {
        let Some(step) = self.clock.set_wall_clock(now, wall_clock) else { return };
        tracing::info!(seconds = step / 1000, "the wall clock has been stepped");
        for session in self.sessions.iter_mut() {
            session.shift_times(step);
            if session.ended.is_none() && !std::mem::replace(&mut session.has_old_times, true) {
                self.gateways[session.gateway].backlog.push_rewrite(session.record.id);
            }
        }
    }

    fn insert(&mut self, session: Box<Session>) {
        self.gateways[session.gateway].sessions.insert(session.record.id);
        self.sessions.insert(session);
    }

    /// Takes a session out of every table. It sends its gateway nothing.
    fn remove(&mut self, id: SessionId) -> Option<Box<Session>> {
        let session = self.sessions.remove(id)?;
        self.timers.cancel_all(id);
        self.gateways[session.gateway].remove_session(id, session.context.as_ref());
        self.admission.ledger.release(id);
        Some(session)
    }
}
