//! Finds the name that an IP address belongs to, by longest-prefix match. The topology and the
//! subscriber table each own one. A look-up tries each prefix length in use, so it suits tables
//! that have few lengths.

use std::collections::BTreeSet;
use std::net::IpAddr;

use hashbrown::HashMap;
use ipnet::IpNet;

use crate::Text;

#[derive(Default)]
pub(crate) struct PrefixTable {
    names: HashMap<IpNet, Text>,
    /// Every length that has been used.
    lengths: BTreeSet<u8>,
}

impl PrefixTable {
    pub(crate) fn insert(&mut self, prefix: IpNet, name: Text) {
        self.lengths.insert(prefix.prefix_len());
        self.names.insert(prefix.trunc(), name);
    }

    /// Removes a prefix, unless another name has taken it over since.
    pub(crate) fn remove(&mut self, prefix: IpNet, name: &str) {
        if self.names.get(&prefix.trunc()).is_some_and(|holder| holder == name) {
            self.names.remove(&prefix.trunc());
        }
    }

    pub(crate) fn find(&self, address: IpAddr) -> Option<&Text> {
        let mut longest_first = self.lengths.iter().rev();
        longest_first.find_map(|&length| self.names.get(&IpNet::new(address, length).ok()?.trunc()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_wins_until_its_holder_removes_it() {
        let (mut table, address) = (PrefixTable::default(), [10, 1, 2, 3].into());
        let narrow = "10.1.2.9/24".parse().unwrap();
        table.insert("10.0.0.0/8".parse().unwrap(), "wide".into());
        table.insert(narrow, "narrow".into());
        table.remove(narrow, "another");
        assert_eq!(table.find(address).unwrap(), "narrow");
        table.remove(narrow, "narrow");
        assert_eq!(table.find(address).unwrap(), "wide");
        assert_eq!(table.find("2001:db8::1".parse().unwrap()), None);
    }
}
