//! Parses the top of a message: its header, and then requests, replies, Pending and
//! acknowledgements. `action.rs` parses what a transaction holds.

use std::ops::RangeInclusive;

use super::Progress;
use super::action::{action_reply, action_request};
use super::descriptor::error_descriptor;
use super::lex::*;
use super::value::{hex_digits, mid, version};
use crate::ast::*;
use crate::characters::is_word_char;
use crate::token::Token;

pub(super) fn header(input: Input<'_>) -> Parsed<'_, Header> {
    let (input, authentication) = match token(input) {
        (rest, Some(Token::Authentication)) => wrap(assigned(rest, authentication), Some)?,
        _ => (input, None),
    };
    let (rest, word) = run(input, |byte| byte == b'!' || is_word_char(byte))?;
    if Token::lookup(word) != Some(Token::Megaco) {
        return expected(input, "MEGACO or '!'");
    }
    let (rest, version) = version(mark(rest, b'/', "'/' and a version")?.0)?;
    wrap(mid(rest), |mid| Header { authentication, version, mid })
}

fn authentication(input: Input<'_>) -> Parsed<'_, Box<Authentication>> {
    fn prefix(input: Input<'_>) -> Parsed<'_, ()> {
        match input {
            [b'0', b'x' | b'X', rest @ ..] => Ok((rest, ())),
            _ => expected(input, "0x"),
        }
    }
    fn field(input: Input<'_>) -> Parsed<'_, u32> {
        let (rest, digits) = hex_digits(prefix(input)?.0, 8..=8, "8 hexadecimal digits")?;
        wrap(mark(rest, b':', "':'"), |()| u32::from_str_radix(digits, 16).unwrap_or_default())
    }
    let (input, security_parameter_index) = field(input)?;
    let (input, sequence_number) = field(input)?;
    wrap(hex_digits(prefix(input)?.0, 24..=64, "24 to 64 hexadecimal digits"), |data| {
        Box::new(Authentication { security_parameter_index, sequence_number, data: data.into() })
    })
}

/// Reads into `body`, which keeps the whole transactions if a later one is damaged.
pub(super) fn body<'a>(
    mut input: Input<'a>,
    body: &mut Body,
    progress: &mut Progress,
) -> Parsed<'a, ()> {
    if let (rest, Some(Token::Error)) = token(input) {
        let (rest, error) = error_descriptor(rest)?;
        *body = Body::Error(error);
        return if rest.is_empty() { Ok((rest, ())) } else { expected(rest, "nothing more") };
    }
    while let Body::Transactions(transactions) = body {
        let (rest, one) = transaction(input, progress)?;
        transactions.push(one);
        input = rest;
        // Some stacks send a C string with its terminator.
        if matches!(input, [] | [0]) {
            break;
        }
    }
    Ok((input, ()))
}

fn transaction<'a>(input: Input<'a>, progress: &mut Progress) -> Parsed<'a, Transaction> {
    use Token::{Pending, Reply, Segment, TransactionResponseAck};
    match token(input) {
        (rest, Some(Token::Transaction)) => wrap(request(rest, progress), Transaction::Request),
        (rest, Some(Reply)) => wrap(reply(rest), Transaction::Reply),
        (rest, Some(Pending)) => {
            let (rest, id) = assigned(rest, uint32)?;
            wrap(close(open(rest)?.0), |()| Transaction::Pending(id))
        }
        (rest, Some(TransactionResponseAck)) => wrap(list(rest, ack), Transaction::ResponseAck),
        (rest, Some(Segment)) => {
            let (rest, id) = assigned(rest, uint32)?;
            wrap(segment(rest), |segment| Transaction::SegmentReply(id, segment))
        }
        _ => expected_one_of(
            input,
            &[Token::Transaction, Reply, Pending, TransactionResponseAck, Segment],
        ),
    }
}

fn request<'a>(input: Input<'a>, progress: &mut Progress) -> Parsed<'a, Request> {
    let partial = progress.request.insert(Request { id: 0, actions: Vec::new() });
    let (input, id) = assigned(input, uint32)?;
    partial.id = id;
    let (rest, ()) = each(input, |input| {
        let (rest, action) = action_request(input, progress)?;
        if let Some(partial) = &mut progress.request {
            partial.actions.push(action);
        }
        Ok((rest, ()))
    })?;
    let actions = progress.request.take().map(|request| request.actions).unwrap_or_default();
    Ok((rest, Request { id, actions }))
}

fn reply(input: Input<'_>) -> Parsed<'_, Reply> {
    let (input, id) = assigned(input, uint32)?;
    let (input, segment) = when(input.first() == Some(&b'/'), input, segment)?;
    let (mut input, ()) = open(input)?;
    let mut immediate_ack = false;
    if let (rest, Some(Token::ImmAckRequired)) = token(input) {
        (input, immediate_ack) = (comma(rest)?.0, true);
    }
    let (rest, result) = match token(input) {
        (rest, Some(Token::Error)) => wrap(error_descriptor(rest), Err)?,
        _ => {
            let mut actions = Vec::new();
            loop {
                let (rest, action) = action_reply(input)?;
                actions.push(action);
                match eat(rest, b',') {
                    Some(next) => input = next,
                    None => break (rest, Ok(actions)),
                }
            }
        }
    };
    wrap(close(rest), |()| Reply { id, segment, immediate_ack, result })
}

fn segment(input: Input<'_>) -> Parsed<'_, Segment> {
    let (input, number) = uint16(mark(input, b'/', "'/' and a segment number")?.0)?;
    let Some(input) = eat(input, b'/') else { return Ok((input, Segment { number, last: false })) };
    let (rest, ()) =
        eat(input, b'&').map_or_else(|| require(input, &[Token::End]), |r| Ok((r, ())))?;
    Ok((rest, Segment { number, last: true }))
}

fn ack(input: Input<'_>) -> Parsed<'_, RangeInclusive<TransactionId>> {
    let (rest, first) = uint32(input)?;
    eat(rest, b'-')
        .map_or(Ok((rest, first..=first)), |rest| wrap(uint32(rest), |last| first..=last))
}
