//! Owns the subscribers' transport profiles, which the network attachment function gives over Ru
//! (clause 8.4), and finds a profile by name or by address.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::prefix_table::PrefixTable;
use crate::{Subscriber, Text};

#[derive(Default)]
pub(super) struct Subscribers {
    by_name: BTreeMap<Text, Subscriber>,
    by_address: PrefixTable,
}

impl Subscribers {
    pub(super) fn by_name(&self) -> &BTreeMap<Text, Subscriber> {
        &self.by_name
    }

    /// Adds or replaces a profile. It takes its addresses over from any profile that had them.
    pub(super) fn put(&mut self, profile: Subscriber) {
        self.remove(&profile.name);
        for &prefix in &profile.addresses {
            self.by_address.insert(prefix, profile.name.clone());
        }
        self.by_name.insert(profile.name.clone(), profile);
    }

    pub(super) fn remove(&mut self, name: &str) -> Option<Subscriber> {
        let profile = self.by_name.remove(name)?;
        for &prefix in &profile.addresses {
            self.by_address.remove(prefix, name);
        }
        Some(profile)
    }

    /// Finds a profile by its name, or else by the party's address (clause 7.3.2).
    pub(super) fn find(&self, name: Option<&Text>, address: Option<IpAddr>) -> Option<&Subscriber> {
        let named = name.and_then(|name| self.by_name.get(name));
        named.or_else(|| self.by_name.get(self.by_address.find(address?)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::spec::tests::subscriber;

    #[test]
    fn a_name_counts_before_an_address_and_an_address_belongs_to_its_latest_profile() {
        let (mut subscribers, address) = (Subscribers::default(), Some([10, 0, 0, 1].into()));
        subscribers.put(subscriber("old"));
        subscribers.put(subscriber("new"));
        assert_eq!(subscribers.find(Some(&"old".into()), address).unwrap().name, "old");
        subscribers.remove("old");
        assert_eq!(subscribers.find(Some(&"old".into()), address).unwrap().name, "new");
        subscribers.remove("new");
        assert_eq!(subscribers.find(None, address), None);
    }
}
