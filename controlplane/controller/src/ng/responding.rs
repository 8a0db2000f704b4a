//! Sends the reply to a request. It adds the warnings, words an error so that a proxy tries another
//! node where that could help, counts and logs the result, and keeps the reply for a repetition.

use std::time::Instant;

use tidegate_h248::ErrorCode;

use super::document::dictionary;
use super::reply::{Entries, Envelope, Failure, Reply};
use super::request::Command;
use super::{Job, Ng};
use crate::Output;
use crate::pdfe::Refusal;

/// Kamailio's and OpenSIPS's modules try their next node after exactly these errors.
const SESSION_LIMIT: &str = "Parallel session limit reached";

const OUT_OF_PORTS: &str = "Ran out of ports";

/// The most bytes of warnings in a reply.
const MAX_WARNING_LEN: usize = 2048;

/// The error that makes a proxy try another node, if a refusal is about this node and not about the
/// call.
fn failover_error(refusal: &Refusal) -> Option<&'static str> {
    match refusal {
        Refusal::Full
        | Refusal::NoGateway
        | Refusal::Draining
        | Refusal::RealmDown
        | Refusal::GatewayTimeout => Some(SESSION_LIMIT),
        Refusal::Gateway(error) if error.code == ErrorCode::INSUFFICIENT_RESOURCES => {
            Some(OUT_OF_PORTS)
        }
        // The codes from 500 up are about the gateway, and those below about the request.
        Refusal::Gateway(error) if error.code.0 >= 500 => Some(SESSION_LIMIT),
        _ => None,
    }
}

fn refusal_entries(job: &Job, failure: &Failure, cause: &str) -> Entries {
    let refusal = match failure {
        Failure::Refused(refusal) if job.is_new_call => Some(refusal),
        _ => None,
    };
    let failover = refusal.and_then(failover_error);
    let is_overloaded = failover.is_some() || matches!(refusal, Some(Refusal::NoRoom(..)));
    match failover {
        _ if is_overloaded && job.request.knows_load_limit => {
            vec![("result", "load limit".into()), ("message", cause.into())]
        }
        Some(error) => vec![
            ("result", "error".into()),
            ("error-reason", error.into()),
            ("message", cause.into()),
        ],
        None => vec![("result", "error".into()), ("error-reason", cause.into())],
    }
}

impl Ng {
    pub(super) fn reply(&mut self, now: Instant, job: Box<Job>, outcome: Result<Reply, Failure>) {
        let (request, proxy) = (&job.request, job.envelope.to);
        let (call_id, command) = (request.call_id.escape_debug(), request.command.name());
        self.proxies.count(proxy.ip(), request.command, outcome.is_err());
        let entries = match outcome {
            Ok(_) if request.command == Command::Ping => vec![("result", "pong".into())],
            Ok(Reply { mut entries, caveat }) => {
                let negotiated = job.exchange.iter().flat_map(|exchange| &exchange.warnings);
                let mut warnings =
                    Vec::from_iter(request.warnings.iter().chain(negotiated).cloned());
                if !warnings.is_empty() {
                    self.warnings += 1;
                    let warning = warnings.join("; ");
                    tracing::warn!(%call_id, command, %proxy, "an ng request goes on with a warning: {warning}");
                }
                warnings.extend(caveat);
                let warning = warnings.join("; ");
                let warning = &warning[..warning.floor_char_boundary(MAX_WARNING_LEN)];
                entries.extend((!warning.is_empty()).then(|| ("warning", warning.into())));
                entries.push(("result", "ok".into()));
                entries
            }
            Err(failure) => {
                self.errors += 1;
                let cause = match &failure {
                    Failure::Refused(refusal) => refusal.to_string(),
                    Failure::Other(why) => why.clone(),
                };
                tracing::warn!(%call_id, %proxy, "an ng request is refused: {cause}");
                refusal_entries(&job, &failure, &cause)
            }
        };
        let Job {
            envelope: Envelope { to, cookie: mut datagram, encoding, fingerprint },
            request,
            ..
        } = *job;
        dictionary(entries).encode(encoding, &mut datagram);
        // A request that changes something runs once, and a repetition gets the same reply. One
        // that only reads runs again.
        match (fingerprint, request.command) {
            (None, _) => {}
            (Some(own), Command::Query | Command::List | Command::Statistics) => {
                self.reply_cache.forget(own)
            }
            (Some(own), _) => self.reply_cache.finish(now, own, &datagram),
        }
        self.outbox.push_back(Output::Ng(to, datagram));
    }
}
