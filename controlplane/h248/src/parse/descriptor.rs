//! Parses the descriptors of a command, and refuses those that the command may not carry. The small
//! descriptors are parsed here, and the others in the file named after them.

use super::audit::audit_item;
use super::digit_map::digit_map;
use super::error::Cause;
use super::event::{event, events, observed_events, signals};
use super::lex::*;
use super::media::media;
use super::service_change::services;
use super::value::*;
use crate::ErrorCode;
use crate::ast::*;
use crate::characters::is_word_char;
use crate::token::{Keyword, Token};

/// auditReturnParameter.
const RETURNED: &[Token] = {
    use Token::*;
    &[
        Media,
        Modem,
        Mux,
        Events,
        Signals,
        DigitMap,
        ObservedEvents,
        EventBuffer,
        Statistics,
        Packages,
        Error,
    ]
};

fn allowed(verb: Verb, in_reply: bool) -> &'static [Token] {
    use Token::*;
    match (verb, in_reply) {
        (Verb::Add | Verb::Move | Verb::Modify, false) => {
            &[Media, Modem, Mux, Events, Signals, DigitMap, EventBuffer, Audit, Statistics]
        }
        (Verb::Subtract | Verb::AuditValue | Verb::AuditCapability, false) => &[Audit],
        (Verb::Notify, false) => &[ObservedEvents, Error],
        (Verb::ServiceChange, false) => &[Services],
        (Verb::Notify, true) => &[Error],
        (Verb::ServiceChange, true) => &[Services, Error],
        (_, true) => RETURNED,
    }
}

/// What follows a command's TerminationID.
pub(super) fn descriptors(
    input: Input<'_>,
    verb: Verb,
    in_reply: bool,
) -> Parsed<'_, Vec<Descriptor>> {
    let allowed = allowed(verb, in_reply);
    if !opens(input) {
        return match (verb, in_reply) {
            // Peers poll with a bare `AuditValue = ROOT`, meaning an empty Audit.
            (Verb::AuditValue | Verb::AuditCapability, false) => {
                Ok((input, vec![Descriptor::Audit(Vec::new())]))
            }
            (Verb::Notify | Verb::ServiceChange, false) => expected(input, "'{'"),
            _ => Ok((input, Vec::new())),
        };
    }
    let mut seen = 0u16;
    list(input, |input| {
        let (rest, found) = token(input);
        let Some(index) = allowed.iter().position(|&token| Some(token) == found) else {
            let is_descriptor = found.is_some_and(|token| {
                RETURNED.contains(&token) || matches!(token, Token::Audit | Token::Services)
            });
            let cause = if is_descriptor { Cause::Misplaced } else { Cause::ExpectedOneOf };
            return stop(input, cause(allowed));
        };
        if seen & (1 << index) != 0 && !in_reply {
            return stop(input, Cause::Repeated(ErrorCode::DESCRIPTOR_REPEATED));
        }
        seen |= 1 << index;
        descriptor(rest, allowed[index], in_reply)
    })
}

fn descriptor(input: Input<'_>, kind: Token, in_reply: bool) -> Parsed<'_, Descriptor> {
    let bare = in_reply && matches!(input, [b',' | b'}', ..]);
    match (kind, DescriptorKind::from_token(kind)) {
        (Token::Events, _) => wrap(events(input, 0), Descriptor::Events),
        (Token::Signals, _) => wrap(signals(input), Descriptor::Signals),
        (Token::EventBuffer, _) => wrap(optional_list(input, event), Descriptor::EventBuffer),
        (Token::Statistics, _) => wrap(statistics(input), Descriptor::Statistics),
        (_, Some(kind)) if bare => Ok((input, Descriptor::Empty(kind))),
        (Token::Media, _) => wrap(media(input), Descriptor::Media),
        (Token::Modem, _) => wrap(modem(input), Descriptor::Modem),
        (Token::Mux, _) => wrap(mux(input), Descriptor::Mux),
        (Token::DigitMap, _) => wrap(digit_map(input), Descriptor::DigitMap),
        (Token::ObservedEvents, _) => wrap(observed_events(input), Descriptor::ObservedEvents),
        (Token::Packages, _) => wrap(list(input, package), Descriptor::Packages),
        (Token::Audit, _) => {
            open(input).and(wrap(optional_list(input, audit_item), Descriptor::Audit))
        }
        (Token::Services, _) => wrap(services(input, in_reply), Descriptor::Services),
        _ => wrap(error_descriptor(input), Descriptor::Error),
    }
}

pub(super) fn error_descriptor(input: Input<'_>) -> Parsed<'_, ErrorDescriptor> {
    let (input, code) = digits(equal(input)?.0, 9999, "an error code of at most 4 digits")?;
    let (input, ()) = open(lwsp(input))?;
    let (input, text) = when(input.first() == Some(&b'"'), input, quoted)?;
    let error = ErrorDescriptor { code: ErrorCode(code as u16), text: text.map(Into::into) };
    wrap(mark(input, b'}', "a quoted string or '}'"), |()| error)
}

pub(super) fn statistics(input: Input<'_>) -> Parsed<'_, Vec<Statistic>> {
    optional_list(input, |input| {
        let (input, name) = item_name(input)?;
        let (rest, value) = match eat(input, b'=') {
            Some(rest @ [b'[', ..]) => {
                wrap(square_list(rest, value), |v| Some(ParmValue::Sublist(v)))?
            }
            Some(rest) => wrap(value(rest), |one| Some(one.into()))?,
            None => (input, None),
        };
        Ok((rest, Statistic { name, value }))
    })
}

pub(super) fn package(input: Input<'_>) -> Parsed<'_, PackageVersion> {
    match run(input, is_word_char)? {
        ([b'-', rest @ ..], name) if is_name(name) => {
            wrap(uint16(rest), |version| PackageVersion { name: ascii(name).into(), version })
        }
        _ => expected(input, "a package and its version, such as nt-1"),
    }
}

fn modem(input: Input<'_>) -> Parsed<'_, Modem> {
    let (input, types) = match eat(input, b'=') {
        Some(rest) => wrap(extensible(rest), |one| vec![one])?,
        None => square_list(input, extensible)?,
    };
    wrap(optional_list(input, property), |properties| Modem { types, properties })
}

fn mux(input: Input<'_>) -> Parsed<'_, Mux> {
    let (input, kind) = assigned(input, extensible)?;
    wrap(list(input, termination_id), |terminations| Mux { kind, terminations })
}
