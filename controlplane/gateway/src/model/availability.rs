//! Whether each realm can carry calls, and the reports of a change (H.248.41).
//!
//! A link's carrier comes and goes whenever a driver resets, so nothing follows from its loss until
//! `Timing::carrier_hold_down` has passed. Calls that stand are never touched.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Instant;

use tidegate_shared::{InterfaceId, RealmId};

use super::{Model, ROOT};
use crate::package::Occurrence;
use crate::state::Key;

/// Contexts whose terminations hear of a carrier in one turn.
const CONTEXTS_PER_TURN: usize = 256;

#[derive(Default)]
pub(crate) struct Availability {
    /// The interfaces that have no carrier, each with since when.
    without_carrier: Vec<(InterfaceId, Instant)>,
    /// The realms' addresses that the host lacks.
    missing_addresses: Vec<(RealmId, IpAddr)>,
    /// The realms that have none of their addresses.
    addressless: Vec<Addressless>,
    reports: VecDeque<CarrierReport>,
}

struct Addressless {
    realm: RealmId,
    since: Instant,
    is_announced: bool,
}

/// A change of carrier that the terminations on an interface have yet to report.
struct CarrierReport {
    interface: InterfaceId,
    next_context: u32,
}

impl Model {
    /// At this moment, whether or not the controller has been told.
    pub(crate) fn has_carrier(&self, interface: InterfaceId) -> bool {
        self.availability.without_carrier.iter().all(|(own, _)| *own != interface)
    }

    /// As the controller has been told.
    pub(crate) fn is_available(&self, realm: RealmId) -> bool {
        let interface = self.interfaces.get(usize::from(self.interface_of(realm)));
        let addressless = &self.availability.addressless;
        interface.is_some_and(|interface| interface.up)
            && !addressless.iter().any(|one| one.realm == realm && one.is_announced)
    }

    pub(crate) fn set_carrier(&mut self, now: Instant, interface: InterfaceId, up: bool) {
        let Some(own) = self.interfaces.get(usize::from(interface)) else { return };
        match (self.has_carrier(interface), up) {
            (true, false) => {
                tracing::warn!(interface = %own.link, "an interface has lost its carrier");
                self.availability.without_carrier.push((interface, now));
                // The text that refuses a call names the carrier, if the address has gone too.
                self.announce_realms(now, &self.available_realms());
            }
            (false, true) => {
                tracing::info!(interface = %own.link, "an interface has regained its carrier");
                self.availability.without_carrier.retain(|(own, _)| *own != interface);
            }
            _ => {}
        }
        if up {
            self.announce_carrier(now, interface, true);
        }
        self.advance_availability(now);
    }

    /// No new port is opened on such an address from now on.
    pub(crate) fn set_missing_addresses(&mut self, now: Instant, missing: &[(RealmId, IpAddr)]) {
        let before = self.available_realms();
        self.availability.missing_addresses = missing.into();
        for (declared, realm) in self.config.realms.iter().zip(0..) {
            let has_none = declared.addresses.iter().all(|own| missing.contains(&(realm, *own)));
            let addressless = &mut self.availability.addressless;
            if !has_none {
                addressless.retain(|one| one.realm != realm);
            } else if addressless.iter().all(|one| one.realm != realm) {
                addressless.push(Addressless { realm, since: now, is_announced: false });
            }
        }
        self.announce_realms(now, &before);
    }

    fn available_realms(&self) -> Vec<bool> {
        (0..).zip(&self.config.realms).map(|(realm, _)| self.is_available(realm)).collect()
    }

    /// Reports the realms that differ from `before`, and closes or opens their ports to new calls.
    fn announce_realms(&mut self, now: Instant, before: &[bool]) {
        let after = self.available_realms();
        for up in [false, true] {
            let changed = (0..).zip(before.iter().zip(&after));
            let changed = changed.filter(|(_, (was, is))| was != is && **is == up);
            let realms: Vec<RealmId> = changed.map(|(realm, _)| realm).collect();
            if !realms.is_empty() {
                self.observe(now, ROOT, None, &Occurrence::Realms { realms: &realms, up });
            }
        }
        let Self { ports, config, interfaces, availability, .. } = self;
        ports.set_obstacles(|realm, address| {
            let link = &config.realms[usize::from(realm)].interface;
            let interface = (0..).zip(interfaces.iter()).find(|(_, one)| one.link == *link);
            if availability.missing_addresses.contains(&(realm, address)) {
                let lack = format!("this host does not have the address {address}");
                let is_gone = interface.is_some_and(|(number, _)| {
                    availability.without_carrier.iter().any(|(own, _)| *own == number)
                });
                Some(if is_gone {
                    format!("{link} was removed or is down, and {lack}")
                } else {
                    lack
                })
            } else {
                let is_down = interface.is_some_and(|(_, one)| !one.up);
                is_down.then(|| format!("{link} has no carrier"))
            }
        });
    }

    /// Whoever reported the loss of a carrier also reports its return, by a ServiceChange.
    fn announce_carrier(&mut self, now: Instant, interface: InterfaceId, up: bool) {
        let before = self.available_realms();
        let Some(own) = self.interfaces.get_mut(usize::from(interface)).filter(|own| own.up != up)
        else {
            return;
        };
        own.up = up;
        let (link, name) = (own.link.clone(), own.name.clone());
        if std::mem::take(&mut own.is_reported_down) && up {
            self.report_restored(now, ROOT, name);
        } else if !up {
            tracing::warn!(interface = %link, "the realms on an interface take no new calls");
            let loss = Occurrence::LinkDown { interface: &link };
            self.interfaces[usize::from(interface)].is_reported_down =
                self.observe(now, ROOT, None, &loss);
        }
        self.changes.mark(Key::Root);
        self.announce_realms(now, &before);
        self.begin_carrier_report(interface);
    }

    /// After a restart. Some terminations may not yet have reported the return of their carrier.
    pub(super) fn resume_availability(&mut self) {
        for (interface, is_up) in
            (0..).zip(Vec::from_iter(self.interfaces.iter().map(|one| one.up)))
        {
            if is_up {
                self.begin_carrier_report(interface);
            }
        }
        self.announce_realms(self.clock.0, &self.available_realms());
    }

    fn begin_carrier_report(&mut self, interface: InterfaceId) {
        let reports = &mut self.availability.reports;
        reports.retain(|report| report.interface != interface);
        reports.push_back(CarrierReport { interface, next_context: 0 });
    }

    /// When the next hold-down ends, or the time of this turn if there is a slice to do.
    pub(crate) fn availability_timeout(&self) -> Option<Instant> {
        let Availability { without_carrier, addressless, reports, .. } = &self.availability;
        let carriers =
            without_carrier.iter().filter(|(at, _)| self.interfaces[usize::from(*at)].up);
        let addresses = addressless.iter().filter(|one| !one.is_announced).map(|one| one.since);
        let losses = carriers.map(|(_, since)| *since).chain(addresses);
        let slice = (!reports.is_empty() && self.changes.has_room()).then_some(self.clock.0);
        losses.map(|since| since + self.config.timing.carrier_hold_down).chain(slice).min()
    }

    pub(crate) fn advance_availability(&mut self, now: Instant) {
        if self.availability_timeout().is_none() {
            return;
        }
        let hold_down = self.config.timing.carrier_hold_down;
        for (interface, since) in self.availability.without_carrier.clone() {
            if since + hold_down <= now {
                self.announce_carrier(now, interface, false);
            }
        }
        let is_due = |one: &Addressless| !one.is_announced && one.since + hold_down <= now;
        if self.availability.addressless.iter().any(is_due) {
            let before = self.available_realms();
            for one in &mut self.availability.addressless {
                one.is_announced |= is_due(one);
            }
            self.announce_realms(now, &before);
        }
        if self.changes.has_room()
            && let Some(report) = self.availability.reports.pop_front()
        {
            let rest = self.report_carrier(now, report);
            self.availability.reports.extend(rest);
        }
    }

    /// Does one slice, and gives what is left.
    fn report_carrier(&mut self, now: Instant, report: CarrierReport) -> Option<CarrierReport> {
        let CarrierReport { interface, next_context } = report;
        let own = self.interfaces.get(usize::from(interface))?;
        let (link, up) = (own.link.clone(), own.up);
        let mut contexts = self.contexts.range(next_context..);
        let slice = contexts.by_ref().take(CONTEXTS_PER_TURN);
        let watching = slice
            .flat_map(|(_, context)| &context.terminations)
            .filter(|one| if up { one.watch.is_reported_down } else { one.watch.armed.is_some() });
        let affected = watching.filter_map(|termination| {
            let streams = termination.streams.iter().filter(|stream| {
                let realm = &self.config.realms[usize::from(stream.spec.plan.realm)];
                termination.gate.map_or(realm.interface == link, |own| own == interface)
            });
            let streams: Vec<u16> = streams.map(|stream| stream.id).collect();
            (!streams.is_empty()).then(|| (termination.number, termination.name.clone(), streams))
        });
        let affected: Vec<_> = affected.collect();
        let rest =
            contexts.next().map(|(&next_context, _)| CarrierReport { interface, next_context });

        let loss = Occurrence::LinkDown { interface: &link };
        for (number, name, streams) in affected {
            let applies = |limit: Option<u16>| limit.is_none_or(|id| streams.contains(&id));
            let is_reported = !up && self.observe_where(now, number, applies, &loss);
            if let Some(watch) = self.watch_mut(number) {
                watch.is_reported_down = !up && (watch.is_reported_down || is_reported);
            }
            if up {
                self.report_restored(now, number, name);
            }
        }
        rest
    }
}
