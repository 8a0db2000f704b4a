//! Which of a Call-ID's sessions a request is about. There is one for each `via-branch`, and one for
//! each time that the call passes the proxy.

use tidegate_sdp::Description;

use super::negotiation::{first_target, keeps_direction};
use super::request::{Command, Request};
use crate::pdfe::{Pdfe, Session};
use crate::remembered::FoundSince;
use crate::terms::{End, Key, SessionId, Terms};

/// The greatest is chosen. The fields are in the order of their weight.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    stands: bool,
    /// The SDP comes from the pass before this one, or from an endpoint if there is none.
    is_next_pass: bool,
    has_branch: bool,
    has_both_tags: bool,
    lacks_branch_too: bool,
    id: SessionId,
}

fn ends(terms: &Terms, side: usize) -> impl Iterator<Item = &End> {
    terms.media.iter().map(move |media| &media.ends[side])
}

pub(super) fn sends_to(from: (&Terms, usize), to: (&Terms, usize)) -> bool {
    ends(from.0, from.1)
        .filter_map(|end| end.remote)
        .any(|remote| ends(to.0, to.1).any(|end| end.local == Some(remote)))
}

/// `among` is the scope of a remembered `delete`.
pub(super) fn select<'a>(
    request: &Request,
    among: Option<FoundSince>,
    pdfe: &'a Pdfe,
) -> Option<(SessionId, &'a Session)> {
    let mut all = Vec::from_iter(pdfe.find(&Key::CallId(request.call_id.clone())));
    all.retain(|(_, session)| {
        !session.is_superseded && among.is_none_or(|among| among.includes(session))
    });
    let all_terms = || all.iter().map(|(id, session)| (*id, &session.record.terms));
    let target =
        (!all.is_empty()).then(|| first_target(&Description::parse(&request.sdp))).flatten();
    let is_target = |end: &End| {
        end.local.zip(target).is_some_and(|(local, target)| {
            let is_shown =
                target.ip().is_unspecified() || Some(target.ip()) == request.edits.media_address;
            local == target || (is_shown && local.port() == target.port())
        })
    };
    let fit = |id: SessionId, session: &Session| {
        let (terms, is_offer) = (&session.record.terms, request.command == Command::Offer);
        let own = terms.dialogue()?;
        let [from, to] = [&request.from_tag, &request.to_tag].map(|tag| own.side_of(tag));
        let writer = if is_offer { from.unwrap_or(0) } else { 1 - from.unwrap_or(0) };
        let author = all_terms().find(|(_, other)| ends(other, 1 - writer).any(is_target));
        let is_before = |other: &Terms| {
            sends_to((terms, writer), (other, 1 - writer))
                || sends_to((other, 1 - writer), (terms, writer))
        };
        let is_next_pass = target.is_none()
            || author.map_or_else(
                || !all_terms().any(|(_, other)| is_before(other)),
                |(_, author)| is_before(author),
            );
        let is_other_branch =
            !own.branch.is_empty() && !request.branch.is_empty() && own.branch != request.branch;
        let is_stranger = match (from, to) {
            (None, None) => !request.from_tag.is_empty(),
            (None, _) => is_offer,
            (Some(0), None) if is_offer => {
                is_other_branch || !is_next_pass || !keeps_direction(request, terms)
            }
            (Some(0), None) => is_other_branch && request.command != Command::Answer,
            _ => false,
        };
        (!is_stranger).then_some(Fit {
            stands: session.ended.is_none(),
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
