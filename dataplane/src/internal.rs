//! What is public only for the `tidegate` binary. It is not a stable interface.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use tidegate_shared::{Realm, RealmId};

use crate::start::{Role, launch};
use crate::{Dataplane, Problem, Settings};

/// The interface of a realm that is tied to none. Its sockets are bound to their addresses alone,
/// so they receive from every device and send wherever the host's routes lead. It needs io_uring.
///
/// The space keeps it apart from any real interface, and from any that a gateway's file can name.
pub const ANY_DEVICE: &str = "any device";

/// Whether a pinhole's socket is bound to this address and port, or has only just been closed.
pub fn has_socket(plane: &Dataplane, local: SocketAddr) -> bool {
    plane.has_socket(local)
}

/// Until `deadline`, opening a port that is in use blocks and tries again. The kernel closes the
/// sockets of a killed process's io_uring a moment after the process has gone.
pub fn await_ports(plane: &mut Dataplane, deadline: Option<Instant>) {
    plane.ports_deadline = deadline;
}

/// Has the workers call `wake` when a latch has something to report, so that
/// [`Dataplane::maintain`] need not poll for that. AF_XDP's workers make no such call, so on that
/// back end the polling goes on.
pub fn wake_on_latch(plane: &mut Dataplane, wake: impl Fn() + Send + Sync + 'static) {
    plane.wake_on_latch(wake);
}

/// Like [`crate::start`], but standing by, and on a host that need not have the realms' addresses.
///
/// A standby needs the same calls as an active data plane: [`Dataplane::handle_changes`],
/// [`Dataplane::take_events`] and [`Dataplane::maintain`].
pub fn start_standby(settings: &Settings, realms: &[Realm]) -> Result<Dataplane, Problem> {
    launch(settings, realms, Role::Standby, None)
}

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
