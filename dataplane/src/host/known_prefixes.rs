//! Tells which destinations the kernel must route alike, so that one lookup serves them all.
//!
//! It holds the prefix of every route in a table that is in use, and of every policy rule. Two
//! addresses with the same longest match among these match the same rules and the same routes. A
//! prefix too many only costs a lookup, so those of deleted routes stay until there are many.

use std::io;
use std::net::IpAddr;

use super::Netlink;
use super::policy_rules::PolicyRules;
use super::prefix::{Prefix, around, single};
use super::table_reader::TableReader;
use crate::transit::PrefixTrie;

/// So many lookups are made for single addresses before the tables are read. A gateway with few
/// Remotes never reads them.
const LOOKUPS_BEFORE_READING: usize = 32;
/// The prefixes may double, and grow by this many more, before they are read afresh.
const SPARE_PREFIXES: usize = 1 << 16;

enum State {
    Unread { lookups: usize },
    Reading(TableReader),
    Complete { limit: usize },
}

pub(super) struct KnownPrefixes {
    state: State,
    /// The value is the prefix's length.
    lengths: PrefixTrie<u8>,
    count: usize,
}

impl KnownPrefixes {
    pub(super) fn new() -> Self {
        Self { state: State::Unread { lookups: 0 }, lengths: PrefixTrie::default(), count: 0 }
    }

    /// The prefix whose addresses are routed like this one, apart from those under a longer known
    /// prefix. It is the address alone until the tables have been read.
    pub(super) fn prefix_of(&self, address: IpAddr) -> Prefix {
        if !matches!(self.state, State::Complete { .. }) || is_special(address) {
            return single(address);
        }
        around(address, self.lengths.longest_match(address).copied().unwrap_or(0))
    }

    /// Takes the prefix of an announced route. Returns whether `prefix_of` has changed for it.
    pub(super) fn add(&mut self, prefix: Prefix) -> bool {
        if matches!(self.state, State::Unread { .. }) {
            return false;
        }
        let is_new = self.lengths.insert(prefix, prefix.1).is_none();
        self.count += usize::from(is_new);
        is_new && matches!(self.state, State::Complete { .. })
    }

    pub(super) fn is_overgrown(&self) -> bool {
        // A reading goes on only with lookups, so announcements can outrun it.
        const MOST_WHILE_READING: usize = 1 << 23;
        match self.state {
            State::Complete { limit } => self.count > limit,
            _ => self.count > MOST_WHILE_READING,
        }
    }

    /// Call after each lookup. It reads a little more of the tables, so the reading holds up no
    /// call for long, and is done soonest when there are many lookups to save.
    pub(super) fn read_some(&mut self, netlink: &mut Netlink) {
        if let Err(error) = self.try_to_read(netlink) {
            tracing::debug!("cannot read the routing tables, so each Remote is looked up: {error}");
            *self = Self::new();
        }
    }

    fn try_to_read(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        let (mut prefixes, mut is_complete) = (Vec::new(), false);
        match &mut self.state {
            State::Unread { lookups } if *lookups < LOOKUPS_BEFORE_READING => *lookups += 1,
            State::Unread { .. } => {
                let rules = PolicyRules::read(netlink)?;
                self.state = State::Reading(TableReader::new(rules.tables.as_deref())?);
                prefixes = rules.destinations;
            }
            State::Reading(reader) => {
                is_complete = reader.read_some(|route| prefixes.push(route.prefix))?
            }
            State::Complete { .. } => {}
        }
        for prefix in prefixes {
            self.add(prefix);
        }
        if is_complete {
            self.state = State::Complete { limit: 2 * self.count + SPARE_PREFIXES };
        }
        Ok(())
    }
}

/// Whether the kernel treats it apart, whatever the routes say.
fn is_special(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => matches!(address.octets()[0], 0 | 127 | 224..),
        // These hold the loopback, mapped, link-local, site-local and multicast addresses.
        IpAddr::V6(address) => matches!(address.segments()[0], 0 | 0xfe00..),
    }
}
