//! What is public only for the `tidegate` binary and its tests. It is not a stable interface.

use std::net::{IpAddr, SocketAddr};
use std::time::{Instant, SystemTime};

use tidegate_shared::internal::{DryRunReport, HandshakeEvent};
use tidegate_shared::{MediaPlane, RealmId};

use crate::association::StateIntegrity;
use crate::config::Config;
use crate::gateway::Gateway;
use crate::ids::RecordKey;
pub use crate::report::RefusalReport;
use crate::stored::{Change, RestoreError, save};

/// For each stream of a context, in the order of [`Gateway::call`], the last source that it refused.
pub fn refusals(gateway: &Gateway, context: u32) -> Vec<Option<RefusalReport>> {
    crate::report::refusals(context, &gateway.state.model)
}

/// The value that the gateway would store now for a context, a filter, a group, an RSVP session or
/// ROOT.
pub fn record(gateway: &Gateway, key: &[u8]) -> Option<Vec<u8>> {
    save(RecordKey::from_bytes(key)?, &gateway.state, &mut Vec::new())
}

/// Whether a batch holds a reply, so that a controller relies on it once it is stored.
pub fn acknowledges(batch: &[Change]) -> bool {
    batch.iter().any(|(key, value)| {
        value.is_some() && matches!(RecordKey::from_bytes(key), Some(RecordKey::Replies(_)))
    })
}

/// A gateway without calls that stands by. See [`StandbyRole`].
pub fn new_standby(
    config: Config,
    now: Instant,
    wall_clock: SystemTime,
    seed: u64,
    plane: &mut dyn MediaPlane,
) -> Result<Gateway, RestoreError> {
    let mut gateway = Gateway::empty(config, now, wall_clock, seed);
    gateway.state.model.config.is_stored = true;
    gateway.state.model.provision(plane)?;
    gateway.become_standby(now);
    Ok(gateway)
}

/// A gateway's role in a pair. A standby takes records, and no datagram, event or `advance`.
pub trait StandbyRole {
    /// Its calls stay in force. [`StandbyRole::follow_all`] has to come next.
    fn stand_by(&mut self, now: Instant);

    /// Takes all the records that there are.
    fn follow_all(&mut self, records: Vec<(Vec<u8>, Vec<u8>)>);

    /// Takes the records that have changed since the last call.
    fn follow(&mut self, changes: Vec<Change>);

    /// Puts a slice of them in force. Gives how many are left.
    fn catch_up(&mut self, now: Instant, plane: &mut dyn MediaPlane) -> usize;

    /// Why it could not take over, such as a realm that its configuration lacks.
    fn standby_fault(&self) -> Option<String>;

    /// Call until it gives `true`. The gateway then goes on as after [`Gateway::restore`].
    fn take_over(
        &mut self,
        now: Instant,
        integrity: StateIntegrity,
        plane: &mut dyn MediaPlane,
    ) -> Result<bool, RestoreError>;

    /// The other gateway may have gone on relaying for long after its last record came.
    fn doubt_srtp_indexes(&mut self);

    /// The other gateway has acknowledged transactions that this one lacks.
    fn announce_loss(&mut self);
}

impl StandbyRole for Gateway {
    fn stand_by(&mut self, now: Instant) {
        self.become_standby(now);
    }

    fn follow_all(&mut self, records: Vec<(Vec<u8>, Vec<u8>)>) {
        if let Some(standby) = &mut self.standby {
            standby.take_all(records, &self.state.model);
        }
    }

    fn follow(&mut self, changes: Vec<Change>) {
        if let Some(standby) = &mut self.standby {
            standby.take(changes);
        }
    }

    fn catch_up(&mut self, now: Instant, plane: &mut dyn MediaPlane) -> usize {
        let Some(standby) = &mut self.standby else { return 0 };
        standby.advance(now, &mut self.state, plane);
        standby.backlog()
    }

    fn standby_fault(&self) -> Option<String> {
        self.standby.as_ref()?.fault(&self.state.model)
    }

    fn take_over(
        &mut self,
        now: Instant,
        integrity: StateIntegrity,
        plane: &mut dyn MediaPlane,
    ) -> Result<bool, RestoreError> {
        self.leave_standby(now, integrity, plane)
    }

    fn doubt_srtp_indexes(&mut self) {
        if let Some(standby) = &mut self.standby {
            standby.doubts_srtp_indexes = true;
        }
    }

    fn announce_loss(&mut self) {
        self.announce_state_loss();
    }
}

/// What the binary does with a running gateway, beyond its stable methods.
pub trait Operations {
    /// Takes a datagram while nothing may change, as during an upgrade. A short audit is answered,
    /// and any other request gets Pending. Returns whether [`Gateway::handle_datagram`], here or in
    /// a successor, still has to be given it.
    fn stall(
        &mut self,
        now: Instant,
        from: SocketAddr,
        text: &[u8],
        plane: &mut dyn MediaPlane,
    ) -> bool;

    /// The realms' addresses that the host lacks. New calls are refused on them.
    fn set_missing_addresses(&mut self, now: Instant, missing: &[(RealmId, IpAddr)]);

    /// Takes a result of ICE or DTLS from the data plane.
    fn handle_handshake(&mut self, now: Instant, event: HandshakeEvent, plane: &mut dyn MediaPlane);

    /// How often ICE or DTLS has failed, or a peer's consent has run out.
    fn handshake_failures(&self) -> u64;
}

impl Operations for Gateway {
    fn stall(
        &mut self,
        now: Instant,
        from: SocketAddr,
        text: &[u8],
        plane: &mut dyn MediaPlane,
    ) -> bool {
        self.answer_stalled(now, from, text, plane)
    }

    fn set_missing_addresses(&mut self, now: Instant, missing: &[(RealmId, IpAddr)]) {
        self.state.model.realm_monitor().set_missing_addresses(now, missing);
    }

    fn handle_handshake(
        &mut self,
        now: Instant,
        event: HandshakeEvent,
        plane: &mut dyn MediaPlane,
    ) {
        self.state.model.handle_handshake(now, event, plane);
    }

    fn handshake_failures(&self) -> u64 {
        self.state.model.handshake_failures
    }
}

/// Puts a dry run's report into words. Call it before anything else changes.
pub fn describe(gateway: &Gateway, report: &DryRunReport) -> crate::Verdict {
    crate::report::describe(&report.steps, report.verdict, &gateway.state.model)
}
