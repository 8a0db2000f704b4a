//! The ICE agent of one port, which is its only candidate (RFC 8445), with consent (RFC 7675).
//!
//! It answers checks, and selects the address that the peer nominates. It sends checks of its own as
//! a full agent, or if the peer is lite, and it is the controlling agent only for a lite peer. All
//! that it must remember across a restart is the selected address.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tidegate_shared::internal::{IceCredentials, IcePeer, IceSettings};

use crate::stun::{self, Check, Class, Message, TransactionId};

/// Ta of RFC 8445 section 14.2.
const PACING: Duration = Duration::from_millis(50);
/// The pause after each round of checks grows by this much.
const ROUND_STEP: Duration = Duration::from_millis(200);
/// They last a little over 40 seconds.
const ROUNDS: u32 = 20;
/// A peer that has been quiet for so long is asked for its consent (RFC 7675 section 5.1).
const CONSENT_INTERVAL: Duration = Duration::from_secs(5);
const CONSENT_LIFETIME: Duration = Duration::from_secs(30);
/// A selected address that has been quiet for so long has also missed a check of ours.
const STALE: Duration = Duration::from_millis(7500);
/// Nominations that come within this time are rivals, of which the highest priority wins.
const RIVALRY: Duration = Duration::from_secs(1);
const MOST_SOURCES: usize = 8;
const MOST_OPEN_CHECKS: usize = 16;

pub(crate) type Outbox = Vec<(SocketAddr, Vec<u8>)>;

/// An address from which a valid check has come.
#[derive(Clone)]
struct Source {
    address: SocketAddr,
    /// The sender's. Each fork of a call has its own, and all know the gateway's password.
    username_fragment: String,
    priority: u32,
    nominates: bool,
}

struct Selected {
    address: SocketAddr,
    priority: u32,
    nominated: Option<Instant>,
    heard: Instant,
    asked: Instant,
    /// It dates from before an ICE restart, and serves until there is another (section 9).
    is_outdated: bool,
}

impl Selected {
    fn new(address: SocketAddr, now: Instant) -> Self {
        Self { address, priority: 0, nominated: None, heard: now, asked: now, is_outdated: false }
    }
}

struct OpenCheck {
    id: TransactionId,
    address: SocketAddr,
    nominates: bool,
}

/// Where the agent's own checks have come to.
struct Rounds {
    due: Instant,
    finished: u32,
    position: usize,
}

impl Rounds {
    fn starting(due: Instant) -> Option<Self> {
        Some(Self { due, finished: 0, position: 0 })
    }
}

pub(crate) struct Agent {
    settings: IceSettings,
    /// The gateway's credentials before a restart. The peer uses them until it has the new ones.
    earlier: Option<IceCredentials>,
    sources: Vec<Source>,
    selected: Option<Selected>,
    has_lost_consent: bool,
    open_checks: Vec<OpenCheck>,
    rounds: Option<Rounds>,
}

impl Agent {
    pub(crate) fn new(now: Instant, settings: IceSettings, peer: IcePeer) -> Self {
        let resumed = |address| Selected { nominated: Some(now), ..Selected::new(address, now) };
        Self {
            settings,
            earlier: None,
            sources: Vec::new(),
            selected: peer.address().map(resumed),
            has_lost_consent: peer == IcePeer::Gone,
            open_checks: Vec::new(),
            rounds: Rounds::starting(now),
        }
    }

    pub(crate) fn configure(&mut self, now: Instant, settings: &IceSettings) {
        let old = std::mem::replace(&mut self.settings, settings.clone());
        if old.own != settings.own {
            self.earlier = Some(old.own.clone());
            self.sources.clear();
        }
        if (&old.own, &old.peer) != (&settings.own, &settings.peer) {
            self.open_checks.clear();
            if let Some(selected) = &mut self.selected {
                selected.is_outdated = true;
            }
            // Checks may come before the SDP that says whose they are (section 7.3).
            for source in self.sources.clone() {
                self.consider(now, &source);
            }
        }
        self.rounds = Rounds::starting(now);
    }

    pub(crate) fn peer(&self) -> IcePeer {
        match &self.selected {
            Some(selected) => IcePeer::At(selected.address),
            None if self.has_lost_consent => IcePeer::Gone,
            None => IcePeer::Unknown,
        }
    }

    /// The selected address, unless it dates from before a restart.
    pub(crate) fn current_peer(&self) -> Option<SocketAddr> {
        self.selected.as_ref().filter(|own| !own.is_outdated).map(|own| own.address)
    }

    /// Whether any valid check has come from this address, if only from another fork.
    pub(crate) fn has_checked(&self, address: SocketAddr) -> bool {
        self.sources.iter().any(|source| source.address == address)
    }

    pub(crate) fn is_peer(&self, address: SocketAddr) -> bool {
        self.current_peer() == Some(address)
            || self.sources.iter().any(|source| source.address == address && self.is_peers(source))
    }

    fn is_peers(&self, source: &Source) -> bool {
        let peer = self.settings.peer.as_ref();
        peer.is_some_and(|peer| peer.username_fragment == source.username_fragment)
    }

    fn is_controlling(&self) -> bool {
        self.settings.is_peer_lite
    }

    /// A message that is not signed with the right password gets no reply, so that no one can have
    /// the gateway send to a third party.
    pub(crate) fn receive(
        &mut self,
        now: Instant,
        from: SocketAddr,
        bytes: &[u8],
        out: &mut Outbox,
    ) {
        match Message::parse(bytes) {
            Some(message) if message.class == Class::Request => {
                self.answer(now, from, &message, out)
            }
            Some(message) if message.class == Class::Success => self.confirm(now, from, &message),
            _ => {}
        }
    }

    fn answer(&mut self, now: Instant, from: SocketAddr, request: &Message<'_>, out: &mut Outbox) {
        let Check { username, priority, nominates, is_controlled } = request.check;
        let Some((ours, theirs)) = username.split_once(':') else { return };
        let fits = |own: &&IceCredentials| {
            own.username_fragment == ours && request.is_signed_with(&own.password)
        };
        let Some(own) = std::iter::once(&self.settings.own).chain(&self.earlier).find(fits) else {
            return;
        };
        if is_controlled && !self.is_controlling() {
            return out.push((from, stun::role_conflict(request.id, &own.password)));
        }
        out.push((from, stun::success(request.id, from, &own.password)));
        let is_current = *own == self.settings.own;
        if let Some(selected) = self.selected.as_mut().filter(|own| own.address == from) {
            selected.heard = now;
        }
        if !is_current {
            return;
        }
        let mut source =
            Source { address: from, username_fragment: theirs.into(), priority, nominates };
        self.consider(now, &source);
        let is_same = |old: &mut Source| old.address == from && old.username_fragment == theirs;
        let known = self.sources.extract_if(.., is_same).next();
        source.nominates |= known.as_ref().is_some_and(|known| known.nominates);
        if known.is_none() && !self.settings.is_lite && self.is_peers(&source) {
            // A triggered check (section 7.3.1.4).
            self.send_check(from, false, out);
        }
        self.sources.drain(..self.sources.len().saturating_sub(MOST_SOURCES - 1));
        self.sources.push(source);
    }

    /// Selects the source of a check, if it is the peer's and is better than the selected one. The
    /// first serves before any is nominated, because browsers start DTLS at once.
    fn consider(&mut self, now: Instant, source: &Source) {
        let is_better = self.selected.as_ref().is_none_or(|old| {
            let yields = |nominated| source.priority > old.priority || now >= nominated + RIVALRY;
            old.is_outdated
                || now >= old.heard + STALE
                || (source.nominates
                    && (old.address == source.address || old.nominated.is_none_or(yields)))
        });
        if is_better && self.is_peers(source) {
            let (priority, nominated) = (source.priority, source.nominates.then_some(now));
            self.selected =
                Some(Selected { priority, nominated, ..Selected::new(source.address, now) });
        }
    }

    fn confirm(&mut self, now: Instant, from: SocketAddr, response: &Message<'_>) {
        let peer = self.settings.peer.as_ref();
        if !peer.is_some_and(|peer| response.is_signed_with(&peer.password)) {
            return;
        }
        let is_answered = |check: &mut OpenCheck| (check.id, check.address) == (response.id, from);
        let Some(check) = self.open_checks.extract_if(.., is_answered).next() else { return };
        if self.current_peer().is_none() {
            (self.selected, self.rounds) = (Some(Selected::new(from, now)), Rounds::starting(now));
        }
        if let Some(selected) = self.selected.as_mut().filter(|own| own.address == from) {
            selected.heard = now;
            selected.nominated = selected.nominated.or(check.nominates.then_some(now));
        }
    }

    fn send_check(&mut self, address: SocketAddr, nominates: bool, out: &mut Outbox) {
        let (IceSettings { own, peer, component, .. }, mut id) = (&self.settings, [0; 12]);
        let (Some(peer), Ok(())) = (peer, getrandom::fill(&mut id)) else { return };
        let check = Check {
            username: &format!("{}:{}", peer.username_fragment, own.username_fragment),
            // That of a peer-reflexive candidate (section 5.1.2.1).
            priority: 110 << 24 | 0xffff << 8 | (256 - u32::from(*component)),
            nominates,
            is_controlled: !self.is_controlling(),
        };
        out.push((address, stun::request(id, check, &peer.password)));
        self.open_checks.drain(..self.open_checks.len().saturating_sub(MOST_OPEN_CHECKS - 1));
        self.open_checks.push(OpenCheck { id, address, nominates });
    }

    /// The addresses that are still to be checked, and whether those checks nominate.
    fn targets(&self) -> (&[SocketAddr], bool) {
        match self.selected.as_ref().filter(|own| !own.is_outdated) {
            _ if self.settings.is_lite && !self.is_controlling() => (&[], false),
            None => (&self.settings.candidates, false),
            Some(Selected { address, nominated: None, .. }) if self.is_controlling() => {
                (std::slice::from_ref(address), true)
            }
            Some(_) => (&[], false),
        }
    }

    pub(crate) fn advance(&mut self, now: Instant, out: &mut Outbox) {
        if self.selected.take_if(|own| now >= own.heard + CONSENT_LIFETIME).is_some() {
            (self.has_lost_consent, self.rounds) = (true, Rounds::starting(now));
        }
        if let Some(selected) = &mut self.selected
            && now >= selected.heard.max(selected.asked) + CONSENT_INTERVAL
        {
            selected.asked = now;
            let address = selected.address;
            self.send_check(address, false, out);
        }
        let Some(Rounds { finished, position, .. }) = self.rounds.take_if(|own| now >= own.due)
        else {
            return;
        };
        let (targets, nominates) = self.targets();
        let Some(&address) = targets.get(position).or(targets.first()) else { return };
        self.rounds = match finished + 1 {
            _ if position + 1 < targets.len() => {
                Some(Rounds { due: now + PACING, finished, position: position + 1 })
            }
            ROUNDS => None,
            finished => Some(Rounds { due: now + ROUND_STEP * finished, finished, position: 0 }),
        };
        self.send_check(address, nominates, out);
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let consent = self.selected.as_ref().map(|own| {
            (own.heard.max(own.asked) + CONSENT_INTERVAL).min(own.heard + CONSENT_LIFETIME)
        });
        consent.into_iter().chain(self.rounds.as_ref().map(|rounds| rounds.due)).min()
    }
}
