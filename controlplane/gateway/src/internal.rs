//! What is public only for the `tidegate` binary and its tests. It is not a stable interface.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use tidegate_shared::{MediaPlane, RealmId};

use crate::Gateway;
use crate::state::Key;

/// The value that the gateway would store now for a context, a filter, a group, an RSVP session or
/// ROOT.
pub fn record(gateway: &Gateway, key: &[u8]) -> Option<Vec<u8>> {
    gateway.model.save(Key::from_bytes(key)?)
}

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
        self.model.set_missing_addresses(now, missing);
    }
}
