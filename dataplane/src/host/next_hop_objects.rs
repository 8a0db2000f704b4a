//! Reads the kernel's next-hop objects (`ip nexthop`) as routes name them, and remembers each until
//! it is told of a change.

use hashbrown::HashMap;

use super::Netlink;
use super::netlink::{address, attributes, number, push_attribute};
use super::route_message::{Forwarding, Hop};

pub(super) const RTNLGRP_NEXTHOP: u32 = 32;
pub(super) const RTM_NEWNEXTHOP: u16 = 104;
pub(super) const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;

/// The size of `struct nhmsg`.
const OBJECT_HEADER: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;

#[derive(Clone)]
enum Object {
    Single(Hop),
    Blackhole,
    /// The id and the weight of each member. A member is never a group.
    Group(Vec<(u32, u32)>),
}

/// By id. `None` if the kernel has said that it has no such object.
#[derive(Default)]
pub(super) struct NextHopObjects(HashMap<u32, Option<Object>>);

impl NextHopObjects {
    /// A route's next hops, of which a blackhole object has none. `None` if its object is gone.
    pub(super) fn hops(&mut self, route: &Forwarding, netlink: &mut Netlink) -> Option<Vec<Hop>> {
        let Some(id) = route.object else { return Some(route.hops.clone()) };
        let members = match self.get(id, netlink)? {
            Object::Group(members) => members,
            _ => vec![(id, 1)],
        };
        let hop = |(id, weight)| match self.get(id, netlink)? {
            Object::Single(hop) => Some(Hop { weight, ..hop }),
            _ => None,
        };
        Some(members.into_iter().filter_map(hop).collect())
    }

    /// Whether a route's object is still there.
    pub(super) fn exists(&mut self, route: &Forwarding, netlink: &mut Netlink) -> bool {
        route.object.is_some_and(|id| self.get(id, netlink).is_some())
    }

    pub(super) fn forget(&mut self, id: u32) {
        self.0.remove(&id);
    }

    pub(super) fn forget_all(&mut self) {
        self.0.clear();
    }

    fn get(&mut self, id: u32, netlink: &mut Netlink) -> Option<Object> {
        if let Some(object) = self.0.get(&id) {
            return object.clone();
        }
        let (mut request, mut object) = (vec![0; OBJECT_HEADER], None);
        push_attribute(&mut request, NHA_ID, &id.to_ne_bytes());
        let asked = netlink.request_bytes(RTM_GETNEXTHOP, 0, &request, |one| object = parse(one));
        if asked.err().is_none_or(|error| error.raw_os_error() == Some(libc::ENOENT)) {
            self.0.insert(id, object.clone());
        }
        object
    }
}

/// The id of the object that an announcement is about.
pub(super) fn announced_id(payload: &[u8]) -> Option<u32> {
    let (_, id) = attributes(payload.get(OBJECT_HEADER..)?).find(|&(kind, _)| kind == NHA_ID)?;
    number(id)
}

fn parse(payload: &[u8]) -> Option<Object> {
    let mut hop = Hop::default();
    for (attribute, value) in attributes(payload.get(OBJECT_HEADER..)?) {
        match attribute {
            NHA_GROUP => {
                let member = |&[a, b, c, d, low, high, _, _]: &[u8; 8]| {
                    (u32::from_ne_bytes([a, b, c, d]), u32::from_le_bytes([low, high, 0, 0]) + 1)
                };
                return Some(Object::Group(value.as_chunks().0.iter().map(member).collect()));
            }
            NHA_BLACKHOLE => return Some(Object::Blackhole),
            NHA_OIF => hop.interface = number(value)?,
            NHA_GATEWAY => hop.via = address(value),
            NHA_ENCAP => hop.is_encapsulated = true,
            _ => {}
        }
    }
    Some(Object::Single(hop))
}
