//! What a stream's descriptors say about ICE, DTLS and BUNDLE, and what the gateway chooses for a `$`
//! in those attributes.
//!
//! Local has the gateway's ICE credentials. It has the gateway's fingerprint only if the gateway has
//! chosen that; any other is the far end's, whose DTLS then passes through.

use std::net::SocketAddr;
use std::sync::Arc;

use tidegate_sdp::{self as sdp, Candidate, Description, Line, Section, Setup, is_ice_word};
use tidegate_shared::internal::{
    DtlsSettings, Fingerprint, HashFunction, IceCredentials, IceSettings, Identity,
};

use super::Descriptors;
use crate::fault::{Fault, fault, refuse};
use crate::ids::{FlowKind, PerFlow};

/// The attributes in which the gateway fills in a `$`.
const CHOSEN: [&str; 5] = ["ice-ufrag", "ice-pwd", "candidate", "fingerprint", "setup"];
const MOST_CANDIDATES: usize = 8;
const MOST_FINGERPRINTS: usize = 8;
const MOST_SOURCES: usize = 16;

/// A descriptor's first alternative.
struct Side<'a>(Description<'a>);

impl<'a> Side<'a> {
    fn new(text: Option<&'a [u8]>) -> Option<Self> {
        Description::parse_alternatives(text?).next().filter(|own| !own.media.is_empty()).map(Self)
    }

    fn media(&self) -> &Section<'a> {
        &self.0.media[0]
    }

    fn all(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.0.section_with(self.media(), name).attributes(name)
    }

    fn get(&self, name: &'static str) -> Option<&str> {
        self.all(name).next()
    }

    fn setup(&self) -> Result<Option<Setup>, Fault> {
        let unknown = || fault!(INVALID_SDP, "a=setup is not active, passive, actpass or holdconn");
        self.get("setup").map(|value| Setup::parse(value).ok_or_else(unknown)).transpose()
    }

    fn credentials(&self) -> Result<Option<IceCredentials>, Fault> {
        match (self.get("ice-ufrag"), self.get("ice-pwd")) {
            (None, None) => Ok(None),
            (Some(fragment), Some(password)) if is_ice_word(fragment) && is_ice_word(password) => {
                Ok(Some(IceCredentials {
                    username_fragment: fragment.into(),
                    password: password.into(),
                }))
            }
            _ => refuse!(
                INVALID_SDP,
                "ICE needs both a=ice-ufrag and a=ice-pwd, each of up to 256 letters and digits"
            ),
        }
    }

    fn is_refused(&self) -> bool {
        self.media().media_line().is_ok_and(|line| line.port == Some(0))
    }

    fn is_secure(&self) -> bool {
        self.media().media_line().is_ok_and(|line| line.protocol.is_srtp())
    }

    fn fingerprints(&self) -> Vec<Fingerprint> {
        let convert = |sdp::Fingerprint(digest)| Fingerprint {
            function: match digest.len() {
                20 => HashFunction::Sha1,
                28 => HashFunction::Sha224,
                32 => HashFunction::Sha256,
                48 => HashFunction::Sha384,
                _ => HashFunction::Sha512,
            },
            digest,
        };
        let all = self.all("fingerprint").filter_map(sdp::Fingerprint::parse);
        all.take(MOST_FINGERPRINTS).map(convert).collect()
    }
}

/// A stream's place in a BUNDLE group on which Local and Remote agree.
#[derive(Clone)]
pub(crate) struct Bundling {
    pub(crate) mid: String,
    /// That of the stream whose ports and keys the group uses.
    pub(crate) tag: String,
    /// The SSRCs that Remote names.
    pub(crate) sources: Vec<u32>,
    pub(crate) is_video: bool,
}

#[derive(Clone, Default)]
pub(crate) struct HandshakeAttributes {
    /// It is there for as long as Local has its fingerprint, even while DTLS is not used.
    pub(crate) identity: Option<Arc<Identity>>,
    pub(crate) dtls: Option<Arc<DtlsSettings>>,
    pub(crate) ice: Option<PerFlow<IceSettings>>,
    pub(crate) bundling: Option<Bundling>,
}

impl HandshakeAttributes {
    /// `identity` is the certificate that the gateway has for this termination, if any.
    pub(crate) fn read(
        stream: Descriptors<'_>,
        identity: Option<&Arc<Identity>>,
    ) -> Result<Self, Fault> {
        let (Some(local), remote) = (Side::new(stream.local), Side::new(stream.remote)) else {
            return Ok(Self::default());
        };
        let is_shown = |own: &&Arc<Identity>| {
            local.fingerprints().iter().any(|it| it.digest == own.fingerprint)
        };
        let identity = identity.filter(is_shown);
        Ok(Self {
            dtls: identity.map_or(Ok(None), |identity| dtls(&local, remote.as_ref(), identity))?,
            identity: identity.cloned(),
            ice: ice(&local, remote.as_ref())?,
            bundling: remote.and_then(|remote| bundling(&local, &remote)),
        })
    }
}

fn dtls(
    local: &Side<'_>,
    remote: Option<&Side<'_>>,
    identity: &Arc<Identity>,
) -> Result<Option<Arc<DtlsSettings>>, Fault> {
    let (own_setup, peer_setup) = (local.setup()?, remote.map_or(Ok(None), Side::setup)?);
    if own_setup == Some(Setup::Hold) {
        return Ok(None);
    } else if !local.media().media_line().is_ok_and(|line| line.protocol.is_rtp()) {
        return refuse!(
            UNSUPPORTED_VALUE,
            "the gateway ends DTLS only for RTP; give Local the far end's a=fingerprint"
        );
    }
    let mut fingerprints = remote.map(Side::fingerprints).unwrap_or_default();
    if let Some(remote) = remote.filter(|remote| fingerprints.is_empty() && !remote.is_refused()) {
        let has_sdes = local.get("crypto").and(remote.get("crypto")).is_some();
        return match has_sdes || !(local.is_secure() || remote.is_secure()) {
            true => Ok(None),
            false => refuse!(
                CONFLICTING_VALUES,
                "DTLS needs an a=fingerprint with SHA-1 or SHA-2 in Remote"
            ),
        };
    } else if own_setup == peer_setup && matches!(own_setup, Some(Setup::Active | Setup::Passive)) {
        return refuse!(CONFLICTING_VALUES, "Local and Remote have the same role in a=setup");
    }
    fingerprints.retain(|_| peer_setup != Some(Setup::Hold));
    Ok(Some(Arc::new(DtlsSettings {
        identity: identity.clone(),
        fingerprints,
        is_client: own_setup == Some(Setup::Active) || peer_setup == Some(Setup::Passive),
        tls_id: remote.and_then(|remote| remote.get("tls-id")).unwrap_or_default().into(),
    })))
}

/// A Remote without credentials has declined ICE.
fn ice(local: &Side<'_>, remote: Option<&Side<'_>>) -> Result<Option<PerFlow<IceSettings>>, Fault> {
    let Some(own) = local.credentials()? else { return Ok(None) };
    let peer = remote.map_or(Ok(None), Side::credentials)?;
    if remote.is_some_and(|remote| peer.is_none() || remote.is_refused()) {
        return Ok(None);
    }
    let all = remote.iter().flat_map(|remote| remote.all("candidate"));
    let mut candidates = Vec::from_iter(all.filter_map(Candidate::parse));
    candidates.sort_by_key(|candidate| std::cmp::Reverse(candidate.priority));
    Ok(Some(PerFlow::from_fn(|flow| {
        let component = if flow == FlowKind::Rtp { 1 } else { 2 };
        let own_candidates = candidates.iter().filter(|one| one.component == component);
        IceSettings {
            own: own.clone(),
            peer: peer.clone(),
            is_lite: local.get("ice-lite").is_some(),
            is_peer_lite: remote.is_some_and(|remote| remote.get("ice-lite").is_some()),
            component,
            candidates: own_candidates.take(MOST_CANDIDATES).map(|one| one.address).collect(),
        }
    })))
}

fn bundling(local: &Side<'_>, remote: &Side<'_>) -> Option<Bundling> {
    let (own, peers) = (local.0.bundle_of(local.media())?, remote.0.bundle_of(remote.media())?);
    Some(Bundling {
        mid: local.media().attribute("mid")?.into(),
        tag: peers.into_iter().find(|tag| own.contains(tag))?.into(),
        sources: remote.media().sources().into_iter().take(MOST_SOURCES).collect(),
        is_video: local.media().kind().eq_ignore_ascii_case("video"),
    })
}

/// Whether a Local with this attribute can have any [`HandshakeAttributes`].
pub(super) fn calls_for_reading(name: &str) -> bool {
    ["ice-ufrag", "ice-pwd", "fingerprint", "group"]
        .iter()
        .any(|own| name.eq_ignore_ascii_case(own))
}

/// Whether a descriptor has this ICE username fragment.
pub(crate) fn has_username_fragment(text: &[u8], fragment: &str) -> bool {
    Line::split(text).any(|line| line.attribute("ice-ufrag") == Some(fragment))
}

/// The name of the attribute in which this line leaves something to be chosen.
pub(super) fn chosen_in(line: &Line<'_>) -> Option<&'static str> {
    let chooses = |name: &&str| line.attribute(name).is_some_and(|value| value.contains('$'));
    line.bytes().contains(&b'$').then(|| CHOSEN.into_iter().find(chooses)).flatten()
}

/// What a new Local's choices go by.
pub(crate) struct Choices<'a> {
    /// The Local that is replaced, and the Remote as it will be.
    pub(crate) stream: Descriptors<'a>,
    pub(crate) earlier_remote: Option<&'a [u8]>,
    pub(crate) identity: Option<&'a Arc<Identity>>,
}

fn random_word(length: usize) -> Result<String, Fault> {
    const LETTERS: &[u8; 32] = b"abcdefghijklmnopqrstuvwxyz234567";
    let mut bytes = vec![0; length];
    getrandom::fill(&mut bytes)
        .map_err(|_| fault!(INSUFFICIENT_RESOURCES, "the host has no random numbers"))?;
    Ok(bytes.into_iter().map(|byte| char::from(LETTERS[usize::from(byte % 32)])).collect())
}

impl Choices<'_> {
    /// Fills in a line, unless it is a candidate, which needs the port. A repeated `$` keeps its
    /// value for as long as the peer keeps its own, so a peer's ICE restart gets new credentials.
    pub(super) fn fill(&self, line: &mut Line<'_>) -> Result<(), Fault> {
        let Some(name) = chosen_in(line).filter(|&name| name != "candidate") else { return Ok(()) };
        let [old, remote, earlier] =
            [self.stream.local, self.stream.remote, self.earlier_remote].map(Side::new);
        let kept_while = |peers: &'static str| {
            let [now, before] = [&remote, &earlier].map(|side| side.as_ref()?.get(peers));
            old.as_ref()?.get(name).filter(|_| before.is_none() || now.is_none() || now == before)
        };
        let value = match name {
            "fingerprint" => {
                let function = line.attribute(name).and_then(|value| value.split(' ').next());
                if !function.is_some_and(|own| own == "$" || own.eq_ignore_ascii_case("sha-256")) {
                    return refuse!(
                        UNSUPPORTED_VALUE,
                        "the gateway's a=fingerprint is with sha-256"
                    );
                }
                let none =
                    || fault!(INSUFFICIENT_RESOURCES, "the data plane has no certificate for DTLS");
                sdp::Fingerprint(self.identity.ok_or_else(none)?.fingerprint.into()).to_string()
            }
            "setup" => {
                let decided = kept_while("fingerprint").and_then(Setup::parse);
                // RFC 5763 section 5 recommends that the answerer is active, to save time. With ICE that
                // saves none, and the passive end has its keys in time for the peer's first packet.
                let has_ice =
                    remote.as_ref().is_some_and(|remote| remote.get("ice-ufrag").is_some());
                let role = match remote.as_ref().map(Side::setup).transpose()? {
                    None => Setup::Either,
                    Some(Some(Setup::Active) | None) => Setup::Passive,
                    Some(Some(Setup::Either)) => match decided {
                        Some(kept @ (Setup::Active | Setup::Passive)) => kept,
                        _ if has_ice => Setup::Passive,
                        _ => Setup::Active,
                    },
                    Some(_) => Setup::Active,
                };
                role.name().into()
            }
            _ => match kept_while("ice-ufrag") {
                Some(kept) => kept.into(),
                // RFC 8445 section 5.3 asks for 24 and 128 random bits.
                None => random_word(if name == "ice-pwd" { 26 } else { 8 })?,
            },
        };
        *line = Line::new('a', format_args!("{name}:{value}"));
        Ok(())
    }
}

/// Puts the gateway's candidates in place of those that have a `$`.
pub(super) fn choose_candidates(lines: &mut Vec<Line<'_>>, rtp: SocketAddr, has_rtcp_port: bool) {
    let chooses = |line: &Line<'_>| chosen_in(line) == Some("candidate");
    let Some(at) = lines.iter().position(chooses) else { return };
    lines.retain(|line| !chooses(line));
    let rtcp = has_rtcp_port.then(|| Candidate::host(2, (rtp.ip(), rtp.port() | 1).into()));
    let all = std::iter::once(Candidate::host(1, rtp)).chain(rtcp);
    lines
        .splice(at..at, all.map(|candidate| Line::new('a', format_args!("candidate:{candidate}"))));
}
