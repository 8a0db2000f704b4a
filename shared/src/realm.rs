//! The IP realms between which the gateway stands (H.248.41), and their VLANs. These are plain
//! values from the configuration, which both planes read. It uses no other module.

use std::net::IpAddr;
use std::ops::RangeInclusive;

/// A realm's position in the configured list.
pub type RealmId = u16;

/// One side of the border: an interface, and the addresses and ports that calls may use on it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Realm {
    pub name: String,
    pub interface: String,
    pub addresses: Vec<IpAddr>,
    pub ports: RangeInclusive<u16>,
    pub vlan: Option<Vlan>,
}

/// An 802.1Q VLAN on which the gateway tags and resolves by itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vlan {
    /// 1 to 4094.
    pub id: u16,
    /// The next hop for all of each family. Without one, every Remote is on the link.
    pub routers: Vec<IpAddr>,
    /// 802.1p, by DSCP.
    pub priorities: [u8; 64],
}

impl Vlan {
    /// A VLAN without routers, in which a packet's priority is the top three bits of its DSCP.
    pub fn new(id: u16) -> Self {
        Self { id, routers: Vec::new(), priorities: std::array::from_fn(|dscp| dscp as u8 >> 3) }
    }
}

impl Realm {
    /// The even port of each pair for RTP and RTCP that the range holds.
    pub fn pairs(&self) -> impl Iterator<Item = u16> + use<> {
        (*self.ports.start()..*self.ports.end()).filter(|port| port % 2 == 0)
    }

    /// The realm's VLAN, or 0 if it is untagged.
    pub fn vlan_id(&self) -> u16 {
        self.vlan.as_ref().map_or(0, |vlan| vlan.id)
    }

    pub fn owns(&self, address: IpAddr, port: u16) -> bool {
        self.ports.contains(&port) && self.addresses.contains(&address)
    }
}

/// The gateway's interfaces, each once: the realms', and then those that only carry transit.
pub fn interfaces<'a>(
    realms: &'a [Realm],
    transit: impl IntoIterator<Item = &'a String>,
) -> Vec<String> {
    let mut all = Vec::new();
    for name in realms.iter().map(|realm| &realm.interface).chain(transit) {
        if !all.contains(name) {
            all.push(name.clone());
        }
    }
    all
}
