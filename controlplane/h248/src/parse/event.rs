//! Parses the descriptors for events and signals (clauses 7.1.9 to 7.1.11 and 7.1.17). It checks
//! their form, and not whether a package has such an item.

use super::digit_map::digit_map;
use super::lex::*;
use super::value::{item_name, item_name_or, name, parameter, relation, time_stamp};
use crate::ast::*;
use crate::token::Token;

/// Embed goes two deep, but RegulatedNotify makes the grammar recursive. This bounds the stack.
const MAX_EMBEDDING: u8 = 8;

pub(super) fn request_id(input: Input<'_>) -> Parsed<'_, RequestId> {
    match eat(input, b'*') {
        Some(rest) => Ok((rest, RequestId::All)),
        None => wrap(uint32(input), RequestId::Id),
    }
}

pub(super) fn events(input: Input<'_>, depth: u8) -> Parsed<'_, Option<Events>> {
    let Some(input) = eat(input, b'=') else {
        return Ok((eat(input, b'{').and_then(|inner| eat(inner, b'}')).unwrap_or(input), None));
    };
    let (input, request_id) = request_id(input)?;
    let requested = |input| {
        let (input, name) = item_name(input)?;
        let parameters = optional_list(input, |input| event_parameter(input, depth));
        wrap(parameters, |parameters| RequestedEvent { name, parameters })
    };
    wrap(list(input, requested), |events| Some(Events { request_id, events }))
}

fn event_parameter(input: Input<'_>, depth: u8) -> Parsed<'_, EventParameter> {
    let (rest, found) = token(input);
    // A package may name a parameter like one of the keywords that take no value.
    match (found, relation(rest).is_some()) {
        (Some(Token::Stream), _) => wrap(assigned(rest, uint16), EventParameter::Stream),
        (Some(Token::DigitMap), _) => wrap(digit_map(rest), EventParameter::DigitMap),
        (Some(Token::KeepActive), false) => Ok((rest, EventParameter::KeepActive)),
        (Some(Token::Embed), false) => wrap(embed(input, depth), EventParameter::Embed),
        (Some(Token::ImmediateNotify), false) => Ok((rest, EventParameter::ImmediateNotify)),
        (Some(Token::NeverNotify), false) => Ok((rest, EventParameter::NeverNotify)),
        (Some(Token::ResetEventsDescriptor), false) => Ok((rest, EventParameter::ResetEvents)),
        (Some(Token::RegulatedNotify), false) => {
            let embedded =
                when(opens(rest), rest, |rest| braced(rest, |inner| embed(inner, depth)));
            wrap(embedded, EventParameter::RegulatedNotify)
        }
        _ => wrap(parameter(name(input)), EventParameter::Other),
    }
}

fn embed(input: Input<'_>, depth: u8) -> Parsed<'_, Embed> {
    if depth >= MAX_EMBEDDING {
        return expected(input, "events embedded at most 8 deep");
    }
    let (input, ()) = require(input, &[Token::Embed])?;
    let mut embed = Embed { signals: None, events: None };
    let (rest, ()) = each(input, |input| match token(input) {
        (rest, Some(Token::Signals)) => descriptor_once(input, &mut embed.signals, signals(rest)),
        (rest, Some(Token::Events)) => {
            descriptor_once(input, &mut embed.events, events(rest, depth + 1))
        }
        _ => expected_one_of(input, &[Token::Signals, Token::Events]),
    })?;
    Ok((rest, embed))
}

pub(super) fn event(input: Input<'_>) -> Parsed<'_, Event> {
    let (input, event_name) = item_name(input)?;
    let mut event = Event { name: event_name, stream: None, parameters: Vec::new() };
    let (rest, _) = optional_list(input, |input| match token(input) {
        (rest, Some(Token::Stream)) => {
            property_once(input, &mut event.stream, assigned(rest, uint16))
        }
        _ => wrap(parameter(name(input)), |one| event.parameters.push(one)),
    })?;
    Ok((rest, event))
}

pub(super) fn observed_events(input: Input<'_>) -> Parsed<'_, ObservedEvents> {
    fn observed(input: Input<'_>) -> Parsed<'_, (Option<TimeStamp>, Event)> {
        if !input.first().is_some_and(u8::is_ascii_digit) {
            return wrap(event(input), |event| (None, event));
        }
        let (input, time) = time_stamp(input)?;
        wrap(event(mark(input, b':', "':'")?.0), |event| (Some(time), event))
    }
    let (input, request_id) = assigned(input, request_id)?;
    wrap(list(input, observed), |events| ObservedEvents { request_id, events })
}

/// Version 1 wrote the empty descriptor as `Signals { }`; its corrigendum drops the braces.
pub(super) fn signals(input: Input<'_>) -> Parsed<'_, Vec<SignalItem>> {
    optional_list(input, |input| signal_item(input, false))
}

pub(super) fn signal_item(input: Input<'_>, in_audit: bool) -> Parsed<'_, SignalItem> {
    let (rest, Some(Token::SignalList)) = token(input) else {
        return wrap(signal(input), SignalItem::Signal);
    };
    let (rest, id) = assigned(rest, uint16)?;
    let signals = if in_audit { optional_list(rest, signal) } else { list(rest, signal) };
    wrap(signals, |signals| SignalItem::List(id, signals))
}

fn signal(input: Input<'_>) -> Parsed<'_, Signal> {
    let (input, name) = item_name_or(input, "a name of the form package/signal")?;
    wrap(optional_list(input, signal_parameter), |parameters| Signal { name, parameters })
}

fn signal_parameter(input: Input<'_>) -> Parsed<'_, SignalParameter> {
    let (rest, found) = token(input);
    match found {
        Some(Token::Stream) => wrap(assigned(rest, uint16), SignalParameter::Stream),
        Some(Token::SignalType) => wrap(assigned(rest, keyword), SignalParameter::Type),
        Some(Token::Duration) => wrap(assigned(rest, uint16), SignalParameter::Duration),
        Some(Token::NotifyCompletion) => {
            wrap(list(equal(rest)?.0, keyword), SignalParameter::NotifyCompletion)
        }
        Some(Token::KeepActive) if relation(rest).is_none() => {
            Ok((rest, SignalParameter::KeepActive))
        }
        Some(Token::Direction) => wrap(assigned(rest, keyword), SignalParameter::Direction),
        Some(Token::RequestId) => wrap(assigned(rest, request_id), SignalParameter::RequestId),
        Some(Token::Intersignal) => wrap(assigned(rest, uint16), SignalParameter::Intersignal),
        _ => wrap(parameter(name(input)), SignalParameter::Other),
    }
}
