//! Lists the IPv6 routes that use next-hop objects, to tell which of them a lookup has matched.
//!
//! The kernel cannot be trusted to say. IPv6 caches a lookup's result in the next hop, and routes
//! share the next hops of objects, so it names whichever route used that hop first. Only the hop
//! itself is right. Nothing is read until a lookup has met such a route.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use super::Netlink;
use super::policy_rules::PolicyRules;
use super::prefix::{Prefix, around};
use super::route_message::{Edit, Forwarding, TableRoute};
use super::table_reader::TableReader;

/// Enough for all but the largest tables, and still only some milliseconds.
const DATAGRAMS_AT_ONCE: usize = 16;

/// The prefix, the table and the metric.
type Key = (Prefix, u32, u32);

#[derive(Default)]
enum State {
    #[default]
    Unread,
    Reading(TableReader),
    Complete,
}

#[derive(Default)]
pub(super) struct Ipv6ObjectRoutes {
    state: State,
    /// `None` marks a route that went during the reading, which may still give it.
    routes: BTreeMap<Key, Option<Forwarding>>,
}

impl Ipv6ObjectRoutes {
    pub(super) fn is_reading(&self) -> bool {
        matches!(self.state, State::Reading(_))
    }

    pub(super) fn is_complete(&self) -> bool {
        matches!(self.state, State::Complete)
    }

    /// Starts the reading, or goes on with it. Returns whether the list is complete.
    pub(super) fn read_some(&mut self, netlink: &mut Netlink) -> bool {
        if let Err(error) = self.try_to_read(netlink) {
            tracing::debug!("cannot read the IPv6 routes, so calls take one next hop: {error}");
            *self = Self::default();
        }
        self.is_complete()
    }

    fn try_to_read(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        if matches!(self.state, State::Unread) {
            let tables = PolicyRules::read(netlink)?.tables;
            self.state = State::Reading(TableReader::new(tables.as_deref())?.only_ipv6());
        }
        for _ in 0..DATAGRAMS_AT_ONCE {
            let State::Reading(reader) = &mut self.state else { break };
            let is_complete = reader.read_some(|route| {
                if route.forwarding.object.is_some() {
                    self.routes.entry(key(&route)).or_insert(Some(route.forwarding));
                }
            })?;
            if is_complete {
                self.routes.retain(|_, route| route.is_some());
                self.state = State::Complete;
            }
        }
        Ok(())
    }

    pub(super) fn handle_route(&mut self, edit: Edit, route: &TableRoute) {
        if matches!(self.state, State::Unread) || route.prefix.0.is_ipv4() {
            return;
        }
        let has_object = route.forwarding.object.is_some();
        if has_object && edit != Edit::Delete {
            self.routes.insert(key(route), Some(route.forwarding.clone()));
        } else if has_object || edit == Edit::Replace {
            match self.is_reading() {
                true => self.routes.insert(key(route), None),
                false => self.routes.remove(&key(route)),
            };
        }
    }

    /// Drops the routes that went with their objects, unannounced.
    pub(super) fn remove_where(&mut self, mut is_gone: impl FnMut(&Forwarding) -> bool) {
        self.routes.retain(|_, route| !route.as_ref().is_some_and(&mut is_gone));
    }

    /// The routes that cover an address, each with its table. In a table, better ones come first.
    pub(super) fn covering(&self, to: IpAddr) -> impl Iterator<Item = (u32, &Forwarding)> {
        let prefixes = (0..=128).rev().map(move |length| around(to, length));
        let routes = prefixes.flat_map(|one| self.routes.range((one, 0, 0)..=(one, !0, !0)));
        routes.filter_map(|(&(_, table, _), route)| Some((table, route.as_ref()?)))
    }
}

fn key(route: &TableRoute) -> Key {
    (route.prefix, route.table, route.metric)
}
