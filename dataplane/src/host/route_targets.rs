//! Numbers the distinct ways in which a table's routes forward. A million routes have few of them,
//! so a next-hop object that changes alters one target and no route.

use hashbrown::HashMap;

use super::Netlink;
use super::lookup::Path;
use super::next_hop_objects::NextHopObjects;
use super::route_message::{Forwarding, Hop};

pub(crate) type TargetId = u32;

struct Target {
    /// As `identity` gives it.
    forwarding: Forwarding,
    /// `None` if its next-hop object is gone.
    hops: Option<Vec<Hop>>,
    routes: usize,
}

pub(super) struct RouteTargets {
    netlink: Netlink,
    objects: NextHopObjects,
    ids: HashMap<Forwarding, TargetId>,
    /// By id.
    all: Vec<Option<Target>>,
    free: Vec<TargetId>,
    changed: Vec<TargetId>,
}

/// Without what can change while a route stays the same route.
fn identity(route: &Forwarding) -> Forwarding {
    let hops = route.hops.iter().map(|&hop| Hop { is_dead: false, ..hop }).collect();
    Forwarding { hops, ..*route }
}

impl RouteTargets {
    pub(super) fn new(netlink: Netlink) -> Self {
        let (objects, ids) = Default::default();
        Self { netlink, objects, ids, all: Vec::new(), free: Vec::new(), changed: Vec::new() }
    }

    fn find(&self, route: &Forwarding) -> Option<TargetId> {
        self.ids.get(&identity(route)).copied()
    }

    /// Counts one more route for a target, and notes which of its next hops are dead now.
    pub(super) fn acquire(&mut self, route: &Forwarding) -> TargetId {
        let id = self.find(route).unwrap_or_else(|| {
            let id = self.free.pop().unwrap_or_else(|| {
                self.all.push(None);
                self.all.len() as TargetId - 1
            });
            self.ids.insert(identity(route), id);
            self.changed.push(id);
            id
        });
        let hops = self.objects.hops(route, &mut self.netlink);
        let new = || Target { forwarding: identity(route), hops: None, routes: 0 };
        let target = self.all[id as usize].get_or_insert_with(new);
        target.routes += 1;
        if target.hops != hops {
            target.hops = hops;
            self.changed.push(id);
        }
        id
    }

    pub(super) fn release(&mut self, id: TargetId) {
        let is_unused = |target: &mut Target| {
            target.routes -= 1;
            target.routes == 0
        };
        if let Some(target) = self.all[id as usize].take_if(is_unused) {
            self.ids.remove(&target.forwarding);
            self.free.push(id);
            self.changed.push(id);
        }
    }

    fn get(&self, id: TargetId) -> Option<&Target> {
        self.all.get(id as usize)?.as_ref()
    }

    /// Whether the kernel passes over its routes, to those with a higher metric or shorter prefix.
    pub(super) fn is_dead(&self, id: TargetId) -> bool {
        let hops = self.get(id).and_then(|target| target.hops.as_ref());
        hops.is_none_or(|hops| !hops.is_empty() && hops.iter().all(|hop| hop.is_dead))
    }

    /// Whether IPv6 joins its routes with others of the same metric into a multipath route.
    pub(super) fn can_be_joined(&self, id: TargetId) -> bool {
        self.get(id).is_some_and(|one| one.forwarding.hops.iter().any(|hop| hop.via.is_some()))
    }

    /// One for each live next hop.
    pub(super) fn paths(&self, id: TargetId) -> impl Iterator<Item = Path> {
        self.get(id).into_iter().flat_map(|Target { forwarding, hops, .. }| {
            let live = hops.iter().flatten().filter(|hop| !hop.is_dead);
            live.map(move |&hop| Path::new(hop, forwarding.mtu, forwarding.kind))
        })
    }

    /// Whether routes may have gone, died or revived with a change in an interface's state.
    pub(super) fn may_depend_on(&self, interface: u32) -> bool {
        let uses_it = |hops: &Vec<Hop>| hops.iter().any(|hop| hop.interface == interface);
        self.all.iter().flatten().any(|target| target.hops.as_ref().is_none_or(uses_it))
    }

    pub(super) fn uses_object(&self, id: u32) -> bool {
        self.all.iter().flatten().any(|target| target.forwarding.object == Some(id))
    }

    /// Reads one next-hop object again, or with `None` all. Returns whether the routes must be read
    /// again too, because the kernel has changed some without announcing it.
    pub(super) fn reread_objects(&mut self, object: Option<u32>) -> bool {
        match object {
            Some(id) => self.objects.forget(id),
            None => self.objects.forget_all(),
        }
        let mut have_routes_changed = false;
        for (target, id) in self.all.iter_mut().zip(0..) {
            let Some(target) = target.as_mut().filter(|one| one.forwarding.object.is_some()) else {
                continue;
            };
            let hops = self.objects.hops(&target.forwarding, &mut self.netlink);
            if target.hops != hops {
                // A route shows as a blackhole while its object is one, which hides its own type.
                have_routes_changed |= hops.is_none() || !target.forwarding.is_unicast();
                target.hops = hops;
                self.changed.push(id);
            }
        }
        have_routes_changed
    }

    /// Has `take_changed` give every target.
    pub(super) fn mark_all_changed(&mut self) {
        self.changed = (0..self.all.len() as TargetId).collect();
    }

    /// The targets that are new, changed or out of use since the last call.
    pub(super) fn take_changed(&mut self) -> Vec<TargetId> {
        std::mem::take(&mut self.changed)
    }
}
