//! The data plane's part in a high-availability pair. It switches between active and standing by,
//! which for the workers is one published flag, and it reports the realm addresses that the host
//! lacks.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tidegate_shared::{MediaPlane, RealmId};

use super::Dataplane;
use crate::table::Standby;

/// The role of a data plane in a pair, and the addresses that the host has for it.
pub trait Availability {
    /// A standby holds rules and resolves their next hops. It relays nothing, latches on nothing,
    /// and sends nothing from the realms' addresses. Its workers sleep.
    ///
    /// The cost does not depend on the number of flows. As with a rule, the workers have seen the
    /// change once the next [`tidegate_shared::MediaPlane::mark`] has passed.
    fn set_standby(&mut self, is_standby: bool);

    fn is_standby(&self) -> bool;

    /// The addresses of untagged realms that the host lacks, as of the last
    /// [`Dataplane::handle_changes`]. It makes no system call.
    fn missing_addresses(&self) -> &[(RealmId, IpAddr)];

    /// Whether `missing_addresses` has changed since the last call. Such a change makes
    /// [`Dataplane::change_notifier`] readable, so ask after [`Dataplane::handle_changes`].
    fn take_address_change(&mut self) -> bool;
}

impl Availability for Dataplane {
    fn set_standby(&mut self, is_standby: bool) {
        if is_standby == self.is_standby() {
            return;
        }
        self.store.table.active_since.store(self.millis(Instant::now()), Relaxed);
        self.store.writer.replace(&self.store.table.standby, 0, is_standby.then_some(Standby));
        self.backend.set_standby(is_standby);
        self.handshakes.set_active(!is_standby);
        // Transit's routes and the next hops must not wait for the next tick.
        self.next_tick = Instant::now();
        // A standby follows the routes of the flows that an active data plane leaves alone.
        if is_standby {
            self.rerouting.check_all();
        }
    }

    fn is_standby(&self) -> bool {
        self.store.writer.view(&self.store.table.standby).get(0).is_some()
    }

    fn missing_addresses(&self) -> &[(RealmId, IpAddr)] {
        self.monitor.as_ref().map_or(&[], |monitor| monitor.missing_addresses())
    }

    fn take_address_change(&mut self) -> bool {
        std::mem::take(&mut self.has_address_change)
    }
}
