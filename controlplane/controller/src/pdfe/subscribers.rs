//! The profiles that come over Ru (clause 8.4).

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::prefix_table::PrefixTable;
use crate::{Subscriber, Text};

#[derive(Default)]
pub(crate) struct Subscribers {
    pub(crate) by_name: BTreeMap<Text, Subscriber>,
    by_address: PrefixTable,
}

impl Subscribers {
    /// It takes its addresses from whoever had them.
    pub(crate) fn put(&mut self, profile: Subscriber) {
        self.remove(&profile.name);
        profile
            .addresses
            .iter()
            .for_each(|&prefix| self.by_address.insert(prefix, profile.name.clone()));
        self.by_name.insert(profile.name.clone(), profile);
    }

    pub(crate) fn remove(&mut self, name: &str) -> Option<Subscriber> {
        let profile = self.by_name.remove(name)?;
        profile.addresses.iter().for_each(|&prefix| self.by_address.remove(prefix, name));
        Some(profile)
    }

    /// Clause 7.3.2: by its identifier, or else by its address.
    pub(super) fn find(&self, name: Option<&Text>, address: Option<IpAddr>) -> Option<&Subscriber> {
        let named = name.and_then(|name| self.by_name.get(name));
        named.or_else(|| self.by_name.get(self.by_address.find(address?)?))
    }
}
