//! The ng front end: rtpengine's control protocol, for SIP proxies. A message is a cookie, a space
//! and a dictionary, in one datagram. The front end may use the PD-FE, and no other front end.
//!
//! [`Ng`] owns the requests that wait or are in progress, and this file takes each call's requests
//! in turn and follows each to its reply. A request goes through these modules:
//!
//! | Step | Modules |
//! |---|---|
//! | Decode it, and read its keys and flags into a [`request`] | [`document`], [`flags`] |
//! | Answer a repetition with the earlier reply | [`reply_cache`] |
//! | Find its session, whose [`dialogue`] is the session's [`owner`] | [`selection`] |
//! | Carry the command out | [`signalling`], [`deletion`], [`blocking`], [`query`], [`totals`] |
//! | Turn an SDP into the session's new spec and an [`exchange`] | [`negotiation`] |
//! | Write the SDP for the other party | [`rewriting`] |
//! | Reply | [`reply`], [`responding`] |

mod blocking;
mod deletion;
pub(crate) mod dialogue;
mod document;
mod exchange;
mod flags;
mod negotiation;
mod owner;
mod query;
mod reply;
mod reply_cache;
mod request;
mod responding;
mod rewriting;
mod selection;
mod signalling;

mod totals;

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use document::Encoding;
use exchange::Exchange;
pub use flags::ng_manual;
use hashbrown::HashMap;
use owner::SIP_CALL;
use reply::{Envelope, Failure, Reply};
use reply_cache::{Fingerprint, Lookup, ReplyCache};
use request::{Command, Request};
use totals::Proxies;

use crate::front_end::{Core, DeferredReleases, FrontEnd, Registration, SessionQueue};
use crate::pdfe::{Notice, Pdfe, Refusal};
use crate::spec::SessionId;
use crate::{LatchPolicy, NgOptions, NgSettings, Output};

const MAX_COOKIE_LEN: usize = 256;
/// How long `delete` and `query` wait for a gateway. It is well below the five seconds after which
/// Kamailio gives a relay up.
const GATEWAY_REPLY_TIMEOUT: Duration = Duration::from_millis(1500);

pub(crate) static FRONT_END: Registration = Registration {
    owner: &SIP_CALL,
    diameter_applications: &[],
    start: |config| Box::new(Ng::new(config.ng.clone())),
};

/// A request on its way to its reply.
struct Job {
    envelope: Envelope,
    request: Request,
    /// What became of the SDP, once an offer or an answer has been sent to the gateway.
    exchange: Option<Exchange>,
    /// The request sets a session up, so another node of the proxy's set could serve it instead.
    is_new_call: bool,
}

/// How far a command has come.
enum Progress {
    Done(Reply),
    /// The reply follows this session's `Notice::Done`.
    Waiting(SessionId),
}

pub(crate) struct Ng {
    settings: NgSettings,
    options: NgOptions,
    reply_cache: ReplyCache,
    /// The requests that wait for their call to be free, by Call-ID.
    waiting: SessionQueue<Box<Job>>,
    /// The request that each session is working on. It is `None` for a session that is deleted
    /// without a reply of its own, as a further branch of a call is.
    running: HashMap<SessionId, Option<Box<Job>>>,
    deferred_releases: DeferredReleases<Request>,
    proxies: Proxies,
    outbox: VecDeque<Output>,
    requests: u64,
    errors: u64,
    /// Requests that were carried out without something that they asked for.
    warnings: u64,
}

impl Ng {
    fn new(settings: NgSettings) -> Self {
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

    pub(crate) fn set_options(&mut self, options: NgOptions) {
        self.options = options;
    }

    /// Whether an address is that of a configured proxy.
    pub(crate) fn serves(&self, proxy: IpAddr) -> bool {
        self.settings.proxies.iter().any(|known| known.contains(&proxy.to_canonical()))
    }

    /// Takes a datagram of a proxy.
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
            Some(entries) => flags::read_request(entries, &self.options),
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
        // A proxy repeats a request that waits, and those copies must not fill the call's queue. So
        // the cache takes every request, even one whose reply is not kept.
        let fingerprint = *job.envelope.fingerprint.insert(Fingerprint::of(from.ip(), datagram));
        match self.reply_cache.begin(fingerprint) {
            Lookup::New => {}
            Lookup::InProgress => return,
            Lookup::Answered(reply) => return self.outbox.push_back(Output::Ng(from, reply)),
        }
        let call_id = job.request.call_id.clone();
        match self.waiting.push(&call_id, job) {
            Some(job) => self.reply(now, job, Err("too many requests are waiting".into())),
            None => _ = self.start_next(now, &call_id, pdfe),
        }
    }

    /// Starts a call's next request, if the call is free. Returns whether it has.
    fn start_next(&mut self, now: Instant, call_id: &str, pdfe: &mut Pdfe) -> bool {
        let is_free = !pdfe.is_busy(&SIP_CALL.key(call_id));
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
            Command::List => Ok(Progress::Done(query::list(&job.request, pdfe))),
            Command::Statistics => Ok(Progress::Done(totals::describe(now, &self.proxies, pdfe))),
            Command::Ping | Command::Nothing => Ok(Progress::Done(Reply::default())),
        };
        match progress {
            Ok(Progress::Waiting(id)) => _ = self.running.insert(id, Some(job)),
            Ok(Progress::Done(reply)) => self.reply(now, job, Ok(reply)),
            Err(failure) => self.reply(now, job, Err(failure)),
        }
    }

    /// Replies to a request whose result the PD-FE has given, or runs it again if it is not done.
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
            // Only the gateway knows which address families its realms have. If it has refused a
            // first offer's, the offer is tried again with the other.
            Err(refusal)
                if refusal.is_unsupported_value()
                    && pdfe.sessions().get(id).is_none()
                    && job.request.wants_ipv6.is_none()
                    && let Some(is_ipv6) = signalling::tried_family(&job.request) =>
            {
                job.request.wants_ipv6 = Some(!is_ipv6);
                return self.run(now, job, pdfe);
            }
            Err(refusal) => Err(Failure::Refused(refusal)),
            // The call may have more sessions to block, so the request runs again.
            Ok(()) if matches!(command, Command::Block | Command::Unblock) => {
                return self.run(now, job, pdfe);
            }
            Ok(()) if command.has_sdp() => self.reply_with_sdp(now, &mut job, id, pdfe),
            Ok(()) => query::call_statistics(now, command, id, pdfe),
        };
        self.reply(now, job, reply);
    }
}

impl FrontEnd for Ng {
    fn handle_notice(&mut self, now: Instant, notice: &Notice, core: &mut Core) {
        let pdfe = &mut core.pdfe;
        match *notice {
            Notice::FirstAuditDone => self.deferred_releases.replay(),
            Notice::Done(id, ref outcome) => {
                let Some(job) = self.running.remove(&id) else { return };
                let is_released =
                    job.as_ref().is_none_or(|job| job.request.command == Command::Delete)
                        && outcome.is_ok()
                        && pdfe.sessions().get(id).is_some_and(|session| session.ended.is_some());
                if let Some(job) = job {
                    self.finish_request(now, job, id, outcome.clone(), pdfe);
                }
                if is_released {
                    pdfe.forget(id);
                }
            }
            // The protocol has no message by which a relay could tell its proxy of these.
            Notice::Aborted(..) | Notice::Bearer(..) | Notice::GraceEnded(_) | Notice::Ended(_) => {
            }
        }
    }

    fn start_waiting(&mut self, now: Instant, core: &mut Core) -> bool {
        self.reply_cache.expire(now);
        let mut has_started = false;
        for call_id in self.waiting.names() {
            has_started |= self.start_next(now, &call_id, &mut core.pdfe);
        }
        has_started
    }

    fn replay_releases(&mut self, now: Instant, core: &mut Core) -> bool {
        self.replay_deletes(now, &mut core.pdfe)
    }

    fn poll_output(&mut self) -> Option<Output> {
        self.outbox.pop_front()
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![
            ("ng_requests", self.requests),
            ("ng_errors", self.errors),
            ("ng_warnings", self.warnings),
        ]
    }
}
