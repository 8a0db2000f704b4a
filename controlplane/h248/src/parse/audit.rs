//! Parses the items of an Audit descriptor (clause 7.1.12), both whole descriptors and the
//! individual audits of versions 2 and 3.

use super::descriptor::package;
use super::event::{request_id, signal_item};
use super::lex::*;
use super::value::{item_name, item_name_or, name, octet_string, parm_value, relation};
use crate::ast::*;
use crate::token::{Keyword, Token};

pub(super) fn audit_item(input: Input<'_>) -> Parsed<'_, AuditItem> {
    let (input, kind) = keyword(input)?;
    if !matches!(input, [b'{' | b'=', ..]) {
        return Ok((input, AuditItem::Whole(kind)));
    }
    match kind {
        DescriptorKind::Media => wrap(list(input, media), AuditItem::Media),
        DescriptorKind::Events => {
            let (input, id) = when(!opens(input), input, |input| assigned(input, request_id))?;
            wrap(braced(input, item_name), |name| AuditItem::Event(id, name))
        }
        DescriptorKind::Signals => {
            fn signal(input: Input<'_>) -> Parsed<'_, Option<SignalItem>> {
                when(!input.starts_with(b"}"), input, |input| signal_item(input, true))
            }
            wrap(braced(input, signal), AuditItem::Signal)
        }
        DescriptorKind::DigitMap => wrap(assigned(input, name), AuditItem::DigitMap),
        DescriptorKind::EventBuffer => braced(input, buffered_event),
        DescriptorKind::Statistics => wrap(braced(input, item_name), AuditItem::Statistic),
        DescriptorKind::Packages => wrap(braced(input, package), AuditItem::Package),
        DescriptorKind::Mux | DescriptorKind::Modem | DescriptorKind::ObservedEvents => {
            expected(input, "',' or '}'")
        }
    }
}

fn buffered_event(input: Input<'_>) -> Parsed<'_, AuditItem> {
    fn parameter(input: Input<'_>) -> Parsed<'_, BufferedAudit> {
        match token(input) {
            (rest, Some(Token::Stream)) => wrap(assigned(rest, uint16), BufferedAudit::Stream),
            _ => wrap(name(input), BufferedAudit::Parameter),
        }
    }
    let (input, event) = item_name(input)?;
    let audited = when(opens(input), input, |input| braced(input, parameter));
    wrap(audited, |parameter| AuditItem::EventBuffer(event, parameter))
}

fn media(input: Input<'_>) -> Parsed<'_, MediaAudit> {
    match token(input) {
        (rest, Some(Token::TerminationState)) => wrap(list(rest, state), MediaAudit::State),
        (rest, Some(Token::Stream)) => {
            let (rest, id) = assigned(rest, uint16)?;
            wrap(list(rest, stream), |items| MediaAudit::Stream(id, items))
        }
        _ => wrap(stream(input), MediaAudit::OneStream),
    }
}

fn stream(input: Input<'_>) -> Parsed<'_, StreamAudit> {
    use Token::{Local, LocalControl, Remote, Statistics};
    let sdp = |rest| wrap(when(opens(rest), rest, octet_string), Option::unwrap_or_default);
    match token(input) {
        (rest, Some(LocalControl)) => wrap(list(rest, control), StreamAudit::Control),
        (rest, Some(Local)) => wrap(sdp(rest), StreamAudit::Local),
        (rest, Some(Remote)) => wrap(sdp(rest), StreamAudit::Remote),
        (rest, Some(Statistics)) => wrap(braced(rest, item_name), StreamAudit::Statistic),
        _ => expected_one_of(input, &[LocalControl, Local, Remote, Statistics]),
    }
}

fn selector<K: Keyword>(input: Input<'_>) -> Parsed<'_, Option<(Relation, K)>> {
    match relation(input) {
        Some((rest, relation)) => wrap(keyword(rest), |value| Some((relation, value))),
        None => Ok((input, None)),
    }
}

fn property<'a, T>(
    input: Input<'a>,
    what: &'static str,
    make: fn(Name, Option<ParmValue>) -> T,
) -> Parsed<'a, T> {
    let (input, name) = item_name_or(input, what)?;
    wrap(when(relation(input).is_some(), input, parm_value), |value| make(name, value))
}

fn control(input: Input<'_>) -> Parsed<'_, ControlAudit> {
    match token(input) {
        (rest, Some(Token::Mode)) => wrap(selector(rest), ControlAudit::Mode),
        (rest, Some(Token::ReservedValue)) => Ok((rest, ControlAudit::ReservedValue)),
        (rest, Some(Token::ReservedGroup)) => Ok((rest, ControlAudit::ReservedGroup)),
        _ => {
            let what = "Mode, ReservedValue, ReservedGroup or package/property";
            property(input, what, ControlAudit::Property)
        }
    }
}

fn state(input: Input<'_>) -> Parsed<'_, StateAudit> {
    match token(input) {
        (rest, Some(Token::ServiceStates)) => wrap(selector(rest), StateAudit::ServiceState),
        (rest, Some(Token::Buffer)) => Ok((rest, StateAudit::Buffer)),
        _ => property(input, "ServiceStates, Buffer or package/property", StateAudit::Property),
    }
}
