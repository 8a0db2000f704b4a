//! Decodes the kernel's description of one IPsec policy.

use std::net::IpAddr;

use tidegate_shared::{AddressMask, Conditions, EndpointFilter, Realm, wide};

use crate::host::netlink::attributes;
use crate::host::prefix::{EVERYWHERE, Prefix, around};
use crate::transit::TransitPolicy;

// These are from linux/xfrm.h.
const ATTRIBUTE_TEMPLATES: u16 = 5;
const ATTRIBUTE_MARK: u16 = 21;
const ATTRIBUTE_INTERFACE_ID: u16 = 31;
/// The size of `xfrm_userpolicy_info`, and offsets in it. The action comes after the direction.
const POLICY_SIZE: usize = 168;
const PRIORITY: usize = 152;
const DIRECTION: usize = 160;
const INBOUND: u8 = 0;
const OUTBOUND: u8 = 1;
const FORWARD: u8 = 2;
const BLOCK: u8 = 1;
/// The size of `xfrm_user_tmpl`, and the offset of its flag that makes protection optional.
const TEMPLATE_SIZE: usize = 64;
const OPTIONAL: usize = 50;

/// The packets that a policy is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Selector {
    source: EndpointFilter,
    destination: EndpointFilter,
    /// 0 for any.
    protocol: u8,
    source_prefix: Prefix,
}

impl Selector {
    /// Every message about one policy starts with an `xfrm_selector`.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.first_chunk::<45>()?;
        let is_ipv6 = i32::from(u16::from_ne_bytes([bytes[40], bytes[41]])) == libc::AF_INET6;
        let has_ports = [libc::IPPROTO_TCP, libc::IPPROTO_UDP, 0].contains(&bytes[44].into());
        let address = |at: usize| match is_ipv6 {
            true => bytes[at..].first_chunk::<16>().copied().map(IpAddr::from),
            false => bytes[at..].first_chunk::<4>().copied().map(IpAddr::from),
        };
        let end = |at: usize, port: usize, length: u8| {
            let [port, mask] =
                [port, port + 2].map(|at| u16::from_be_bytes([bytes[at], bytes[at + 1]]));
            // The range has every port that the mask matches. ICMP's types are not told apart.
            let mask = if has_ports { mask } else { 0 };
            let address = AddressMask::prefix(address(at)?, length.into())?;
            Some(EndpointFilter { address, ports: [port & mask, port | !mask] })
        };
        let (source, destination) = (end(16, 36, bytes[43])?, end(0, 32, bytes[42])?);
        let source_prefix = around(address(16)?, bytes[43]);
        Some(Self { source, destination, protocol: bytes[44], source_prefix })
    }

    fn is_for_udp(&self) -> bool {
        [0, libc::IPPROTO_UDP].contains(&self.protocol.into())
    }

    /// Whether either end may be a pinhole of this realm.
    pub(super) fn may_cover(&self, realm: &Realm) -> bool {
        self.is_for_udp() && (overlaps(&self.source, realm) || overlaps(&self.destination, realm))
    }

    /// Whether neither end is just one of the host's `own` addresses.
    pub(super) fn may_cover_transit(&self, own: &[IpAddr]) -> bool {
        let is_own =
            |end: &EndpointFilter| end.address.single().is_some_and(|one| own.contains(&one));
        !is_own(&self.source) && !is_own(&self.destination)
    }
}

fn overlaps(end: &EndpointFilter, realm: &Realm) -> bool {
    end.ports[0] <= *realm.ports.end()
        && *realm.ports.start() <= end.ports[1]
        && realm.addresses.iter().any(|&address| has_address(end, address))
}

fn has_address(end: &EndpointFilter, address: IpAddr) -> bool {
    end.address.covers(address.is_ipv6()) && end.address.matches(&wide(address))
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Policy {
    pub(super) selector: Selector,
    /// The lowest decides.
    pub(super) priority: u32,
    direction: u8,
    /// The kernel may transform or drop what it matches. Otherwise it is a bypass.
    has_effect: bool,
    /// The kernel never passes in clear what it matches.
    is_mandatory: bool,
}

impl Policy {
    /// `None` also for one that applies only to what a route has sent into a tunnel's own interface.
    pub(super) fn parse(body: &[u8]) -> Option<Self> {
        let (fixed, rest) = body.split_first_chunk::<POLICY_SIZE>()?;
        let blocks = fixed[DIRECTION + 1] == BLOCK;
        let mut policy = Self {
            selector: Selector::parse(fixed)?,
            priority: u32::from_ne_bytes(*fixed[PRIORITY..].first_chunk()?),
            direction: fixed[DIRECTION],
            has_effect: blocks,
            is_mandatory: blocks,
        };
        for (kind, value) in attributes(rest) {
            match kind {
                ATTRIBUTE_TEMPLATES => {
                    let mut templates = value.as_chunks::<TEMPLATE_SIZE>().0.iter();
                    policy.has_effect = true;
                    policy.is_mandatory |= templates.any(|template| template[OPTIONAL] == 0);
                }
                ATTRIBUTE_MARK | ATTRIBUTE_INTERFACE_ID if !value.starts_with(&[0; 4]) => {
                    return None;
                }
                _ => {}
            }
        }
        Some(policy)
    }

    /// The kernel's defaults, for what no policy matches, as policies that come after all others.
    /// `body` is an `xfrm_userpolicy_default`.
    pub(super) fn defaults(body: &[u8]) -> impl Iterator<Item = Self> {
        let actions = [INBOUND, FORWARD, OUTBOUND].into_iter().zip(body);
        actions.filter(|&(_, &action)| action == BLOCK).flat_map(|(direction, _)| {
            EVERYWHERE.into_iter().filter_map(move |source_prefix| {
                let address = AddressMask::prefix(source_prefix.0, 0)?;
                let any = EndpointFilter { address, ports: [0, u16::MAX] };
                Some(Self {
                    selector: Selector {
                        source: any,
                        destination: any,
                        protocol: 0,
                        source_prefix,
                    },
                    priority: u32::MAX,
                    direction,
                    has_effect: true,
                    is_mandatory: true,
                })
            })
        })
    }

    /// The sources whose packets to this realm it may cover.
    pub(super) fn protected_sources(&self, realm: &Realm) -> Option<Prefix> {
        let applies = self.direction == INBOUND && overlaps(&self.selector.destination, realm);
        applies.then_some(self.selector.source_prefix)
    }

    pub(super) fn is_outbound(&self) -> bool {
        self.direction == OUTBOUND
    }

    pub(super) fn affects_own_udp(&self) -> bool {
        self.has_effect
            && self.selector.is_for_udp()
            && [INBOUND, OUTBOUND].contains(&self.direction)
    }

    /// Whether it may cover what goes between this address and port of the host and `remote`.
    pub(super) fn may_cover(&self, local: IpAddr, port: u16, remote: IpAddr) -> bool {
        let Selector { source, destination, .. } = &self.selector;
        let (own, other) =
            if self.direction == OUTBOUND { (source, destination) } else { (destination, source) };
        (own.ports[0]..=own.ports[1]).contains(&port)
            && has_address(own, local)
            && has_address(other, remote)
    }

    /// `None` if the kernel does not apply it to what it forwards.
    pub(super) fn for_transit(&self) -> Option<TransitPolicy> {
        let Selector { source, destination, protocol, .. } = self.selector;
        let protocols = if protocol == 0 { Conditions::ANY.protocols } else { [protocol; 2] };
        [OUTBOUND, FORWARD].contains(&self.direction).then_some(TransitPolicy {
            conditions: Conditions { source, destination, protocols },
            is_outbound: self.direction == OUTBOUND,
            needs_protection: self.is_mandatory,
        })
    }
}
