//! The operator's map of the transport network: its links, which of them are down, and the path
//! with the fewest links from each gateway to each node.
//!
//! It turns a stream into charges on the links of its path. The [`super::Ledger`] holds those.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use compact_str::ToCompactString;
use hashbrown::HashMap;

use super::ledger::{Account, Charges};
use crate::prefix_table::PrefixTable;
use crate::{Link, Policy, Text};

/// For each node that a gateway reaches: the link that leads there, and the node before.
type Tree = HashMap<Text, Option<(usize, Text)>>;

/// One stream's traffic between a party and its gateway. Rates are in bytes per second.
pub(crate) struct PathLoad<'a> {
    /// The gateway's position in the configuration.
    pub(crate) gateway: usize,
    pub(crate) party: IpAddr,
    pub(crate) class: &'a Text,
    pub(crate) to_gateway: u64,
    pub(crate) from_gateway: u64,
}

#[derive(Default)]
pub(crate) struct Topology {
    /// Each link, with whether it is up.
    links: Vec<Link>,
    by_name: HashMap<Text, usize>,
    down: BTreeSet<Text>,
    networks: PrefixTable,
    gateways: Vec<Text>,
    trees: Vec<Tree>,
    /// Changes when the configured links or networks do. Each session's record keeps the one that
    /// it was admitted under.
    pub(crate) digest: u32,
}

impl Topology {
    pub(crate) fn new(policy: &Policy, gateways: &[SocketAddr]) -> Self {
        let gateways = gateways.iter().map(ToCompactString::to_compact_string).collect();
        let mut topology = Self { gateways, ..Self::default() };
        topology.reload(policy);
        topology
    }

    /// Takes the links and networks of a new policy. Links that are down stay down.
    pub(crate) fn reload(&mut self, policy: &Policy) {
        let mut hasher = DefaultHasher::new();
        (&policy.links, &policy.networks).hash(&mut hasher);
        (self.links, self.digest) = (policy.links.clone(), hasher.finish() as u32);
        self.by_name = self.links.iter().map(|link| link.name.clone()).zip(0..).collect();
        self.down.retain(|name| self.by_name.contains_key(name));
        self.networks = PrefixTable::default();
        for (prefix, node) in &policy.networks {
            self.networks.insert(*prefix, node.clone());
        }
        self.route();
    }

    /// Finds each gateway's paths by a breadth-first search over the links that are up.
    fn route(&mut self) {
        let mut neighbours: HashMap<&Text, Vec<(usize, &Text)>> = HashMap::new();
        for (at, Link { ends: [a, b], .. }) in
            self.links.iter().enumerate().filter(|(_, link)| !self.down.contains(&link.name))
        {
            neighbours.entry(a).or_default().push((at, b));
            neighbours.entry(b).or_default().push((at, a));
        }
        let grow = |root: &Text| {
            let (mut tree, mut edge) =
                (Tree::from([(root.clone(), None)]), VecDeque::from([root.clone()]));
            while let Some(node) = edge.pop_front() {
                for &(link, next) in neighbours.get(&node).into_iter().flatten() {
                    // No path leads through another gateway, because a gateway is not a router.
                    if !tree.contains_key(next) && !self.gateways.contains(next) {
                        tree.insert(next.clone(), Some((link, node.clone())));
                        edge.push_back(next.clone());
                    }
                }
            }
            tree
        };
        self.trees = self.gateways.iter().map(grow).collect();
    }

    /// Takes a link down or brings it up. Returns whether there is such a link.
    pub(crate) fn set_state(&mut self, name: &str, is_up: bool) -> bool {
        let exists = self.by_name.contains_key(name);
        if exists {
            if is_up {
                self.down.remove(name)
            } else {
                self.down.insert(name.into())
            };
            self.route();
        }
        exists
    }

    /// Each with whether it is up.
    pub(crate) fn links(&self) -> impl Iterator<Item = (&Link, bool)> {
        self.links.iter().map(|link| (link, !self.down.contains(&link.name)))
    }

    pub(crate) fn capacity(&self, link: &str, class: &str) -> u64 {
        self.by_name
            .get(link)
            .and_then(|&at| self.links[at].capacity.get(class))
            .map_or(0, |rate| *rate)
    }

    /// Adds a stream's traffic to the charges of each link on its path. A party that is in no
    /// configured network uses no link. The error is the node that cannot be reached.
    pub(crate) fn charge(&self, load: PathLoad<'_>, charges: &mut Charges) -> Result<(), Text> {
        let PathLoad { gateway, party, class, to_gateway, from_gateway } = load;
        let Some(mut node) = self.networks.find(party) else { return Ok(()) };
        while let Some((link, before)) =
            self.trees[gateway].get(node).ok_or_else(|| node.clone())?
        {
            for (towards, amount) in [(before, to_gateway), (node, from_gateway)]
                .into_iter()
                .filter(|(_, amount)| *amount > 0)
            {
                let name = self.links[*link].name.clone();
                charges.add(
                    Account::Link { name, class: class.clone(), towards: towards.clone() },
                    amount,
                );
            }
            node = before;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trcfe::{Holder, Ledger, Precedence};

    const GATEWAY: &str = "192.0.2.1:2944";

    /// The links that a party behind the node `edge` uses, or the node that cannot be reached.
    fn path(topology: &Topology) -> Result<Vec<&str>, Text> {
        let (mut charges, mut ledger, class) =
            (Charges::default(), Ledger::default(), "voice".into());
        let party = [10, 0, 0, 1].into();
        let load = PathLoad { gateway: 0, party, class: &class, to_gateway: 1, from_gateway: 0 };
        topology.charge(load, &mut charges)?;
        ledger.settle(Holder { id: 1, precedence: Precedence::Emergency }, charges);
        let names = topology.links().map(|(link, _)| link.name.as_str());
        Ok(names.filter(|name| !ledger.on_link(name).is_empty()).collect())
    }

    #[test]
    fn a_stream_takes_the_shortest_path_that_is_up_also_after_a_reload() {
        let link = |name: &str, a: &str, b: &str| Link {
            name: name.into(),
            ends: [a.into(), b.into()],
            capacity: [].into(),
        };
        let policy = Policy {
            links: vec![
                link("first", GATEWAY, "hub"),
                link("second", "hub", "edge"),
                link("direct", GATEWAY, "edge"),
            ],
            networks: vec![("10.0.0.0/8".parse().unwrap(), "edge".into())],
            ..Policy::default()
        };
        let mut topology = Topology::new(&policy, &[GATEWAY.parse().unwrap()]);
        assert_eq!(path(&topology), Ok(vec!["direct"]));
        assert!(topology.set_state("direct", false));
        topology.reload(&policy);
        assert_eq!(path(&topology), Ok(vec!["first", "second"]));
        assert!(topology.set_state("first", false));
        assert_eq!(path(&topology), Err("edge".into()));
        assert!(!topology.set_state("unknown", false));
    }
}
