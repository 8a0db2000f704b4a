//! rtpengine's ng protocol, for SIP proxies: a cookie, a space, and a dictionary, in one datagram.

mod cookies;
mod deletion;
mod document;
mod negotiation;
mod request;
mod sdp;
mod selection;
mod statistics;

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use cookies::{Cookies, Fingerprint};
use document::{Encoding, Item, dictionary};
use hashbrown::{HashMap, HashSet};
use negotiation::{dialogue, keeps_direction};
use request::{Command, Request};
use selection::select;

use crate::pdfe::{Cause, Notice, Pdfe, Refusal, Session};
use crate::remembered::Remembered;
use crate::terms::{Key, SessionId, Terms};
use crate::turnstile::Turnstile;
use crate::{LatchPolicy, NgOptions, NgSettings, Output};

const LONGEST_COOKIE: usize = 256;
/// Bytes of Call-IDs in the reply to `list`, which must fit a datagram.
const LONGEST_LIST: usize = 48 << 10;
const DEFAULT_LIMIT: usize = 32;
/// Sessions with one Call-ID.
const MAX_BRANCHES: usize = 64;
/// How long `delete` and `query` wait for a gateway. Kamailio gives a relay up after five seconds.
const PATIENCE: Duration = Duration::from_millis(1500);
const UNCONFIRMED: &str =
    "the gateway has not confirmed it; the call is deleted there once it answers";

/// Where a reply goes.
struct Envelope {
    to: SocketAddr,
    cookie: Vec<u8>,
    encoding: Encoding,
    /// For a request that has been read, and is not a `ping`.
    fingerprint: Option<Fingerprint>,
    /// The request changes something, so a repetition gets the same reply.
    is_kept: bool,
}

type Entries = Vec<(&'static str, Item)>;

enum Failure {
    Refused(Refusal),
    Other(String),
}

impl<T: Into<String>> From<T> for Failure {
    fn from(why: T) -> Self {
        Self::Other(why.into())
    }
}

enum Progress {
    Done(Entries),
    /// The reply follows this session's `Notice::Done`.
    Waiting(SessionId),
}

pub(crate) struct Ng {
    settings: NgSettings,
    pub(crate) options: NgOptions,
    cookies: Cookies,
    waiting: Turnstile<(Envelope, Request)>,
    /// `None` for a branch that is deleted along with the one that is reported.
    running: HashMap<SessionId, Option<(Envelope, Request)>>,
    remembered: Remembered<Request>,
    pub(crate) outbox: VecDeque<Output>,
    pub(crate) requests: u64,
    pub(crate) errors: u64,
}

fn warning(text: &str) -> Entries {
    vec![("warning", text.into())]
}

fn list(request: &Request, pdfe: &Pdfe) -> Entries {
    let (mut seen, mut size) = (HashSet::new(), 0);
    let all = pdfe
        .standing(0)
        .filter_map(|session| dialogue(&session.record.terms))
        .map(|own| &*own.call_id);
    let calls = all
        .filter(|id| seen.insert(*id))
        .take(request.limit.unwrap_or(DEFAULT_LIMIT))
        .take_while(|id| {
            size += id.len() + 4;
            size <= LONGEST_LIST
        });
    let mut entries = vec![("calls", Item::List(calls.map(Item::from).collect()))];
    entries.extend(if size > LONGEST_LIST {
        warning("there are more than fit a datagram")
    } else {
        Vec::new()
    });
    entries
}

/// Whether an offer is from within a dialogue, and leaves its realms to a session that it expects.
fn lacks_realms(request: &Request, pdfe: &Pdfe) -> bool {
    !request.to_tag.is_empty() && request.direction.is_empty() && pdfe.has_several_realms()
}

/// What the reply to a `delete` or a `query` has to add to the statistics.
fn caveat(session: &Session) -> Entries {
    match &session.ended {
        Some((Cause::Released, _)) if session.is_releasing() => warning(UNCONFIRMED),
        Some((Cause::Released, _)) | None if !session.is_counted => {
            warning("the gateway has not given its counters; the totals are not up to date")
        }
        Some((Cause::Released, _)) | None => Vec::new(),
        Some((cause, _)) => warning(&Refusal::Ended(cause.clone()).to_string()),
    }
}

impl Ng {
    pub(crate) fn new(settings: NgSettings) -> Self {
        let (cookies, waiting, running, remembered, outbox) = Default::default();
        let latch =
            if settings.latches_to_anyone { LatchPolicy::Anyone } else { LatchPolicy::Signalled };
        let options = NgOptions { latch, ..NgOptions::default() };
        Self {
            settings,
            options,
            cookies,
            waiting,
            running,
            remembered,
            outbox,
            requests: 0,
            errors: 0,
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
        let Some(space @ 1..) = datagram.iter().take(LONGEST_COOKIE).position(|&byte| byte == b' ')
        else {
            return self.errors += 1;
        };
        let (cookie, body) = datagram.split_at(space + 1);
        let mut envelope = Envelope {
            to: from,
            cookie: cookie.into(),
            encoding: Encoding::of(body),
            fingerprint: None,
            is_kept: false,
        };
        let request = document::decode(body)
            .ok_or("the request is not a dictionary in bencode or JSON".into())
            .and_then(Request::read);
        let request = match request {
            Err(why) => return self.reply(now, envelope, false, Err(why.into())),
            Ok(Request { command: Command::Ping, .. }) => {
                return self.send(now, envelope, vec![("result", "pong".into())]);
            }
            Ok(request) => request,
        };
        // Copies of a request that is waiting must not fill its call's queue, whatever it asks.
        let fingerprint = *envelope.fingerprint.insert(cookies::fingerprint(from.ip(), datagram));
        envelope.is_kept = !matches!(request.command, Command::Query | Command::List);
        if let Err(reply) = self.cookies.begin(fingerprint) {
            return self.outbox.extend(reply.map(|reply| Output::Ng(from, reply)));
        }
        let call_id = request.call_id.clone();
        match self.waiting.push(&call_id, (envelope, request)) {
            Some((envelope, _)) => {
                self.reply(now, envelope, false, Err("too many requests are waiting".into()))
            }
            None => _ = self.take_turn(now, &call_id, pdfe),
        }
    }

    /// Returns whether it has started a request.
    pub(crate) fn advance(&mut self, now: Instant, pdfe: &mut Pdfe) -> bool {
        self.cookies.expire(now);
        self.waiting.keys().iter().filter(|call_id| self.take_turn(now, call_id, pdfe)).count() > 0
    }

    fn take_turn(&mut self, now: Instant, call_id: &str, pdfe: &mut Pdfe) -> bool {
        let is_free = !pdfe.is_busy(&Key::CallId(call_id.into()));
        let Some((envelope, request)) = is_free.then(|| self.waiting.pop(call_id)).flatten() else {
            return false;
        };
        self.run(now, envelope, request, pdfe);
        true
    }

    fn run(&mut self, now: Instant, envelope: Envelope, request: Request, pdfe: &mut Pdfe) {
        match self.start(now, &request, pdfe) {
            Ok(Progress::Waiting(id)) => _ = self.running.insert(id, Some((envelope, request))),
            Ok(Progress::Done(entries)) => self.reply(now, envelope, false, Ok(entries)),
            Err(failure) => self.reply(now, envelope, request.knows_load_limit, Err(failure)),
        }
    }

    fn start(
        &mut self,
        now: Instant,
        request: &Request,
        pdfe: &mut Pdfe,
    ) -> Result<Progress, Failure> {
        match request.command {
            Command::List => return Ok(Progress::Done(list(request, pdfe))),
            Command::Delete => return self.delete(now, request, pdfe),
            Command::Offer if let Some(id) = self.move_call(now, request, pdfe) => {
                return Ok(Progress::Waiting(id));
            }
            _ => {}
        }
        let (selected, wall_clock) = (select(request, None, pdfe), pdfe.wall_clock(now));
        let negotiate = |terms: Terms| {
            negotiation::negotiate(terms, request, &self.settings, wall_clock / 1000)
        };
        let ended = selected
            .and_then(|(_, session)| session.ended.as_ref())
            .map(|(cause, _)| Refusal::Ended(cause.clone()));
        let id = match (request.command, selected, ended) {
            (Command::Offer, None, _)
                if lacks_realms(request, pdfe) && pdfe.has_unaudited_gateway() =>
            {
                return Err(
                    "the call is under way, and a gateway that may have it has not answered yet"
                        .into(),
                );
            }
            // A new offer brings back a call that has been aborted.
            (Command::Offer, None, _) | (Command::Offer, _, Some(_)) => {
                let terms = self.first_terms(request, selected.map(|(_, old)| old), pdfe)?;
                pdfe.open(now, negotiate(terms)?)
            }
            (_, None, _) if pdfe.has_unaudited_gateway() => {
                return Err(
                    "Unknown call-id; a gateway that may have it has not answered yet".into()
                );
            }
            (_, None, _) => return Err("Unknown call-id".into()),
            (_, _, Some(ended)) => Err(ended),
            (Command::Query, Some((id, session)), None) => {
                match negotiation::confirm(&session.record.terms, request, &self.settings) {
                    Some(terms) => pdfe.change(now, id, terms).map(|()| id),
                    None => {
                        pdfe.measure(now, id, PATIENCE);
                        Ok(id)
                    }
                }
            }
            (_, Some((id, session)), None) => {
                let terms = negotiate(session.record.terms.clone())?;
                // A proxy can refuse an offer, and not its answer.
                if let Some(answered) = negotiation::as_if_answered(&terms, request) {
                    pdfe.foresee(now, id, answered).map_err(Failure::Refused)?;
                }
                pdfe.change(now, id, terms).map(|()| id)
            }
        };
        id.map(Progress::Waiting).map_err(Failure::Refused)
    }

    /// The terms of a new session, before its offer. It takes the realms of the `old` one.
    fn first_terms(
        &self,
        request: &Request,
        old: Option<&Session>,
        pdfe: &Pdfe,
    ) -> Result<Terms, Failure> {
        let mut terms = negotiation::new_call(request, &self.settings);
        if let Some(old) = old.map(|old| &old.record.terms) {
            let first = dialogue(old).and_then(|own| own.side_of(&request.from_tag)).unwrap_or(0);
            if request.direction.is_empty() {
                terms.realms = [first, 1 - first].map(|side| old.realms[side].clone());
            }
            terms.is_emergency = old.is_emergency;
        }
        if pdfe.find(&terms.owner.key()).count() >= MAX_BRANCHES {
            return Err(format!("a call has at most {MAX_BRANCHES} branches").into());
        }
        Ok(terms)
    }

    /// A new offer for a call whose gateway cannot serve it gets a new session, if any gateway can.
    /// The old one stays until the answer, because its media may still be flowing.
    fn move_call(&mut self, now: Instant, request: &Request, pdfe: &mut Pdfe) -> Option<SessionId> {
        let (old, session) = select(request, None, pdfe)
            .filter(|(_, session)| session.stands() && pdfe.is_stranded(now, session))?;
        let terms = self.first_terms(request, Some(session), pdfe).ok()?;
        let seconds = pdfe.wall_clock(now) / 1000;
        let terms = negotiation::negotiate(terms, request, &self.settings, seconds).ok()?;
        let new = pdfe.try_open(now, terms).ok()?;
        pdfe.supersede(new, old);
        Some(new)
    }

    /// Gives back what is not about one of its requests.
    pub(crate) fn handle_notice(
        &mut self,
        now: Instant,
        notice: Notice,
        pdfe: &mut Pdfe,
    ) -> Option<Notice> {
        if let Notice::TakenOver = notice {
            self.remembered.replay();
        }
        let Notice::Done(id, outcome) = notice else { return Some(notice) };
        let Some(running) = self.running.remove(&id) else {
            return Some(Notice::Done(id, outcome));
        };
        let is_delete =
            running.as_ref().is_none_or(|(_, request)| request.command == Command::Delete);
        let is_released = is_delete
            && outcome.is_ok()
            && pdfe.sessions.get(&id).is_some_and(|session| session.ended.is_some());
        if let Some((envelope, mut request)) = running {
            // Only the gateway knows its realms' families.
            if outcome.as_ref().is_err_and(Refusal::is_unsupported_value)
                && !pdfe.sessions.contains_key(&id)
                && request.wants_ipv6.is_none()
                && let Some(is_ipv6) = negotiation::family(&request, &self.settings)
            {
                request.wants_ipv6 = Some(!is_ipv6);
                self.run(now, envelope, request, pdfe);
                return None;
            }
            if request.command == Command::Answer && outcome.is_ok() {
                pdfe.end_replaced(now, id);
            }
            let entries = outcome.map_err(Failure::Refused).and_then(|()| {
                let session = pdfe.sessions.get(&id).ok_or("Unknown call-id")?;
                if !matches!(request.command, Command::Offer | Command::Answer) {
                    let is_unheard = is_delete && session.ended.is_none() && !pdfe.is_in_contact(now, session);
                    let caveat = if is_unheard { warning(UNCONFIRMED) } else { caveat(session) };
                    return Ok([statistics::describe(session), caveat].concat());
                }
                let mut entries = vec![(
                    "sdp",
                    Item::Bytes(negotiation::rewrite(&session.record.terms, &request)?),
                )];
                if request.command == Command::Offer
                    && !keeps_direction(&request, &session.record.terms)
                {
                    entries.extend(warning("a call keeps the direction of its first offer"));
                } else if request.command == Command::Offer
                    && session.is_first_of_its_call()
                    && lacks_realms(&request, pdfe)
                {
                    entries.extend(warning("the call was not known and the offer has no direction, so it is in the default realms"));
                }
                Ok(entries)
            });
            self.reply(now, envelope, request.knows_load_limit, entries);
        }
        is_released.then(|| pdfe.forget(id));
        None
    }

    fn reply(
        &mut self,
        now: Instant,
        envelope: Envelope,
        knows_load_limit: bool,
        outcome: Result<Entries, Failure>,
    ) {
        self.errors += u64::from(outcome.is_err());
        let error = |why: &str| vec![("result", "error".into()), ("error-reason", why.into())];
        let entries = match outcome {
            Ok(entries) => [entries, vec![("result", "ok".into())]].concat(),
            // The proxy then tries its next controller.
            Err(Failure::Refused(why @ Refusal::Full)) if knows_load_limit => {
                vec![("result", "load limit".into()), ("message", (*why.to_string()).into())]
            }
            Err(Failure::Refused(why)) => error(&why.to_string()),
            Err(Failure::Other(why)) => error(&why),
        };
        self.send(now, envelope, entries);
    }

    fn send(
        &mut self,
        now: Instant,
        Envelope { to, cookie: mut datagram, encoding, fingerprint, is_kept }: Envelope,
        entries: Entries,
    ) {
        dictionary(entries).encode(encoding, &mut datagram);
        match fingerprint {
            Some(request) if is_kept => self.cookies.finish(now, request, &datagram),
            Some(request) => self.cookies.forget(request),
            None => {}
        }
        self.outbox.push_back(Output::Ng(to, datagram));
    }
}
