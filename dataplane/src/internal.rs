//! What is public only for this project's own crates. It is not a stable interface, and it holds
//! only thin functions over `publisher` and `start`.

use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::time::Instant;

use tidegate_shared::Realm;
use tidegate_shared::internal::{DryRunReport, HandshakeEvent};

pub use crate::allocator::wipe_freed_memory;
pub use crate::capture::CapturePoint;
pub use crate::publisher::{Availability, Injector, Routing, RoutingWork, WayOut};
use crate::settings::Role;
pub use crate::settings::{ANY_DEVICE, AllSettings, LocalPeers, SocketCalls};
use crate::srtp_states::SrtpStates;
pub use crate::srtp_states::srtp_state_file;
use crate::start::launch;
pub use crate::survey::survey_all;
use crate::{Captured, Dataplane, InheritedFds, Probe, Settings, StartError};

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

/// A sentence for each interface whose frames do not reach the workers, on all queues or on some.
/// It names the realms, the likely cause and the cure.
pub fn deafness(plane: &Dataplane) -> Vec<String> {
    plane.deafness()
}

/// Keeps the states of SRTP where the next gateway with this store's directory finds them. Call it
/// before any call is restored, and [`own_srtp_states`] afterwards.
pub fn keep_srtp_states(plane: &mut Dataplane, directory: &Path, has_predecessor: bool) {
    plane.srtp_states = SrtpStates::open(directory, has_predecessor);
}

/// The calls have been restored, and any predecessor has stopped.
pub fn own_srtp_states(plane: &mut Dataplane) {
    plane.srtp_states.take_ownership();
}

/// Becomes readable when [`Dataplane::maintain`] has work from the handshake thread.
pub fn handshake_notifier(plane: &Dataplane) -> Option<BorrowedFd<'_>> {
    plane.handshakes.notifier()
}

/// The part of [`Dataplane::maintain`] that keeps ICE and DTLS answered.
pub fn send_handshakes(plane: &mut Dataplane) {
    plane.send_handshakes();
}

/// A bounded number of the results of ICE and DTLS. `maintain` is due again while more wait.
pub fn take_handshake_events(plane: &mut Dataplane) -> Vec<HandshakeEvent> {
    plane.handshakes.take_events()
}

/// While they are paused, no new DTLS handshake starts.
pub fn pause_handshakes(plane: &Dataplane, is_paused: bool) {
    plane.handshakes.set_paused(is_paused);
}

/// During a pause: whether every DTLS handshake has ended, and its result has been taken.
pub fn are_handshakes_quiet(plane: &Dataplane) -> bool {
    plane.handshakes.is_quiet()
}

/// What would become of a packet that arrived now. It changes nothing.
pub fn dry_run(plane: &mut Dataplane, now: Instant, probe: &Probe) -> DryRunReport {
    plane.dry_run(now, probe)
}

/// Where in the pipeline a packet was copied.
pub fn capture_point(captured: &Captured) -> CapturePoint {
    captured.point
}

/// Gives a helper thread a way to hand datagrams to the workers.
pub fn injector(plane: &Dataplane) -> Injector {
    plane.injector()
}

/// Like [`crate::start()`], but standing by, and on a host that need not have the realms' addresses.
///
/// A standby needs the same calls as an active data plane: [`Dataplane::handle_changes`],
/// [`Dataplane::take_events`] and [`Dataplane::maintain`].
pub fn start_standby(settings: &Settings, realms: &[Realm]) -> Result<Dataplane, StartError> {
    launch(&settings.into(), realms, Role::Standby, None)
}

/// How a data plane begins.
pub enum Beginning {
    /// As with [`crate::start`].
    Active,
    /// As with [`start_standby`].
    Standby,
    /// As with [`crate::take_over`].
    Successor(InheritedFds),
}

/// Starts a data plane with the settings that have been added since the release.
pub fn start_with(
    settings: &AllSettings,
    realms: &[Realm],
    beginning: Beginning,
) -> Result<Dataplane, StartError> {
    match beginning {
        Beginning::Active => launch(settings, realms, Role::Active, None),
        Beginning::Standby => launch(settings, realms, Role::Standby, None),
        Beginning::Successor(inherited) => launch(settings, realms, Role::Active, Some(inherited)),
    }
}
