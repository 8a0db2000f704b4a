//! The trait through which the control thread uses a back end: opening ports, finding a way out for
//! a rule, following the host and handing over. What a back end does on a worker is in `worker` and
//! `pipeline`. This module names no particular back end.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use tidegate_shared::{InterfaceId, Marking, Pinhole};

use crate::egress::Exit;
use crate::host::{Change, Link, Routes};
use crate::transit::Fib;
use crate::{Counts, HandoverFds, StartError};

/// How far a back end is with an interface that was made again.
pub(crate) enum Reattachment {
    /// The control thread has more to do, and should call again at once.
    Working,
    /// Another thread is at work, so the control thread should call again soon.
    Waiting,
    /// It has finished. These interfaces cannot be used, and may include others than the one that
    /// was made again.
    Done(Vec<(InterfaceId, StartError)>),
    /// An interface that is in use could not be bound again, and all is as it was.
    Unchanged(StartError),
}

/// How transit is doing with the host's routes.
#[derive(Default)]
pub(crate) struct TransitStatus {
    /// Why its routes are not the host's, if they are not.
    pub(crate) problem: Option<String>,
    /// How many routes it has taken from announcements and from reading the tables.
    pub(crate) routes_handled: u64,
}

/// What a worker calls after each burst.
pub(crate) type BurstHook = Arc<dyn Fn() + Send + Sync>;

/// Ends the sleep of one worker, counted from 0. Any thread may call it.
pub(crate) type WorkerWaker = Arc<dyn Fn(usize) + Send + Sync>;

pub(crate) trait Backend: Send {
    fn open(&mut self, pinhole: Pinhole) -> io::Result<()>;

    fn close(&mut self, pinhole: Pinhole);

    /// How packets from `from` reach `to`. `own` is the realm's address to find the route by.
    fn exit(&mut self, from: Pinhole, own: IpAddr, to: SocketAddr, marking: Marking) -> Exit;

    /// Opens any further socket that `exit` will need. It stays until the pinhole is closed.
    fn prepare_exit(
        &mut self,
        _from: Pinhole,
        _own: IpAddr,
        _to: SocketAddr,
        _marking: Marking,
    ) -> io::Result<()> {
        Ok(())
    }

    /// Whether another program has this port of an untagged realm.
    fn is_hosts_port(&mut self, _pinhole: Pinhole) -> bool {
        false
    }

    /// Refuses a Remote that is not among the realm's local peers, and would have to be.
    fn check_remote(&mut self, _from: Pinhole, _to: SocketAddr) -> Result<(), String> {
        Ok(())
    }

    fn check_source(&mut self, _source: Pinhole) -> io::Result<()> {
        Ok(())
    }

    /// Whether one of its UDP sockets is bound to this address and port.
    fn has_socket(&self, _local: SocketAddr) -> bool {
        false
    }

    /// Has the workers call `hook` after each burst. Returns `false` if this back end's do not.
    fn set_burst_hook(&mut self, _hook: BurstHook) -> bool {
        false
    }

    /// Does the back end's frequent work. Returns whether it needs a call every few milliseconds.
    fn poll(&mut self, _now: Instant) -> bool {
        false
    }

    /// The interface that leads to an address, for a back end whose routes are not the host's.
    fn interface_to(&self, _address: IpAddr) -> Option<InterfaceId> {
        None
    }

    /// The cache from which `exit` takes the host's routes. It tells which exits a change affects.
    fn routes(&mut self) -> Option<&mut Routes> {
        None
    }

    /// Returns whether any exit given earlier may now be wrong. If not, `routes` tells which are.
    fn handle_change(&mut self, _change: &Change) -> bool {
        false
    }

    /// An interface was removed, or with a `link` has been made again.
    fn replace_link(&mut self, _interface: InterfaceId, _link: Option<&Link>) {}

    /// Starts to receive and send on an interface that was made again. `links` has that one and
    /// those in use, by interface. Returns `false` if it cannot start yet.
    fn begin_reattach(&mut self, _interface: InterfaceId, _links: Vec<Option<Link>>) -> bool {
        true
    }

    /// Whether an interface that is in use needs new sockets, for more queues or a larger MTU, and
    /// could get them now. It is called in every turn.
    fn is_outgrown(&mut self, _interface: InterfaceId, _link: &Link) -> bool {
        false
    }

    /// Like `begin_reattach`, right after `is_outgrown` has said yes.
    fn begin_rebind(&mut self, _interface: InterfaceId, _links: Vec<Option<Link>>) {}

    /// Why frames that arrive on an interface do not reach the workers, while that is so.
    fn deafness(&self, _interface: InterfaceId) -> Option<&StartError> {
        None
    }

    /// Does a bounded share of what `begin_reattach` or `begin_rebind` has started.
    fn continue_reattach(&mut self) -> Reattachment {
        Reattachment::Done(Vec::new())
    }

    /// An interface can carry packets again, and its neighbours may have changed meanwhile.
    fn handle_carrier_return(&mut self) {}

    /// A back end starts out standing by. The workers learn of the role from the table.
    fn set_standby(&mut self, _is_standby: bool) {}

    /// Does the back end's upkeep. It is called ten times a second.
    fn tick(&mut self, _now: Instant) {}

    /// Transit traffic will go to `address`, so its next hop should be resolved.
    fn expect_transit(&mut self, _address: IpAddr) {}

    /// Does a bounded share of bringing transit's routes up to date. Returns whether more is due.
    fn update_transit(&mut self, _now: Instant) -> bool {
        false
    }

    fn transit_status(&self) -> TransitStatus {
        TransitStatus::default()
    }

    /// The routes for transit traffic, if they have changed.
    fn take_fib(&mut self) -> Option<Fib> {
        None
    }

    /// Adds what the kernel counted.
    fn add_counts(&self, _counts: &mut Counts) {}

    /// The descriptors that a successor needs.
    fn export_fds(&self) -> HandoverFds {
        HandoverFds::new()
    }

    /// Whether a successor's workers can run beside these.
    fn can_overlap(&self) -> bool {
        false
    }

    /// Stops whatever receives packets for the workers, which are about to stop.
    fn retire(&mut self) {}

    /// Whether exits given earlier may be wrong because the host's IPsec policies have changed, or
    /// because a socket that could not be opened should be tried again.
    fn take_policy_change(&mut self) -> bool {
        false
    }

    /// Finishes a handover, once the predecessor's workers have stopped.
    fn resume(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// `None` if its workers never sleep for long.
    fn worker_waker(&self) -> Option<WorkerWaker> {
        None
    }

    /// Makes sleeping workers look at their stop flag.
    fn wake_workers(&self) {}
}
