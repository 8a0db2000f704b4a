//! Watches, on the control thread, whether each interface's sockets still serve it: whether its
//! frames reach the workers, and whether it has got more queues or a larger MTU than they take.

use std::time::Instant;

use tidegate_shared::{DropCause, InterfaceId, Realm};

use super::bindings::Bindings;
use super::checks::{self, Traffic};
use super::deafness::{Alarm, LOOK_INTERVAL};
use super::steering::Steering;
use crate::host::Link;
use crate::{Counts, Settings, StartError};

struct Interface {
    /// As it was last announced.
    link: Link,
    traffic: Traffic,
    alarm: Alarm,
    /// Something hints that it has outgrown its sockets. Asking its driver can wait for the
    /// kernel's lock on all interfaces, so that is not done without a hint.
    may_be_outgrown: bool,
    /// The program's count of frames without a socket, at the last tick.
    without_socket: u64,
}

pub(super) struct Supervision {
    interfaces: Vec<Interface>,
    next_look: Instant,
    /// Frames that the kernel has discarded on their way to a socket.
    lost: u64,
}

impl Supervision {
    pub(super) fn new(settings: &Settings, realms: &[Realm], links: &[Link]) -> Self {
        let interface = |link: &Link| Interface {
            link: link.clone(),
            traffic: Traffic::on(link, settings, realms),
            alarm: Alarm::default(),
            // A predecessor's sockets may be from before a change.
            may_be_outgrown: true,
            without_socket: 0,
        };
        Self {
            interfaces: links.iter().map(interface).collect(),
            next_look: Instant::now(),
            lost: 0,
        }
    }

    pub(super) fn handle_link(&mut self, link: &Link) {
        let is_it =
            |one: &&mut Interface| one.link.index == link.index || one.link.name == link.name;
        for interface in self.interfaces.iter_mut().filter(is_it) {
            if interface.link.mtu != link.mtu
                && let Some(warning) = checks::long_packets(link, interface.traffic)
            {
                tracing::warn!("{warning}");
            }
            interface.link = Link { name: interface.link.name.clone(), ..link.clone() };
            interface.may_be_outgrown = true;
        }
    }

    /// Every interface has got new sockets.
    pub(super) fn handle_new_sockets(&mut self) {
        self.interfaces.iter_mut().for_each(|one| one.alarm.excuse_missing_sockets());
    }

    pub(super) fn tick(&mut self, now: Instant, steering: &[Steering], bindings: &mut Bindings) {
        let is_look_due = now >= self.next_look;
        for ((interface, steering), id) in self.interfaces.iter_mut().zip(steering).zip(0..) {
            let without_socket = steering.without_socket();
            interface.may_be_outgrown |= interface.without_socket != without_socket;
            interface.without_socket = without_socket;
            if is_look_due {
                let queues = bindings.look(id, |queue| steering.redirected(queue));
                self.lost += queues.iter().map(|(_, finding)| finding.lost).sum::<u64>();
                interface.alarm.look(&interface.link.name, &queues, without_socket);
                self.next_look = Instant::now() + LOOK_INTERVAL;
            }
        }
    }

    pub(super) fn is_outgrown(
        &mut self,
        id: InterfaceId,
        link: &Link,
        bindings: &Bindings,
    ) -> bool {
        let hint = &mut self.interfaces[usize::from(id)].may_be_outgrown;
        if !*hint || bindings.is_shared() {
            return false;
        }
        *hint = bindings.is_outgrown(id, link);
        *hint
    }

    pub(super) fn deafness(&self, id: InterfaceId) -> Option<&StartError> {
        self.interfaces.get(usize::from(id))?.alarm.problem()
    }

    pub(super) fn add_counts(&self, steering: &[Steering], counts: &mut Counts) {
        let without_socket: u64 = steering.iter().map(Steering::without_socket).sum();
        counts.add_dropped(DropCause::RxLost, self.lost + without_socket);
        counts.add_dropped(DropCause::Oversize, steering.iter().map(Steering::oversize).sum());
    }
}
