//! Standing by, and realm addresses that the host lacks.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tidegate_shared::{MediaPlane, RealmId};

use super::Dataplane;
use crate::internal::Availability;
use crate::pipeline::Standby;

impl Availability for Dataplane {
    fn set_standby(&mut self, is_standby: bool) {
        if is_standby == self.is_standby() {
            return;
        }
        self.core.table.active_since.store(self.millis(Instant::now()), Relaxed);
        self.core.writer.replace(&self.core.table.standby, 0, is_standby.then_some(Standby));
        self.backend.set_standby(is_standby);
        // Transit's routes and the next hops must not wait for the next tick.
        self.next_tick = Instant::now();
        // A standby follows the routes of the flows that an active data plane leaves alone.
        self.reroute_again |= is_standby;
    }

    fn is_standby(&self) -> bool {
        self.core.writer.view(&self.core.table.standby).get(0).is_some()
    }

    fn missing_addresses(&self) -> &[(RealmId, IpAddr)] {
        self.monitor.as_ref().map_or(&[], |monitor| monitor.missing_addresses())
    }

    fn take_address_change(&mut self) -> bool {
        std::mem::take(&mut self.has_address_change)
    }
}
