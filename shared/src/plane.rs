//! The data plane, as the control plane sees it.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use crate::internal::{Millis, PortOptions};
use crate::rcu::Writer;
use crate::{
    Epoch, FlowRule, FlowState, Gate, InterfaceId, LatchReports, Pinhole, Policer, Policy,
};

/// No change but [`MediaPlane::open`] can fail, so a command can be checked whole and then applied.
pub trait MediaPlane {
    /// Claims a port. `AddrInUse` means that the host holds it, and another should be tried.
    fn open(&mut self, pinhole: Pinhole) -> io::Result<()>;

    /// Whether packets can be sent from an address and port that no call holds.
    fn check_source(&mut self, source: Pinhole) -> io::Result<()>;

    /// Where a [`crate::Latch`] reports. It is watched closely while any latch holds it.
    fn latch_reports(&self) -> Arc<LatchReports>;

    /// Replaces the rule of an open pinhole.
    fn install(&mut self, pinhole: Pinhole, rule: FlowRule);

    /// The same, with what only Tidegate's own data plane acts on. It is not a stable interface.
    #[doc(hidden)]
    fn install_with(&mut self, pinhole: Pinhole, rule: FlowRule, _options: PortOptions) {
        self.install(pinhole, rule);
    }

    /// A time on the workers' clock, for [`MediaPlane::install_with`].
    #[doc(hidden)]
    fn millis(&self, _now: Instant) -> Millis {
        0
    }

    /// Removes the rule and gives the port back.
    fn close(&mut self, pinhole: Pinhole);

    /// Until the first call, no transit traffic passes.
    fn set_policy(&mut self, policy: Policy);

    /// Sets or removes a gate. Where gates overlap, the lowest `id` decides.
    fn set_gate(&mut self, id: u32, gate: Option<Gate>);

    /// The interface through which the host's routes lead to an address.
    fn interface_to(&self, address: IpAddr) -> Option<InterfaceId>;

    /// Sets the buckets of `to` to lack as many bytes as those of `from` do now.
    fn carry_level(&self, now: Instant, from: (&FlowState, Policer), to: (&FlowState, Policer));

    /// For publishing a [`crate::Group`].
    fn writer(&mut self) -> &mut Writer;

    /// Names the changes made so far.
    fn mark(&mut self) -> Epoch;

    /// Whether every packet handled under the rules from before `epoch` has been sent and counted.
    fn has_passed(&self, epoch: Epoch) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlaneEvent {
    /// An interface lost or regained its carrier.
    Link { interface: InterfaceId, up: bool },
    /// A latch with this token has closed.
    Latched(u32),
}
