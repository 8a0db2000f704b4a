//! Follows the host's IPsec policies, to tell which flows the kernel would protect or refuse. AF_XDP
//! must leave those to the kernel. It reads the policies over netlink, and changes none.
//!
//! It does not decide between policies. If any that is not a plain bypass may cover a flow, the
//! kernel gets that flow and decides.

use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_XFRM;
use tidegate_shared::{Realm, wide};

use super::netlink::DATAGRAM;

// These are from linux/xfrm.h.
const GET_POLICY: u16 = 0x15;
const FLUSH_POLICY: u16 = 0x1d;
const POLICY_GROUP: u32 = 4;
const ATTRIBUTE_TEMPLATES: u16 = 5;
const ATTRIBUTE_MARK: u16 = 21;
const ATTRIBUTE_INTERFACE_ID: u16 = 31;
/// The size of `xfrm_userpolicy_info`, and the offset of its direction. The action comes next.
const POLICY_SIZE: usize = 168;
const DIRECTION: usize = 160;
const INBOUND: u8 = 0;
const OUTBOUND: u8 = 1;
const BLOCK: u8 = 1;

const NETLINK_HEADER: usize = 16;
/// Announcements that one call reads.
const DATAGRAMS_PER_TURN: usize = 256;
/// When calls are set up in quick succession, the announcements are read only this often.
const FRESH: Duration = Duration::from_millis(1);

/// One side of a selector: a prefix, and a port under a mask.
#[derive(Clone, Copy, Debug, PartialEq)]
struct End {
    address: u128,
    address_mask: u128,
    is_ipv6: bool,
    port: u16,
    port_mask: u16,
}

impl End {
    fn has_address(&self, address: IpAddr) -> bool {
        let differs = (u128::from_be_bytes(wide(address)) ^ self.address) & self.address_mask;
        address.is_ipv6() == self.is_ipv6 && differs == 0
    }

    fn has_port(&self, port: u16) -> bool {
        (port ^ self.port) & self.port_mask == 0
    }

    fn overlaps(&self, realm: &Realm) -> bool {
        let has_a_port = self.port_mask != u16::MAX || realm.ports.contains(&self.port);
        has_a_port && realm.addresses.iter().any(|&address| self.has_address(address))
    }
}

/// The source and the destination in an `xfrm_selector`, if it can match UDP. Every message about one
/// policy starts with that structure.
fn selector(bytes: &[u8]) -> Option<[End; 2]> {
    let bytes = bytes.first_chunk::<45>()?;
    let is_ipv6 = i32::from(u16::from_ne_bytes([bytes[40], bytes[41]])) == libc::AF_INET6;
    let end = |address: usize, port: usize, prefix: u8| {
        let octets = *bytes[address..].first_chunk::<16>()?;
        let (octets, bits) = match is_ipv6 {
            true => (octets, u32::from(prefix)),
            false => (wide((*octets.first_chunk::<4>()?).into()), 96 + u32::from(prefix)),
        };
        Some(End {
            address: u128::from_be_bytes(octets),
            address_mask: !u128::MAX.checked_shr(bits).unwrap_or(0),
            is_ipv6,
            port: u16::from_be_bytes([bytes[port], bytes[port + 1]]),
            port_mask: u16::from_be_bytes([bytes[port + 2], bytes[port + 3]]),
        })
    };
    let is_for_udp = [0, libc::IPPROTO_UDP].contains(&i32::from(bytes[44]));
    is_for_udp.then_some([end(16, 36, bytes[43])?, end(0, 32, bytes[42])?])
}

/// The type and the body of each netlink message in a datagram.
fn messages(mut rest: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let &[a, b, c, d, low, high] = rest.first_chunk()?;
        let length = u32::from_ne_bytes([a, b, c, d]) as usize;
        let body = rest.get(NETLINK_HEADER..length)?;
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([low, high]), body))
    })
}

/// The type and the value of each attribute.
fn attributes(mut rest: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let &[a, b, low, high] = rest.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = rest.get(4..length)?;
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([low, high]), value))
    })
}

/// A policy under which the host's own UDP would be transformed or dropped.
#[derive(Debug, PartialEq)]
struct Policy {
    local: End,
    remote: End,
}

impl Policy {
    fn parse(body: &[u8]) -> Option<Self> {
        let ([source, destination], (fixed, rest)) =
            (selector(body)?, body.split_at_checked(POLICY_SIZE)?);
        let mut has_effect = fixed[DIRECTION + 1] == BLOCK;
        for (kind, value) in attributes(rest) {
            match kind {
                ATTRIBUTE_TEMPLATES => has_effect = true,
                // These are for packets that a route has sent into a tunnel's own interface.
                ATTRIBUTE_MARK | ATTRIBUTE_INTERFACE_ID if !value.starts_with(&[0; 4]) => {
                    return None;
                }
                _ => {}
            }
        }
        match fixed[DIRECTION] {
            OUTBOUND if has_effect => Some(Self { local: source, remote: destination }),
            INBOUND if has_effect => Some(Self { local: destination, remote: source }),
            _ => None,
        }
    }
}

pub(crate) struct IpsecPolicies {
    announcements: Socket,
    buffer: Vec<u8>,
    realms: Vec<Realm>,
    /// Those that may cover a realm's ports. An IMS core has thousands of others, for SIP.
    policies: Vec<Policy>,
    read_at: Instant,
    is_out_of_date: bool,
    has_changed: bool,
}

impl IpsecPolicies {
    /// Gives `None` on a kernel without IPsec. It needs `CAP_NET_ADMIN`, now and later.
    pub(crate) fn new(realms: &[Realm]) -> io::Result<Option<Self>> {
        let mut announcements = match Socket::new(NETLINK_XFRM) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => return Ok(None),
            socket => socket?,
        };
        announcements.bind_auto()?;
        announcements.set_non_blocking(true)?;
        announcements.add_membership(POLICY_GROUP)?;
        let mut own = Self {
            announcements,
            buffer: Vec::with_capacity(DATAGRAM),
            realms: realms.to_vec(),
            policies: Vec::new(),
            read_at: Instant::now(),
            is_out_of_date: false,
            has_changed: false,
        };
        own.policies = own.dump()?;
        Ok(Some(own))
    }

    /// Whether a policy may cover UDP between this address and port of the host and `remote`.
    pub(crate) fn may_cover(&mut self, local: IpAddr, port: u16, remote: IpAddr) -> bool {
        if self.read_at.elapsed() >= FRESH {
            self.follow();
        }
        self.policies.iter().any(|policy| {
            policy.local.has_address(local)
                && policy.local.has_port(port)
                && policy.remote.has_address(remote)
        })
    }

    /// Whether the policies have changed since the last call.
    pub(crate) fn take_change(&mut self) -> bool {
        self.follow();
        std::mem::take(&mut self.has_changed)
    }

    fn is_for_a_realm(&self, end: &End) -> bool {
        self.realms.iter().any(|realm| end.overlaps(realm))
    }

    /// Reads the announcements, and then all policies if one that matters has changed.
    fn follow(&mut self) {
        self.read_at = Instant::now();
        for _ in 0..DATAGRAMS_PER_TURN {
            self.buffer.clear();
            if let Err(error) = self.announcements.recv(&mut self.buffer, 0) {
                self.is_out_of_date |= error.raw_os_error() == Some(libc::ENOBUFS);
                break;
            }
            let matters = |(kind, body): (u16, &[u8])| {
                kind == FLUSH_POLICY
                    || selector(body)
                        .is_some_and(|ends| ends.iter().any(|end| self.is_for_a_realm(end)))
            };
            let has_news = messages(&self.buffer).any(matters);
            self.is_out_of_date |= has_news;
        }
        if self.is_out_of_date {
            match self.dump() {
                Ok(policies) => {
                    self.has_changed |= policies != self.policies;
                    (self.policies, self.is_out_of_date) = (policies, false);
                }
                Err(error) => tracing::error!("cannot read the host's IPsec policies: {error}"),
            }
        }
    }

    fn dump(&mut self) -> io::Result<Vec<Policy>> {
        let socket = Socket::new(NETLINK_XFRM)?;
        let flags = (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16;
        let length = (NETLINK_HEADER as u32).to_ne_bytes();
        let request = [&length[..], &GET_POLICY.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]];
        socket.send(&request.concat(), 0)?;
        let mut policies = Vec::new();
        // The kernel ends every dump with NLMSG_DONE or an error.
        loop {
            self.buffer.clear();
            socket.recv(&mut self.buffer, libc::MSG_DONTWAIT)?;
            for (kind, body) in messages(&self.buffer) {
                if [libc::NLMSG_DONE, libc::NLMSG_ERROR].contains(&kind.into()) {
                    return match body.first_chunk().map_or(0, |code| i32::from_ne_bytes(*code)) {
                        0 => Ok(policies),
                        code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                    };
                }
                policies.extend(Policy::parse(body).filter(|one| self.is_for_a_realm(&one.local)));
            }
        }
    }
}
