//! What is public only for the `tidegate` binary. It is not a stable interface.

use std::net::IpAddr;

use tidegate_shared::{Realm, RealmId};

use crate::start::{Role, launch};
use crate::{Dataplane, Problem, Settings};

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
