//! Compiles the control plane's flows into the rules that workers read, and works their exits out
//! again when the host's routes change. It runs on the control thread. It asks the back end for
//! each way out, and publishes nothing itself.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tidegate_shared::internal::{Branch, Flow, StateInMemory};
use tidegate_shared::{InterfaceId, Marking, Pinhole, Realm, RealmId, Target};

use crate::backend::Backend;
use crate::egress::{Exit, Route};
use crate::packet::Translation;
use crate::policer::Buckets;
use crate::rule::{BranchFilter, CopyBranch, Extras, Rule};
use crate::settings::ANY_DEVICE;

pub(crate) struct Compiler<'a> {
    pub(crate) realms: &'a [Realm],
    /// For each realm, its interface.
    pub(crate) interface_of: &'a [InterfaceId],
    /// The addresses whose flows `reroute` leaves as they are.
    pub(crate) frozen: &'a [(RealmId, IpAddr)],
    pub(crate) backend: &'a mut dyn Backend,
}

impl Compiler<'_> {
    pub(crate) fn rule(&mut self, realm: RealmId, flow: Flow) -> Rule {
        let Flow { source, mut features, gate_open, policer, branches, state } = flow;
        let (main, copies) = branches.split_main(&state);
        let (route, main) = match main {
            Some(Branch { target, outgoing, carries, conversion, .. }) => {
                (Some(self.route(target)), BranchFilter { outgoing, carries, conversion })
            }
            None => (None, BranchFilter::NONE),
        };
        let has_one_open_branch = copies.is_empty() && main.passes_everything();
        let is_plain = has_one_open_branch && features.leave_media_alone();
        let extras = (!has_one_open_branch || !features.is_empty()).then(|| {
            let rtcp = features.rtcp.take().map(|rtcp| Box::new(self.rule(realm, *rtcp)));
            let copies = copies.into_iter().map(|copy| self.copy_branch(copy)).collect();
            let bundle =
                features.bundle.take().map(|own| Box::new(own.map(|flow| self.rule(realm, flow))));
            Arc::new(Extras { features, main, copies, rtcp, bundle })
        });
        let mut rule = Rule {
            express: None,
            is_plain,
            state: state.into_state(),
            source,
            extras,
            interface: self.interface_of[usize::from(realm)],
            gate_open,
            buckets: Buckets::new(policer),
            route,
        };
        rule.derive_express();
        rule
    }

    fn copy_branch(&mut self, branch: Branch) -> CopyBranch {
        let Branch { target, outgoing, carries, conversion, state } = branch;
        let filter = BranchFilter { outgoing, carries, conversion };
        CopyBranch { route: self.route(target), filter, state: state.into_state() }
    }

    pub(crate) fn route(&mut self, target: Target) -> Route {
        let realm = target.from.realm;
        Route {
            translation: Translation::new(&target),
            realm,
            interface: self.interface_of[usize::from(realm)],
            priority: target.priority,
            exit: self.exit(target.from, target.to, target.marking),
        }
    }

    fn exit(&mut self, from: Pinhole, to: SocketAddr, marking: Marking) -> Exit {
        let own = &self.realms[usize::from(from.realm)];
        let vlan = own.vlan_id();
        // Without a device the kernel delivers it, since another program may have the port.
        let realms = if own.interface == ANY_DEVICE { &[] } else { self.realms };
        match realms.iter().find(|realm| realm.vlan_id() == vlan && realm.owns(to.ip(), to.port()))
        {
            Some(realm) if realm.interface == own.interface => Exit::Hairpin { vlan },
            // A Remote comes from a subscriber's SDP. It must not lead across the border.
            Some(_) => Exit::Unreachable,
            None => {
                // The host finds no route from an explicit source that is not its own.
                let mut addresses =
                    own.addresses.iter().filter(|address| address.is_ipv6() == to.is_ipv6());
                let address = addresses
                    .clone()
                    .find(|&&address| address == from.address)
                    .or(addresses.next());
                address.map_or(Exit::Unreachable, |&address| {
                    self.backend.exit(from, address, to, marking)
                })
            }
        }
    }

    fn reroute_one(&mut self, route: &mut Route) -> bool {
        let from = route.translation.from();
        if self.frozen.contains(&(route.realm, from.ip())) {
            return false;
        }
        let exit = self.exit(
            Pinhole { realm: route.realm, address: from.ip(), port: from.port() },
            route.translation.to(),
            route.translation.marking(),
        );
        std::mem::replace(&mut route.exit, exit) != route.exit
    }

    /// Works out the exits of all of a rule's branches again. Returns whether any has changed.
    pub(crate) fn reroute(&mut self, rule: &mut Rule) -> bool {
        let mut changed = rule.route.as_mut().is_some_and(|route| self.reroute_one(route));
        if let Some(extras) = rule.extras.as_mut().filter(|extras| {
            !extras.copies.is_empty() || extras.rtcp.is_some() || extras.bundle.is_some()
        }) {
            let Extras { copies, rtcp, bundle, .. } = Arc::make_mut(extras);
            for other in bundle.iter_mut().flat_map(|bundle| &mut bundle.others) {
                changed |= self.reroute(&mut other.flow);
            }
            for copy in copies {
                changed |= self.reroute_one(&mut copy.route);
            }
            changed |= rtcp.as_mut().is_some_and(|rtcp| self.reroute(rtcp));
        }
        rule.derive_express();
        changed
    }
}
