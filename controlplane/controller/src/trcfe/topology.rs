//! The links, and the path with the fewest of them from each gateway to each node.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use compact_str::ToCompactString;
use hashbrown::HashMap;

use super::{Account, Charges};
use crate::prefix_table::PrefixTable;
use crate::{Link, Policy, Text};

/// For each node that a gateway reaches: the link that leads there, and the node before.
type Tree = HashMap<Text, Option<(usize, Text)>>;

#[derive(Default)]
pub(crate) struct Topology {
    links: Vec<Link>,
    by_name: HashMap<Text, usize>,
    down: BTreeSet<Text>,
    networks: PrefixTable,
    gateways: Vec<Text>,
    trees: Vec<Tree>,
    /// Tells whether the links and networks have changed.
    pub(crate) digest: u32,
}

impl Topology {
    pub(crate) fn new(policy: &Policy, gateways: &[SocketAddr]) -> Self {
        let gateways = gateways.iter().map(ToCompactString::to_compact_string).collect();
        let mut topology = Self { gateways, ..Self::default() };
        topology.reload(policy);
        topology
    }

    /// Links that are down stay down.
    pub(crate) fn reload(&mut self, policy: &Policy) {
        let mut hasher = DefaultHasher::new();
        (&policy.links, &policy.networks).hash(&mut hasher);
        (self.links, self.digest) = (policy.links.clone(), hasher.finish() as u32);
        self.by_name = self.links.iter().map(|link| link.name.clone()).zip(0..).collect();
        self.down.retain(|name| self.by_name.contains_key(name));
        self.networks = PrefixTable::default();
        policy
            .networks
            .iter()
            .for_each(|(prefix, node)| self.networks.insert(*prefix, node.clone()));
        self.route();
    }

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
                    // A gateway routes for no other.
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

    /// Returns whether there is such a link.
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

    /// Adds what flows from `address` to a gateway, and back. An address in no network uses no link.
    /// The error is the node that cannot be reached.
    pub(crate) fn charge(
        &self,
        (gateway, address): (usize, IpAddr),
        class: &Text,
        [inward, outward]: [u64; 2],
        charges: &mut Charges,
    ) -> Result<(), Text> {
        let Some(mut node) = self.networks.find(address) else { return Ok(()) };
        while let Some((link, before)) =
            self.trees[gateway].get(node).ok_or_else(|| node.clone())?
        {
            for (towards, amount) in
                [(before, inward), (node, outward)].into_iter().filter(|(_, amount)| *amount > 0)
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
