//! What an operator can ask about single packets: `explain` makes a dry run, and `tap` starts a
//! capture. Neither changes what happens to real traffic.

use std::sync::Arc;
use std::time::Instant;

use tidegate_shared::internal::DryRunReport;
use tidegate_shared::{MediaPlane, Pinhole, Realm};

use super::{Dataplane, RuleStore};
use crate::capture::Tap;
use crate::pipeline::DryRun;
use crate::{Capture, Probe, Transport};

impl Dataplane {
    /// What would become of a packet that arrived now. It changes nothing.
    pub(crate) fn dry_run(&mut self, now: Instant, probe: &Probe) -> DryRunReport {
        let way_in = self.interface_to(probe.from.ip());
        let RuleStore { realms, interface_of, reader, table, origin, .. } = &mut self.store;
        let takes_it = |(realm, &interface): (&Realm, _)| {
            realm.vlan_id() == probe.vlan
                && realm.owns(probe.to.ip(), probe.to.port())
                && probe.interface.is_none_or(|given| given == interface)
        };
        let is_media =
            probe.transport == Transport::Udp && realms.iter().zip(&*interface_of).any(takes_it);
        let guard = reader.enter();
        let dry_run =
            DryRun::new(table, &guard, now.saturating_duration_since(*origin).into(), probe);
        let result = if is_media { dry_run.relay() } else { dry_run.route(way_in) };
        dry_run.conclude(result)
    }

    /// Copies what arrives at these pinholes, or with `None` all that is dropped. It replaces any
    /// earlier tap.
    pub fn tap(&mut self, capture: Arc<Capture>, pinholes: Option<&[Pinhole]>) {
        let slots =
            pinholes.map(|all| all.iter().filter_map(|&pinhole| self.slot(pinhole)).collect());
        self.store.writer.replace(&self.store.table.tap, 0, Some(Tap { capture, slots }));
    }

    pub fn untap(&mut self) {
        self.store.writer.replace(&self.store.table.tap, 0, None);
    }
}
