//! Writes the SDP for the other party: the gateway's addresses in place of the writer's, and the
//! edits that the request asks for. Every other line passes as it is.
//!
//! It reads the session and the [`Exchange`]. The only thing that it changes in a session is the
//! origin that a party was last shown.

mod attributes;
mod codecs;
mod loops;
mod origin;
mod transport;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

pub(super) use attributes::keeps_crypto;
pub(super) use codecs::edit_codecs;
pub(super) use loops::has_been_here;
use tidegate_sdp::{Description, Direction, Line, Protocol, Section, address_fields};

use super::dialogue::{Dialogue, StreamLine};
use super::exchange::{Exchange, LineOutcome, digest};
use super::request::{Edits, Request};
use crate::spec::{MediaEnd, SessionRecord, SessionSpec, Transport};

/// The most bytes of an edited SDP. The reply must fit a datagram, with the longest addresses and
/// JSON's escapes.
const MAX_RESULT_LEN: usize = 40 << 10;

struct Rewriter<'a> {
    spec: &'a SessionSpec,
    dialogue: &'a Dialogue,
    exchange: &'a Exchange,
    edits: &'a Edits,
    trickles: bool,
    /// The gateway has not chosen its addresses yet, so fixed ones stand in for them.
    is_draft: bool,
}

/// What the recipient is told of one relayed stream.
#[derive(Clone, Copy)]
struct Advertised<'a> {
    local: SocketAddr,
    multiplexes: bool,
    /// RTCP on the RTP port is agreed, and not only offered.
    is_multiplexed: bool,
    transport: Option<&'a Transport>,
    fingerprint: Option<&'a str>,
}

impl Advertised<'_> {
    /// The recipient's profile, if the gateway ends the stream's SRTP.
    fn profile(&self) -> Option<&str> {
        self.transport?.profile.as_deref()
    }
}

/// Rewrites a draft, for what must be known before the spec is stored: whether the result will fit,
/// and what its `o=` line will be.
pub(super) fn prepare(
    spec: &mut SessionSpec,
    exchange: &Exchange,
    request: &Request,
) -> Result<(), String> {
    let (edits, sdp) = (&request.edits, Description::parse(&request.sdp));
    let Some(dialogue) = Dialogue::of(spec) else { return Ok(()) };
    let owns_origin = origin::needs_history(edits.replaces);
    if !owns_origin && edits.attributes.is_empty() {
        return Ok(());
    }
    let mut draft = Rewriter {
        spec,
        dialogue,
        exchange,
        edits,
        trickles: request.transport.trickles,
        is_draft: true,
    }
    .rewrite(&sdp)?;
    if let Some(dialogue) = spec.owner.get_mut::<Dialogue>()
        && owns_origin
    {
        let shown = &mut dialogue.details.parties[exchange.writer.other()].shown;
        let is_ours =
            |line: &Line<'_>| line.is('o') || (line.is('s') && edits.replaces.session_name);
        draft.session.lines.retain(|line| !is_ours(line));
        origin::advance(shown, &sdp, digest(&draft.to_bytes()), edits.replaces);
    }
    Ok(())
}

/// The SDP for the other party. Call it once the gateway has confirmed the record.
pub(super) fn rewrite(
    record: &SessionRecord,
    exchange: &Exchange,
    request: &Request,
) -> Result<Vec<u8>, String> {
    let (spec, edits, sdp) = (&record.spec, &request.edits, Description::parse(&request.sdp));
    let dialogue = Dialogue::of(spec).ok_or("it is not a SIP call")?;
    let mut result = Rewriter {
        spec,
        dialogue,
        exchange,
        edits,
        trickles: request.transport.trickles,
        is_draft: false,
    }
    .rewrite(&sdp)?;
    if request.protects_from_loops {
        loops::mark(&mut result, record);
    }
    Ok(result.to_bytes())
}

/// Whether a section has an unspecified address, which is the old way to put a call on hold (RFC
/// 3264 section 8.4).
fn is_held(sdp: &Description<'_>, section: &Section<'_>) -> bool {
    let address = sdp.connection(section).and_then(|own| own.ok()?.address());
    let streams =
        if section.line('m').is_some() { std::slice::from_ref(section) } else { &sdp.media };
    address.is_some_and(|address| address.is_unspecified())
        && !streams.iter().any(|own| sdp.awaits_candidates(own))
}

fn unspecified(is_ipv6: bool) -> IpAddr {
    if is_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

impl<'a> Rewriter<'a> {
    fn rewrite<'s>(&self, sdp: &Description<'s>) -> Result<Description<'s>, String> {
        let shown = Vec::from_iter(self.exchange.streams.iter().map(|&stream| self.shown(stream)));
        let first = shown.iter().flatten().next().map(|shown| shown.local.ip());
        let mut result = Description { session: sdp.session.clone(), media: Vec::new() };
        let ends_srtp = shown.iter().flatten().any(|shown| shown.profile().is_some());
        // A browser refuses an SDP that lacks the mid of any line that it has offered.
        let needs_mids = shown
            .iter()
            .flatten()
            .flat_map(|shown| shown.transport)
            .any(|own| own.is_webrtc() || own.bundled_on.is_some());
        if ends_srtp {
            transport::remove_keying(&mut result.session);
        }
        if let Some(own) = first {
            attributes::remove_unwanted(&mut result.session, self.edits);
            if sdp.session.line('c').is_some() {
                let address = self.address_for(sdp, &sdp.session, own);
                result.session.set('c', address_fields(address));
            }
        }
        let shown_origin =
            self.dialogue.details.parties[self.exchange.writer.other()].shown.as_ref();
        origin::rewrite(&mut result.session, shown_origin, first, self.edits.replaces);

        let mut sections = Vec::new();
        let (writer, mut size, mut transports) = (self.exchange.writer, 0, Vec::new());
        for ((section, stream), shown) in sdp.media.iter().zip(&self.exchange.streams).zip(shown) {
            let line =
                self.dialogue.details.lines.iter().find(|it| Some(it.number) == stream.number);
            if line.is_some_and(|line| line.hidden_from == Some(writer.other())) {
                continue;
            }
            let mut edited = section.clone();
            if ends_srtp
                && section.media_line().is_ok_and(|line| line.protocol.is_rtp())
                && shown.is_none()
            {
                transport::remove_keying(&mut edited);
                let offered = line.filter(|_| self.exchange.is_answer).map(|line| &line.protocol);
                offered
                    .or(self.edits.protocol.as_ref())
                    .inspect(|profile| edited.set_protocol(profile));
            } else if ends_srtp && shown.is_none_or(|shown| shown.profile().is_none()) {
                transport::inherit_keying(&mut edited, &sdp.session);
            }
            match shown {
                Some(shown) => self.show_gateway(sdp, &mut edited, shown, line),
                None => self.leave_unrelayed(sdp, &mut edited, first),
            }
            // A stream needs a `c=` line of its own only if the session's would be wrong for it.
            if section.line('c').is_none() && edited.line('c') == result.session.line('c') {
                edited.lines.retain(|line| !line.is('c'));
            }
            if (self.edits.generates_mid || needs_mids) && section.attribute("mid").is_none() {
                let mid = line.map(|line| line.mid.to_string()).filter(|mid| !mid.is_empty());
                let mid = mid.or(stream.number.map(|number| number.to_string()));
                if let Some(mid) = mid {
                    edited.add_attribute(format_args!("mid:{mid}"));
                }
            }
            if let (Some(number), Some(own)) =
                (stream.number, shown.and_then(|shown| shown.transport))
            {
                transports.push((
                    number,
                    edited.attribute("mid").unwrap_or_default().to_owned(),
                    own,
                ));
            }
            attributes::edit(&mut edited, Some(section.kind()), self.edits);
            size += edited.lines.iter().map(|line| line.bytes().len() + 2).sum::<usize>();
            if size > MAX_RESULT_LEN && self.is_draft {
                return Err(format!("the edited SDP would be longer than {MAX_RESULT_LEN} bytes"));
            }
            sections.push((stream.number, edited));
        }
        let lines = &self.dialogue.details.lines;
        if needs_mids {
            sections.sort_by_key(|(number, _)| {
                lines.iter().position(|line| Some(line.number) == *number).unwrap_or(usize::MAX)
            });
        }
        let is_left_out = |line: &StreamLine| {
            needs_mids
                && self.exchange.is_answer
                && self.exchange.streams.iter().all(|stream| stream.number != Some(line.number))
        };
        result.media.extend(sections.into_iter().map(|(_, section)| section));
        transport::add_to_session(
            &mut result.session,
            &transports,
            self.trickles || transport::trickles(sdp),
        );
        attributes::edit(&mut result.session, None, self.edits);
        // RFC 3264 section 6: the recipient gets back each line that it has written.
        for (position, line) in lines.iter().enumerate() {
            if line.hidden_from.map_or_else(|| is_left_out(line), |side| side == writer) {
                let mut refused = Section::refused(&line.kind, &line.protocol, "0");
                if let Some(own) = first.filter(|_| result.session.line('c').is_none()) {
                    refused.set('c', address_fields(own));
                }
                if needs_mids && !line.mid.is_empty() {
                    refused.add_attribute(format_args!("mid:{}", line.mid));
                }
                result.media.insert(position.min(result.media.len()), refused);
            }
        }
        Ok(result)
    }

    fn shown(&self, stream: LineOutcome) -> Option<Advertised<'a>> {
        let (number, writer) = (stream.number.filter(|_| stream.is_relayed)?, self.exchange.writer);
        let end_of = |number| self.spec.media(number).map(|media| &media.ends[writer.other()]);
        let end: &MediaEnd = end_of(number)?;
        let (multiplexes, transport) = match &self.dialogue.offers[writer] {
            Some(offer) if !self.exchange.is_answer => {
                let offered = offer.get(usize::from(number) - 1)?.as_ref()?;
                (offered.passes_multiplexing, offered.onward.as_deref())
            }
            _ => (end.multiplexes, end.transport.as_deref()),
        };
        // Until BUNDLE is agreed each stream is offered its own port (RFC 8843 section 7.2).
        let is_agreed = |first: &u16| {
            let carrier = end_of(*first).and_then(|end| end.transport.as_ref());
            carrier.is_some_and(|own| own.peer.is_some() && own.bundled_on == Some(*first))
        };
        let carrier = transport.and_then(|own| own.bundled_on).filter(is_agreed);
        let (number, end) = (carrier.unwrap_or(number), carrier.and_then(end_of).unwrap_or(end));
        let local = match self.is_draft {
            true => SocketAddr::new(unspecified(end.is_ipv6), number),
            false => end.local?,
        };
        let wanted = self.edits.media_address.filter(|wanted| wanted.is_ipv6() == end.is_ipv6);
        Some(Advertised {
            local: (wanted.unwrap_or(local.ip()), local.port()).into(),
            multiplexes,
            is_multiplexed: multiplexes && (self.exchange.is_answer || carrier.is_some()),
            transport,
            fingerprint: end.fingerprint.as_deref().filter(|_| !self.is_draft),
        })
    }

    /// The address for a section's `c=` line, which still says hold if it did.
    fn address_for(&self, sdp: &Description<'_>, section: &Section<'_>, own: IpAddr) -> IpAddr {
        match is_held(sdp, section) && !self.edits.replaces.zero_address {
            true => unspecified(own.is_ipv6()),
            // A draft's stand-in address must differ from a hold's, or their digests would be the
            // same.
            false if own.is_unspecified() && own.is_ipv6() => Ipv6Addr::LOCALHOST.into(),
            false if own.is_unspecified() => Ipv4Addr::LOCALHOST.into(),
            false => own,
        }
    }

    fn show_gateway<'s>(
        &self,
        sdp: &Description<'s>,
        section: &mut Section<'s>,
        shown: Advertised<'_>,
        line: Option<&StreamLine>,
    ) {
        let Advertised { local, multiplexes, is_multiplexed, .. } = shown;
        let (edits, had_rtcp) = (self.edits, section.attribute("rtcp").is_some());
        let is_rtp = section.media_line().is_ok_and(|line| line.protocol.is_rtp());
        if is_held(sdp, section) && !edits.keeps_direction {
            section.set_direction(Direction { receives: false, ..sdp.direction(section) });
        }
        section.set('c', address_fields(self.address_for(sdp, section, local.ip())));
        section.set_port(local.port());
        attributes::remove_unwanted(section, edits);
        if let Some(profile) = shown.profile() {
            transport::remove_keying(section);
            section.set_protocol(profile);
            section
                .remove_attributes(|name| name == "rtcp-fb" && !Protocol(profile).has_feedback());
        }
        if let Some(own) = shown.transport {
            transport::add(section, own, shown.fingerprint, local, is_rtp && !is_multiplexed);
        }
        if !is_rtp {
            return;
        }
        let offered = line.filter(|line| {
            self.exchange.is_answer && line.has_other_profile && !edits.accepts_protocol
        });
        let wanted = edits.protocol.as_ref().or(offered.map(|line| &line.protocol));
        if let Some(wanted) = wanted.filter(|_| shown.profile().is_none()) {
            change_profile(section, Protocol(wanted));
        }
        if (had_rtcp || edits.has_full_rtcp) && !edits.omits_rtcp {
            let port = u32::from(local.port()) + u32::from(!is_multiplexed);
            match edits.has_full_rtcp {
                true => section
                    .add_attribute(format_args!("rtcp:{port} {}", address_fields(local.ip()))),
                false => section.add_attribute(format_args!("rtcp:{port}")),
            }
        }
        if multiplexes {
            section.add_attribute("rtcp-mux");
        }
    }

    /// Writes a stream that is not relayed. Media on TCP bypasses the gateway. Any other stream is
    /// refused, and must not show the writer's address or keys. `own` is an address of the gateway,
    /// if the SDP has any.
    fn leave_unrelayed<'s>(
        &self,
        sdp: &Description<'s>,
        section: &mut Section<'s>,
        own: Option<IpAddr>,
    ) {
        let line = section.media_line().ok();
        let was_refused = line.as_ref().is_some_and(|line| line.port == Some(0));
        if line.is_some_and(|line| !was_refused && !line.protocol.runs_on_udp()) {
            if let Some(connection) = sdp.session.line('c').filter(|_| section.line('c').is_none())
            {
                section.set('c', connection.value());
            }
            return;
        }
        section.set_port(0);
        attributes::remove_unwanted(section, self.edits);
        if !was_refused {
            section.remove_attributes(|name| name == "crypto");
        }
        if let Some(own) = own.filter(|_| section.line('c').is_some()) {
            section.set('c', address_fields(self.address_for(sdp, section, own)));
        }
    }
}

/// Changes between a profile with RTCP feedback and the same one without (RFC 4585 section 5).
fn change_profile(section: &mut Section<'_>, wanted: Protocol<'_>) {
    let differs = section.media_line().is_ok_and(|line| {
        line.protocol.has_same_packets_as(wanted)
            && line.protocol.has_feedback() != wanted.has_feedback()
    });
    if differs {
        section.set_protocol(&wanted.0.to_ascii_uppercase());
        section.remove_attributes(|name| name == "rtcp-fb" && !wanted.has_feedback());
    }
}
