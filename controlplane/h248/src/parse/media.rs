//! Parses the Media descriptor (clauses 7.1.4 to 7.1.8). The SDP in Local and Remote is kept as
//! text, for the `tidegate-sdp` crate to read.

use super::descriptor::statistics;
use super::lex::*;
use super::value::{item_name_or, octet_string, parameter};
use crate::ast::*;
use crate::token::Token;

const STREAM_PARAMETERS: &[Token] =
    &[Token::LocalControl, Token::Local, Token::Remote, Token::Statistics];

pub(super) fn media(input: Input<'_>) -> Parsed<'_, Media> {
    const MIXED: &str = "either Stream descriptors or one stream's parameters, not both";
    let mut media = Media::default();
    let (rest, ()) = each(input, |input| match token(input) {
        (rest, Some(Token::TerminationState)) => {
            descriptor_once(input, &mut media.state, termination_state(rest))
        }
        (rest, Some(Token::Stream)) => {
            if media.streams.first().is_some_and(|stream| stream.id.is_none()) {
                return expected(input, MIXED);
            }
            let (rest, id) = assigned(rest, uint16)?;
            let stream = media.streams.push_mut(Stream { id: Some(id), ..Stream::default() });
            each(rest, |input| stream_parameter(input, stream))
        }
        (_, Some(found)) if STREAM_PARAMETERS.contains(&found) => match &mut media.streams[..] {
            [] => stream_parameter(input, media.streams.push_mut(Stream::default())),
            [only @ Stream { id: None, .. }] => stream_parameter(input, only),
            _ => expected(input, MIXED),
        },
        _ => {
            use Token::*;
            expected_one_of(
                input,
                &[Stream, TerminationState, LocalControl, Local, Remote, Statistics],
            )
        }
    })?;
    Ok((rest, media))
}

fn stream_parameter<'a>(input: Input<'a>, stream: &mut Stream) -> Parsed<'a, ()> {
    let (rest, found) = token(input);
    match found {
        Some(Token::LocalControl) => {
            descriptor_once(input, &mut stream.control, local_control(rest))
        }
        Some(Token::Local) => descriptor_once(input, &mut stream.local, octet_string(rest)),
        Some(Token::Remote) => descriptor_once(input, &mut stream.remote, octet_string(rest)),
        Some(Token::Statistics) => descriptor_once(input, &mut stream.statistics, statistics(rest)),
        _ => expected_one_of(input, STREAM_PARAMETERS),
    }
}

fn local_control(input: Input<'_>) -> Parsed<'_, LocalControl> {
    let mut control = LocalControl::default();
    let (rest, ()) = each(input, |input| match token(input) {
        (rest, Some(Token::Mode)) => {
            property_once(input, &mut control.mode, assigned(rest, keyword))
        }
        (rest, Some(Token::ReservedValue)) => {
            property_once(input, &mut control.reserved_value, assigned(rest, on_off))
        }
        (rest, Some(Token::ReservedGroup)) => {
            property_once(input, &mut control.reserved_group, assigned(rest, on_off))
        }
        _ => {
            let name =
                item_name_or(input, "Mode, ReservedValue, ReservedGroup or package/property");
            wrap(parameter(name), |property| control.properties.push(property))
        }
    })?;
    Ok((rest, control))
}

fn termination_state(input: Input<'_>) -> Parsed<'_, TerminationState> {
    let mut state = TerminationState::default();
    let (rest, ()) = each(input, |input| match token(input) {
        (rest, Some(Token::ServiceStates)) => {
            property_once(input, &mut state.service_state, assigned(rest, keyword))
        }
        (rest, Some(Token::Buffer)) => {
            property_once(input, &mut state.buffer, assigned(rest, keyword))
        }
        _ => {
            let name = item_name_or(input, "ServiceStates, Buffer or package/property");
            wrap(parameter(name), |property| state.properties.push(property))
        }
    })?;
    Ok((rest, state))
}
