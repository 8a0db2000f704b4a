//! Keeps track of which of the realms' addresses the host lacks, as when they have moved to the
//! other gateway of a pair. The monitor feeds it the kernel's announcements. It changes nothing on
//! the host.

use std::io;
use std::net::IpAddr;

use hashbrown::HashSet;
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage::{GetAddress, NewAddress};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use tidegate_shared::{Realm, RealmId};

use super::Netlink;

/// An interface index, an address and a prefix length. The host may have one address several times.
type Assignment = (u32, IpAddr, u8);

pub(super) struct RealmAddresses {
    /// Those of the untagged realms. The kernel never has the addresses of a tagged one.
    wanted: Vec<(RealmId, IpAddr)>,
    /// The usable assignments of wanted addresses.
    assigned: HashSet<Assignment>,
    missing: Vec<(RealmId, IpAddr)>,
}

impl RealmAddresses {
    pub(super) fn new(realms: &[Realm], netlink: &mut Netlink) -> io::Result<Self> {
        let untagged = realms.iter().zip(0..).filter(|(realm, _)| realm.vlan.is_none());
        let wanted = untagged
            .flat_map(|(realm, id)| realm.addresses.iter().map(move |&address| (id, address)))
            .collect();
        let mut addresses = Self { wanted, assigned: HashSet::new(), missing: Vec::new() };
        addresses.read_all(netlink)?;
        addresses.review(netlink);
        Ok(addresses)
    }

    /// In the order of the configuration, as of the last `review`.
    pub(super) fn missing(&self) -> &[(RealmId, IpAddr)] {
        &self.missing
    }

    pub(super) fn read_all(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        let answers = netlink.request(GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
        self.assigned.clear();
        for answer in answers {
            if let NewAddress(message) = answer {
                self.update(&message, true);
            }
        }
        Ok(())
    }

    /// Takes the announcement that an address `exists`, or that it was deleted.
    pub(super) fn update(&mut self, message: &AddressMessage, exists: bool) {
        let Some(address) = own_address(message) else { return };
        if !self.wanted.iter().any(|&(_, wanted)| wanted == address) {
            return;
        }
        let assignment = (message.header.index, address, message.header.prefix_len);
        let unusable = AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed;
        if exists && !message.header.flags.intersects(unusable) {
            self.assigned.insert(assignment);
        } else {
            self.assigned.remove(&assignment);
        }
    }

    /// Works out `missing` again, and returns whether it has changed.
    pub(super) fn review(&mut self, netlink: &mut Netlink) -> bool {
        let assigned: HashSet<IpAddr> = self.assigned.iter().map(|&(_, own, _)| own).collect();
        let mut missing = self.wanted.clone();
        missing.retain(|&(_, address)| {
            !assigned.contains(&address) && !netlink.is_in_local_range(address)
        });
        std::mem::replace(&mut self.missing, missing) != self.missing
    }
}

/// On a point-to-point link `Address` is the peer's, and `Local` is the host's.
fn own_address(message: &AddressMessage) -> Option<IpAddr> {
    let mut own = None;
    for attribute in &message.attributes {
        match attribute {
            AddressAttribute::Local(address) => return Some(*address),
            AddressAttribute::Address(address) => own = Some(*address),
            _ => {}
        }
    }
    own
}
