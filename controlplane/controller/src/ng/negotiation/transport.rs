//! Decides what the gateway ends towards each party of a stream: SRTP, DTLS and ICE.
//!
//! The gateway answers the offerer itself, and makes the recipient an offer of its own. SRTP passes
//! through wherever it can. Once it has ended on a stream it always does, because a change back would
//! let one party's cleartext reach the other for a moment.

use tidegate_sdp::{Protocol, Section, Setup};
use tidegate_srtp::Suite;

use super::Negotiation;
use super::attributes::{self, new_crypto, tag_and_suite, with_tag};
use crate::Text;
use crate::ng::dialogue::{OfferedStream, Stage};
use crate::ng::request::Request;
use crate::ng::rewriting::keeps_crypto;
use crate::spec::{Attributes, IceAgent, MediaComponent, MediaEnd, Phase, Transport};

/// Bytes. It is the longest tag of any suite.
const SRTP_TAG: u32 = 16;

/// A stream's transports. One is `None` if the gateway ends nothing towards that party.
#[derive(Default)]
pub(super) struct Transports {
    pub(super) offerer: Option<Box<Transport>>,
    pub(super) answerer: Option<Box<Transport>>,
}

/// Drops what the gateway has no use for, and the whole if that leaves nothing.
fn trimmed(mut transport: Transport) -> Option<Box<Transport>> {
    let (sends_checks, Transport { own, peer, .. }) = (transport.sends_checks(), &mut transport);
    if let Some(peer) = peer {
        peer.candidates.retain(|_| sends_checks);
        peer.ice.take_if(|_| own.ice.is_none());
        peer.sources.retain(|_| own.setup.is_some() || !own.crypto.is_empty());
    }
    (transport.profile.is_some() || transport.own.ice.is_some()).then(|| Box::new(transport))
}

/// Whether the flags take all of a section's keys away.
fn strips_keys(section: &Section<'_>, own: Protocol<'_>, request: &Request) -> bool {
    let (edits, mut keys) = (&request.edits, section.attributes("crypto").peekable());
    own.is_srtp()
        && match own.has_dtls() || keys.peek().is_none() {
            true => {
                edits.strips_dtls
                    || (edits.strips_sdes
                        && !own.has_dtls()
                        && section.attribute("fingerprint").is_none())
            }
            false => !keys.any(|key| keeps_crypto(edits, key)),
        }
}

/// Whether the request cannot be served with the section's packets and keys as they are.
pub(super) fn changes_encryption(
    section: &Section<'_>,
    own: Protocol<'_>,
    request: &Request,
) -> bool {
    let wanted = request.edits.protocol.as_deref().map_or(own, Protocol);
    own.is_rtp() && (!own.has_same_packets_as(wanted) || strips_keys(section, own, request))
}

/// The gateway's role towards an offerer (RFC 5763 section 5). One that leaves it open keeps the role
/// that it has had. Until the answer the gateway only listens, because the offerer may not do so yet.
fn answering_role(
    peer: &Attributes,
    earlier: Option<&Transport>,
    request: &Request,
    is_answer: bool,
) -> Setup {
    let is_same_association =
        |old: &Attributes| (&old.fingerprints, &old.tls_id) == (&peer.fingerprints, &peer.tls_id);
    let earlier = earlier.filter(|old| old.peer.as_ref().is_some_and(is_same_association));
    match (peer.setup, earlier.and_then(|old| old.own.setup)) {
        (Some(Setup::Active) | None, _) => Setup::Passive,
        (Some(Setup::Passive), _) => Setup::Active,
        (_, Some(kept @ (Setup::Active | Setup::Passive))) => kept,
        _ if let Some(role) = request.transport.role => role,
        _ if !is_answer => Setup::Either,
        // The server has its keys first, so it loses none of the peer's first packets. With ICE, being
        // the client would save no time.
        _ if peer.ice.is_some() => Setup::Passive,
        _ => Setup::Active,
    }
}

/// Chooses between an offerer's SDES and DTLS, and gives the gateway's side of that. It keeps the key
/// or the role that it has in `earlier`.
fn answer_keys(
    transport: &mut Transport,
    earlier: Option<&Transport>,
    request: &Request,
    is_answer: bool,
) -> Result<(), String> {
    let is_encrypted = transport.is_encrypted();
    let Transport { profile, own, peer: Some(peer), .. } = transport else { return Ok(()) };
    (own.crypto, own.setup) = (Vec::new(), None);
    let name = profile.as_deref().unwrap_or_default();
    // An offer's flags are about its recipient.
    let has_dtls = !(peer.fingerprints.is_empty() || (is_answer && request.edits.strips_dtls));
    let earlier_keys = || earlier.iter().flat_map(|old| &old.own.crypto);
    let key_for =
        |suite| earlier_keys().find(|key| tag_and_suite(key).is_some_and(|it| it.1 == suite));
    let offered =
        peer.crypto.iter().filter(|line| !is_answer || keeps_crypto(&request.edits, line));
    let offered = offered.filter_map(|line| Some((line, tag_and_suite(line)?)));
    match offered.min_by_key(|(_, (_, suite))| key_for(*suite).is_none()) {
        _ if !is_encrypted => {}
        Some((line, (tag, suite))) if !(has_dtls && Protocol(name).has_dtls()) => {
            own.crypto.push(
                key_for(suite)
                    .map_or_else(|| new_crypto(tag, suite), |key| Ok(with_tag(key, tag)))?,
            );
            if is_answer {
                peer.crypto = vec![line.clone()];
            }
        }
        _ if has_dtls => own.setup = Some(answering_role(peer, earlier, request, is_answer)),
        _ => {
            return Err(format!(
                "the offer has {name}, but no a=crypto or a=fingerprint that the gateway can use and the flags allow"
            ));
        }
    }
    if is_answer || !is_encrypted {
        keep_only_agreed(own, peer);
    }
    Ok(())
}

/// Leaves the peer only the way of keying that the gateway's side has.
fn keep_only_agreed(own: &Attributes, peer: &mut Attributes) {
    peer.crypto.retain(|_| !own.crypto.is_empty());
    if own.setup.is_none() {
        (peer.fingerprints, peer.setup, peer.tls_id) = Default::default();
    }
}

/// The keys that the gateway offers under a profile. `RTP/SAVPF` gets both kinds, because scripts use
/// it for browsers and for phones.
fn offer_keys(profile: Protocol<'_>, request: &Request) -> Result<Attributes, String> {
    let (edits, mut own) = (&request.edits, Attributes::default());
    if !profile.is_srtp() {
        return Ok(own);
    }
    let suites = Suite::ALL
        .into_iter()
        .filter(|suite| !profile.has_dtls() && keeps_crypto(edits, suite.name()));
    // The order is that of preference. Some phones answer with tag 1 whatever they choose, so that
    // tag is the usual suite's.
    for (suite, position) in suites.zip(2..) {
        let tag = if suite == Suite::AesCm128Sha80 { 1 } else { position };
        own.crypto.push(new_crypto(&format!("{tag}"), suite)?);
    }
    let wants_dtls =
        own.crypto.is_empty() || profile.has_feedback() || request.transport.offers_dtls;
    own.setup = (wants_dtls && !edits.strips_dtls).then_some(Setup::Either);
    match own.crypto.is_empty() && own.setup.is_none() {
        true => {
            Err(format!("{} needs its keys, and the flags leave neither SDES nor DTLS", profile.0))
        }
        false => Ok(own),
    }
}

/// What is left of the gateway's offer once the recipient has answered it.
fn accept_answer(
    offered: &Transport,
    mut peer: Attributes,
    profile: Protocol<'_>,
) -> Result<Transport, String> {
    let mut own =
        Attributes { ice: peer.ice.as_ref().and(offered.own.ice.clone()), ..Attributes::default() };
    let pairs = peer
        .crypto
        .iter()
        .flat_map(|theirs| offered.own.crypto.iter().map(move |ours| (ours, theirs)));
    let mut pairs = pairs.filter(|(ours, theirs)| tag_and_suite(ours) == tag_and_suite(theirs));
    if let Some((ours, theirs)) = pairs.next() {
        (own.crypto, peer.crypto) = (vec![ours.clone()], vec![theirs.clone()]);
    } else if offered.own.setup.is_some() && !peer.fingerprints.is_empty() {
        // RFC 4145 section 4.1: an answer is passive by default.
        own.setup =
            Some(if peer.setup == Some(Setup::Active) { Setup::Passive } else { Setup::Active });
    } else if offered.is_encrypted() {
        return Err(
            "encryption was offered, and the answer has neither the tag and suite of an offered a=crypto nor an a=fingerprint"
                .into(),
        );
    } else if offered.profile.is_some() && profile.is_srtp() {
        return Err(format!("RTP was offered, and the answer has {}", profile.0));
    }
    keep_only_agreed(&own, &mut peer);
    Ok(Transport { profile: offered.profile.clone(), own, peer: Some(peer), bundled_on: None })
}

impl MediaEnd {
    pub(super) fn set_transport(&mut self, transport: Option<Box<Transport>>) {
        self.ask_for_fingerprint(transport.as_deref());
        self.transport = transport;
    }

    /// Has the gateway give its fingerprint, if an SDP with this transport has to show one.
    pub(super) fn ask_for_fingerprint(&mut self, transport: Option<&Transport>) {
        if transport.is_some_and(|transport| transport.own.setup.is_some()) {
            self.fingerprint.get_or_insert_default();
        }
    }
}

impl MediaComponent {
    /// Sets the codec's rate from a section, with room for SRTP if only the other party has that.
    pub(super) fn set_codec_rate(&mut self, section: &Section<'_>, packet_rate: u32) {
        let mut transports = self.ends.iter().flat_map(|end| &end.transport);
        let is_plain = section.media_line().is_ok_and(|line| !line.protocol.is_srtp());
        let tags = if is_plain && transports.any(|own| own.is_encrypted()) {
            SRTP_TAG * packet_rate
        } else {
            0
        };
        self.codec_rate = section.codec_rate(packet_rate).map(|rate| rate.saturating_add(tags));
    }
}

impl Negotiation<'_> {
    /// New credentials. All the streams that need them in one SDP get the same, as browsers' have.
    fn new_agent(&mut self, is_for_writer: bool, is_lite: bool) -> Result<IceAgent, String> {
        let made = if is_for_writer { &mut self.writers_agent } else { &mut self.recipients_agent };
        let agent = made.take().map_or_else(attributes::new_agent, Ok)?;
        Ok(IceAgent { is_lite, ..made.insert(agent).clone() })
    }

    /// What the offer's recipient has been offered or has agreed to before. A new party has nothing,
    /// so it learns no key of the party that it replaces.
    fn recipients_earlier_transport(&self, number: u16) -> Option<Box<Transport>> {
        let (dialogue, writer, to_tag) =
            (&self.dialogue, self.exchange.writer, &self.request.to_tag);
        let offered = || {
            dialogue.offers[writer].as_ref()?.get(usize::from(number) - 1)?.as_ref()?.onward.clone()
        };
        let agreed = || self.spec.media(number)?.ends[writer.other()].transport.clone();
        if dialogue.details.parties[writer].pending.is_some() {
            offered().or_else(agreed)
        } else if self.request.source.resets
            || !(to_tag.is_empty() || dialogue.side_of(to_tag).is_some())
        {
            None
        } else if to_tag.is_empty() && dialogue.stage != Stage::Confirmed {
            offered().or_else(agreed)
        } else {
            agreed()
        }
    }

    /// What the offer's recipient has agreed to on any flowing stream. A stream that is added without
    /// flags is secured in the same way, under keys of its own.
    fn recipients_model(&self) -> Option<Transport> {
        let (side, request) = (self.exchange.writer.other(), self.request);
        let is_same_party = !request.source.resets
            && (request.to_tag.is_empty() || self.dialogue.side_of(&request.to_tag).is_some());
        let flowing =
            self.spec.media.iter().filter(|media| is_same_party && media.phase == Phase::Committed);
        flowing
            .filter_map(|media| media.ends[side].transport.as_deref())
            .max_by_key(|own| own.profile.is_some())
            .cloned()
    }

    /// Whether the gateway has to end the SRTP of an offer's section. Between two browsers it does,
    /// because each side has a BUNDLE of its own.
    fn must_end(
        &self,
        section: &Section<'_>,
        own: Protocol<'_>,
        number: u16,
        offers_ice: bool,
    ) -> Result<bool, String> {
        let flags = &self.request.transport;
        let flowing = self.spec.media(number).filter(|media| media.phase == Phase::Committed);
        // A new stream goes by all that flow.
        let models = self.spec.media.iter().filter(|media| {
            media.phase == Phase::Committed && flowing.is_none_or(|own| own.number == media.number)
        });
        let transports = models.flat_map(|media| media.ends.iter()).flat_map(|end| &end.transport);
        let has_ended = own.is_rtp() && transports.into_iter().any(|own| own.profile.is_some());
        let is_needed =
            changes_encryption(section, own, self.request) || (own.is_srtp() && flags.recrypts);
        let is_bundled = own.is_srtp() && offers_ice && self.sdp.bundle_of(section).is_some();
        if is_needed && !self.context.can_end_transports {
            Err(format!(
                "the SDP has {}, and this version of the gateway does not terminate SRTP or DTLS",
                own.0
            ))
        } else if is_needed && flags.passes_through {
            Err(format!("the SDP has {}, which cannot change under the flag passthrough", own.0))
        } else {
            Ok(is_needed || has_ended || (is_bundled && flowing.is_none() && !flags.passes_through))
        }
    }

    pub(super) fn offer_transports(
        &mut self,
        section: &Section<'_>,
        own: Protocol<'_>,
        number: u16,
    ) -> Result<Transports, String> {
        let (request, flags, writer) =
            (self.request, &self.request.transport, self.exchange.writer);
        let (peer, earlier) =
            (attributes::read(self.sdp, section), self.recipients_earlier_transport(number));
        let has_answered = self.dialogue.details.has_been_answered
            && self.dialogue.side_of(&request.to_tag).is_some();
        let model = earlier.as_deref().cloned().or_else(|| self.recipients_model());
        let has_had_ice = model.as_ref().is_some_and(|old| old.own.ice.is_some());
        let offers_ice =
            flags.offers_ice.unwrap_or(has_had_ice || (peer.ice.is_some() && !has_answered));
        let can_end = self.context.can_end_transports;
        let ends = self.must_end(section, own, number, offers_ice && can_end)?;
        if !can_end {
            let warning =
                "this version of the gateway does not terminate ICE, so its attributes are removed";
            self.exchange.warnings.extend((flags.offers_ice == Some(true)).then(|| warning.into()));
            return Ok(Transports::default());
        }

        let old = self.spec.media(number).and_then(|media| media.ends[writer].transport.clone());
        let ice = match peer.ice.as_ref().filter(|_| !flags.rejects_ice) {
            // New credentials in the offer are a restart, which gets new ones too (RFC 8839 section 4.4.2).
            Some(theirs) => match old
                .as_ref()
                .filter(|old| old.peer.as_ref().is_some_and(|it| it.ice == peer.ice))
            {
                Some(old) => old.own.ice.clone(),
                None => Some(self.new_agent(true, !(flags.is_full_backward || theirs.is_lite))?),
            },
            None => None,
        };
        let (profile, own_side) =
            (ends.then(|| own.0.into()), Attributes { ice, ..Attributes::default() });
        let mut offerer = Transport { profile, own: own_side, peer: Some(peer), bundled_on: None };
        answer_keys(&mut offerer, old.as_deref(), request, false)?;

        let had_profile = model.as_ref().and_then(|old| old.profile.as_deref());
        let wanted = Protocol(request.edits.protocol.as_deref().or(had_profile).unwrap_or(own.0));
        let kept = model
            .as_ref()
            .filter(|old| earlier.is_some() || old.own.crypto.is_empty())
            .filter(|_| had_profile.is_some_and(|had| wanted.has_same_packets_as(Protocol(had))));
        let mut onward = match kept.map(|old| &old.own) {
            _ if !ends => Attributes::default(),
            // RFC 8842 section 5.5: every offer leaves the role open.
            Some(old) => Attributes { setup: old.setup.and(Some(Setup::Either)), ..old.clone() },
            None => offer_keys(wanted, request)?,
        };
        onward.ice = match earlier.as_ref().and_then(|old| old.own.ice.clone()) {
            _ if !offers_ice => None,
            None => Some(self.new_agent(false, !flags.is_full_forward)?),
            kept => kept,
        };
        let profile = ends.then(|| Text::from(wanted.0.to_ascii_uppercase()));
        let answerer = Transport { profile, own: onward, peer: None, bundled_on: None };
        Ok(Transports { offerer: trimmed(offerer), answerer: trimmed(answerer) })
    }

    pub(super) fn answer_transports(
        &mut self,
        section: &Section<'_>,
        own: Protocol<'_>,
        number: u16,
        offered: &OfferedStream,
    ) -> Result<Transports, String> {
        let (request, offerer) = (self.request, self.exchange.writer.other());
        let wanted = request.edits.protocol.as_deref().map(Protocol).filter(|_| own.is_rtp());
        match offered.end.transport.as_ref().and_then(|own| own.profile.as_deref()).map(Protocol) {
            None if changes_encryption(section, own, request) => {
                return Err(format!(
                    "the SDP has {}, and only the flags of its offer can make the gateway terminate SRTP or DTLS",
                    own.0
                ));
            }
            None if own.has_dtls()
                && own.is_rtp()
                && self
                    .dialogue
                    .details
                    .lines
                    .iter()
                    .any(|line| line.number == number && !Protocol(&line.protocol).is_srtp()) =>
            {
                return Err(format!(
                    "RTP was offered, and the answer has {}; forks with different flags need via-branch",
                    own.0
                ));
            }
            Some(theirs) if wanted.is_some_and(|wanted| wanted.is_srtp() && !theirs.is_srtp()) => {
                return Err(format!(
                    "the offer has {}, so its answer cannot be encrypted",
                    theirs.0
                ));
            }
            Some(theirs) if wanted.is_some_and(|wanted| !wanted.is_srtp() && theirs.is_srtp()) => {
                self.exchange
                    .warnings
                    .push(format!("the offer has {}, and so does its answer", theirs.0));
            }
            _ => {}
        }
        let answerer = offered
            .onward
            .as_ref()
            .map(|onward| accept_answer(onward, attributes::read(self.sdp, section), own));
        let answerer = answerer.transpose()?.and_then(trimmed);
        let Some(mut transport) = offered.end.transport.clone() else {
            return Ok(Transports { offerer: None, answerer });
        };
        // Each fork's answer must show the offerer the same key and the same role.
        let shown =
            self.spec.media(number).and_then(|media| media.ends[offerer].transport.as_deref());
        let is_same = |old: &&Transport| {
            old.own.setup.is_some() == transport.own.setup.is_some()
                && old.own.setup != Some(Setup::Either)
        };
        let earlier = shown.filter(is_same).or(offered.end.transport.as_deref());
        answer_keys(&mut transport, earlier, request, true)?;
        transport.own.ice.take_if(|_| request.transport.offers_ice == Some(false));
        Ok(Transports { offerer: trimmed(*transport), answerer })
    }
}
