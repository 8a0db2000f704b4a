//! Which of a Call-ID's sessions a request is about. There is one for each `via-branch`, and one for
//! each time that the call passes the proxy.

use tidegate_sdp::Description;

use super::negotiation::{first_target, keeps_direction};
use super::request::{Command, Request};
use crate::deferred_releases::AdoptedAfter;
use crate::pdfe::{Pdfe, Session};
use crate::spec::{MediaEnd, SessionId, SessionKey, SessionSpec};

/// The greatest is chosen. The fields are in the order of their weight.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    is_active: bool,
    /// The SDP comes from the pass before this one, or from an endpoint if there is none.
    is_next_pass: bool,
    has_branch: bool,
    has_both_tags: bool,
    lacks_branch_too: bool,
    id: SessionId,
}

fn ends(spec: &SessionSpec, side: usize) -> impl Iterator<Item = &MediaEnd> {
    spec.media.iter().map(move |media| &media.ends[side])
}

pub(super) fn sends_to(from: (&SessionSpec, usize), to: (&SessionSpec, usize)) -> bool {
    ends(from.0, from.1)
        .filter_map(|end| end.remote)
        .any(|remote| ends(to.0, to.1).any(|end| end.local == Some(remote)))
}

/// `among` is the scope of a remembered `delete`.
pub(super) fn select<'a>(
    request: &Request,
    scope: Option<AdoptedAfter>,
    pdfe: &'a Pdfe,
) -> Option<(SessionId, &'a Session)> {
    let mut all = Vec::from_iter(pdfe.find(&SessionKey::CallId(request.call_id.clone())));
    all.retain(|(_, session)| {
        !session.is_superseded && scope.is_none_or(|scope| scope.includes(session))
    });
    let all_specs = || all.iter().map(|(id, session)| (*id, &session.record.spec));
    let target =
        (!all.is_empty()).then(|| first_target(&Description::parse(&request.sdp))).flatten();
    let is_target = |end: &MediaEnd| {
        end.local.zip(target).is_some_and(|(local, target)| {
            let is_shown =
                target.ip().is_unspecified() || Some(target.ip()) == request.edits.media_address;
            local == target || (is_shown && local.port() == target.port())
        })
    };
    let fit = |id: SessionId, session: &Session| {
        let (spec, is_offer) = (&session.record.spec, request.command == Command::Offer);
        let own = spec.dialogue()?;
        let [from, to] = [&request.from_tag, &request.to_tag].map(|tag| own.side_of(tag));
        let writer = if is_offer { from.unwrap_or(0) } else { 1 - from.unwrap_or(0) };
        let author = all_specs().find(|(_, other)| ends(other, 1 - writer).any(is_target));
        let is_before = |other: &SessionSpec| {
            sends_to((spec, writer), (other, 1 - writer))
                || sends_to((other, 1 - writer), (spec, writer))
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
            (Some(0), None) if is_offer => {
                is_other_branch || !is_next_pass || !keeps_direction(request, spec)
            }
            (Some(0), None) => is_other_branch && request.command != Command::Answer,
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
