//! Offers and answers (RFC 3264) as changes to a session's terms. An offer reserves, and its answer
//! commits (clause 9.2.1).

use std::net::{IpAddr, SocketAddr};

use super::request::{Command, Request};
use super::sdp::{Sdp, Section, Shown};
use crate::terms::{
    Dialogue, End, Media, Offered, Owner, Phase, Realm, SIDES, Source, Stage, Terms,
};
use crate::{NgSettings, Text};

/// Earlier answers that are remembered.
const MAX_FORKS: usize = 3;

impl Dialogue {
    pub(super) fn side_of(&self, tag: &str) -> Option<usize> {
        let is_fork = || self.forks.iter().any(|(own, _)| own == tag);
        self.tags
            .iter()
            .position(|own| own == tag)
            .or_else(|| is_fork().then_some(1))
            .filter(|_| !tag.is_empty())
    }

    /// The side whose SDP a request has.
    fn writer(&self, request: &Request) -> usize {
        match self.side_of(&request.from_tag) {
            side if request.command == Command::Offer => side.unwrap_or(0),
            side => 1 - side.unwrap_or(self.offerer.into()),
        }
    }

    /// The latest to speak on side 1 has the media.
    fn meet(&mut self, tag: &Text, media: &[Media]) {
        self.forks.retain(|(own, _)| own != tag);
        let earlier = std::mem::replace(&mut self.tags[1], tag.clone());
        if !earlier.is_empty() && earlier != tag && media.len() <= MAX_FORKS {
            self.forks.drain(..self.forks.len().saturating_sub(MAX_FORKS - 1));
            self.forks.push((earlier, media.into()));
        }
    }
}

pub(super) fn dialogue(terms: &Terms) -> Option<&Dialogue> {
    if let Owner::Ng(dialogue) = &terms.owner { Some(dialogue) } else { None }
}

pub(super) fn new_call(request: &Request, settings: &NgSettings) -> Terms {
    let named =
        <[Text; 2]>::try_from(request.direction.clone()).ok().or(settings.direction.clone());
    let dialogue = Dialogue {
        call_id: request.call_id.clone(),
        tags: [request.from_tag.clone(), Text::default()],
        branch: request.branch.clone(),
        ..Dialogue::default()
    };
    Terms::new(
        Owner::Ng(dialogue),
        named.map_or([Realm::Nth(0), Realm::Nth(0)], |names| names.map(Realm::Named)),
    )
}

/// Whether its `direction`, if it has one, is the session's.
pub(super) fn keeps_direction(request: &Request, terms: &Terms) -> bool {
    let first =
        dialogue(terms).and_then(|dialogue| dialogue.side_of(&request.from_tag)).unwrap_or(0);
    request
        .direction
        .iter()
        .zip([first, 1 - first])
        .all(|(name, side)| name.eq_ignore_ascii_case(terms.realms[side].name()))
}

fn is_private(address: IpAddr) -> bool {
    match address {
        // With RFC 6598's shared space, and RFC 7335's for 464XLAT.
        IpAddr::V4(address) => {
            address.is_private()
                || matches!(address.octets(), [100, 64..128, ..] | [192, 0, 0, ..8])
        }
        IpAddr::V6(address) => address.is_unique_local(),
    }
}

/// The end that a section's writer is at.
fn describe(
    section: &Section<'_>,
    request: &Request,
    settings: &NgSettings,
) -> Result<End, String> {
    let protocol = section.protocol;
    if request.protocol.as_ref().is_some_and(|wanted| {
        section.is_rtp() && !wanted.eq_ignore_ascii_case(protocol) && wanted != "accept"
    }) {
        return Err(format!(
            "the SDP has {protocol}, and the gateway does not terminate SRTP or DTLS or change the profile"
        ));
    } else if protocol.contains("SAVP")
        && if protocol.contains("TLS") { request.strips_dtls } else { request.strips_sdes }
    {
        return Err(format!(
            "{protocol} needs its keys, because the gateway does not terminate SRTP or DTLS"
        ));
    }
    // Clause 9.2.2.3: behind a NAT, the address that counts is the one that was seen.
    let seen = request.received_from.filter(|&seen| {
        let is_behind_nat = section
            .address
            .is_none_or(|own| is_private(own) && !is_private(seen) && !seen.is_loopback());
        !request.trusts_address.unwrap_or(!is_behind_nat)
    });
    let address = request
        .media_address
        .or(seen)
        .or(section.address)
        .ok_or("the SDP's c= line has no numeric address")?;
    if address.is_multicast() {
        return Err("multicast is not relayed".into());
    }
    let is_known = !address.is_unspecified();
    let rtcp = section
        .rtcp
        .filter(|&(port, _)| section.is_rtp() && port != 0 && port != section.port)
        .map(|(port, own)| {
            let own = own.filter(|own| {
                Some(address) == section.address
                    && own.is_ipv6() == address.is_ipv6()
                    && !own.is_unspecified()
            });
            SocketAddr::new(own.unwrap_or(address), port)
        });
    Ok(End {
        is_ipv6: address.is_ipv6(),
        remote: is_known.then_some(SocketAddr::new(address, section.port)),
        remote_rtcp: rtcp.filter(|_| is_known),
        multiplexes: section.multiplexes && section.is_rtp(),
        source: if settings.latches_to_anyone && !request.is_asymmetric {
            Source::Given(None, None)
        } else {
            Source::Remote
        },
        latches: !request.is_asymmetric,
        ..End::default()
    })
}

/// An end that holds with no address keeps the one it had.
fn move_end(end: &mut End, new: &End) {
    end.set_family(new.is_ipv6);
    end.relatches = end.relatches.saturating_add(
        (end.remote.is_some() && new.remote.is_some() && end.remote != new.remote).into(),
    );
    if new.remote.is_some() {
        (end.remote, end.remote_rtcp) = (new.remote, new.remote_rtcp);
    }
    (end.source, end.latches) = (new.source, new.latches);
}

fn add_formats(media: &mut Media, section: &Section<'_>) {
    media.formats.extend(section.payload_types());
    media.formats.sort_unstable();
    media.formats.dedup();
}

fn offer(
    terms: &mut Terms,
    dialogue: &mut Dialogue,
    (request, sdp): (&Request, &Sdp<'_>),
    settings: &NgSettings,
) -> Result<(), String> {
    let (side, mut lines) = (dialogue.writer(request), Vec::new());
    if side == 1 {
        dialogue.meet(&request.from_tag, &terms.media);
    }
    let known_family = terms.media.first().map(|media| media.ends[1 - side].is_ipv6);

    for (section, number) in sdp.sections.iter().zip(1..) {
        if !section.is_relayed() {
            lines.push(None);
            continue;
        }
        let end = describe(section, request, settings)?;
        let media = terms.media_mut(number);
        if end.remote.is_some() && media.ends.iter().any(|own| own.local == end.remote) {
            return Err("this SDP has been rewritten already".into());
        }
        add_formats(media, section);
        // Media that flows changes only with the answer, because the offer may be refused.
        if media.phase != Phase::Committed {
            (media.phase, media.kind, media.protocol) =
                (Phase::Reserved, section.kind.into(), section.protocol.into());
            media.rates = [section.rate; 2];
            move_end(&mut media.ends[side], &end);
        }
        let far = &mut media.ends[1 - side];
        if media.phase == Phase::Committed
            && request.wants_ipv6.is_some_and(|wanted| wanted != far.is_ipv6)
        {
            return Err(
                "address-family must be that of the recipient's media, which is flowing".into()
            );
        }
        far.set_family(
            request
                .wants_ipv6
                .or(far.local.map(|local| local.is_ipv6()))
                .or(known_family)
                .unwrap_or(end.is_ipv6),
        );
        let Section { sends, receives, rate, .. } = *section;
        let passes_multiplexing =
            section.is_rtp() && request.offers_multiplexing.unwrap_or(end.multiplexes);
        lines.push(Some(Offered {
            end,
            sends,
            receives,
            rate,
            passes_multiplexing,
            accepts_multiplexing: request.accepts_multiplexing,
        }));
    }
    (dialogue.offerer, dialogue.offers[side]) = (side as u8, Some(lines));
    if dialogue.stage == Stage::Confirmed {
        dialogue.stage = Stage::Unknown;
    }
    Ok(())
}

fn answer(
    terms: &mut Terms,
    dialogue: &mut Dialogue,
    (request, sdp): (&Request, &Sdp<'_>),
    settings: &NgSettings,
) -> Result<(), String> {
    let far = dialogue.writer(request);
    let near = 1 - far;
    // A fork that has lost, or the repetition of an answer that later ones have overtaken.
    let has_lost = dialogue.stage == Stage::Confirmed && request.to_tag != dialogue.tags[far];
    let Some(lines) = dialogue.offers[near].clone().filter(|_| !has_lost) else { return Ok(()) };
    if sdp.sections.len() > lines.len() {
        return Err("the answer has more m= lines than the offer".into());
    } else if far == 1 {
        dialogue.meet(&request.to_tag, &terms.media);
    }
    dialogue.offers[far].take_if(|_| usize::from(dialogue.offerer) == near);
    match request.code {
        Some(200..) => (dialogue.stage, dialogue.forks) = (Stage::Confirmed, Vec::new()),
        Some(100..200) if dialogue.stage == Stage::Unknown => dialogue.stage = Stage::Early,
        _ => {}
    }
    let offered = |number: u16| lines.get(usize::from(number).checked_sub(1)?)?.as_ref();
    terms.media.retain(|media| offered(media.number).is_some());
    for (media, offered) in terms
        .media
        .iter_mut()
        .filter_map(|media| offered(media.number).map(|offered| (media, offered)))
    {
        let Some(section) =
            sdp.sections.get(usize::from(media.number) - 1).filter(|section| section.is_relayed())
        else {
            // Its ports stay, because another fork may accept it.
            media.phase = Phase::Authorised;
            continue;
        };
        let end = describe(section, request, settings)?;
        if end.is_ipv6 != media.ends[far].is_ipv6 && end.remote.is_some() {
            return Err("the answer is not in the address family that was offered; set address-family in the offer".into());
        } else if request.wants_ipv6.is_some_and(|wanted| wanted != offered.end.is_ipv6) {
            return Err("address-family in an answer must be that of the offer".into());
        }
        add_formats(media, section);
        let was_held = SIDES.map(|side| media.phase == Phase::Committed && !media.gates[side]);
        (media.phase, media.kind, media.protocol) =
            (Phase::Committed, section.kind.into(), section.protocol.into());
        move_end(&mut media.ends[near], &offered.end);
        let is_ipv6 = media.ends[far].is_ipv6;
        move_end(&mut media.ends[far], &End { is_ipv6, ..end });
        media.ends[far].multiplexes = offered.passes_multiplexing && end.multiplexes;
        let accepts = request.accepts_multiplexing.or(offered.accepts_multiplexing);
        media.ends[near].multiplexes =
            offered.end.multiplexes && accepts.unwrap_or(end.multiplexes);
        (media.gates[near], media.gates[far]) =
            (offered.sends && section.receives, section.sends && offered.receives);
        // A NAT forgets an end that does not send.
        for side in SIDES.into_iter().filter(|&side| was_held[side] && media.gates[side]) {
            media.ends[side].relatches = media.ends[side].relatches.saturating_add(1);
        }
        (media.rates[near], media.rates[far]) =
            (section.rate.or(offered.rate), offered.rate.or(section.rate));
    }
    Ok(())
}

fn supervise(terms: &mut Terms, settings: &NgSettings) {
    let is_ringing = dialogue(terms).is_some_and(|own| own.stage == Stage::Early);
    let is_talking = !is_ringing
        && terms
            .media
            .iter()
            .any(|media| media.phase == Phase::Committed && media.gates == [true; 2]);
    let timeout = if is_talking { settings.media_timeout } else { settings.silent_timeout };
    terms.silence = u32::try_from(timeout.as_secs()).ok().filter(|&seconds| seconds > 0);
}

/// `now` is in seconds since 1970.
pub(super) fn negotiate(
    mut terms: Terms,
    request: &Request,
    settings: &NgSettings,
    now: u64,
) -> Result<Terms, String> {
    let (sdp, mut dialogue) =
        (Sdp::parse(&request.sdp)?, dialogue(&terms).cloned().unwrap_or_default());
    let step = if request.command == Command::Offer { offer } else { answer };
    step(&mut terms, &mut dialogue, (request, &sdp), settings)?;
    terms.owner = Owner::Ng(Dialogue { signalled: now, ..dialogue });
    terms.priority = request.priority.unwrap_or(terms.priority);
    terms.is_emergency |= request.is_emergency;
    terms.dscp = request.dscp.or(terms.dscp);
    terms.service_class = request.service_class.clone().or(terms.service_class);
    // It takes back a delayed delete.
    terms.expires = None;
    supervise(&mut terms, settings);
    Ok(terms)
}

/// What an offer's media that flows would need once it is accepted. `None` if that is nothing new.
pub(super) fn as_if_answered(terms: &Terms, request: &Request) -> Option<Terms> {
    (request.command == Command::Offer
        && terms.media.iter().any(|media| media.phase == Phase::Committed))
    .then_some(())?;
    let (sdp, side, mut answered) =
        (Sdp::parse(&request.sdp).ok()?, dialogue(terms)?.writer(request), terms.clone());
    for media in &mut answered.media {
        if let Some(section) = sdp
            .sections
            .get(usize::from(media.number).checked_sub(1)?)
            .filter(|section| section.is_relayed())
        {
            (media.kind, media.rates[1 - side]) =
                (section.kind.into(), section.rate.or(media.rates[1 - side]));
        }
    }
    (answered != *terms).then_some(answered)
}

/// Whether the writer of an offer has IPv6.
pub(super) fn family(request: &Request, settings: &NgSettings) -> Option<bool> {
    let sdp = Sdp::parse(&request.sdp).ok()?;
    let section = sdp.sections.iter().find(|section| section.is_relayed())?;
    Some(describe(section, request, settings).ok()?.is_ipv6)
}

/// The terms without the fork that has this tag, if another has answered too.
pub(super) fn drop_fork(terms: &Terms, tag: &str, settings: &NgSettings) -> Option<Terms> {
    let mut dialogue = dialogue(terms)
        .filter(|dialogue| !dialogue.forks.is_empty() && dialogue.side_of(tag) == Some(1))?
        .clone();
    let mut terms = terms.clone();
    dialogue.forks.retain(|(own, _)| own != tag);
    if let Some((earlier, all)) = dialogue.forks.pop_if(|_| dialogue.tags[1] == tag) {
        dialogue.tags[1] = earlier;
        for (media, old) in terms.media.iter_mut().filter_map(|media| {
            all.iter().find(|old| old.number == media.number).map(|old| (media, old))
        }) {
            (media.phase, media.gates, media.rates) = (old.phase, old.gates, old.rates);
            move_end(&mut media.ends[1], &old.ends[1]);
            SIDES
                .into_iter()
                .for_each(|side| media.ends[side].multiplexes = old.ends[side].multiplexes);
        }
    }
    terms.owner = Owner::Ng(dialogue);
    supervise(&mut terms, settings);
    Some(terms)
}

/// The terms once a 2xx without SDP has ended the ringing, if the request tells of one. Its fork's
/// answer came earlier (RFC 3262 section 5).
pub(super) fn confirm(terms: &Terms, request: &Request, settings: &NgSettings) -> Option<Terms> {
    let early = dialogue(terms)
        .filter(|own| own.stage == Stage::Early && matches!(request.code, Some(200..300)))?;
    let winner =
        [&request.from_tag, &request.to_tag].into_iter().find(|tag| early.side_of(tag) == Some(1));
    let losers = early
        .forks
        .iter()
        .map(|(tag, _)| tag)
        .chain([&early.tags[1]])
        .filter(|&tag| winner.is_some_and(|winner| tag != winner));
    let mut terms =
        losers.fold(terms.clone(), |terms, tag| drop_fork(&terms, tag, settings).unwrap_or(terms));
    terms.owner = Owner::Ng(Dialogue { stage: Stage::Confirmed, ..dialogue(&terms)?.clone() });
    supervise(&mut terms, settings);
    Some(terms)
}

/// The SDP for the other party, once the gateway has confirmed the terms.
pub(super) fn rewrite(terms: &Terms, request: &Request) -> Result<Vec<u8>, String> {
    let (sdp, dialogue) =
        (Sdp::parse(&request.sdp)?, dialogue(terms).ok_or("it is not a SIP call")?);
    let writer = dialogue.writer(request);
    let offer = dialogue.offers[writer].as_ref().filter(|_| request.command == Command::Offer);
    let show = |(at, section): (usize, &Section<'_>)| {
        let end = &terms.media(at as u16 + 1).filter(|_| section.is_relayed())?.ends[1 - writer];
        let multiplexes = match offer {
            Some(lines) => lines.get(at)?.as_ref()?.passes_multiplexing,
            None => end.multiplexes,
        };
        Some(Shown { local: end.local?, multiplexes })
    };
    Ok(sdp.rewrite(&Vec::from_iter(sdp.sections.iter().enumerate().map(show)), request))
}
