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

use super::Netlink;
use super::netlink::DATAGRAM;
use crate::transit::{IpsecScreen, TransitPolicy};

// These are from linux/xfrm.h.
const GET_POLICY: u16 = 0x15;
const FLUSH_POLICY: u16 = 0x1d;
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
        };
        own.read_all()?;
        Ok(Some(own))
    }

    /// Whether a policy may cover UDP between this address and port of the host and `remote`.
    pub(crate) fn may_cover(&mut self, local: IpAddr, port: u16, remote: IpAddr) -> bool {
        if self.read_at.elapsed() >= FRESH {
            self.follow();
        }
        self.policies.iter().any(|policy| policy.may_cover(local, port, remote))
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
                kind == FLUSH_POLICY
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
        let is_for_calls =
            |one: &&Policy| one.affects_own_udp() && self.is_for_a_realm(&one.selector);
        let for_calls = Vec::from_iter(all.iter().filter(is_for_calls).copied());
        let for_transit = all.iter().filter(|one| self.is_for_transit(&one.selector));
        let for_transit = Vec::from_iter(for_transit.filter_map(Policy::for_transit));
        self.has_changed |= for_calls != self.policies;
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
