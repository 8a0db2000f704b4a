//! Decides which streams share a port towards each party (RFC 8843). The gateway bundles only streams
//! whose SRTP it ends, and each side's groups are its own.

use tidegate_sdp::{Description, Line, Section};

use super::Negotiation;
use super::transport::changes_encryption;
use crate::ng::dialogue::OfferedStream;
use crate::ng::request::{Command, Request};
use crate::sides::Side;
use crate::spec::{Attributes, MediaComponent, Transport};

/// The attributes that a bundled section may leave to the first of its group (RFC 8843 section 7.1.3).
const SHARED: [&str; 6] = ["ice-ufrag", "ice-pwd", "fingerprint", "setup", "tls-id", "rtcp-mux"];

/// Edits a request's SDP as if each bundled section had been written in full, with a port and with all
/// attributes. It leaves an offer alone whose BUNDLE will not be accepted.
pub(in crate::ng) fn complete_bundled_sections(request: &mut Request) {
    let flags = &request.transport;
    if request.sdp.len() > super::MAX_SDP_LEN
        || flags.rejects_bundle
        || flags.passes_through
        || !request.sdp.windows(6).any(|word| word == b"BUNDLE")
    {
        return;
    }
    let sdp = Description::parse(&request.sdp);
    if sdp.media.len() > super::MAX_LINES {
        return;
    }
    let complete = |section: &Section<'_>| {
        let protocol = section.media_line().ok()?.protocol;
        let is_ended = request.command == Command::Answer
            || (protocol.is_srtp() && flags.offers_ice != Some(false))
            || changes_encryption(section, protocol, request);
        let tag = *sdp.bundle_of(section).filter(|_| is_ended && protocol.is_rtp())?.first()?;
        let first = sdp.media.iter().find(|other| other.attribute("mid") == Some(tag))?;
        let mut lines = Vec::new();
        for name in SHARED.into_iter().filter(|name| section.attribute(name).is_none()) {
            let shared = first.lines.iter().filter(|line| line.attribute(name).is_some());
            lines.extend(shared.take(4).map(|line| Line::new('a', line.value())));
        }
        Some((lines, section.attribute("bundle-only").and(first.media_line().ok()?.port)))
    };
    let mut completed = sdp.clone();
    for (section, written) in completed.media.iter_mut().zip(&sdp.media) {
        let Some((lines, port)) = complete(written) else { continue };
        section.lines.extend(lines);
        port.inspect(|&port| section.set_port(port));
    }
    // A browser does not let a stream leave an agreed group, and SCTP cannot cross two associations.
    let is_accepted = |tags: Vec<&str>| {
        let mut group = sdp
            .media
            .iter()
            .filter(|other| other.attribute("mid").is_some_and(|mid| tags.contains(&mid)));
        group.any(|other| complete(other).is_some())
    };
    let mut warnings = Vec::new();
    for (section, written) in completed.media.iter_mut().zip(&sdp.media) {
        let is_data =
            written.media_line().is_ok_and(|line| !line.protocol.is_rtp() && line.port != Some(0));
        if is_data && sdp.bundle_of(written).is_some_and(is_accepted) {
            section.set_port(0);
            warnings.push(
                "a bundled stream that is not RTP, such as a data channel, gets port 0".into(),
            );
        }
    }
    request.sdp = completed.to_bytes();
    request.warnings.extend(warnings.pop());
}

/// Puts the transports that are given into one group. The first stream carries it, unless the one
/// that is `preferred` is among them. With `is_shared`, the others take its attributes. An offerer's
/// streams keep their own until the answer, which may refuse the first.
fn join(mut group: Vec<(u16, &mut Transport)>, preferred: Option<u16>, is_shared: bool) {
    let first = group.iter().find(|(number, _)| Some(*number) == preferred).or(group.first());
    let Some((number, first)) = first.map(|(number, transport)| (*number, (**transport).clone()))
    else {
        return;
    };
    for (_, transport) in &mut group {
        if is_shared {
            let sources = transport.peer.take().map(|peer| peer.sources).unwrap_or_default();
            transport.peer = first.peer.clone().map(|peer| Attributes { sources, ..peer });
            transport.own = first.own.clone();
        }
        transport.bundled_on = Some(number);
    }
}

fn transports(
    media: &mut [MediaComponent],
    side: Side,
) -> impl Iterator<Item = (u16, &mut Transport)> {
    media
        .iter_mut()
        .filter_map(move |media| Some((media.number, media.ends[side].transport.as_deref_mut()?)))
}

impl Negotiation<'_> {
    /// The streams of this SDP's first BUNDLE group that are relayed, in the order of the group.
    fn bundled_streams(&self) -> Vec<u16> {
        let tags = self.sdp.media.iter().find_map(|section| self.sdp.bundle_of(section));
        let number = |tag: &str| {
            let mut lines = self.sdp.media.iter().zip(&self.exchange.streams);
            let (section, stream) =
                lines.find(|(section, _)| section.attribute("mid") == Some(tag))?;
            stream.number.filter(|_| stream.is_relayed && section.multiplexes())
        };
        tags.into_iter().flatten().take(super::MAX_LINES).filter_map(number).collect()
    }

    /// The stream that carries a side's agreed group.
    pub(super) fn carrier(&self, side: Side) -> Option<u16> {
        let transports = self.spec.media.iter().flat_map(|media| &media.ends[side].transport);
        transports.filter(|own| own.peer.is_some()).find_map(|own| own.bundled_on)
    }

    pub(super) fn offer_bundles(&self, offered: &mut [Option<OfferedStream>]) {
        let (flags, writer, bundled) =
            (&self.request.transport, self.exchange.writer, self.bundled_streams());
        let (mut accepted, mut onward) = (Vec::new(), Vec::new());
        let recipients = self.carrier(writer.other());
        // A recipient that has declined BUNDLE is not asked again, since its streams are flowing.
        let is_first = !self.dialogue.details.has_been_answered || self.request.to_tag.is_empty();
        for (stream, number) in offered.iter_mut().zip(1..) {
            let Some(OfferedStream { end, onward: far, passes_multiplexing, .. }) = stream else {
                continue;
            };
            let is_accepted = |own: &&mut Transport| {
                own.is_encrypted() && bundled.contains(&number) && !flags.rejects_bundle
            };
            accepted
                .extend(end.transport.as_deref_mut().filter(is_accepted).map(|own| (number, own)));
            let is_wanted = recipients.is_some()
                || (is_first && (flags.offers_bundle || bundled.contains(&number)));
            let is_offered =
                |own: &&mut Transport| own.is_webrtc() && *passes_multiplexing && is_wanted;
            onward.extend(far.as_deref_mut().filter(is_offered).map(|own| (number, own)));
        }
        join(accepted, self.carrier(writer).or(bundled.first().copied()), false);
        join(onward, recipients, true);
    }

    /// Call it once the answer's streams have been committed. `carriers` are the offerer's and the
    /// answerer's from before that.
    pub(super) fn answer_bundles(
        &mut self,
        offer: &[Option<OfferedStream>],
        carriers: [Option<u16>; 2],
    ) {
        let (answerer, bundled) = (self.exchange.writer, self.bundled_streams());
        let accepted =
            self.exchange.streams.iter().filter(|own| own.is_relayed).filter_map(|own| own.number);
        let accepted = Vec::from_iter(accepted);
        let offered = |number: u16| {
            offer.get(usize::from(number) - 1)?.as_ref().filter(|_| accepted.contains(&number))
        };
        let is_offerers = |number| {
            offered(number).and_then(|own| own.end.transport.as_ref()?.bundled_on).is_some()
        };
        let is_answerers = |number| {
            bundled.contains(&number)
                && offered(number).and_then(|own| own.onward.as_ref()?.bundled_on).is_some()
        };
        let rejects = self.request.transport.rejects_bundle;
        for (side, preferred) in
            [(answerer.other(), carriers[0]), (answerer, carriers[1].or(bundled.first().copied()))]
        {
            let mut group = Vec::from_iter(transports(&mut self.spec.media, side));
            group.iter_mut().for_each(|(_, transport)| transport.bundled_on = None);
            group.retain(|&(number, _)| {
                if side == answerer {
                    is_answerers(number)
                } else {
                    is_offerers(number) && !rejects
                }
            });
            join(group, preferred, true);
            for end in self.spec.media.iter_mut().map(|media| &mut media.ends[side]) {
                let transport = end.transport.take();
                end.set_transport(transport);
                end.multiplexes |=
                    end.transport.as_ref().is_some_and(|own| own.bundled_on.is_some());
            }
        }
    }
}
