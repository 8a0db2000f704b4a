//! Follows the host's IPsec policies, to tell which flows the kernel would protect or refuse. AF_XDP
//! must leave those to the kernel. It reads the policies over netlink, and changes none.
//!
//! For calls it does not decide between policies. If any that is not a plain bypass may cover a flow, the
//! kernel gets that flow and decides.

mod policy;

use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_XFRM;
use policy::{Policy, Selector};
use tidegate_shared::Realm;

use super::netlink::DATAGRAM;
use super::{Netlink, Prefix};
use crate::transit::{IpsecScreen, TransitPolicy};

// These are from linux/xfrm.h.
const GET_POLICY: u16 = 0x15;
const FLUSH_POLICY: u16 = 0x1d;
/// The kernel also announces a new default with this type.
const GET_DEFAULT: u16 = 0x28;
const POLICY_GROUP: u32 = 4;

const NETLINK_HEADER: usize = 16;
/// Announcements that one call reads.
const DATAGRAMS_PER_TURN: usize = 256;
/// When calls are set up in quick succession, the announcements are read only this often.
const FRESH: Duration = Duration::from_millis(1);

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

/// The policies that stand for the kernel's defaults (`ip xfrm policy getdefault`).
fn read_defaults() -> io::Result<Vec<Policy>> {
    let (mut netlink, mut policies) = (Netlink::with_protocol(NETLINK_XFRM)?, Vec::new());
    let visit = |body: &[u8]| policies.extend(Policy::defaults(body));
    match netlink.request_bytes(GET_DEFAULT, 0, &[0; 4], visit) {
        // A kernel before 5.15 has none.
        Err(error) if error.raw_os_error() != Some(libc::EINVAL) => Err(error),
        _ => Ok(policies),
    }
}

#[derive(Default)]
struct ForTransit {
    /// The host's addresses when the policies were last read.
    own: Vec<IpAddr>,
    /// In order of priority.
    policies: Vec<TransitPolicy>,
    has_changed: bool,
}

pub(crate) struct IpsecPolicies {
    announcements: Socket,
    buffer: Vec<u8>,
    realms: Vec<Realm>,
    /// Those that may cover a realm's ports. An IMS core has thousands of others, for SIP.
    policies: Vec<Policy>,
    /// `None` without transit.
    transit: Option<ForTransit>,
    read_at: Instant,
    is_out_of_date: bool,
    has_changed: bool,
    have_sources_changed: bool,
}

impl IpsecPolicies {
    /// Gives `None` on a kernel without IPsec. It needs `CAP_NET_ADMIN`, now and later.
    pub(crate) fn new(realms: &[Realm], has_transit: bool) -> io::Result<Option<Self>> {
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
            transit: has_transit.then(ForTransit::default),
            read_at: Instant::now(),
            is_out_of_date: false,
            has_changed: false,
            have_sources_changed: false,
        };
        own.read_all()?;
        Ok(Some(own))
    }

    /// Whether a policy may cover UDP from this address and port of the host to `remote`, or with
    /// `or_back` in either direction.
    pub(crate) fn may_cover(
        &mut self,
        local: IpAddr,
        port: u16,
        remote: IpAddr,
        or_back: bool,
    ) -> bool {
        self.refresh();
        let mut policies = self.policies.iter().filter(|policy| or_back || policy.is_outbound());
        policies.any(|policy| policy.may_cover(local, port, remote))
    }

    /// Whether `protected_sources` may have changed since the last call.
    pub(crate) fn take_source_change(&mut self) -> bool {
        self.refresh();
        std::mem::take(&mut self.have_sources_changed)
    }

    /// The sources whose packets to the realms of an interface a policy may cover.
    pub(crate) fn protected_sources(&self, interface: &str) -> impl Iterator<Item = Prefix> {
        let realms = self.realms.iter().filter(move |realm| realm.interface == interface);
        realms.flat_map(|realm| self.policies.iter().filter_map(|one| one.protected_sources(realm)))
    }

    fn refresh(&mut self) {
        if self.read_at.elapsed() >= FRESH {
            self.follow();
        }
    }

    /// What transit must obey, if that has changed since the last call.
    pub(crate) fn take_for_transit(&mut self) -> Option<IpsecScreen> {
        let transit = self.transit.as_mut()?;
        std::mem::take(&mut transit.has_changed).then(|| IpsecScreen::new(&transit.policies))
    }

    /// Whether the policies have changed since the last call.
    pub(crate) fn take_change(&mut self) -> bool {
        self.follow();
        std::mem::take(&mut self.has_changed)
    }

    fn is_for_a_realm(&self, selector: &Selector) -> bool {
        self.realms.iter().any(|realm| selector.may_cover(realm))
    }

    fn is_for_transit(&self, selector: &Selector) -> bool {
        self.transit.as_ref().is_some_and(|transit| selector.may_cover_transit(&transit.own))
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
                [FLUSH_POLICY, GET_DEFAULT].contains(&kind)
                    || Selector::parse(body)
                        .is_some_and(|one| self.is_for_a_realm(&one) || self.is_for_transit(&one))
            };
            let has_news = messages(&self.buffer).any(matters);
            self.is_out_of_date |= has_news;
        }
        if self.is_out_of_date
            && let Err(error) = self.read_all()
        {
            tracing::error!("cannot read the host's IPsec policies: {error}");
        }
    }

    fn read_all(&mut self) -> io::Result<()> {
        if let Some(transit) = &mut self.transit {
            transit.own = Netlink::new()?.addresses()?.into_iter().map(|(_, own)| own).collect();
        }
        let mut all = self.dump()?;
        // The kernel dumps the newest first. Of two with one priority, it uses the older.
        all.reverse();
        all.sort_by_key(|policy| policy.priority);
        all.extend(read_defaults()?);
        let is_for_calls =
            |one: &&Policy| one.affects_own_udp() && self.is_for_a_realm(&one.selector);
        let for_calls = Vec::from_iter(all.iter().filter(is_for_calls).copied());
        let for_transit = all.iter().filter(|one| self.is_for_transit(&one.selector));
        let for_transit = Vec::from_iter(for_transit.filter_map(Policy::for_transit));
        if for_calls != self.policies {
            (self.has_changed, self.have_sources_changed) = (true, true);
        }
        (self.policies, self.is_out_of_date) = (for_calls, false);
        if let Some(transit) =
            self.transit.as_mut().filter(|transit| transit.policies != for_transit)
        {
            (transit.policies, transit.has_changed) = (for_transit, true);
        }
        Ok(())
    }

    /// The policies that may cover calls or transit.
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
                let matters = |Policy { selector, .. }: &Policy| {
                    self.is_for_a_realm(selector) || self.is_for_transit(selector)
                };
                policies.extend(Policy::parse(body).filter(matters));
            }
        }
    }
}
