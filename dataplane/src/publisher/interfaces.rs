//! Follows the state of the gateway's interfaces, reports their carriers, and has the back end
//! reattach to one that was deleted and made again, or that has outgrown its sockets. It decides
//! when that is tried; the back end does the work.

use std::time::{Duration, Instant};

use tidegate_shared::{InterfaceId, PlaneEvent};

use crate::StartError;
use crate::backend::{Backend, Reattachment};
use crate::host::{Change, Link};
use crate::settings::ANY_DEVICE;

/// The least time between two attempts to take up an interface.
const RETRY: Duration = Duration::from_secs(1);
/// The same after a failure on one that is in use. The back end's counts stand still meanwhile.
const REBIND_RETRY: Duration = Duration::from_secs(5);
/// How often a back end is asked whether its thread has finished an attempt.
const REATTACH_POLL: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    /// The back end receives and sends on it.
    InUse,
    Removed,
    /// The host has an interface of this name again, and the back end has nothing on it yet.
    Returned,
    Reattaching,
}

struct Interface {
    /// It keeps the configured name, even if the host renames the interface.
    link: Link,
    presence: Presence,
    is_reported_up: bool,
    next_attempt: Instant,
    /// The cause that was last logged, so that each attempt does not log it again.
    failure: Option<String>,
}

pub(super) struct Interfaces {
    all: Vec<Interface>,
    /// The one that the back end is taking up. It may have been removed again meanwhile.
    attempt: Option<InterfaceId>,
    events: Vec<PlaneEvent>,
    /// An interface has come or gone, so the rules' exits may be wrong.
    needs_rerouting: bool,
}

impl Interfaces {
    pub(super) fn new(links: Vec<Link>) -> Self {
        let interface = |link: Link| Interface {
            is_reported_up: link.up,
            link,
            presence: Presence::InUse,
            next_attempt: Instant::now(),
            failure: None,
        };
        let all = links.into_iter().map(interface).collect();
        Self { all, attempt: None, events: Vec::new(), needs_rerouting: false }
    }

    /// `None` unless the back end uses the interface.
    pub(super) fn link(&self, id: InterfaceId) -> Option<&Link> {
        let interface = self.all.get(usize::from(id))?;
        (interface.presence == Presence::InUse).then_some(&interface.link)
    }

    pub(super) fn with_index(&self, index: u32) -> Option<InterfaceId> {
        self.ids().find(|&id| self.link(id).is_some_and(|link| link.index == index))
    }

    /// Whether it was removed, and has not been taken up again yet.
    pub(super) fn is_lost(&self, id: InterfaceId) -> bool {
        self.all.get(usize::from(id)).is_some_and(|one| one.presence != Presence::InUse)
    }

    /// The name of such an interface, or of one that is getting new sockets, if there is one.
    pub(super) fn any_lost(&self) -> Option<&str> {
        let id = self.attempt.or_else(|| self.ids().find(|&id| self.is_lost(id)))?;
        Some(&self.all[usize::from(id)].link.name)
    }

    /// Why the workers miss frames of an interface that the host has, if they do.
    pub(super) fn deafness(&self, id: InterfaceId, backend: &dyn Backend) -> Option<String> {
        let Interface { link, failure, .. } = self.all.get(usize::from(id))?;
        match failure {
            Some(cause) if self.is_lost(id) => {
                Some(format!("{} cannot be taken up again: {cause}", link.name))
            }
            _ => backend.deafness(id).map(ToString::to_string),
        }
    }

    pub(super) fn states(&self) -> Vec<PlaneEvent> {
        let state = |(one, interface): (&Interface, _)| PlaneEvent::Link {
            interface,
            up: one.is_reported_up,
        };
        self.all.iter().zip(0..).map(state).collect()
    }

    pub(super) fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    pub(super) fn take_events(&mut self) -> Vec<PlaneEvent> {
        std::mem::take(&mut self.events)
    }

    pub(super) fn take_rerouting(&mut self) -> bool {
        std::mem::take(&mut self.needs_rerouting)
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = InterfaceId> + use<> {
        0..self.all.len() as InterfaceId
    }

    pub(super) fn handle_change(&mut self, change: &Change, backend: &mut dyn Backend) {
        for id in self.ids() {
            let Interface { link: known, presence, .. } = &mut self.all[usize::from(id)];
            let is_known = |index| *presence != Presence::Removed && index == known.index;
            match change {
                _ if known.name == ANY_DEVICE => continue,
                Change::LinkGone(link) if is_known(link.index) => self.remove(id, backend),
                Change::Overrun { indexes } if !indexes.iter().any(|&index| is_known(index)) => {
                    self.remove(id, backend)
                }
                Change::Link(link) if is_known(link.index) => {
                    if link.name == known.name || *presence == Presence::InUse {
                        *known = Link { name: known.name.clone(), ..link.clone() };
                    } else {
                        self.remove(id, backend);
                    }
                }
                Change::Link(link) if link.name == known.name => {
                    self.remove(id, backend);
                    let interface = &mut self.all[usize::from(id)];
                    (interface.link, interface.presence) = (link.clone(), Presence::Returned);
                    backend.replace_link(id, Some(link));
                }
                _ => continue,
            }
            self.report(id, backend);
        }
    }

    fn remove(&mut self, id: InterfaceId, backend: &mut dyn Backend) {
        let interface = &mut self.all[usize::from(id)];
        if std::mem::replace(&mut interface.presence, Presence::Removed) == Presence::Removed {
            return;
        }
        tracing::error!(
            "{} was removed, and is taken up again once it is back",
            interface.link.name
        );
        interface.failure = None;
        backend.replace_link(id, None);
        self.needs_rerouting = true;
        self.report(id, backend);
    }

    /// An interface counts as up while it is in use and has a carrier.
    fn report(&mut self, id: InterfaceId, backend: &mut dyn Backend) {
        let up = self.link(id).is_some_and(|link| link.up);
        if std::mem::replace(&mut self.all[usize::from(id)].is_reported_up, up) != up {
            self.events.push(PlaneEvent::Link { interface: id, up });
            if up {
                backend.handle_carrier_return();
            }
        }
    }

    /// Does a bounded share of taking up interfaces, one at a time. Returns when more is due, if
    /// that is sooner than the next tick.
    pub(super) fn reattach(&mut self, now: Instant, backend: &mut dyn Backend) -> Option<Instant> {
        if self.attempt.is_none() {
            self.attempt = self.begin(now, backend).or_else(|| self.begin_rebind(now, backend));
        }
        let id = self.attempt?;
        let failures = match backend.continue_reattach() {
            Reattachment::Working => return Some(now),
            Reattachment::Waiting => return Some(now + REATTACH_POLL),
            Reattachment::Done(failures) => failures,
            Reattachment::Unchanged(problem) => {
                self.attempt = None;
                self.fail_to_rebind(now, id, &problem);
                return Some(now);
            }
        };
        (self.attempt, self.needs_rerouting) = (None, true);
        for (failed, problem) in failures {
            self.fail(now, failed, &problem);
        }
        let interface = &mut self.all[usize::from(id)];
        if interface.presence == Presence::Reattaching {
            (interface.presence, interface.failure) = (Presence::InUse, None);
            tracing::warn!("{} is back, and was taken up again", interface.link.name);
        } else if interface.presence == Presence::InUse {
            (interface.next_attempt, interface.failure) = (now + RETRY, None);
            tracing::info!("{} has new sockets, for its queues and its MTU", interface.link.name);
        }
        self.ids().for_each(|id| self.report(id, backend));
        Some(now)
    }

    fn begin(&mut self, now: Instant, backend: &mut dyn Backend) -> Option<InterfaceId> {
        // Some drivers have no queues until the interface is set up. The one that has waited
        // longest goes first, so that one that keeps failing does not hold up another.
        let ready = self.all.iter().zip(0..).filter(|(one, _)| {
            one.presence == Presence::Returned && one.link.enabled && one.next_attempt <= now
        });
        let (interface, id) = ready.min_by_key(|(one, _)| one.next_attempt)?;
        let link = |other| if other == id { Some(&interface.link) } else { self.link(other) };
        let links = self.ids().map(|other| link(other).cloned()).collect();
        if !backend.begin_reattach(id, links) {
            return None;
        }
        self.all[usize::from(id)].presence = Presence::Reattaching;
        Some(id)
    }

    /// The interface stays in use meanwhile, so its carrier does not count as lost.
    fn begin_rebind(&mut self, now: Instant, backend: &mut dyn Backend) -> Option<InterfaceId> {
        let (_, id) = self.all.iter().zip(0..).find(|&(one, id)| {
            one.presence == Presence::InUse
                && one.link.enabled
                && one.next_attempt <= now
                && backend.is_outgrown(id, &one.link)
        })?;
        backend.begin_rebind(id, self.ids().map(|other| self.link(other).cloned()).collect());
        Some(id)
    }

    fn fail_to_rebind(&mut self, now: Instant, id: InterfaceId, problem: &StartError) {
        let Interface { link, presence, next_attempt, failure, .. } =
            &mut self.all[usize::from(id)];
        // Otherwise it was removed during the attempt, which explains the failure.
        if *presence == Presence::InUse {
            *next_attempt = now + REBIND_RETRY;
            if failure.replace(problem.cause.clone()).as_ref() != Some(&problem.cause) {
                tracing::error!(
                    "cannot follow the new queues or MTU of {}, and will keep trying: {problem}",
                    link.name
                );
            }
        }
    }

    fn fail(&mut self, now: Instant, id: InterfaceId, problem: &StartError) {
        let interface = &mut self.all[usize::from(id)];
        // Otherwise it was removed during the attempt, which explains the failure.
        if matches!(interface.presence, Presence::InUse | Presence::Reattaching) {
            (interface.presence, interface.next_attempt) = (Presence::Returned, now + RETRY);
            let name = &interface.link.name;
            if interface.failure.replace(problem.cause.clone()).as_ref() == Some(&problem.cause) {
                tracing::debug!("{name} still cannot be taken up");
            } else {
                tracing::error!("cannot take up {name} again, and will keep trying: {problem}");
            }
        }
    }
}
