//! Longest-prefix match, for tables that have few lengths of prefix.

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

    /// Unless it has gone to another name since.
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
