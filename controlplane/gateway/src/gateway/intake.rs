//! Reads an H.248 message from the network, and hands each of its transactions to its owner.
//!
//! Requests go to `reply/delivery.rs`, and replies and Pendings to the association. An error in a
//! message as a whole is answered here. Only configured controllers get any answer.

use std::fmt::Write;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tidegate_h248::ast::*;
use tidegate_h248::{ErrorCode, MAX_VERSION, PartialMessage, TrailingSyntaxError, parse_partial};
use tidegate_shared::MediaPlane;

use super::Gateway;
use crate::command::{Execution, WildcardBudget};
use crate::fault::{Fault, refuse};
use crate::ids::ROOT;
use crate::outbox::Envelope;
use crate::reply::{IncomingRequest, Peer, needs_slices, only_audits};

/// A controller repeats a request at least this often (D.1.3).
const REPETITION: Duration = Duration::from_secs(4);

/// The last ServiceChange by which a controller has said that it has restarted.
pub(super) struct RestartAnnouncement {
    peer: Peer,
    request: Request,
    last_seen: Instant,
}

fn announces_restart(request: &Request) -> bool {
    let commands = request.actions.iter().flat_map(|action| &action.commands);
    let on_root =
        commands.filter(|command| command.target.ids().iter().any(|name| name.is("ROOT")));
    on_root.flat_map(|command| &command.descriptors).any(|descriptor| {
        matches!(descriptor, Descriptor::Services(services) if services.method == Some(Extensible::Known(Method::Restart)))
    })
}

/// The digest of a MID: FNV-1a, without regard to case. It is stored, so it must never change.
fn digest(mid: &Mid) -> u64 {
    struct Digest(u64);
    impl Write for Digest {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            self.0 = text.bytes().fold(self.0, |digest, byte| {
                (digest ^ u64::from(byte.to_ascii_lowercase())).wrapping_mul(0x100_0000_01b3)
            });
            Ok(())
        }
    }
    let mut digest = Digest(0xcbf2_9ce4_8422_2325);
    let _ = write!(digest, "{mid}");
    digest.0
}

/// The checks that refuse a whole message. `most` is the profile's limit on its requests.
fn check(header: &Header, transactions: &[Transaction], most: usize) -> Result<(), Fault> {
    let requests = transactions.iter().filter(|one| matches!(one, Transaction::Request(_)));
    if !(1..=MAX_VERSION).contains(&header.version) {
        refuse!(
            VERSION_NOT_SUPPORTED,
            "version {} is not supported; use 1 to {MAX_VERSION}",
            header.version
        )
    } else if header.authentication.is_some() {
        refuse!(NOT_IMPLEMENTED, "the Authentication header is not supported; use IPsec")
    } else if requests.count() > most {
        refuse!(
            TOO_MANY_TRANSACTIONS,
            "the profile allows {most} transaction requests in a message"
        )
    } else {
        Ok(())
    }
}

impl Gateway {
    /// Call [`Gateway::advance`] after one or more of these.
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        from: SocketAddr,
        text: &[u8],
        plane: &mut dyn MediaPlane,
    ) {
        if !self.association.accepts_from(from) {
            self.from_unknown_peers += 1;
            // An unknown peer gets no answer, and cannot fill the log either.
            if self.from_unknown_peers.is_power_of_two() {
                let so_far = self.from_unknown_peers;
                tracing::warn!(%from, so_far, "ignored a datagram that is not from a configured controller");
            }
            return;
        }
        if self.association.is_current(from) {
            self.state.model.events().note_command(now, ROOT);
        }
        let PartialMessage { message: Message { header, body }, damage: syntax_error } =
            match parse_partial(text) {
                Ok(partial) => partial,
                Err(error) => {
                    return self.outbox.send_error(
                        from,
                        1,
                        Fault::new(ErrorCode::SYNTAX_IN_MESSAGE, error.to_string()),
                    );
                }
            };
        let transactions = match body {
            Body::Transactions(transactions) => transactions,
            Body::Error(error) => {
                return self.association.handle_error(now, from, &error, &mut self.state.model);
            }
        };
        let version = header.version;
        if let Err(fault) =
            check(&header, &transactions, self.state.model.config.limits().transactions)
        {
            return self.outbox.send_error(from, version.clamp(1, MAX_VERSION), fault);
        }
        self.messages += 1;
        self.delivery.wildcard_budget = WildcardBudget::new(self.state.model.termination_count());
        let envelope = Envelope { to: from, version, message: Some(self.messages) };
        let mid_digest = digest(&header.mid);
        let peer = self.association.position(from).map(|position| Peer { position, mid_digest });
        for transaction in transactions {
            match (transaction, peer) {
                (Transaction::Request(request), Some(peer)) => {
                    self.handle_request(now, peer, envelope, request, None, plane)
                }
                (Transaction::ResponseAck(ranges), Some(peer)) => {
                    for ids in &ranges {
                        self.delivery.responder.handle_ack(peer, ids);
                    }
                }
                (Transaction::Reply(reply), _) => {
                    self.association.handle_reply(
                        now,
                        envelope,
                        &reply,
                        &mut self.state.model,
                        &mut self.outbox,
                    );
                }
                (Transaction::Pending(id), _) => {
                    self.association.handle_pending(now, from, id, &mut self.state.model)
                }
                (Transaction::Request(Request { id, .. }), None) => {
                    let refusal = refuse!(
                        UNAUTHORIZED_ENTITY,
                        "{from} is not among the configured controllers"
                    );
                    self.outbox.send(envelope, &Transaction::Reply(Reply::new(id, refusal)));
                }
                (Transaction::SegmentReply(id, segment), Some(peer)) => {
                    self.delivery.handle_segment_reply(now, peer, id, segment.number)
                }
                _ => {}
            }
        }
        if let Some(mut error) = syntax_error {
            match (error.request.take(), peer) {
                (Some(request), Some(peer)) => {
                    self.handle_request(now, peer, envelope, request, Some(&error), plane)
                }
                _ => self.outbox.send_error(from, version, error.descriptor()),
            }
        }
    }

    /// A controller that has restarted may number its requests from the start again, and this very
    /// request may have the id of an old one. Only a repetition of it must not forget anything.
    fn note_restart(&mut self, now: Instant, peer: Peer, request: &Request) {
        let is_repetition = self.last_restart.as_ref().is_some_and(|last| {
            last.peer == peer && last.request == *request && now <= last.last_seen + REPETITION
        });
        if !is_repetition {
            self.delivery.forget_controller(peer.position);
        }
        self.last_restart =
            Some(RestartAnnouncement { peer, request: request.clone(), last_seen: now });
    }

    /// See [`crate::internal::Operations::stall`].
    pub(crate) fn answer_stalled(
        &mut self,
        now: Instant,
        from: SocketAddr,
        text: &[u8],
        plane: &mut dyn MediaPlane,
    ) -> bool {
        let Some(position) = self.association.position(from) else { return false };
        let Ok(Message { header, body: Body::Transactions(transactions) }) =
            tidegate_h248::parse(text)
        else {
            return true;
        };
        let Self { state, association, delivery, outbox, .. } = self;
        let peer = Peer { position, mid_digest: digest(&header.mid) };
        if check(&header, &transactions, state.model.config.limits().transactions).is_err() {
            return true;
        }
        let (version, mut is_left) = (header.version, false);
        let envelope = Envelope { to: from, version, message: None };
        let mut wildcard_budget = WildcardBudget::new(0);
        for transaction in transactions {
            let Request { id, actions } = match transaction {
                Transaction::Request(request) => request,
                // A wildcard that has begun must be able to finish.
                Transaction::SegmentReply(id, segment) => {
                    delivery.handle_segment_reply(now, peer, id, segment.number);
                    continue;
                }
                other => {
                    is_left |= !matches!(other, Transaction::ResponseAck(_));
                    continue;
                }
            };
            if association.admit(position).is_ok()
                && only_audits(&actions)
                && !needs_slices(&actions, &state.model)
            {
                let execution =
                    Execution::new(state, plane, &mut wildcard_budget, now, version, outbox.limit);
                let actions = execution.run(&actions, None).finish(state, version);
                outbox.send(envelope, &Transaction::Reply(Reply::new(id, Ok(actions))));
            } else {
                outbox.send(envelope, &Transaction::Pending(id));
                is_left = true;
            }
        }
        is_left
    }

    fn handle_request(
        &mut self,
        now: Instant,
        peer: Peer,
        envelope: Envelope,
        request: Request,
        syntax_error: Option<&TrailingSyntaxError>,
        plane: &mut dyn MediaPlane,
    ) {
        if announces_restart(&request) {
            self.note_restart(now, peer, &request);
        }
        let commands: usize = request.actions.iter().map(|action| action.commands.len()).sum();
        let most = self.state.model.config.limits().commands;
        let admitted = match self.association.admit(peer.position) {
            Ok(()) if commands > most => {
                refuse!(
                    INSUFFICIENT_RESOURCES,
                    "the profile allows {most} commands in a transaction"
                )
            }
            admitted => admitted,
        };
        let request = IncomingRequest { peer, envelope, request, syntax_error, admitted };
        self.delivery.handle_request(now, request, &mut self.state, plane, &mut self.outbox);
    }
}
