//! Rs (clause 8.1), as the Diameter application Gq'.

mod codec;
mod dictionary;
mod notices;
mod peers;
mod service;

use std::time::Instant;

use codec::{Avp, AvpCode, Failure, Message};
use dictionary::*;
use hashbrown::HashMap;
use notices::RESERVATION_EXPIRATION;
use peers::{Arrival, Peers};

use crate::deferred_releases::DeferredReleases;
use crate::pdfe::{BATCH_SIZE, Pdfe, Refusal, Session};
use crate::session_queue::SessionQueue;
use crate::spec::{AfSession, Owner, Realm, SessionId, SessionKey, SessionSpec};
use crate::{Connection, DiameterSettings, Text};

/// What a request may carry that is marked as mandatory. Flow-Grouping asks that some flows share no
/// reservation, and none do.
const KNOWN: &[AvpCode] = &[
    SESSION_ID,
    AUTH_APPLICATION_ID,
    VENDOR_SPECIFIC_APPLICATION_ID,
    ORIGIN_HOST,
    ORIGIN_REALM,
    DESTINATION_HOST,
    DESTINATION_REALM,
    ORIGIN_STATE_ID,
    PROXY_INFO,
    ROUTE_RECORD,
    AUTH_REQUEST_TYPE,
    AUTH_SESSION_STATE,
    CLASS,
    TERMINATION_CAUSE,
    USER_NAME,
    FRAMED_IP_ADDRESS,
    FRAMED_IPV6_PREFIX,
    AUTHORIZATION_LIFETIME,
    AF_APPLICATION_IDENTIFIER,
    AF_CHARGING_IDENTIFIER,
    MEDIA_COMPONENT_DESCRIPTION,
    FLOW_GROUPING,
    SPECIFIC_ACTION,
    SIP_FORKING_INDICATION,
    SERVICE_URN,
    SERVICE_INFO_STATUS,
    GLOBALLY_UNIQUE_ADDRESS,
    BINDING_INFORMATION,
    LATCHING_INDICATION,
    RESERVATION_PRIORITY,
    SERVICE_CLASS,
];

/// A request, or an RAA with service information.
struct Job {
    connection: Connection,
    peer: Text,
    message: Message,
}

/// What the answer needs.
struct Running {
    job: Job,
    components: Vec<u16>,
    /// If its gateway fails it.
    failure: codec::ResultCode,
}

pub(crate) struct Rs {
    pub(crate) peers: Peers,
    waiting: SessionQueue<Job>,
    running: HashMap<SessionId, Running>,
    /// The Session-Ids of STRs.
    deferred_releases: DeferredReleases<Text>,
    pub(crate) requests: u64,
}

fn client(spec: &SessionSpec) -> Option<&AfSession> {
    if let Owner::Rs(client) = &spec.owner { Some(client) } else { None }
}

fn failure_for(refusal: Refusal, of_gateway: codec::ResultCode) -> Failure {
    use Refusal::*;
    let outcome = match refusal {
        NoService(_) | AboveService(..) => REQUESTED_SERVICE_NOT_AUTHORIZED,
        Priority(_) => PRIORITY_NOT_GRANTED,
        NoProfile => ACCESS_PROFILE_FAILURE,
        AboveProfile(_) => QOS_PROFILE_FAILURE,
        NoRoom(..) | NoPath(_) | NoGateway | NoRealm | RealmDown | Full => INSUFFICIENT_RESOURCES,
        TooLong => RESOURCES_EXCEEDED,
        Gateway(_) | Silent => of_gateway,
        Ended(_) => UNKNOWN_SESSION_ID,
    };
    outcome.because(refusal.to_string())
}

/// Table 7, as the subscriber's side saw it. The time counts from when a gate first opened. The
/// counts are left out unless the gateway has given them.
fn usage(session: &Session) -> Vec<Avp> {
    let ended = session.ended.as_ref().map_or(0, |(_, at)| *at);
    let seconds = session
        .record
        .committed
        .map_or(0, |committed| ended.saturating_sub(committed).div_ceil(1000));
    let traffic = &session.traffic[0];
    let counts = [
        (ACCOUNTING_INPUT_OCTETS, traffic.octets_in),
        (ACCOUNTING_OUTPUT_OCTETS, traffic.octets_out),
        (ACCOUNTING_INPUT_PACKETS, traffic.packets_in),
        (ACCOUNTING_OUTPUT_PACKETS, traffic.packets_out),
    ];
    let counts = counts.into_iter().map(|(code, count)| code.bytes(count.to_be_bytes()));
    [ACCT_SESSION_TIME.number(seconds as u32)]
        .into_iter()
        .chain(counts.filter(|_| session.has_current_traffic))
        .collect()
}

/// Who asks, what it wants to hear of, and for how long. Each AAR is a refresh.
fn renew(
    now: Instant,
    Job { peer, message, .. }: &Job,
    spec: &mut SessionSpec,
    pdfe: &Pdfe,
) -> Result<(), Failure> {
    let (Owner::Rs(client), avps) = (&mut spec.owner, &message.avps) else { return Ok(()) };
    (client.host, client.realm) =
        (avps.need(ORIGIN_HOST, Avp::text)?, avps.need(ORIGIN_REALM, Avp::text)?);
    (client.peer, client.application) = (peer.clone(), message.application);
    for action in avps.all(SPECIFIC_ACTION) {
        client.actions |= 1 << action.number_in(0..=RESERVATION_EXPIRATION)?;
    }
    if let Some(id) = avps.all(AF_CHARGING_IDENTIFIER).next() {
        client.charging_id = Some(id.text().unwrap_or_else(|_| hex::encode(&id.data).into()));
    }
    // All ones is for ever.
    let asked = avps
        .get(AUTHORIZATION_LIFETIME, Avp::number)?
        .or(client.lifetime)
        .filter(|&seconds| seconds != u32::MAX);
    client.lifetime =
        asked.into_iter().chain(pdfe.policy.holding_time.map(|most| most.as_secs() as u32)).min();
    spec.expires = client.lifetime.map(|seconds| pdfe.wall_clock(now) + 1000 * u64::from(seconds));
    Ok(())
}

impl Rs {
    pub(crate) fn new(settings: DiameterSettings, wall_clock: u64) -> Self {
        Self {
            peers: Peers::new(settings, wall_clock),
            waiting: SessionQueue::default(),
            running: HashMap::new(),
            deferred_releases: DeferredReleases::default(),
            requests: 0,
        }
    }

    /// Gives its Session-Id.
    fn check(&self, Message { command, application, avps, .. }: &Message) -> Result<Text, Failure> {
        let DiameterSettings { host, realm, .. } = &self.peers.settings;
        if *application != 0 && APPLICATIONS.iter().all(|(_, own)| own != application) {
            return Err(APPLICATION_UNSUPPORTED
                .because("the applications are Gq (16777222) and Rs (16777235)"));
        } else if ![AA, SESSION_TERMINATION].contains(command)
            || (*command, *application) == (AA, 0)
        {
            return Err(COMMAND_UNSUPPORTED.because("the requests are AAR and STR"));
        } else if !avps.need(DESTINATION_REALM, Avp::text)?.eq_ignore_ascii_case(realm) {
            return Err(REALM_NOT_SERVED.because(format!("this is the realm {realm}")));
        } else if avps
            .get(DESTINATION_HOST, Avp::text)?
            .is_some_and(|named| !named.eq_ignore_ascii_case(host))
        {
            return Err(UNABLE_TO_DELIVER.because(format!("this is the host {host}")));
        }
        avps.check(KNOWN)?;
        avps.need(AUTH_APPLICATION_ID, Avp::number)?;
        avps.get(AUTH_SESSION_STATE, |avp| avp.number_in(0..=0))?;
        (*command == SESSION_TERMINATION)
            .then(|| avps.need(TERMINATION_CAUSE, Avp::number))
            .transpose()?;
        avps.need(SESSION_ID, Avp::text)
    }

    pub(crate) fn receive(
        &mut self,
        now: Instant,
        connection: Connection,
        bytes: &[u8],
        pdfe: &mut Pdfe,
    ) {
        for arrival in self.peers.receive(now, connection, bytes) {
            let (checked, peer, message) = match arrival {
                Arrival::Request(peer, message) => (self.check(&message), peer, message),
                Arrival::Answer(id, message) => {
                    let client =
                        pdfe.sessions.get(&id).and_then(|session| client(&session.record.spec));
                    let Some(client) = client
                        .filter(|_| message.avps.all(MEDIA_COMPONENT_DESCRIPTION).next().is_some())
                    else {
                        pdfe.resume_rsvp(now, id);
                        continue;
                    };
                    (Ok(client.session_id.clone()), client.peer.clone(), message)
                }
            };
            self.requests += u64::from(message.is_request());
            let job = Job { connection, peer, message };
            match checked {
                Err(failure) => self.answer(&job, Err(failure)),
                Ok(session_id) => match self.waiting.push(&session_id, job) {
                    Some(job) => {
                        self.answer(&job, Err(TOO_BUSY.because("too many requests are waiting")))
                    }
                    None => _ = self.start_next(now, &session_id, pdfe),
                },
            }
        }
    }

    fn answer(&mut self, job: &Job, outcome: Result<Vec<Avp>, Failure>) {
        if job.message.is_request() {
            self.peers.answer(job.connection, &job.message, outcome);
        }
    }

    /// Returns whether it has started a request.
    pub(crate) fn advance(&mut self, now: Instant, pdfe: &mut Pdfe) -> bool {
        self.waiting
            .keys()
            .iter()
            .filter(|session_id| self.start_next(now, session_id, pdfe))
            .count()
            > 0
    }

    /// Carries out a slice of the remembered STRs. Returns whether more could run at once.
    pub(crate) fn replay_terminations(&mut self, now: Instant, pdfe: &mut Pdfe) -> bool {
        for _ in 0..BATCH_SIZE {
            let Some((among, session_id)) =
                self.deferred_releases.peek(pdfe.has_unaudited_gateway())
            else {
                return false;
            };
            let key = SessionKey::SessionId(session_id);
            let found = pdfe.find(&key).filter(|(_, session)| among.includes(session));
            for id in Vec::from_iter(found.map(|(id, _)| id)) {
                pdfe.release_without_reply(now, id);
            }
            self.deferred_releases.step();
        }
        true
    }

    fn start_next(&mut self, now: Instant, session_id: &Text, pdfe: &mut Pdfe) -> bool {
        let key = SessionKey::SessionId(session_id.clone());
        let Some(job) = (!pdfe.is_busy(&key)).then(|| self.waiting.pop(session_id)).flatten()
        else {
            return false;
        };
        let known = pdfe.find(&key).find(|(_, session)| !session.is_superseded);
        let known = known.map(|(id, session)| (id, session.record.spec.clone()));
        if job.message.command == SESSION_TERMINATION && pdfe.has_unaudited_gateway() {
            self.deferred_releases.push(pdfe.counters.adopted, session_id.clone());
            if known.is_none() {
                self.answer(&job, Ok(Vec::new()));
                return true;
            }
        }
        let resumed = known.as_ref().filter(|_| !job.message.is_request()).map(|(id, _)| *id);
        match self.start(now, &job, (session_id, known), pdfe) {
            Ok((id, components, failure)) => {
                _ = self.running.insert(id, Running { job, components, failure })
            }
            Err(failure) => {
                self.answer(&job, Err(failure));
                resumed.into_iter().for_each(|id| pdfe.resume_rsvp(now, id));
            }
        }
        true
    }

    fn start(
        &self,
        now: Instant,
        job: &Job,
        (session_id, known): (&Text, Option<(SessionId, SessionSpec)>),
        pdfe: &mut Pdfe,
    ) -> Result<(SessionId, Vec<u16>, codec::ResultCode), Failure> {
        let (id, mut spec) = match (job.message.command, known) {
            (SESSION_TERMINATION, Some((id, _))) => {
                pdfe.release(now, id, pdfe.gateway_timeout);
                return Ok((id, Vec::new(), UNKNOWN_SESSION_ID));
            }
            (_, Some((id, spec))) => (Some(id), spec),
            (AA, None) if job.message.avps.all(MEDIA_COMPONENT_DESCRIPTION).next().is_some() => {
                let realms = self
                    .peers
                    .settings
                    .direction
                    .clone()
                    .map_or([Realm::Nth(0), Realm::Nth(1)], |names| names.map(Realm::Named));
                (
                    None,
                    SessionSpec::new(
                        Owner::Rs(AfSession {
                            session_id: session_id.clone(),
                            ..AfSession::default()
                        }),
                        realms,
                    ),
                )
            }
            _ if pdfe.has_unaudited_gateway() => {
                return Err(
                    TOO_BUSY.because("a gateway that may have this session has not answered yet")
                );
            }
            // It must not look like a refresh that has worked.
            _ => {
                return Err(UNKNOWN_SESSION_ID.because(
                    "there is no such session; a first AAR has a Media-Component-Description",
                ));
            }
        };
        let phases = |spec: &SessionSpec| {
            spec.media.iter().filter(|media| media.phase == crate::spec::Phase::Committed).count()
        };
        let (committed, before) = (phases(&spec), spec.clone());
        let components = service::apply(&job.message.avps, &mut spec)?;
        let is_refresh = job.message.is_request() && spec == before;
        job.message.is_request().then(|| renew(now, job, &mut spec, pdfe)).transpose()?;
        let (failure, started) = match id {
            None => (BINDING_FAILURE, pdfe.open(now, spec)),
            Some(id) if is_refresh => {
                (MODIFICATION_FAILURE, pdfe.renew(now, id, spec).map(|()| id))
            }
            Some(id) => (
                if phases(&spec) > committed { COMMIT_FAILURE } else { MODIFICATION_FAILURE },
                pdfe.change(now, id, spec).map(|()| id),
            ),
        };
        Ok((started.map_err(|refusal| failure_for(refusal, failure))?, components, failure))
    }

    fn finish(
        &mut self,
        now: Instant,
        id: SessionId,
        outcome: Result<(), Refusal>,
        pdfe: &mut Pdfe,
    ) {
        let Some(Running { job, components, failure }) = self.running.remove(&id) else { return };
        let is_release = job.message.command == SESSION_TERMINATION;
        let granted = |session: &Session| {
            let spec = &session.record.spec;
            let lifetime = client(spec).and_then(|client| client.lifetime).into_iter();
            let grace = AUTH_GRACE_PERIOD.number(pdfe.policy.grace.as_secs() as u32);
            let mut avps = vec![AUTHORIZATION_TOKEN.bytes(pdfe.token(now, &session.record))];
            avps.extend(service::bindings(&job.message.avps, spec, &components));
            avps.extend(
                (spec.priority > 0).then(|| RESERVATION_PRIORITY.number(spec.priority.into())),
            );
            avps.extend(
                lifetime
                    .flat_map(|seconds| [AUTHORIZATION_LIFETIME.number(seconds), grace.clone()]),
            );
            avps
        };
        let avps = outcome.map(|()| {
            pdfe.sessions
                .get(&id)
                .map(|session| if is_release { usage(session) } else { granted(session) })
        });
        self.answer(
            &job,
            avps.map(Option::unwrap_or_default).map_err(|refusal| failure_for(refusal, failure)),
        );
        if is_release { pdfe.forget(id) } else { pdfe.resume_rsvp(now, id) }
    }
}
