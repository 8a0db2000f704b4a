//! The Rs front end (clause 8.1), as the Diameter application Gq'. A service control function asks
//! for sessions with AAR, and ends them with STR.
//!
//! [`Rs`] owns the requests that wait or are in progress, and takes each session's requests in
//! turn. [`validation`] checks a request, [`requests`] carries it out with the spec that
//! [`service`] reads from it, and [`answers`] fills in its answer. [`notices`] sends the RARs and
//! ASRs. The front end may use the PD-FE and the Diameter node, and no other front end.

mod answers;
mod notices;
pub(crate) mod owner;
mod requests;
mod service;
mod validation;

use std::time::Instant;

use hashbrown::HashMap;
use owner::{AF_SESSION, AfSession};
use requests::Started;

use crate::diameter::codec::{Avp, Failure};
use crate::diameter::dictionary::{ITU, SESSION_TERMINATION, TGPP, TOO_BUSY};
use crate::diameter::{Application, Peers, Received};
use crate::front_end::{Core, DeferredReleases, FrontEnd, Registration, SessionQueue};
use crate::pdfe::{BATCH_SIZE, Notice, Refusal};
use crate::sides::PerSide;
use crate::spec::{Realm, SessionId};
use crate::{DiameterSettings, Text};

pub(crate) static FRONT_END: Registration = Registration {
    owner: &AF_SESSION,
    diameter_applications: &[
        // Gq' has the same number as Gq.
        Application { id: 16_777_222, vendor: TGPP, name: "Gq" },
        Application { id: 16_777_235, vendor: ITU, name: "Rs" },
    ],
    start: |config| Box::new(Rs::new(&config.diameter)),
};

/// A message whose result the PD-FE has still to give.
struct Running {
    received: Received,
    started: Started,
}

struct Rs {
    /// The realms of a session whose AAR names none.
    default_realms: PerSide<Realm>,
    /// Requests, and RAAs with service information, by Session-Id.
    waiting: SessionQueue<Received>,
    running: HashMap<SessionId, Running>,
    /// The Session-Ids of STRs.
    deferred_releases: DeferredReleases<Text>,
}

/// Answers a message, unless it is an RAA, which is itself an answer.
fn answer(received: &Received, outcome: Result<Vec<Avp>, Failure>, peers: &mut Peers) {
    if received.message.is_request() {
        peers.answer(received.connection, &received.message, outcome);
    }
}

impl Rs {
    fn new(settings: &DiameterSettings) -> Self {
        let named = settings.direction.clone().map(|names| names.map(Realm::Named).into());
        Self {
            default_realms: named.unwrap_or(PerSide::new(Realm::Nth(0), Realm::Nth(1))),
            waiting: SessionQueue::default(),
            running: HashMap::new(),
            deferred_releases: DeferredReleases::default(),
        }
    }

    /// Queues a message for its session, and starts it if the session is free.
    fn enqueue(&mut self, now: Instant, session_id: &Text, received: Received, core: &mut Core) {
        match self.waiting.push(session_id, received) {
            Some(refused) => {
                let failure = TOO_BUSY.because("too many requests are waiting");
                answer(&refused, Err(failure), &mut core.peers);
            }
            None => _ = self.start_next(now, session_id, core),
        }
    }

    /// Starts a session's next message, if the session is free. Returns whether it has.
    fn start_next(&mut self, now: Instant, session_id: &Text, core: &mut Core) -> bool {
        let Core { pdfe, peers } = core;
        if pdfe.is_busy(&AF_SESSION.key(session_id)) {
            return false;
        }
        let Some(received) = self.waiting.pop(session_id) else { return false };
        let known = requests::current_session(session_id, pdfe).map(|(id, _)| id);
        if received.message.command == SESSION_TERMINATION && pdfe.has_unaudited_gateway() {
            self.deferred_releases.push(pdfe.counters().adopted, session_id.clone());
            if known.is_none() {
                answer(&received, Ok(Vec::new()), peers);
                return true;
            }
        }
        match requests::start(now, &received, session_id, &self.default_realms, pdfe) {
            Ok(started) => _ = self.running.insert(started.id, Running { received, started }),
            Err(failure) => {
                answer(&received, Err(failure), peers);
                // The RSVP request that has waited for this RAA is decided without it.
                if let Some(id) = known.filter(|_| !received.message.is_request()) {
                    pdfe.resume_rsvp(now, id);
                }
            }
        }
        true
    }

    /// Answers the message that a session was working on, if that is one of this front end's.
    fn finish(
        &mut self,
        now: Instant,
        id: SessionId,
        outcome: &Result<(), Refusal>,
        core: &mut Core,
    ) {
        let Some(Running { received, started }) = self.running.remove(&id) else { return };
        let Core { pdfe, peers } = core;
        let is_release = received.message.command == SESSION_TERMINATION;
        let outcome = match (outcome, pdfe.sessions().get(id)) {
            (Err(refusal), _) => Err(answers::failure_for(refusal, started.gateway_failure)),
            (Ok(()), None) => Ok(Vec::new()),
            (Ok(()), Some(session)) if is_release => Ok(answers::usage(session)),
            (Ok(()), Some(session)) => Ok(answers::granted(
                now,
                &received.message.avps,
                &started.components,
                session,
                pdfe,
            )),
        };
        answer(&received, outcome, peers);
        if is_release { pdfe.forget(id) } else { pdfe.resume_rsvp(now, id) }
    }
}

impl FrontEnd for Rs {
    fn handle_diameter_request(&mut self, now: Instant, request: Received, core: &mut Core) {
        match validation::validate(&request.message, &core.peers) {
            Ok(session_id) => self.enqueue(now, &session_id, request, core),
            Err(failure) => answer(&request, Err(failure), &mut core.peers),
        }
    }

    /// This is the RAA that an RSVP request waits for. If it has service information, that changes
    /// the session first.
    fn handle_diameter_answer(
        &mut self,
        now: Instant,
        id: SessionId,
        raa: Received,
        core: &mut Core,
    ) {
        let client =
            core.pdfe.sessions().get(id).and_then(|session| AfSession::of(&session.record.spec));
        match client.map(|client| client.session_id.clone()) {
            Some(session_id) if service::describes_media(&raa.message.avps) => {
                self.enqueue(now, &session_id, raa, core)
            }
            _ => core.pdfe.resume_rsvp(now, id),
        }
    }

    fn handle_notice(&mut self, now: Instant, notice: &Notice, core: &mut Core) {
        match *notice {
            Notice::Done(id, ref outcome) => self.finish(now, id, outcome, core),
            Notice::Aborted(id, ref cause) => notices::report_abort(now, id, cause, core),
            Notice::Bearer(id, event) => notices::report_bearer(now, id, event, core),
            Notice::GraceEnded(id) => notices::resolve_expiry(now, id, &self.waiting, core),
            Notice::FirstAuditDone => self.deferred_releases.replay(),
            Notice::Ended(_) => {}
        }
    }

    fn start_waiting(&mut self, now: Instant, core: &mut Core) -> bool {
        let mut has_started = false;
        for session_id in self.waiting.names() {
            has_started |= self.start_next(now, &session_id, core);
        }
        has_started
    }

    fn replay_releases(&mut self, now: Instant, core: &mut Core) -> bool {
        let pdfe = &mut core.pdfe;
        for _ in 0..BATCH_SIZE {
            let Some((scope, session_id)) =
                self.deferred_releases.peek(pdfe.has_unaudited_gateway())
            else {
                return false;
            };
            let named = pdfe.sessions().find(&AF_SESSION.key(&session_id));
            let adopted = named.filter(|(_, session)| scope.includes(session));
            for id in Vec::from_iter(adopted.map(|(id, _)| id)) {
                pdfe.release_without_reply(now, id);
            }
            self.deferred_releases.step();
        }
        true
    }
}
