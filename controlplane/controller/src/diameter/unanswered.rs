//! Owns the requests that the controller has sent and that wait for an answer, and hands out the
//! identifiers of all its requests. A request is kept so that it can be sent again if its peer
//! reconnects (RFC 6733 section 5.5.4).

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::Text;
use crate::spec::SessionId;

/// How long a request waits for its answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// The most requests that are kept. A further one is sent once, and its answer is ignored.
const MAX_UNANSWERED: usize = 1 << 20;

pub(super) struct UnansweredRequests {
    /// By serial number, so the oldest comes first. The low 32 bits of that are the request's
    /// Hop-by-Hop and End-to-End Identifier.
    requests: BTreeMap<u64, Unanswered>,
    last_serial: u64,
}

struct Unanswered {
    peer: Text,
    bytes: Vec<u8>,
    expires: Instant,
    /// The session that waits for the answer, if any does.
    waiting: Option<SessionId>,
}

impl UnansweredRequests {
    /// `wall_clock` is in milliseconds since 1970. Section 3 suggests the time for the high bits of
    /// an identifier, so that it stays unique across a restart.
    pub(super) fn new(wall_clock: u64) -> Self {
        Self { requests: BTreeMap::new(), last_serial: (wall_clock / 1000) << 20 }
    }

    pub(super) fn next_identifier(&mut self) -> u32 {
        self.last_serial += 1;
        self.last_serial as u32
    }

    /// Keeps the request that has been given the last identifier.
    pub(super) fn keep_last(
        &mut self,
        now: Instant,
        peer: Text,
        bytes: Vec<u8>,
        waiting: Option<SessionId>,
    ) {
        if self.requests.len() < MAX_UNANSWERED {
            let request = Unanswered { peer, bytes, expires: now + ANSWER_TIMEOUT, waiting };
            self.requests.insert(self.last_serial, request);
        }
    }

    /// Drops the request that a peer has answered, and gives the session that waits for the answer.
    /// Only the peer that was asked can answer.
    pub(super) fn answered(&mut self, peer: &str, identifier: u32) -> Option<SessionId> {
        let age = (self.last_serial as u32).wrapping_sub(identifier);
        let serial = self.last_serial.checked_sub(age.into())?;
        self.requests.get(&serial).filter(|request| request.peer == peer)?;
        self.requests.remove(&serial)?.waiting
    }

    /// The requests to send again to a peer that has reconnected, the oldest first.
    pub(super) fn for_peer(&self, peer: &str) -> impl Iterator<Item = &[u8]> {
        let own = self.requests.values().filter(move |request| request.peer == peer);
        own.map(|request| &request.bytes[..])
    }

    pub(super) fn expire(&mut self, now: Instant) {
        while let Some(oldest) =
            self.requests.first_entry().filter(|entry| entry.get().expires <= now)
        {
            oldest.remove();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_asked_peer_answers_once_also_when_the_identifiers_wrap() {
        let mut requests =
            UnansweredRequests { requests: BTreeMap::new(), last_serial: u64::from(u32::MAX) - 1 };
        let identifier = requests.next_identifier();
        requests.keep_last(Instant::now(), "scf".into(), Vec::new(), Some(7));
        assert_eq!(requests.next_identifier(), 0);
        assert_eq!(requests.answered("other", identifier), None);
        assert_eq!(requests.answered("scf", identifier), Some(7));
        assert_eq!(requests.answered("scf", identifier), None);
    }

    #[test]
    fn a_request_is_kept_for_a_reconnection_until_it_expires() {
        let (mut requests, now) = (UnansweredRequests::new(0), Instant::now());
        requests.next_identifier();
        requests.keep_last(now, "scf".into(), vec![1], None);
        requests.expire(now + ANSWER_TIMEOUT / 2);
        assert_eq!((requests.for_peer("scf").count(), requests.for_peer("other").count()), (1, 0));
        requests.expire(now + ANSWER_TIMEOUT);
        assert_eq!(requests.for_peer("scf").count(), 0);
    }
}
