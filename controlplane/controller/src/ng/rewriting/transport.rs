//! Writes the attributes of SRTP, DTLS, ICE and BUNDLE that the gateway ends towards an SDP's
//! recipient, in place of the writer's.

use std::net::SocketAddr;

use tidegate_sdp::{Candidate, Description, Section};

use crate::spec::Transport;

/// The attributes by which two ends agree on keys, and on what those keys protect.
const KEYING: [&str; 10] = [
    "crypto",
    "fingerprint",
    "setup",
    "connection",
    "tls-id",
    "identity",
    "key-mgmt",
    "zrtp-hash",
    "cryptex",
    "3ge2ae",
];
/// RFC 6904. The gateway does not decrypt header extensions.
const ENCRYPTED_EXTENSION: &str = "urn:ietf:params:rtp-hdrext:encrypt";

pub(super) fn remove_keying(section: &mut Section<'_>) {
    section.remove_attributes(|name| KEYING.contains(&name));
    section.lines.retain(|line| {
        !line.is('k')
            && !line.attribute("extmap").is_some_and(|value| value.contains(ENCRYPTED_EXTENSION))
    });
}

/// Gives a section whose DTLS passes through the session's attributes for that, which are removed.
pub(super) fn inherit_keying<'s>(section: &mut Section<'s>, session: &Section<'s>) {
    for name in ["fingerprint", "setup"] {
        if section.attribute(name).is_none() {
            let lines = session.lines.iter().filter(|line| line.attribute(name).is_some());
            section.lines.extend(lines.take(4).cloned());
        }
    }
}

/// `has_rtcp_port` says whether the recipient may still send RTCP to the next port up.
pub(super) fn add(
    section: &mut Section<'_>,
    transport: &Transport,
    fingerprint: Option<&str>,
    local: SocketAddr,
    has_rtcp_port: bool,
) {
    if let Some(fingerprint) = fingerprint.filter(|_| transport.own.setup.is_some()) {
        section.add_attribute(format_args!("fingerprint:{fingerprint}"));
    }
    transport.own.lines().into_iter().for_each(|line| section.add_attribute(line));
    if transport.own.ice.is_some() {
        let rtcp = has_rtcp_port.then(|| Candidate::host(2, (local.ip(), local.port() | 1).into()));
        for candidate in std::iter::once(Candidate::host(1, local)).chain(rtcp) {
            section.add_attribute(format_args!("candidate:{candidate}"));
        }
        section.add_attribute("end-of-candidates");
    }
}

/// Adds what belongs to the session. Each of `streams` has a stream's number and its `a=mid`.
pub(super) fn add_to_session(
    session: &mut Section<'_>,
    streams: &[(u16, String, &Transport)],
    trickles: bool,
) {
    let mut group = Vec::from_iter(streams.iter().filter(|(_, _, own)| own.bundled_on.is_some()));
    group.sort_by_key(|(number, _, own)| own.bundled_on != Some(*number));
    if !group.is_empty() {
        let mids = Vec::from_iter(group.iter().map(|(_, mid, _)| mid.as_str()));
        session.add_attribute(format_args!("group:BUNDLE {}", mids.join(" ")));
    }
    if streams.iter().any(|(_, _, transport)| transport.own.is_lite()) {
        session.add_attribute("ice-lite");
    }
    if trickles && streams.iter().any(|(_, _, transport)| transport.own.ice.is_some()) {
        session.add_attribute("ice-options:trickle");
    }
}

pub(super) fn trickles(sdp: &Description<'_>) -> bool {
    sdp.lines()
        .filter_map(|line| line.attribute("ice-options"))
        .any(|options| options.contains("trickle"))
}
