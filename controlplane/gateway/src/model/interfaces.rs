//! The physical terminations that stand for the network interfaces (H.248.76 clause 6.6.3).
//!
//! [`Interfaces`] owns their filters and firewall modes, and publishes these to the media plane
//! together with ROOT's filters. The list is fixed by the configuration.

use std::ops::{Index, IndexMut};

use tidegate_h248::ast::Name;
use tidegate_shared::{
    Direction, FilterChain, InterfaceId, InterfacePolicy, MediaPlane, Policy, RealmId,
};

use super::filters::{FilterAttachment, GroupNames};
use crate::config::{Config, default_termination_name};
use crate::fault::{Fault, refuse};
use crate::ids::ContextNumber;
use crate::package::Site;

pub(crate) struct InterfaceTermination {
    /// Its TerminationID.
    pub(crate) name: Name,
    /// The network interface's own name.
    pub(crate) link: String,
    /// The gateway routes transit traffic that arrives here.
    pub(crate) transit: bool,
    /// It has a carrier, as far as the controller has been told.
    pub(crate) up: bool,
    /// An event on ROOT has reported the loss of its carrier, so the return must be reported too.
    pub(crate) is_reported_down: bool,
    pub(crate) attachment: FilterAttachment,
    /// `None` is the null context. Its filters apply in whichever context it is.
    pub(crate) context: Option<ContextNumber>,
    /// The controller has changed its properties, so the stored ones outrank the configured ones.
    pub(crate) is_modified: bool,
}

impl InterfaceTermination {
    pub(crate) fn site(&self) -> Site {
        Site::Interface { transit: self.transit }
    }
}

#[derive(Default)]
pub(crate) struct Interfaces {
    /// By [`InterfaceId`].
    terminations: Vec<InterfaceTermination>,
    /// By realm, the interface that it is on.
    of_realm: Vec<InterfaceId>,
    /// The filters as the workers have them.
    published: Policy,
}

impl Interfaces {
    /// Fails if the configuration gives an interface properties that a controller could not set.
    pub(super) fn new(config: &Config, groups: &GroupNames) -> Result<Self, Fault> {
        let mut interfaces = Self::default();
        for link in config.links() {
            let declared = config.interfaces.iter().find(|interface| interface.name == link);
            let transit = declared.is_some_and(|interface| interface.transit);
            let properties = declared.map_or(&[][..], |interface| &interface.properties);
            let site = Site::Interface { transit };
            let name = declared.and_then(|interface| interface.termination.clone());
            interfaces.terminations.push(InterfaceTermination {
                name: name.unwrap_or_else(|| default_termination_name(&link)),
                link,
                transit,
                up: true,
                is_reported_down: false,
                attachment: FilterAttachment::default().updated(
                    site,
                    properties,
                    &[],
                    config,
                    groups,
                )?,
                context: None,
                is_modified: false,
            });
        }
        let realms = config.realms.iter();
        interfaces.of_realm =
            realms.map(|realm| interfaces.with_link(&realm.interface).unwrap_or(0)).collect();
        Ok(interfaces)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &InterfaceTermination> {
        self.terminations.iter()
    }

    /// The ids of the interfaces that meet a condition.
    pub(crate) fn ids_where(
        &self,
        is_wanted: impl Fn(&InterfaceTermination) -> bool,
    ) -> impl Iterator<Item = InterfaceId> {
        self.iter().zip(0..).filter_map(move |(interface, id)| is_wanted(interface).then_some(id))
    }

    pub(crate) fn get(&self, id: InterfaceId) -> Option<&InterfaceTermination> {
        self.terminations.get(usize::from(id))
    }

    /// The interface with this TerminationID.
    pub(crate) fn named(&self, name: &str) -> Option<InterfaceId> {
        self.ids_where(|interface| interface.name.is(name)).next()
    }

    /// The interface that the host knows by this name.
    pub(crate) fn with_link(&self, link: &str) -> Option<InterfaceId> {
        self.ids_where(|interface| interface.link == link).next()
    }

    pub(crate) fn of_realm(&self, realm: RealmId) -> InterfaceId {
        self.of_realm[usize::from(realm)]
    }

    /// The interface that an Add of `transit/<interface>/$` makes a gate on. Any other kind of name
    /// gives `None`.
    pub(crate) fn for_gate(&self, name: &Name) -> Result<Option<InterfaceId>, Fault> {
        let Some((_, rest)) =
            name.split_once('/').filter(|(kind, _)| kind.eq_ignore_ascii_case("transit"))
        else {
            return Ok(None);
        };
        match rest.strip_suffix("/$").and_then(|interface| self.named(interface)) {
            Some(id) if self[id].transit => Ok(Some(id)),
            Some(id) => {
                refuse!(COMMAND_NOT_ALLOWED, "{} is not configured for transit", self[id].name)
            }
            None => {
                refuse!(UNKNOWN_TERMINATION, "a gate is added as transit/<interface>/$, not {name}")
            }
        }
    }

    /// The filters of ROOT and of the interface that packets meet when they arrive from a realm.
    pub(super) fn incoming_chains(&self, realm: RealmId) -> impl Iterator<Item = &FilterChain> {
        let policy = self.published.interfaces.get(usize::from(self.of_realm(realm)));
        policy.into_iter().flat_map(|policy| &policy.screens[Direction::Incoming as usize])
    }

    /// Gives the workers each interface's filters, with those of ROOT before them.
    pub(super) fn publish(
        &mut self,
        root: &FilterAttachment,
        config: &Config,
        plane: &mut dyn MediaPlane,
    ) {
        let policy =
            |InterfaceTermination { attachment, .. }: &InterfaceTermination| InterfacePolicy {
                screens: Direction::BOTH.map(|direction| {
                    [root, attachment]
                        .iter()
                        .filter_map(|own| own.chain(direction, config))
                        .collect()
                }),
                mode: attachment.plan.mode().unwrap_or_default(),
                inspection: attachment.plan.inspection().unwrap_or_default(),
            };
        self.published = Policy { interfaces: self.iter().map(policy).collect() };
        plane.set_policy(self.published.clone());
    }
}

impl Index<InterfaceId> for Interfaces {
    type Output = InterfaceTermination;

    fn index(&self, id: InterfaceId) -> &InterfaceTermination {
        &self.terminations[usize::from(id)]
    }
}

impl IndexMut<InterfaceId> for Interfaces {
    fn index_mut(&mut self, id: InterfaceId) -> &mut InterfaceTermination {
        &mut self.terminations[usize::from(id)]
    }
}

#[cfg(test)]
mod tests {
    use tidegate_h248::ErrorCode;

    use super::*;
    use crate::config::Interface;
    use crate::model::testing;

    #[test]
    fn a_gate_needs_an_interface_that_is_configured_for_transit() {
        let mut config = testing::config();
        let termination = Some("uplink".into());
        config.interfaces = vec![Interface {
            name: "eth1".into(),
            termination,
            transit: true,
            properties: Vec::new(),
        }];
        let interfaces = Interfaces::new(&config, &GroupNames::default()).unwrap();
        let for_gate = |name: &str| interfaces.for_gate(&name.into()).map_err(|fault| fault.code);

        assert_eq!(for_gate("TRANSIT/uplink/$"), Ok(Some(interfaces.of_realm(1))));
        assert_eq!(for_gate("transit/eth0/$"), Err(ErrorCode::COMMAND_NOT_ALLOWED));
        assert_eq!(for_gate("transit/eth1/$"), Err(ErrorCode::UNKNOWN_TERMINATION));
        assert_eq!(for_gate("ip/0/eth0/$"), Ok(None));
    }
}
