//! A stream's ICE, DTLS and BUNDLE: what its descriptors ask for, and what the handshakes have given.
//!
//! It is part of the [`StreamSpec`], so a command that calls for a new handshake stops using the old keys
//! in the same step.

use std::sync::Arc;

use tidegate_h248::ast::Mode;
use tidegate_shared::Marking;
use tidegate_shared::internal::{
    DtlsKeys, DtlsSettings, HandshakePort, HandshakeSettings, IcePeer, Identity,
};
use tidegate_srtp::Keys;

use super::Context;
use super::compile::Position;
use super::stream::StreamSpec;
use crate::fault::Fault;
use crate::ids::{FlowKind, PerFlow, Rtp};
use crate::sdp::{Bundling, Descriptors, HandshakeAttributes, Keying, has_username_fragment};

/// As many as the forks that the policy controller remembers.
const EARLIER_ASSOCIATIONS: usize = 3;

#[derive(Clone, Default, PartialEq)]
pub(crate) struct PortResults {
    pub(crate) peer: IcePeer,
    pub(crate) keys: Option<DtlsKeys>,
}

#[derive(Clone)]
pub(crate) struct Handshaking {
    pub(crate) attributes: HandshakeAttributes,
    pub(crate) ports: PerFlow<PortResults>,
    /// The keys of earlier associations, the latest last. A fork that gets the call back does not
    /// shake hands again. They are not stored.
    earlier: Vec<(Arc<DtlsSettings>, PerFlow<Option<DtlsKeys>>)>,
    /// Why the last handshake has failed, for the operator.
    pub(crate) failure: Option<&'static str>,
}

impl Handshaking {
    /// Reads a stream's new descriptors, and keeps those of the `old` results that still hold.
    pub(crate) fn read(
        stream: Descriptors<'_>,
        identity: Option<&Arc<Identity>>,
        old: Option<&Self>,
    ) -> Result<Option<Box<Self>>, Fault> {
        let attributes = HandshakeAttributes::read(stream, identity)?;
        let mut earlier = old.map(|old| old.earlier.clone()).unwrap_or_default();
        if let Some(Self {
            attributes: HandshakeAttributes { dtls: Some(last), .. }, ports, ..
        }) = old
            && ports.rtp.keys.is_some()
        {
            earlier.push((last.clone(), PerFlow::from_fn(|port| ports[port].keys.clone())));
        }
        let is_present =
            |(own, _): &mut (Arc<DtlsSettings>, _)| attributes.dtls.as_ref() == Some(own);
        let mut keys =
            earlier.extract_if(.., is_present).last().map(|(_, keys)| keys).unwrap_or_default();
        earlier.drain(..earlier.len().saturating_sub(EARLIER_ASSOCIATIONS));
        let same = old.filter(|old| old.attributes.dtls == attributes.dtls);
        let ports = PerFlow::from_fn(|port| PortResults {
            peer: old
                .filter(|_| attributes.ice.is_some())
                .map(|old| old.ports[port].peer)
                .unwrap_or_default(),
            keys: same.map_or_else(|| keys[port].take(), |same| same.ports[port].keys.clone()),
        });
        let failure = same.and_then(|same| same.failure);
        let is_used = attributes.identity.is_some()
            || attributes.ice.is_some()
            || attributes.bundling.is_some();
        Ok(is_used.then(|| Box::new(Self { attributes, ports, earlier, failure })))
    }
}

impl StreamSpec {
    pub(crate) fn identity(&self) -> Option<&Arc<Identity>> {
        self.handshaking.as_ref()?.attributes.identity.as_ref()
    }

    pub(crate) fn ends_dtls(&self) -> bool {
        self.handshaking.as_ref().is_some_and(|own| own.attributes.dtls.is_some())
    }

    /// Why a stream whose DTLS the gateway ends has no keys, while that is so.
    pub(crate) fn lack_of_keys(&self) -> Option<&'static str> {
        let own = self
            .handshaking
            .as_ref()
            .filter(|own| self.ends_dtls() && own.ports.rtp.keys.is_none())?;
        Some(own.failure.unwrap_or("the DTLS handshake has not finished yet"))
    }

    pub(crate) fn ice_peer(&self, port: FlowKind) -> IcePeer {
        self.handshaking.as_ref().map_or(IcePeer::Unknown, |own| own.ports[port].peer)
    }

    pub(super) fn bundling(&self) -> Option<&Bundling> {
        self.handshaking.as_ref()?.attributes.bundling.as_ref()
    }

    pub(crate) fn keying(&self) -> Keying<'_> {
        if self.ends_dtls() { Keying::of_dtls() } else { Keying::of(self.descriptors()) }
    }

    /// The port whose keys a flow uses. Under DTLS each port has its own (RFC 5764 section 4.1).
    pub(super) fn keyed_port(&self, flow: FlowKind) -> FlowKind {
        if self.ends_dtls() { self.sending_port(flow) } else { Rtp }
    }

    fn dtls_keys(&self, port: FlowKind) -> Option<&DtlsKeys> {
        self.handshaking.as_ref()?.ports[port].keys.as_ref()
    }

    /// The keys with which the gateway sends, if it has usable ones.
    pub(crate) fn own_keys(&self, keying: &Keying<'_>, port: FlowKind) -> Option<Keys> {
        if keying.is_dtls() { self.dtls_keys(port)?.own_keys() } else { keying.own_keys().ok() }
    }

    pub(crate) fn peer_keys(&self, keying: &Keying<'_>, port: FlowKind) -> Option<Keys> {
        if keying.is_dtls() {
            self.dtls_keys(port)?.peer_keys()
        } else {
            keying.peer_keys().ok()?
        }
    }
}

impl Context {
    /// The stream whose ports, peer and keys this one uses: itself, or the first of its BUNDLE group.
    pub(super) fn carrier(&self, position: Position) -> Position {
        let Some(own) = self.stream(position).spec.bundling() else { return position };
        let is_tagged = |other: &Bundling| other.mid == own.tag && other.tag == own.tag;
        let mut streams = self.terminations[position.termination].streams.iter();
        let tagged = streams
            .position(|one| one.spec.ports.is_some() && one.spec.bundling().is_some_and(is_tagged));
        Position { stream: tagged.unwrap_or(position.stream), ..position }
    }

    /// The other streams that this one carries.
    pub(super) fn bundled_on(&self, carrier: Position) -> impl Iterator<Item = Position> {
        let count = match self.stream(carrier).spec.bundling() {
            Some(_) => self.terminations[carrier.termination].streams.len(),
            None => 0,
        };
        let all = (0..count).map(move |stream| Position { stream, ..carrier });
        all.filter(move |&other| other != carrier && self.carrier(other) == carrier)
    }

    /// What the data plane needs to answer a port's ICE and DTLS, if those end there.
    pub(super) fn handshake_port(
        &self,
        position: Position,
        port: FlowKind,
    ) -> Option<Arc<HandshakePort>> {
        let stream = self.stream(position);
        let (spec, Handshaking { attributes, ports, .. }) =
            (&stream.spec, stream.spec.handshaking.as_deref()?);
        let (pinhole, remote) = (spec.pinhole(port)?, spec.remote_addresses()[port]);
        // A Local that has the far end's credentials leaves ICE to the two ends.
        let others =
            self.terminations.iter().enumerate().filter(|(at, _)| *at != position.termination);
        let far_ends =
            others.filter_map(|(_, other)| other.stream(stream.id)?.spec.descriptors().remote);
        let mut ice = attributes.ice.as_ref().map(|ice| ice[port].clone()).filter(|ice| {
            !far_ends.clone().any(|far| has_username_fragment(far, &ice.own.username_fragment))
        });
        if let Some(ice) = &mut ice {
            ice.candidates.retain(|candidate| candidate.is_ipv6() == pinhole.address.is_ipv6());
            ice.candidates.extend(remote.filter(|remote| !ice.candidates.contains(remote)));
        }
        let mut carried = self.bundled_on(position).chain([position]);
        let settings = HandshakeSettings {
            token: self.terminations[position.termination].number,
            ice,
            dtls: attributes.dtls.clone(),
            remote,
            is_awaited: port == Rtp
                && spec.remote.is_some()
                && carried.any(|one| self.stream(one).spec.mode != Mode::Inactive),
            dscp: if let Some(Marking::Set(dscp)) = spec.plan.marking { dscp } else { 0 },
            peer: ports[port].peer,
            has_keys: ports[port].keys.is_some(),
        };
        let is_needed = settings.ice.is_some() || settings.dtls.is_some();
        is_needed.then(|| Arc::new(HandshakePort::new(pinhole, settings)))
    }
}
