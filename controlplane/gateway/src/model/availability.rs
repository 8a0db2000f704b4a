//! Whether each realm can carry new calls, and the reports of a change (H.248.41).
//!
//! A link's carrier comes and goes whenever a driver resets, so nothing follows from its loss until
//! `Timing::carrier_hold_down` has passed. [`Availability`] owns what the host has reported.
//! [`RealmMonitor`] acts on it: it raises events, and closes a realm's ports to new calls. It never
//! touches the media of a call that stands.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Instant;

use tidegate_shared::{InterfaceId, RealmId};

use super::events::Events;
use super::interfaces::Interfaces;
use super::resources::PortPools;
use crate::config::Config;
use crate::ids::{ContextNumber, ROOT, RecordKey};
use crate::package::Occurrence;

/// Contexts whose terminations report a change of carrier in one turn.
const CONTEXTS_PER_TURN: usize = 256;

#[derive(Default)]
pub(crate) struct Availability {
    carrier_losses: Vec<CarrierLoss>,
    /// The realms' addresses that the host lacks.
    missing_addresses: Vec<(RealmId, IpAddr)>,
    /// The realms that have none of their addresses.
    address_losses: Vec<AddressLoss>,
    reports: VecDeque<CarrierReport>,
}

#[derive(Clone, Copy)]
struct CarrierLoss {
    interface: InterfaceId,
    since: Instant,
}

struct AddressLoss {
    realm: RealmId,
    since: Instant,
    /// The hold-down has passed, and the controller has been told.
    is_announced: bool,
}

/// A change of carrier that the terminations on an interface have yet to report.
struct CarrierReport {
    interface: InterfaceId,
    next_context: ContextNumber,
}

impl Availability {
    /// Whether an interface has a carrier at this moment, whatever the controller has been told.
    pub(crate) fn has_carrier(&self, interface: InterfaceId) -> bool {
        self.carrier_losses.iter().all(|loss| loss.interface != interface)
    }

    /// Whether a realm can take new calls, as far as the controller has been told.
    pub(super) fn is_available(&self, realm: RealmId, interfaces: &Interfaces) -> bool {
        interfaces[interfaces.of_realm(realm)].up
            && !self.address_losses.iter().any(|loss| loss.realm == realm && loss.is_announced)
    }

    /// When the next hold-down ends, or `next_slice` if terminations have yet to report.
    pub(super) fn poll_timeout(
        &self,
        interfaces: &Interfaces,
        config: &Config,
        next_slice: Option<Instant>,
    ) -> Option<Instant> {
        let carriers = self.carrier_losses.iter().filter(|loss| interfaces[loss.interface].up);
        let addresses = self.address_losses.iter().filter(|loss| !loss.is_announced);
        let losses = carriers.map(|loss| loss.since).chain(addresses.map(|loss| loss.since));
        let slice = next_slice.filter(|_| !self.reports.is_empty());
        losses.map(|since| since + config.timing.carrier_hold_down).chain(slice).min()
    }

    /// Why no new port can be opened on this address, if none can.
    fn why_closed(
        &self,
        realm: RealmId,
        address: IpAddr,
        interfaces: &Interfaces,
    ) -> Option<String> {
        let interface = interfaces.of_realm(realm);
        let link = &interfaces[interface].link;
        if !self.missing_addresses.contains(&(realm, address)) {
            (!interfaces[interface].up).then(|| format!("{link} has no carrier"))
        } else if self.has_carrier(interface) {
            Some(format!("this host does not have the address {address}"))
        } else {
            Some(format!(
                "{link} was removed or is down, and this host does not have the address {address}"
            ))
        }
    }

    fn begin_carrier_report(&mut self, interface: InterfaceId) {
        self.reports.retain(|report| report.interface != interface);
        self.reports.push_back(CarrierReport { interface, next_context: 0 });
    }
}

/// The procedures that follow a change of carrier or address, with all that they may change.
pub(crate) struct RealmMonitor<'a> {
    pub(super) availability: &'a mut Availability,
    pub(super) interfaces: &'a mut Interfaces,
    pub(super) ports: &'a mut PortPools,
    pub(super) events: Events<'a>,
}

impl RealmMonitor<'_> {
    pub(crate) fn set_carrier(&mut self, now: Instant, interface: InterfaceId, up: bool) {
        let Some(own) = self.interfaces.get(interface) else { return };
        match (self.availability.has_carrier(interface), up) {
            (true, false) => {
                tracing::warn!(interface = %own.link, "an interface has lost its carrier");
                self.availability.carrier_losses.push(CarrierLoss { interface, since: now });
                // The text that refuses a call names the carrier, if the address has gone too.
                self.update_port_pools();
            }
            (false, true) => {
                tracing::info!(interface = %own.link, "an interface has regained its carrier");
                self.availability.carrier_losses.retain(|loss| loss.interface != interface);
            }
            _ => {}
        }
        if up {
            self.announce_carrier(now, interface, true);
        }
        self.advance(now);
    }

    /// No new port is opened on these addresses from now on.
    pub(crate) fn set_missing_addresses(&mut self, now: Instant, missing: &[(RealmId, IpAddr)]) {
        let before = self.available_realms();
        self.availability.missing_addresses = missing.into();
        for (declared, realm) in self.events.config.realms.iter().zip(0..) {
            let has_none = declared.addresses.iter().all(|own| missing.contains(&(realm, *own)));
            let losses = &mut self.availability.address_losses;
            if !has_none {
                losses.retain(|loss| loss.realm != realm);
            } else if losses.iter().all(|loss| loss.realm != realm) {
                losses.push(AddressLoss { realm, since: now, is_announced: false });
            }
        }
        self.announce_realms(now, &before);
    }

    /// Goes on after a restart, when some terminations may not have reported their carrier's return.
    pub(crate) fn resume(&mut self) {
        for interface in self.interfaces.ids_where(|interface| interface.up) {
            self.availability.begin_carrier_report(interface);
        }
        self.update_port_pools();
    }

    /// Announces the losses whose hold-down has passed, and does one slice of the reports.
    pub(super) fn advance(&mut self, now: Instant) {
        let hold_down = self.events.config.timing.carrier_hold_down;
        for CarrierLoss { interface, since } in self.availability.carrier_losses.clone() {
            if since + hold_down <= now {
                self.announce_carrier(now, interface, false);
            }
        }
        let is_due = |loss: &AddressLoss| !loss.is_announced && loss.since + hold_down <= now;
        if self.availability.address_losses.iter().any(is_due) {
            let before = self.available_realms();
            for loss in &mut self.availability.address_losses {
                loss.is_announced |= is_due(loss);
            }
            self.announce_realms(now, &before);
        }
        if self.events.dirty.has_room()
            && let Some(report) = self.availability.reports.pop_front()
        {
            let rest = self.report_carrier(now, report);
            self.availability.reports.extend(rest);
        }
    }

    /// By realm, whether it is available.
    fn available_realms(&self) -> Vec<bool> {
        let realms = 0..self.events.config.realms.len() as RealmId;
        realms.map(|realm| self.availability.is_available(realm, self.interfaces)).collect()
    }

    /// Reports the realms that differ from `before`, and closes or opens their ports to new calls.
    fn announce_realms(&mut self, now: Instant, before: &[bool]) {
        let after = self.available_realms();
        for up in [false, true] {
            let changed = (0..).zip(before.iter().zip(&after));
            let changed = changed.filter(|(_, (was, is))| was != is && **is == up);
            let realms: Vec<RealmId> = changed.map(|(realm, _)| realm).collect();
            if !realms.is_empty() {
                self.events.observe(now, ROOT, None, &Occurrence::Realms { realms: &realms, up });
            }
        }
        self.update_port_pools();
    }

    fn update_port_pools(&mut self) {
        self.ports.close_pools(|realm, address| {
            self.availability.why_closed(realm, address, self.interfaces)
        });
    }

    /// Whoever reported the loss of a carrier also reports its return, by a ServiceChange.
    fn announce_carrier(&mut self, now: Instant, interface: InterfaceId, up: bool) {
        if self.interfaces[interface].up == up {
            return;
        }
        let before = self.available_realms();
        let own = &mut self.interfaces[interface];
        own.up = up;
        if !up {
            tracing::warn!(interface = %own.link, "the realms on an interface take no new calls");
            let loss = Occurrence::LinkDown { interface: &own.link };
            own.is_reported_down = self.events.observe(now, ROOT, None, &loss);
        } else if std::mem::take(&mut own.is_reported_down) {
            self.events.report_restored(now, ROOT, own.name.clone());
        }
        self.events.dirty.mark(RecordKey::Root);
        self.announce_realms(now, &before);
        self.availability.begin_carrier_report(interface);
    }

    /// Lets one slice of the terminations report, and gives the part of the report that is left.
    fn report_carrier(&mut self, now: Instant, report: CarrierReport) -> Option<CarrierReport> {
        let CarrierReport { interface, next_context } = report;
        let own = self.interfaces.get(interface)?;
        let mut contexts = self.events.contexts.range(next_context..);
        let slice = contexts.by_ref().take(CONTEXTS_PER_TURN);
        let reporting =
            slice.flat_map(|(_, context)| &context.terminations).filter(|termination| {
                let state = &termination.event_state;
                if own.up { state.is_reported_down } else { state.armed.is_some() }
            });
        let affected = reporting.filter_map(|termination| {
            let streams = termination.streams.iter().filter(|stream| {
                let of_realm = self.interfaces.of_realm(stream.spec.plan.realm);
                termination.gate.unwrap_or(of_realm) == interface
            });
            let streams: Vec<u16> = streams.map(|stream| stream.id).collect();
            (!streams.is_empty()).then(|| (termination.number, termination.name.clone(), streams))
        });
        let affected: Vec<_> = affected.collect();
        let rest =
            contexts.next().map(|(&next_context, _)| CarrierReport { interface, next_context });

        let loss = Occurrence::LinkDown { interface: &own.link };
        for (number, name, streams) in affected {
            let applies = |limit: Option<u16>| limit.is_none_or(|id| streams.contains(&id));
            let is_reported = !own.up && self.events.observe_where(now, number, applies, &loss);
            if let Some(state) = self.events.state_mut(number) {
                state.is_reported_down = !own.up && (state.is_reported_down || is_reported);
            }
            if own.up {
                self.events.report_restored(now, number, name);
            }
        }
        rest
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing;

    #[test]
    fn a_realm_is_unavailable_only_after_the_hold_down() {
        let (start, plane) = (Instant::now(), &mut testing::plane());
        let mut model = testing::model(start, plane);
        let (access, ends) =
            (model.interfaces.of_realm(0), start + model.config.timing.carrier_hold_down);

        model.realm_monitor().set_carrier(start, access, false);
        assert!(!model.availability.has_carrier(access));
        assert_eq!(model.root_status().available_realms, [0, 1]);
        assert_eq!(
            model.availability.poll_timeout(&model.interfaces, &model.config, None),
            Some(ends)
        );

        model.realm_monitor().advance(ends);
        assert_eq!(model.root_status().available_realms, [1]);
        model.realm_monitor().set_carrier(ends, access, true);
        assert_eq!(model.root_status().available_realms, [0, 1]);
    }

    #[test]
    fn a_missing_address_closes_its_ports_at_once_and_names_a_lost_interface() {
        let (now, plane) = (Instant::now(), &mut testing::plane());
        let mut model = testing::model(now, plane);
        let (core, address) = (model.interfaces.of_realm(1), model.config.realms[1].addresses[0]);
        model.realm_monitor().set_missing_addresses(now, &[(1, address)]);
        let why = model.availability.why_closed(1, address, &model.interfaces);
        assert_eq!(why.unwrap(), "this host does not have the address 198.51.100.1");

        model.realm_monitor().set_carrier(now, core, false);
        let why = model.availability.why_closed(1, address, &model.interfaces);
        assert!(why.unwrap().starts_with("eth1 was removed or is down"));
    }
}
