//! rtpengine's ng protocol, for SIP proxies: a cookie, a space, and a dictionary, in one datagram.
//!
//! This file takes each call's requests in turn, and follows each to its reply. [`flags`] reads a
//! request, and [`selection`] finds its session. [`signalling`], [`deletion`] and [`blocking`] carry
//! the commands out, with the terms that [`negotiation`] works out. [`rewriting`] makes the SDP.

mod blocking;
mod deletion;
mod document;
mod flags;
mod negotiation;
mod reply;
mod reply_cache;
mod request;
mod rewriting;
mod selection;
mod signalling;
mod statistics;
mod totals;

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use document::Encoding;
pub use flags::ng_manual;
use hashbrown::HashMap;
use negotiation::Exchange;
use reply::{Envelope, Failure, Reply};
use reply_cache::ReplyCache;
use request::{Command, Request};
use selection::select;
use totals::Proxies;

use crate::deferred_releases::DeferredReleases;
use crate::pdfe::{EndCause, Notice, Pdfe, Refusal, Session};
use crate::session_queue::SessionQueue;
use crate::spec::{SessionId, SessionKey};
use crate::{LatchPolicy, NgOptions, NgSettings, Output};

const MAX_COOKIE_LEN: usize = 256;
/// How long `delete` and `query` wait for a gateway. Kamailio gives a relay up after five seconds.
const GATEWAY_REPLY_TIMEOUT: Duration = Duration::from_millis(1500);
const UNCONFIRMED: &str =
    "the gateway has not confirmed it; the call is deleted there once it answers";

/// A request on its way to its reply.
struct Job {
    envelope: Envelope,
    request: Request,
    /// For an offer or an answer that has been sent to the gateway.
    exchange: Option<Exchange>,
    /// It sets a session up, so another node of the proxy's set could serve it instead.
    is_new_call: bool,
}

enum Progress {
    Done(Reply),
    /// The reply follows this session's `Notice::Done`.
    Waiting(SessionId),
}

pub(crate) struct Ng {
    settings: NgSettings,
    pub(crate) options: NgOptions,
    reply_cache: ReplyCache,
    waiting: SessionQueue<Box<Job>>,
    /// `None` for a branch that is deleted along with the one that is reported.
    running: HashMap<SessionId, Option<Box<Job>>>,
    deferred_releases: DeferredReleases<Request>,
    proxies: Proxies,
    pub(crate) outbox: VecDeque<Output>,
    pub(crate) requests: u64,
    pub(crate) errors: u64,
    /// Requests that were carried out without something that they asked for.
    pub(crate) warnings: u64,
}

/// What the reply to a `delete` or a `query` has to add to the statistics.
fn caveat(session: &Session) -> Option<String> {
    match &session.ended {
        Some((EndCause::Released, _)) if session.is_releasing() => Some(UNCONFIRMED.into()),
        Some((EndCause::Released, _)) | None if !session.has_current_traffic => {
            Some("the gateway has not given its counters; the totals are not up to date".into())
        }
        Some((EndCause::Released, _)) | None => None,
        Some((cause, _)) => Some(Refusal::Ended(cause.clone()).to_string()),
    }
}

/// For a request about a call that has no session.
fn unknown_call(pdfe: &Pdfe) -> Failure {
    match pdfe.has_unaudited_gateway() {
        true => "Unknown call-id; a gateway that may have it has not answered yet".into(),
        false => "Unknown call-id".into(),
    }
}

/// The session that a request is about, unless it has ended.
fn active_session<'a>(
    request: &Request,
    pdfe: &'a Pdfe,
) -> Result<(SessionId, &'a Session), Failure> {
    let (id, session) = select(request, None, pdfe).ok_or_else(|| unknown_call(pdfe))?;
    match &session.ended {
        Some((cause, _)) => Err(Failure::Refused(Refusal::Ended(cause.clone()))),
        None => Ok((id, session)),
    }
}

impl Ng {
    pub(crate) fn new(settings: NgSettings) -> Self {
        let latch =
            if settings.latches_to_anyone { LatchPolicy::Anyone } else { LatchPolicy::Signalled };
        Self {
            settings,
            options: NgOptions { latch, ..NgOptions::default() },
            reply_cache: ReplyCache::default(),
            waiting: SessionQueue::default(),
            running: HashMap::new(),
            deferred_releases: DeferredReleases::default(),
            proxies: Proxies::default(),
            outbox: VecDeque::new(),
            requests: 0,
            errors: 0,
            warnings: 0,
        }
    }

    pub(crate) fn knows(&self, proxy: IpAddr) -> bool {
        self.settings.proxies.iter().any(|known| known.contains(&proxy.to_canonical()))
    }

    pub(crate) fn receive(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &[u8],
        pdfe: &mut Pdfe,
    ) {
        self.requests += 1;
        // Without a cookie no reply could be matched.
        let Some(space @ 1..) = datagram.iter().take(MAX_COOKIE_LEN).position(|&byte| byte == b' ')
        else {
            tracing::warn!(proxy = %from, "an ng request has no cookie, and gets no reply");
            return self.errors += 1;
        };
        let (cookie, body) = datagram.split_at(space + 1);
        let (request, outcome) = match document::decode(body) {
            Some(entries) => Request::read(entries, &self.options),
            None => (
                Request::default(),
                Err("the request is not a dictionary in bencode or JSON".into()),
            ),
        };
        let envelope = Envelope::new(from, cookie, Encoding::of(body));
        let mut job = Box::new(Job { envelope, request, exchange: None, is_new_call: false });
        if let Err(why) = outcome {
            return self.reply(now, job, Err(why.into()));
        } else if job.request.command == Command::Ping {
            return self.reply(now, job, Ok(Reply::default()));
        }
        // Copies of a request that is waiting must not fill its call's queue, whatever it asks.
        let fingerprint =
            *job.envelope.fingerprint.insert(reply_cache::fingerprint(from.ip(), datagram));
        if let Err(reply) = self.reply_cache.begin(fingerprint) {
            return self.outbox.extend(reply.map(|reply| Output::Ng(from, reply)));
        }
        let call_id = job.request.call_id.clone();
        match self.waiting.push(&call_id, job) {
            Some(job) => self.reply(now, job, Err("too many requests are waiting".into())),
            None => _ = self.start_next(now, &call_id, pdfe),
        }
    }

    /// Returns whether it has started a request.
    pub(crate) fn advance(&mut self, now: Instant, pdfe: &mut Pdfe) -> bool {
        self.reply_cache.expire(now);
        self.waiting.keys().iter().filter(|call_id| self.start_next(now, call_id, pdfe)).count() > 0
    }

    fn start_next(&mut self, now: Instant, call_id: &str, pdfe: &mut Pdfe) -> bool {
        let is_free = !pdfe.is_busy(&SessionKey::CallId(call_id.into()));
        let Some(job) = is_free.then(|| self.waiting.pop(call_id)).flatten() else { return false };
        self.run(now, job, pdfe);
        true
    }

    fn run(&mut self, now: Instant, mut job: Box<Job>, pdfe: &mut Pdfe) {
        let progress = match job.request.command {
            Command::Offer | Command::Answer => self.handle_sdp(now, &mut job, pdfe),
            Command::Delete => self.delete(now, &job.request, pdfe),
            Command::Query => self.query(now, &job.request, pdfe),
            Command::Block | Command::Unblock => self.block(now, &job.request, pdfe),
            Command::List => Ok(Progress::Done(statistics::list(&job.request, pdfe))),
            Command::Statistics => Ok(Progress::Done(totals::describe(now, &self.proxies, pdfe))),
            Command::Ping | Command::Nothing => Ok(Progress::Done(Reply::default())),
        };
        match progress {
            Ok(Progress::Waiting(id)) => _ = self.running.insert(id, Some(job)),
            Ok(Progress::Done(reply)) => self.reply(now, job, Ok(reply)),
            Err(failure) => self.reply(now, job, Err(failure)),
        }
    }

    fn query(&self, now: Instant, request: &Request, pdfe: &mut Pdfe) -> Result<Progress, Failure> {
        let (id, session) = active_session(request, pdfe)?;
        match negotiation::confirm(&session.record.spec, request, &self.settings) {
            Some(spec) => pdfe.change(now, id, spec).map_err(Failure::Refused)?,
            None => pdfe.measure(now, id, GATEWAY_REPLY_TIMEOUT),
        }
        Ok(Progress::Waiting(id))
    }

    /// Gives back what is not about one of its requests.
    pub(crate) fn handle_notice(
        &mut self,
        now: Instant,
        notice: Notice,
        pdfe: &mut Pdfe,
    ) -> Option<Notice> {
        if let Notice::FirstAuditDone = notice {
            self.deferred_releases.replay();
        }
        let Notice::Done(id, outcome) = notice else { return Some(notice) };
        let Some(job) = self.running.remove(&id) else { return Some(Notice::Done(id, outcome)) };
        let is_released = job.as_ref().is_none_or(|job| job.request.command == Command::Delete)
            && outcome.is_ok()
            && pdfe.sessions.get(&id).is_some_and(|session| session.ended.is_some());
        if let Some(job) = job {
            self.finish_request(now, job, id, outcome, pdfe);
        }
        if is_released {
            pdfe.forget(id);
        }
        None
    }

    /// The gateway has answered for a request's session.
    fn finish_request(
        &mut self,
        now: Instant,
        mut job: Box<Job>,
        id: SessionId,
        outcome: Result<(), Refusal>,
        pdfe: &mut Pdfe,
    ) {
        let command = job.request.command;
        let reply = match outcome {
            // Only the gateway knows its realms' families.
            Err(refusal)
                if refusal.is_unsupported_value()
                    && !pdfe.sessions.contains_key(&id)
                    && job.request.wants_ipv6.is_none()
                    && let Some(is_ipv6) = signalling::tried_family(&job.request) =>
            {
                job.request.wants_ipv6 = Some(!is_ipv6);
                return self.run(now, job, pdfe);
            }
            Err(refusal) => Err(Failure::Refused(refusal)),
            // The call may have more sessions.
            Ok(()) if matches!(command, Command::Block | Command::Unblock) => {
                return self.run(now, job, pdfe);
            }
            Ok(()) if command.has_sdp() => self.reply_with_sdp(now, &mut job, id, pdfe),
            Ok(()) => pdfe.sessions.get(&id).ok_or("Unknown call-id".into()).map(|session| {
                let is_unheard = command == Command::Delete
                    && session.ended.is_none()
                    && !pdfe.gateway_responds(now, session);
                let caveat = if is_unheard { Some(UNCONFIRMED.into()) } else { caveat(session) };
                Reply { entries: statistics::describe(session), caveat }
            }),
        };
        self.reply(now, job, reply);
    }
}
