//! The state of one peer's connection: who the peer is, and the watchdog of RFC 3539 that notices
//! when it has gone. A [`PeerConnection`] sends nothing itself, and tells [`super::Peers`] what is
//! due.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::framing::Framer;
use crate::Text;
use crate::spec::OwnerContact;

/// How long a new connection may take to send its capabilities exchange request.
const CER_TIMEOUT: Duration = Duration::from_secs(10);
/// The least time between two watchdog requests that a front end asks for.
const PROBE_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct PeerConnection {
    /// The peers that this may be. After the capabilities exchange, it has only the one that it is.
    hosts: Vec<Text>,
    is_open: bool,
    /// The controller's address on this connection.
    pub(super) own_address: IpAddr,
    pub(super) framer: Framer,
    pub(super) contact: OwnerContact,
    /// When the capabilities exchange or the watchdog runs out.
    pub(super) deadline: Instant,
    /// The watchdog has run out once, and the peer has sent nothing since.
    awaits_watchdog_answer: bool,
    last_probed: Option<Instant>,
}

#[derive(Debug, PartialEq)]
pub(super) enum WatchdogAction {
    SendRequest,
    Close,
}

impl PeerConnection {
    pub(super) fn new(now: Instant, hosts: Vec<Text>, own_address: IpAddr) -> Self {
        Self {
            hosts,
            is_open: false,
            own_address,
            framer: Framer::default(),
            contact: OwnerContact { since: now, last_heard: now },
            deadline: now + CER_TIMEOUT,
            awaits_watchdog_answer: false,
            last_probed: None,
        }
    }

    /// The Origin-Hosts that a capabilities exchange on this connection may claim.
    pub(super) fn allowed_hosts(&self) -> &[Text] {
        &self.hosts
    }

    /// The peer, once the capabilities exchange has succeeded.
    pub(super) fn peer(&self) -> Option<&Text> {
        self.hosts.first().filter(|_| self.is_open)
    }

    /// The capabilities exchange has shown who the peer is.
    pub(super) fn open(&mut self, now: Instant, host: Text, watchdog: Duration) {
        (self.hosts, self.is_open, self.deadline) = (vec![host], true, now + watchdog);
    }

    /// Any message of an identified peer restarts the watchdog.
    pub(super) fn note_message(&mut self, now: Instant, watchdog: Duration) {
        if self.is_open {
            (self.deadline, self.awaits_watchdog_answer) = (now + watchdog, false);
            self.contact.last_heard = now;
        }
    }

    /// Whether an extra watchdog request may be sent now. If so, it counts as sent.
    pub(super) fn take_probe(&mut self, now: Instant) -> bool {
        let is_due = self.last_probed.is_none_or(|last| now >= last + PROBE_INTERVAL);
        if is_due {
            self.last_probed = Some(now);
        }
        is_due
    }

    /// What is to be done, if the deadline has passed.
    pub(super) fn poll_watchdog(
        &mut self,
        now: Instant,
        watchdog: Duration,
    ) -> Option<WatchdogAction> {
        if now < self.deadline {
            None
        } else if self.is_open && !self.awaits_watchdog_answer {
            (self.deadline, self.awaits_watchdog_answer) = (now + watchdog, true);
            Some(WatchdogAction::SendRequest)
        } else {
            Some(WatchdogAction::Close)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::WatchdogAction::*;
    use super::*;

    const WATCHDOG: Duration = Duration::from_secs(30);

    fn connection(now: Instant) -> PeerConnection {
        PeerConnection::new(now, vec!["scf".into()], [192, 0, 2, 1].into())
    }

    #[test]
    fn a_peer_that_does_not_identify_itself_is_closed_whatever_else_it_sends() {
        let now = Instant::now();
        let mut connection = connection(now);
        connection.note_message(now, WATCHDOG);
        assert_eq!(connection.peer(), None);
        assert_eq!(connection.poll_watchdog(now + CER_TIMEOUT, WATCHDOG), Some(Close));
    }

    #[test]
    fn an_idle_peer_is_asked_once_and_closed_only_if_it_stays_silent() {
        let now = Instant::now();
        let mut connection = connection(now);
        connection.open(now, "scf".into(), WATCHDOG);
        assert_eq!(connection.poll_watchdog(now + CER_TIMEOUT, WATCHDOG), None);
        assert_eq!(connection.poll_watchdog(now + WATCHDOG, WATCHDOG), Some(SendRequest));
        connection.note_message(now + WATCHDOG, WATCHDOG);
        assert_eq!(connection.poll_watchdog(now + 2 * WATCHDOG, WATCHDOG), Some(SendRequest));
        assert_eq!(connection.poll_watchdog(now + 3 * WATCHDOG, WATCHDOG), Some(Close));
    }
}
