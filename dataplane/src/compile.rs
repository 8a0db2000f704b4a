//! From flow rules to the rules that workers read, with the way out that the host has for each.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tidegate_shared::internal::PortOptions;
use tidegate_shared::{FlowRule, InterfaceId, Pinhole, Realm, RealmId, Target};

use crate::backend::Backend;
use crate::internal::ANY_DEVICE;
use crate::packet::Translation;
use crate::pipeline::{Branch, Buckets, Exit, Extras, Route, Rule};

pub(crate) struct Compiler<'a> {
    pub(crate) realms: &'a [Realm],
    /// By realm.
    pub(crate) interface_of: &'a [InterfaceId],
    /// The addresses whose flows `reroute` leaves as they are.
    pub(crate) frozen: &'a [(RealmId, IpAddr)],
    pub(crate) backend: &'a mut dyn Backend,
}

impl Compiler<'_> {
    pub(crate) fn rule(&mut self, realm: RealmId, rule: FlowRule, port: PortOptions) -> Rule {
        let FlowRule { source, options, gate_open, policer, target, state } = rule;
        let treats_all_alike =
            port.handshakes.is_none_or(|own| own.get_media[0] && own.get_handshakes[0]);
        let is_plain = treats_all_alike && options.as_ref().is_none_or(|options| options.is_idle());
        let has_port_options = port.follower.is_some() || port.handshakes.is_some();
        let options = options.or_else(|| has_port_options.then(Box::default));
        let extras = options.map(|mut options| {
            let copy = options.copy.take().map(|copy| Branch {
                route: self.route(copy.target),
                outgoing: copy.outgoing,
                state: copy.state,
            });
            let rtcp = options
                .rtcp
                .take()
                .map(|rtcp| Box::new(self.rule(realm, rtcp, PortOptions::default())));
            Arc::new(Extras { options: *options, port, copy, rtcp })
        });
        let mut rule = Rule {
            express: None,
            is_plain,
            state,
            source,
            extras,
            interface: self.interface_of[usize::from(realm)],
            gate_open,
            buckets: Buckets::new(policer),
            route: target.map(|target| self.route(target)),
        };
        rule.derive_express();
        rule
    }

    fn route(&mut self, target: Target) -> Route {
        let realm = target.from.realm;
        Route {
            translation: Translation::new(&target),
            realm,
            interface: self.interface_of[usize::from(realm)],
            priority: target.priority,
            exit: self.exit(target.from, target.to),
        }
    }

    fn exit(&mut self, from: Pinhole, to: SocketAddr) -> Exit {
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
                address
                    .map_or(Exit::Unreachable, |&address| self.backend.exit(from, address, to.ip()))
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
        );
        std::mem::replace(&mut route.exit, exit) != route.exit
    }

    /// Returns whether any way out has changed.
    pub(crate) fn reroute(&mut self, rule: &mut Rule) -> bool {
        let mut changed = rule.route.as_mut().is_some_and(|route| self.reroute_one(route));
        if let Some(extras) =
            rule.extras.as_mut().filter(|extras| extras.copy.is_some() || extras.rtcp.is_some())
        {
            let Extras { copy, rtcp, .. } = Arc::make_mut(extras);
            changed |= copy.as_mut().is_some_and(|copy| self.reroute_one(&mut copy.route));
            changed |= rtcp.as_mut().is_some_and(|rtcp| self.reroute(rtcp));
        }
        rule.derive_express();
        changed
    }
}
