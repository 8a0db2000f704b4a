//! Finds which of a Call-ID's sessions a request is about. A call has one session for each
//! `via-branch`, and one for each time that it passes the proxy. This module only reads the
//! sessions.

use tidegate_sdp::Description;

use super::dialogue::Dialogue;
use super::negotiation::{first_media_address, keeps_direction};
use super::owner::SIP_CALL;
use super::reply::Failure;
use super::request::{Command, Request};
use crate::front_end::AdoptedAfter;
use crate::pdfe::{Pdfe, Refusal, Session};
use crate::sides::Side;
use crate::spec::{MediaEnd, SessionId, SessionSpec};

/// How well a session fits a request. The greatest fit is chosen, and the fields are in the order
/// of their weight.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    is_active: bool,
    /// The SDP comes from the pass before this session, or from an endpoint if there is no such
    /// pass.
    is_next_pass: bool,
    has_branch: bool,
    has_both_tags: bool,
    lacks_branch_too: bool,
    id: SessionId,
}

/// One side of one session.
#[derive(Clone, Copy)]
pub(super) struct Leg<'a> {
    pub(super) spec: &'a SessionSpec,
    pub(super) side: Side,
}

impl<'a> Leg<'a> {
    fn ends(self) -> impl Iterator<Item = &'a MediaEnd> {
        self.spec.media.iter().map(move |media| &media.ends[self.side])
    }

    fn sends_to(self, other: Self) -> bool {
        let mut remotes = self.ends().filter_map(|end| end.remote);
        remotes.any(|remote| other.ends().any(|end| end.local == Some(remote)))
    }

    /// Whether either leg sends to a port of the other, as the legs between two passes of a call
    /// do.
    pub(super) fn is_linked_to(self, other: Self) -> bool {
        self.sends_to(other) || other.sends_to(self)
    }
}

/// The session that fits a request best. It may have ended. For a deferred `delete`, `scope` limits
/// the choice.
pub(super) fn select<'a>(
    request: &Request,
    scope: Option<AdoptedAfter>,
    pdfe: &'a Pdfe,
) -> Option<(SessionId, &'a Session)> {
    let mut all = Vec::from_iter(pdfe.sessions().find(&SIP_CALL.key(&request.call_id)));
    all.retain(|(_, session)| {
        !session.is_superseded && scope.is_none_or(|scope| scope.includes(session))
    });
    let all_specs = || all.iter().map(|(id, session)| (*id, &session.record.spec));
    let target =
        (!all.is_empty()).then(|| first_media_address(&Description::parse(&request.sdp))).flatten();
    let is_target = |end: &MediaEnd| {
        end.local.zip(target).is_some_and(|(local, target)| {
            let is_shown =
                target.ip().is_unspecified() || Some(target.ip()) == request.edits.media_address;
            local == target || (is_shown && local.port() == target.port())
        })
    };
    let fit = |id: SessionId, session: &Session| {
        let (spec, is_offer) = (&session.record.spec, request.command == Command::Offer);
        let own = Dialogue::of(spec)?;
        let [from, to] = [&request.from_tag, &request.to_tag].map(|tag| own.side_of(tag));
        let requester = from.unwrap_or(Side::A);
        let writer = if is_offer { requester } else { requester.other() };
        // The session whose rewritten SDP this is, if the SDP has come through an earlier pass.
        let author =
            all_specs().find(|&(_, spec)| Leg { spec, side: writer.other() }.ends().any(is_target));
        let is_before = |other: &SessionSpec| {
            Leg { spec, side: writer }.is_linked_to(Leg { spec: other, side: writer.other() })
        };
        let is_next_pass = target.is_none()
            || author.map_or_else(
                || !all_specs().any(|(_, other)| is_before(other)),
                |(_, author)| is_before(author),
            );
        let is_other_branch =
            !own.branch.is_empty() && !request.branch.is_empty() && own.branch != request.branch;
        let is_unrelated = match (from, to) {
            (None, None) => !request.from_tag.is_empty(),
            (None, _) => is_offer,
            (Some(Side::A), None) if is_offer => {
                is_other_branch || !is_next_pass || !keeps_direction(request, spec)
            }
            (Some(Side::A), None) => is_other_branch && request.command != Command::Answer,
            _ => false,
        };
        (!is_unrelated).then_some(Fit {
            is_active: session.ended.is_none(),
            is_next_pass,
            has_branch: !own.branch.is_empty() && own.branch == request.branch,
            has_both_tags: from.is_some() && to.is_some(),
            lacks_branch_too: own.branch == request.branch,
            id,
        })
    };
    let fitting = all.iter().filter_map(|&(id, session)| Some((fit(id, session)?, session)));
    fitting.max_by(|(a, _), (b, _)| a.cmp(b)).map(|(fit, session)| (fit.id, session))
}

/// The error for a request about a call that has no session.
pub(super) fn unknown_call(pdfe: &Pdfe) -> Failure {
    match pdfe.has_unaudited_gateway() {
        true => "Unknown call-id; a gateway that may have it has not answered yet".into(),
        false => "Unknown call-id".into(),
    }
}

/// The session that a request is about. One that has ended is an error.
pub(super) fn active_session<'a>(
    request: &Request,
    pdfe: &'a Pdfe,
) -> Result<(SessionId, &'a Session), Failure> {
    let (id, session) = select(request, None, pdfe).ok_or_else(|| unknown_call(pdfe))?;
    match session.end_cause() {
        Some(cause) => Err(Failure::Refused(Refusal::Ended(cause.clone()))),
        None => Ok((id, session)),
    }
}
