//! What the gateway ends towards one party: SRTP, DTLS, ICE and BUNDLE. This is plain data, in the
//! terms of SDP, which the party and the gateway are both sent.

use std::fmt;

use tidegate_sdp::{Protocol, Setup};

use crate::Text;

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Transport {
    /// The party's RTP profile, if the gateway ends SRTP on either side of the stream. Neither party
    /// then sees the other's keys. With `None`, SRTP and DTLS pass from end to end.
    pub(crate) profile: Option<Text>,
    pub(crate) own: Attributes,
    /// `None` until the party's SDP has come.
    pub(crate) peer: Option<Attributes>,
    /// The number of the stream whose ports this one shares, which may be its own.
    pub(crate) bundled_on: Option<u16>,
}

/// One side's attributes. Each text is the value of an `a=` line.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Attributes {
    pub(crate) crypto: Vec<Text>,
    /// On the gateway's side, it is `Some` exactly if DTLS is used or offered.
    pub(crate) setup: Option<Setup>,
    pub(crate) ice: Option<IceAgent>,
    /// This and the rest are only the peer's.
    pub(crate) fingerprints: Vec<Text>,
    pub(crate) tls_id: Text,
    pub(crate) candidates: Vec<Text>,
    pub(crate) sources: Vec<u32>,
}

#[derive(Clone, PartialEq)]
pub(crate) struct IceAgent {
    pub(crate) username_fragment: Text,
    pub(crate) password: Text,
    pub(crate) is_lite: bool,
}

impl Transport {
    pub(crate) fn is_encrypted(&self) -> bool {
        self.profile.as_deref().is_some_and(|profile| Protocol(profile).is_srtp())
    }

    /// Whether it has both ICE and DTLS, as a browser's does.
    pub(crate) fn is_webrtc(&self) -> bool {
        self.own.ice.is_some() && self.own.setup.is_some()
    }

    /// Whether the gateway starts the checks, and so needs the peer's candidates.
    pub(crate) fn sends_checks(&self) -> bool {
        let peer = self.peer.as_ref().and_then(|peer| peer.ice.as_ref());
        self.own.ice.as_ref().zip(peer).is_some_and(|(own, peer)| !own.is_lite || peer.is_lite)
    }
}

impl Attributes {
    /// What follows `a=` in each of its lines, but for `ice-lite`, which belongs to the session.
    pub(crate) fn lines(&self) -> Vec<String> {
        let named = |name: &'static str| move |value: &Text| format!("{name}:{value}");
        let mut lines = Vec::from_iter(self.crypto.iter().map(named("crypto")));
        lines.extend(self.fingerprints.iter().map(named("fingerprint")));
        lines.extend(self.setup.map(|setup| format!("setup:{}", setup.name())));
        lines.extend(Some(&self.tls_id).filter(|id| !id.is_empty()).map(named("tls-id")));
        if let Some(IceAgent { username_fragment, password, .. }) = &self.ice {
            lines.extend([format!("ice-ufrag:{username_fragment}"), format!("ice-pwd:{password}")]);
        }
        lines.extend(self.candidates.iter().map(named("candidate")));
        lines.extend(self.sources.iter().map(|source| format!("ssrc:{source}")));
        lines
    }

    pub(crate) fn is_lite(&self) -> bool {
        self.ice.as_ref().is_some_and(|ice| ice.is_lite)
    }
}

/// It shows no key.
impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").field("profile", &self.profile).finish_non_exhaustive()
    }
}
