//! Refuses the uses of VRFs with which calls would be silent. A realm on a port of a VRF needs
//! nothing more, because its sockets and its route lookups name that port, and the kernel then takes
//! the VRF's table.

use std::io;
use std::net::IpAddr;

use tidegate_shared::Realm;

use super::{Link, Netlink};
use crate::StartError;
use crate::settings::ANY_DEVICE;

/// The host's interfaces, and its addresses with the index of the interface that has each.
pub(crate) struct Vrfs {
    links: Vec<Link>,
    addresses: Vec<(u32, IpAddr)>,
}

impl Vrfs {
    pub(crate) fn read() -> io::Result<Self> {
        let mut netlink = Netlink::new()?;
        Ok(Self { links: netlink.links()?, addresses: netlink.addresses()? })
    }

    fn link(&self, index: u32) -> Option<&Link> {
        self.links.iter().find(|link| link.index == index)
    }

    fn named(&self, name: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.name == name)
    }

    fn describe(&self, vrf: Option<u32>) -> String {
        let device = vrf.and_then(|index| self.link(index));
        device.map_or("no VRF".into(), |device| format!("the VRF {}", device.name))
    }

    pub(crate) fn check_transit(&self, interface: &str) -> Result<(), StartError> {
        let Some(vrf) = self.named(interface).and_then(|link| link.vrf) else { return Ok(()) };
        Err(StartError::new(
            format!(
                "{interface} is in {}, and transit follows only the main table",
                self.describe(Some(vrf))
            ),
            format!("run `ip link set {interface} nomaster`, or remove its `transit`"),
        ))
    }

    /// Refuses a realm whose interface is a VRF.
    pub(crate) fn check_interface(&self, realm: &Realm) -> Result<(), StartError> {
        let Realm { name, interface, .. } = realm;
        let link = self.named(interface);
        let vrf = link.and_then(|link| link.vrf);
        if link.is_some_and(|link| vrf == Some(link.index)) {
            let ports = self.links.iter().filter(|port| port.vrf == vrf && port.name != *interface);
            let ports = Vec::from_iter(ports.map(|port| &*port.name)).join(", ");
            return Err(StartError::new(
                format!("realm {name}: {interface} is a VRF, which has no link of its own"),
                format!(
                    "set `interface` to the port that leads to the realm; its ports are [{ports}]"
                ),
            ));
        }
        Ok(())
    }

    /// Refuses a realm with an address that the host has only in another VRF than its interface's.
    pub(crate) fn check_addresses(&self, realm: &Realm, is_af_xdp: bool) -> Result<(), StartError> {
        let Realm { name, interface, .. } = realm;
        let vrf = self.named(interface).and_then(|link| link.vrf);
        for address in realm.addresses.iter().filter(|_| realm.vlan.is_none()) {
            let assigned = self.addresses.iter().filter(|(_, own)| own == address);
            let holders = Vec::from_iter(assigned.filter_map(|&(index, _)| self.link(index)));
            // Routers send to an address on a loopback without asking for it by ARP, and XDP takes
            // the packets before the kernel could find that it is of another VRF.
            let is_reachable = |holder: &&Link| {
                let is_loopback = holder.mac.is_none() || holder.kind.as_deref() == Some("dummy");
                holder.vrf == vrf || (is_af_xdp && is_loopback)
            };
            let Some(holder) = holders.first().filter(|_| !holders.iter().any(is_reachable)) else {
                continue;
            };
            let cause = format!(
                "realm {name}: {address} is on {}, in {}",
                holder.name,
                self.describe(holder.vrf)
            );
            return Err(match interface == ANY_DEVICE {
                true => StartError::new(
                    format!("{cause}, and the realm's sockets are bound to no interface"),
                    "use an address outside the VRFs, or the af-xdp back end",
                ),
                false => StartError::new(
                    format!("{cause}, but {interface} is in {}", self.describe(vrf)),
                    format!("correct `interface`, or move the address to {interface}"),
                ),
            });
        }
        Ok(())
    }
}
