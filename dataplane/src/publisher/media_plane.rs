//! Implements [`MediaPlane`], through which the control plane opens pinholes and sets flows, gates
//! and policy. Each call compiles what it is given and publishes it at once.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidegate_shared::internal::{Flow, Identity, Millis, SrtpStateName, TransitGate};
use tidegate_shared::rcu::Writer;
use tidegate_shared::{
    Epoch, FlowRule, FlowState, Gate, InterfaceId, LatchReports, Marking, MediaPlane, Pinhole,
    Policer, Policy,
};

use tidegate_srtp::State;

use super::{Availability, Dataplane};
use crate::allocator::wipe_freed_memory;
use crate::clock::Ticks;
use crate::host::Netlink;
use crate::policer::Buckets;
use crate::settings::ANY_DEVICE;

/// How often a port that is awaited is tried.
const PORT_POLL: Duration = Duration::from_millis(2);

impl Dataplane {
    fn open_port(&mut self, pinhole: Pinhole) -> io::Result<()> {
        loop {
            let opened = self.backend.open(pinhole);
            let is_in_use =
                opened.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse);
            if !is_in_use || self.ports_deadline.is_none_or(|deadline| deadline <= Instant::now()) {
                return opened;
            }
            std::thread::sleep(PORT_POLL);
        }
    }
}

impl MediaPlane for Dataplane {
    fn open(&mut self, pinhole: Pinhole) -> io::Result<()> {
        match self.realm(pinhole.realm) {
            // A standby must keep up with the calls of the active gateway.
            Some(realm) if self.is_lost(pinhole.realm) && !self.is_standby() => {
                Err(io::Error::other(format!("{} was removed", realm.interface)))
            }
            Some(realm) if realm.owns(pinhole.address, pinhole.port) => self.open_port(pinhole),
            _ => Err(io::ErrorKind::AddrNotAvailable.into()),
        }
    }

    fn install(&mut self, pinhole: Pinhole, rule: FlowRule) {
        self.install_flow(pinhole, rule.into());
    }

    fn install_flow(&mut self, pinhole: Pinhole, flow: Flow) {
        let handshake = flow.features.handshake.as_ref();
        self.handshakes.configure(pinhole, handshake.map(|port| &port.settings));
        let rule = self.compiler(&[]).rule(pinhole.realm, flow);
        self.publish(pinhole, Some(rule));
    }

    fn millis(&self, now: Instant) -> Millis {
        Ticks::from(now.saturating_duration_since(self.store.origin)).millis()
    }

    fn check_source(&mut self, source: Pinhole) -> io::Result<()> {
        self.backend.check_source(source)
    }

    fn check_remote(&mut self, from: Pinhole, to: SocketAddr) -> Result<(), String> {
        let (address, port) = (to.ip(), to.port());
        let mut realms = self.store.realms.iter().zip(0..);
        let Some((owner, realm)) = realms.find(|(realm, _)| realm.owns(address, port)) else {
            return self.backend.check_remote(from, to);
        };
        // A hairpin needs no setting, and none lets a Remote lead into another realm.
        let is_untagged =
            self.realm(from.realm).is_some_and(|own| own.vlan.is_none()) && owner.vlan.is_none();
        if is_untagged
            && owner.interface != ANY_DEVICE
            && self.backend.is_hosts_port(Pinhole { realm, address, port })
        {
            return Err(format!(
                "{to} is another program's, but among the ports of realm {}; give that program other ports",
                owner.name
            ));
        }
        Ok(())
    }

    fn prepare_exit(&mut self, from: Pinhole, to: SocketAddr, marking: Marking) -> io::Result<()> {
        let is_hairpin = self.store.realms.iter().any(|realm| realm.owns(to.ip(), to.port()));
        let addresses = self.realm(from.realm).into_iter().flat_map(|realm| &realm.addresses);
        let addresses = addresses.copied().filter(|own| own.is_ipv6() == to.is_ipv6());
        // The host finds no route from an explicit source that is not its own.
        match addresses.min_by_key(|&own| own != from.address) {
            Some(own) if !is_hairpin => self.backend.prepare_exit(from, own, to, marking),
            _ => Ok(()),
        }
    }

    fn has_srtp(&self) -> bool {
        true
    }

    fn has_handshakes(&self) -> bool {
        true
    }

    fn dtls_identity(&mut self) -> Option<Arc<Identity>> {
        wipe_freed_memory();
        tidegate_handshake::new_identity().map(Arc::new)
    }

    fn new_srtp_state(&mut self, name: SrtpStateName) -> State {
        wipe_freed_memory();
        self.srtp_states.make(name)
    }

    fn find_srtp_state(&mut self, name: SrtpStateName) -> Option<State> {
        wipe_freed_memory();
        self.srtp_states.find(name)
    }

    fn latch_reports(&self) -> Arc<LatchReports> {
        self.latch_reports.clone()
    }

    fn close(&mut self, pinhole: Pinhole) {
        self.handshakes.configure(pinhole, None);
        self.publish(pinhole, None);
        self.backend.close(pinhole);
    }

    fn set_policy(&mut self, policy: Policy) {
        self.store.writer.replace(&self.store.table.policy, 0, Some(policy));
    }

    fn set_gate(&mut self, id: u32, gate: Option<Gate>) {
        self.install_gate(id, gate.map(TransitGate::from));
    }

    fn install_gate(&mut self, id: u32, gate: Option<TransitGate>) {
        let Some(transit) = &self.store.table.transit else { return };
        let ends =
            gate.iter().flat_map(|gate| [gate.conditions.source, gate.conditions.destination]);
        for address in ends.filter_map(|end| end.address.single()) {
            self.backend.expect_transit(address);
        }
        self.gates.set(id, gate, transit, &mut self.store.writer);
        self.update_fib();
    }

    fn interface_to(&self, address: IpAddr) -> Option<InterfaceId> {
        let by_host = || self.interface_with_index(Netlink::new().ok()?.interface_to(address)?);
        self.backend.interface_to(address).or_else(by_host)
    }

    fn carry_level(&self, now: Instant, from: (&FlowState, Policer), to: (&FlowState, Policer)) {
        let now = now.saturating_duration_since(self.store.origin).into();
        Buckets::new(to.1).rescale_from(&to.0.full_at, now, Buckets::new(from.1), &from.0.full_at);
    }

    fn writer(&mut self) -> &mut Writer {
        &mut self.store.writer
    }

    fn mark(&mut self) -> Epoch {
        self.store.writer.mark()
    }

    fn has_passed(&self, epoch: Epoch) -> bool {
        self.store.writer.has_passed(epoch)
    }
}
