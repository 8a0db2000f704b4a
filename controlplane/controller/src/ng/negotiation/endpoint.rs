//! Reads from an SDP and its request where the writer receives media, and which addresses may send
//! for it. This is where a NAT is recognised (clause 9.2.2.3), and where the operator's latch
//! policy is applied to an end.

use std::net::{IpAddr, SocketAddr};

use tidegate_sdp::{Description, MediaLine, Protocol, Rtcp, Section};

use super::Negotiation;
use crate::LatchPolicy;
use crate::ng::request::Request;
use crate::sides::Side;
use crate::spec::{MediaEnd, SignalledSource, SourceFilter, UnknownSources};

/// How many addresses are remembered for one end. It is the most that `tglatch/known` holds.
const MAX_KNOWN: usize = 8;
/// The most bytes of a media type or a transport.
const MAX_TOKEN_LEN: usize = 32;
/// The port of an `m=` line whose port means nothing.
const DISCARD_PORT: u16 = 9;

/// An `m=` line that can be relayed.
pub(super) struct Endpoint<'a> {
    pub(super) line: MediaLine<'a>,
    pub(super) end: MediaEnd,
    /// What the writer wants to receive, in bytes per second from the IP header.
    pub(super) rate: Option<u32>,
}

fn is_private(address: IpAddr) -> bool {
    match address {
        // Beside RFC 1918's ranges: RFC 6598's shared space, RFC 7335's for 464XLAT, and the ranges for
        // benchmarks and for future use, which VPN clients and cloud networks put behind a NAT.
        IpAddr::V4(address) => {
            address.is_private()
                || address.is_link_local()
                || matches!(
                    address.octets(),
                    [100, 64..128, ..] | [192, 0, 0, ..8] | [198, 18..20, ..] | [240..=255, ..]
                )
        }
        IpAddr::V6(address) => address.is_unique_local() || address.is_unicast_link_local(),
    }
}

fn is_token(word: &str) -> bool {
    word.len() <= MAX_TOKEN_LEN
        && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._".contains(&byte))
}

/// A section's `m=` line. It gives `None` for a stream that is refused, or that is on TCP and so
/// bypasses the gateway.
fn relayed_line<'a>(section: &'a Section<'_>) -> Result<Option<MediaLine<'a>>, String> {
    let line = section.media_line().map_err(|error| format!("the SDP line {error}"))?;
    match line.port {
        Some(0) => Ok(None),
        Some(_) if !line.protocol.runs_on_udp() => Ok(None),
        Some(_) if is_token(line.kind) && is_token(line.protocol.0) => Ok(Some(line)),
        _ => Err("its m= line has no media type, port and transport that can be relayed".into()),
    }
}

/// Where the first stream is to be sent. On hold, the address may be unspecified.
pub(in crate::ng) fn first_media_address(sdp: &Description<'_>) -> Option<SocketAddr> {
    sdp.media.iter().find_map(|section| {
        let port = relayed_line(section).ok()??.port?;
        Some(SocketAddr::new(sdp.connection(section)?.ok()?.address()?, port))
    })
}

/// Whether the writer of an offer has IPv6.
pub(in crate::ng) fn writer_is_ipv6(request: &Request) -> Option<bool> {
    let own = first_media_address(&Description::parse(&request.sdp)).map(|target| target.ip());
    Some(own.or(request.source.received_from)?.is_ipv6())
}

fn check_profile(own: Protocol<'_>, request: &Request) -> Result<(), String> {
    match &request.edits.protocol {
        Some(wanted) if own.is_rtp() && !wanted.to_ascii_uppercase().contains("AVP") => {
            Err(format!(
                "transport-protocol must be a profile of RTP, such as RTP/AVP, and is '{wanted}'"
            ))
        }
        Some(wanted)
            if own.is_rtp()
                && !(is_token(wanted)
                    && Protocol(wanted).runs_on_udp()
                    && Protocol(wanted).is_rtp()) =>
        {
            Err("transport-protocol must be a profile of RTP on UDP".into())
        }
        _ => Ok(()),
    }
}

impl<'a> Negotiation<'a> {
    /// `None` for a stream that is refused or is on TCP. An error is about this stream alone.
    pub(super) fn endpoint(
        &self,
        section: &'a Section<'a>,
    ) -> Result<Option<Endpoint<'a>>, String> {
        let Some(line) = relayed_line(section)? else { return Ok(None) };
        check_profile(line.protocol, self.request)?;
        let (flags, port) = (&self.request.source, line.port.unwrap_or_default());
        let written = self.sdp.connection(section).and_then(|own| own.ok()?.address());
        let seen = flags.received_from.filter(|seen| {
            written.is_none_or(|written| written.is_ipv6() == seen.is_ipv6())
                && !seen.is_unspecified()
                && !seen.is_multicast()
        });
        // Clause 9.2.2.3: behind a NAT, the address that counts is the one that was seen.
        let is_behind_nat = |&seen: &IpAddr| match (written, flags.trusts_address) {
            (None, _) => true,
            (Some(_), Some(trusts_address)) => !trusts_address,
            (Some(own), None) => is_private(own) && !is_private(seen) && !seen.is_loopback(),
        };
        let address = seen.filter(is_behind_nat).or(written);
        let address = address.ok_or("the SDP's c= line has no numeric address")?;
        if address.is_multicast() || address == IpAddr::from([255; 4]) {
            return Err("multicast is not relayed".into());
        }
        // An unspecified address is the old way to put a call on hold (RFC 3264 section 8.4).
        let is_held = written.is_some_and(|own| own.is_unspecified());
        let own = written.filter(|_| !is_held);
        let rtcp = section.lines.iter().find_map(|line| Rtcp::parse(line)?.ok());
        let rtcp = rtcp.filter(|_| line.protocol.is_rtp() && !is_held).and_then(|rtcp| {
            let rtcp_port = rtcp.port.filter(|&own| own != 0 && own != port)?;
            let other = rtcp.connection.and_then(|own| own.address()).filter(|other| {
                Some(address) == written
                    && other.is_ipv6() == address.is_ipv6()
                    && !other.is_unspecified()
                    && !other.is_multicast()
            });
            Some(SocketAddr::new(other.unwrap_or(address), rtcp_port))
        });
        let (direction, unknown_sources) =
            (self.sdp.direction(section), self.unknown_sources(written));
        // A gateway without `tglatch` latches to the first source that its filter admits. So the
        // filter is opened only if the party's address cannot be known, or the operator wants that.
        let is_unknown = self.context.options.latch == LatchPolicy::Anyone || is_private(address);
        let end = MediaEnd {
            is_ipv6: address.is_ipv6(),
            remote: (!is_held).then_some(SocketAddr::new(address, port)),
            remote_rtcp: rtcp,
            multiplexes: section.multiplexes() && line.protocol.is_rtp(),
            source: if unknown_sources != UnknownSources::Never
                && is_unknown
                && !flags.is_asymmetric
            {
                SourceFilter::Given(None, None)
            } else {
                SourceFilter::Remote
            },
            latches: !flags.is_asymmetric,
            signalled: SignalledSource {
                known: own.into_iter().chain(seen.filter(|&seen| Some(seen) != own)).collect(),
                sdp_address: own.filter(|&own| own != address),
                unknown_sources,
                waits: flags.waits_for_nat,
                generation: 0,
                sends: direction.sends,
                receives: direction.receives && (!is_held || self.sdp.awaits_candidates(section)),
            },
            ..MediaEnd::default()
        };
        let rate = self.sdp.generous_bandwidth(section).ok().and_then(|declared| declared.media);
        Ok(Some(Endpoint { line, end, rate }))
    }

    /// A hold with no address may still name another port, from which its music then comes. That
    /// port is on the address which the end had before.
    pub(super) fn locate_hold(&self, number: u16, mut endpoint: Endpoint<'a>) -> Endpoint<'a> {
        let (end, writer) = (&mut endpoint.end, self.exchange.writer);
        let old = self.spec.media(number).map(|media| &media.ends[writer]);
        // With ICE the `c=` line is only a default. It moves the stream to another family only if it
        // has a real address, and comes with a restart.
        if let Some(old) =
            old.filter(|old| old.has_ice() && old.local.is_some() && old.is_ipv6 != end.is_ipv6)
        {
            let known = old.transport.as_ref().and_then(|own| own.peer.as_ref()?.ice.as_ref());
            let mut fragments =
                self.sdp.lines().filter_map(|line| line.attribute("ice-ufrag")).peekable();
            let has_ice = fragments.peek().is_some();
            if has_ice
                && (end.remote.is_none()
                    || fragments.any(|own| known.is_some_and(|it| it.username_fragment == own)))
            {
                (end.is_ipv6, end.remote, end.remote_rtcp) = (old.is_ipv6, None, None);
                return endpoint;
            }
        }
        // A party that has just taken another's place has no known address yet.
        if let Some(old) = old.filter(|old| !old.signalled.known.is_empty())
            && let (None, Some(remote), Some(port)) = (end.remote, old.remote, endpoint.line.port)
            && ![remote.port(), DISCARD_PORT].contains(&port)
            && end.is_ipv6 == old.is_ipv6
        {
            (end.remote, end.source) = (Some(SocketAddr::new(remote.ip(), port)), old.source);
            end.signalled.sdp_address = old.signalled.sdp_address;
            end.signalled.unknown_sources = old.signalled.unknown_sources;
        }
        endpoint
    }

    /// What the latch policy allows for the SDP's writer. `written` is the address in the SDP,
    /// unless that is a name.
    fn unknown_sources(&self, written: Option<IpAddr>) -> UnknownSources {
        let flags = &self.request.source;
        let is_allowed = match self.context.options.latch {
            LatchPolicy::Signalled => false,
            LatchPolicy::Nat => {
                let is_hidden = written.is_none_or(|own| is_private(own) || own.is_unspecified());
                is_hidden || flags.is_asymmetric || flags.allows_handover
            }
            LatchPolicy::Anyone => true,
        };
        match is_allowed {
            false => UnknownSources::Never,
            true if flags.allows_handover => UnknownSources::Handover,
            true => UnknownSources::Guarded,
        }
    }

    /// Forgets the addresses that were signalled for a side, because another party has taken its
    /// place.
    pub(super) fn forget_endpoint(&mut self, side: Side) {
        for end in self.spec.media.iter_mut().map(|media| &mut media.ends[side]) {
            let SignalledSource { known, generation, sdp_address, .. } = &mut end.signalled;
            (*known, *generation, *sdp_address) = (Vec::new(), generation.wrapping_add(1), None);
        }
    }
}

impl MediaEnd {
    /// Takes what the party's latest SDP says. A party that holds with no address keeps the address
    /// that it had.
    pub(super) fn update_from(&mut self, new: &MediaEnd) {
        self.set_family(new.is_ipv6);
        let (own, shown) = (&mut self.signalled, &new.signalled);
        (own.sends, own.receives, own.waits) = (shown.sends, shown.receives, shown.waits);
        // An SDP that comes without `received-from` is still from behind the same NAT.
        let nat = self.remote.map(|remote| remote.ip()).filter(|_| {
            shown.sdp_address.is_none() && own.sdp_address.is_some_and(|it| shown.known == [it])
        });
        own.known.retain(|address| !shown.known.contains(address));
        own.known.extend(&shown.known);
        own.known.drain(..own.known.len().saturating_sub(MAX_KNOWN));
        let through_nat = |at: SocketAddr| SocketAddr::new(nat.unwrap_or(at.ip()), at.port());
        if let Some(remote) = new.remote.map(through_nat) {
            let has_moved = self.remote.is_some_and(|old| old != remote);
            // Behind one NAT or edge proxy, another host may have the same Remote as the last.
            let is_other_host = !has_moved
                && own.sdp_address.zip(shown.sdp_address).is_some_and(|(old, new)| old != new);
            own.generation = own.generation.wrapping_add(is_other_host.into());
            self.relatch_count =
                self.relatch_count.saturating_add((has_moved || is_other_host).into());
            (self.remote, self.remote_rtcp) = (Some(remote), new.remote_rtcp.map(through_nat));
        }
        // The address of a hold does not show whether the end is behind a NAT.
        if new.remote.is_some() || self.remote.is_none() {
            own.unknown_sources = shown.unknown_sources;
            if nat.is_none() {
                (own.sdp_address, self.source) = (shown.sdp_address, new.source);
            }
        }
        // An end that has never shown an address can be known only by its packets.
        self.latches = new.latches || (self.remote.is_none() && own.known.is_empty());
    }
}
