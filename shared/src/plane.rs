//! The data plane as the control plane sees it: the one trait through which ports are opened and
//! rules are published.
//!
//! The required methods are the released interface. The hidden ones are what Tidegate's gateway
//! calls. Each is provided in terms of the required ones, so any implementation can serve the
//! gateway; Tidegate's own data plane overrides those whose conversion would lose something.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use tidegate_srtp::State;

use crate::conversion::SrtpStateName;
use crate::firewall::TransitGate;
use crate::flow::Flow;
use crate::flow_state::{FlowHandle, SourceNotes, StateInMemory};
use crate::handshake::Identity;
use crate::rcu::Writer;
use crate::source_tracking::Millis;
use crate::{
    Epoch, FlowRule, FlowState, Gate, InterfaceId, LatchReports, Marking, Pinhole, Policer, Policy,
};

/// No change but [`MediaPlane::open`] can fail, so a command can be checked whole and then applied.
pub trait MediaPlane {
    /// Claims a port. `AddrInUse` means that the host holds it, and another should be tried.
    fn open(&mut self, pinhole: Pinhole) -> io::Result<()>;

    /// Takes what else it needs in order to send from `from` to `to`, such as a socket. Closing the
    /// pinhole gives that back.
    #[doc(hidden)]
    fn prepare_exit(
        &mut self,
        _from: Pinhole,
        _to: SocketAddr,
        _marking: Marking,
    ) -> io::Result<()> {
        Ok(())
    }

    /// Whether packets can be sent from an address and port that no call holds.
    fn check_source(&mut self, source: Pinhole) -> io::Result<()>;

    /// The queue in which a [`crate::Latch`] reports that it has closed. The data plane polls it
    /// more often while any latch holds a reference to it.
    fn latch_reports(&self) -> Arc<LatchReports>;

    /// Replaces the rule of an open pinhole.
    fn install(&mut self, pinhole: Pinhole, rule: FlowRule);

    /// Removes the rule and gives the port back.
    fn close(&mut self, pinhole: Pinhole);

    /// Replaces the filters and firewall modes of ROOT and the interfaces. Until the first call,
    /// no transit traffic passes.
    fn set_policy(&mut self, policy: Policy);

    /// Sets or removes a transit gate. Where gates overlap, the lowest `id` decides.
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

    /// Refuses a destination that the operator has not allowed a pinhole's realm to reach. The
    /// error says why, and names the setting.
    #[doc(hidden)]
    fn check_remote(&mut self, _from: Pinhole, _to: SocketAddr) -> Result<(), String> {
        Ok(())
    }

    /// Whether its flows can decrypt and encrypt.
    #[doc(hidden)]
    fn has_srtp(&self) -> bool {
        false
    }

    /// Whether it answers the ICE and DTLS of a flow's port.
    #[doc(hidden)]
    fn has_handshakes(&self) -> bool {
        false
    }

    /// A new certificate, whose fingerprint tells a peer to start a new handshake. `None` if it cannot make one.
    #[doc(hidden)]
    fn dtls_identity(&mut self) -> Option<Arc<Identity>> {
        None
    }

    /// Makes the zeroed state of an SRTP sender or receiver. It lasts until it is dropped.
    #[doc(hidden)]
    fn new_srtp_state(&mut self, _name: SrtpStateName) -> State {
        State::on_heap()
    }

    /// The state of this name, if an earlier process on this host has left it.
    #[doc(hidden)]
    fn find_srtp_state(&mut self, _name: SrtpStateName) -> Option<State> {
        None
    }

    /// Makes the state of a new flow or gate, with zeroed counts and full buckets.
    #[doc(hidden)]
    fn new_flow_state(&mut self) -> FlowHandle {
        FlowHandle::in_memory(Arc::default())
    }

    /// Makes the state that takes over from `old`. Its counts start at zero, and it keeps what
    /// `old` has noted about the flow's sources.
    #[doc(hidden)]
    fn renew_flow_state(&mut self, old: &FlowHandle, buckets: BucketLevels) -> FlowHandle {
        let old = old.state();
        let new = match buckets {
            BucketLevels::Full => FlowState::default(),
            BucketLevels::Same => old.with_same_buckets(),
            BucketLevels::Rescaled { now, from, to } => {
                let new = FlowState::default();
                self.carry_level(now, (old, from), (&new, to));
                new
            }
        };
        new.inherit_notes(old);
        FlowHandle::in_memory(Arc::new(new))
    }

    /// Replaces the flow of an open pinhole.
    #[doc(hidden)]
    fn install_flow(&mut self, pinhole: Pinhole, flow: Flow) {
        self.install(pinhole, flow.into());
    }

    /// Sets or removes a transit gate. Where gates overlap, the lowest `id` decides.
    #[doc(hidden)]
    fn install_gate(&mut self, id: u32, gate: Option<TransitGate>) {
        self.set_gate(id, gate.map(Gate::from));
    }

    /// A time on the workers' clock, for the rules of a source tracker.
    #[doc(hidden)]
    fn millis(&self, _now: Instant) -> Millis {
        0
    }
}

/// How full the token buckets of a renewed flow state are.
#[derive(Clone, Copy, Debug)]
pub enum BucketLevels {
    Full,
    /// As in the old state. A level is kept as a time, so this is right only for the same policer.
    Same,
    /// They lack as many bytes under the policer `to` as the old ones do `now` under `from`.
    Rescaled {
        now: Instant,
        from: Policer,
        to: Policer,
    },
}

/// Something that the data plane has found, and that the control plane must act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlaneEvent {
    /// An interface lost or regained its carrier.
    Link { interface: InterfaceId, up: bool },
    /// A latch with this token has closed.
    Latched(u32),
}
