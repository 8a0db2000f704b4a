//! White space, punctuation, keywords, numbers and lists.
//!
//! Every parser starts at a character that is not LWSP and consumes the LWSP that follows it.
//! The next word decides each choice, so nothing backtracks and an error points at its cause.

use nom::Parser;
use nom::bytes::complete::take_while;
use nom::sequence::{delimited, preceded};

use super::error::{Cause, Stop};
use crate::ErrorCode;
use crate::characters::{is_space, is_word_char};
use crate::token::{Keyword, Token};

pub(super) type Input<'a> = &'a [u8];
pub(super) type Parsed<'a, T> = nom::IResult<Input<'a>, T, Stop>;

/// A nom parser of this grammar.
pub(super) trait Rule<'a, T>: Parser<Input<'a>, Output = T, Error = Stop> {}
impl<'a, T, P: Parser<Input<'a>, Output = T, Error = Stop>> Rule<'a, T> for P {}

#[cold]
pub(super) fn stop<T>(at: Input<'_>, cause: Cause) -> Parsed<'_, T> {
    Err(nom::Err::Failure(Stop { remaining: at.len(), cause }))
}

pub(super) fn expected<'a, T>(at: Input<'a>, what: &'static str) -> Parsed<'a, T> {
    stop(at, Cause::Expected(what))
}

pub(super) fn expected_one_of<'a, T>(at: Input<'a>, tokens: &'static [Token]) -> Parsed<'a, T> {
    stop(at, Cause::ExpectedOneOf(tokens))
}

/// Skips LWSP: white space, line ends and comments.
#[inline]
pub(super) fn lwsp(mut input: Input<'_>) -> Input<'_> {
    loop {
        match input {
            [byte, rest @ ..] if is_space(*byte) => input = rest,
            [b';', rest @ ..] => {
                input = &rest[memchr::memchr2(b'\r', b'\n', rest).unwrap_or(rest.len())..];
            }
            _ => return input,
        }
    }
}

/// The longest run of `accepted` bytes. LWSP after it is left.
#[inline]
pub(super) fn run(input: Input<'_>, accepted: impl Fn(u8) -> bool) -> Parsed<'_, Input<'_>> {
    take_while(accepted).parse(input)
}

/// Callers pass only runs of ASCII.
#[inline]
pub(super) fn ascii(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap_or_default()
}

#[inline]
pub(super) fn eat(input: Input<'_>, mark: u8) -> Option<Input<'_>> {
    input.strip_prefix(&[mark]).map(lwsp)
}

#[inline]
pub(super) fn mark<'a>(input: Input<'a>, mark: u8, what: &'static str) -> Parsed<'a, ()> {
    eat(input, mark).map_or_else(|| expected(input, what), |rest| Ok((rest, ())))
}

pub(super) fn equal(input: Input<'_>) -> Parsed<'_, ()> {
    mark(input, b'=', "'='")
}

pub(super) fn comma(input: Input<'_>) -> Parsed<'_, ()> {
    mark(input, b',', "','")
}

pub(super) fn open(input: Input<'_>) -> Parsed<'_, ()> {
    mark(input, b'{', "'{'")
}

pub(super) fn close(input: Input<'_>) -> Parsed<'_, ()> {
    mark(input, b'}', "'}'")
}

pub(super) fn opens(input: Input<'_>) -> bool {
    input.first() == Some(&b'{')
}

/// `= rule`.
#[inline]
pub(super) fn assigned<'a, T>(input: Input<'a>, rule: impl Rule<'a, T>) -> Parsed<'a, T> {
    preceded(equal, rule).parse(input)
}

/// `{ rule }`.
#[inline]
pub(super) fn braced<'a, T>(input: Input<'a>, rule: impl Rule<'a, T>) -> Parsed<'a, T> {
    delimited(open, rule, close).parse(input)
}

/// `rule`, if `present`.
#[inline]
pub(super) fn when<'a, T>(
    present: bool,
    input: Input<'a>,
    rule: impl Rule<'a, T>,
) -> Parsed<'a, Option<T>> {
    nom::combinator::cond(present, rule).parse(input)
}

/// Wraps what a parser gave.
#[inline]
pub(super) fn wrap<T, U>(parsed: Parsed<'_, T>, with: impl FnOnce(T) -> U) -> Parsed<'_, U> {
    parsed.map(|(rest, value)| (rest, with(value)))
}

/// The keyword that starts `input`, if any. A word before a slash is a package, not a keyword.
#[inline]
pub(super) fn token(input: Input<'_>) -> (Input<'_>, Option<Token>) {
    let length = input.iter().position(|&byte| !is_word_char(byte)).unwrap_or(input.len());
    match input.split_at(length) {
        (_, [b'/', ..]) => (input, None),
        (word, rest) => (lwsp(rest), Token::lookup(word)),
    }
}

/// Requires the first of `tokens`; the slice names it in the error.
pub(super) fn require<'a>(input: Input<'a>, tokens: &'static [Token; 1]) -> Parsed<'a, ()> {
    match token(input) {
        (rest, Some(found)) if found == tokens[0] => Ok((rest, ())),
        _ => expected_one_of(input, tokens),
    }
}

pub(super) fn keyword<K: Keyword>(input: Input<'_>) -> Parsed<'_, K> {
    let (rest, found) = token(input);
    match found.and_then(K::from_token) {
        Some(keyword) => Ok((rest, keyword)),
        None => expected_one_of(input, K::TOKENS),
    }
}

pub(super) fn on_off(input: Input<'_>) -> Parsed<'_, bool> {
    match token(input) {
        (rest, Some(Token::On)) => Ok((rest, true)),
        (rest, Some(Token::Off)) => Ok((rest, false)),
        _ => expected_one_of(input, &[Token::On, Token::Off]),
    }
}

/// A decimal number up to `max`. LWSP after it is left.
#[inline]
pub(super) fn digits<'a>(input: Input<'a>, max: u32, what: &'static str) -> Parsed<'a, u32> {
    match nom::character::complete::u32::<_, ()>(input) {
        Ok((rest, number)) if number <= max => Ok((rest, number)),
        _ => expected(input, what),
    }
}

pub(super) fn uint32(input: Input<'_>) -> Parsed<'_, u32> {
    let (rest, number) = digits(input, u32::MAX, "a number from 0 to 4294967295")?;
    Ok((lwsp(rest), number))
}

pub(super) fn uint16(input: Input<'_>) -> Parsed<'_, u16> {
    let (rest, number) = digits(input, u16::MAX.into(), "a number from 0 to 65535")?;
    Ok((lwsp(rest), number as u16))
}

/// `{ item, item }`, where `item` stores what it reads.
#[inline]
pub(super) fn each<'a>(
    input: Input<'a>,
    mut item: impl FnMut(Input<'a>) -> Parsed<'a, ()>,
) -> Parsed<'a, ()> {
    let (mut input, ()) = open(input)?;
    loop {
        (input, ()) = item(input)?;
        match eat(input, b',') {
            Some(rest) => input = rest,
            None => return mark(input, b'}', "',' or '}'"),
        }
    }
}

/// `{ item, item }`: at least one.
#[inline]
pub(super) fn list<'a, T>(input: Input<'a>, mut item: impl Rule<'a, T>) -> Parsed<'a, Vec<T>> {
    let mut items = Vec::new();
    let (rest, ()) = each(input, |input| wrap(item.parse(input), |value| items.push(value)))?;
    Ok((rest, items))
}

/// A [`list`], `{ }`, or nothing at all.
#[inline]
pub(super) fn optional_list<'a, T>(input: Input<'a>, item: impl Rule<'a, T>) -> Parsed<'a, Vec<T>> {
    match eat(input, b'{').map(|inner| eat(inner, b'}')) {
        None => Ok((input, Vec::new())),
        Some(Some(rest)) => Ok((rest, Vec::new())),
        Some(None) => list(input, item),
    }
}

/// `[ item, item ]`: at least one.
pub(super) fn square_list<'a, T>(
    input: Input<'a>,
    mut item: impl Rule<'a, T>,
) -> Parsed<'a, Vec<T>> {
    let (mut input, ()) = mark(input, b'[', "'['")?;
    let mut items = Vec::new();
    loop {
        let (rest, value) = item.parse(input)?;
        items.push(value);
        match eat(rest, b',') {
            Some(next) => input = next,
            None => return wrap(mark(rest, b']', "',' or ']'"), |()| items),
        }
    }
}

/// Stores a descriptor that may appear at most once. `at` is where its keyword stands.
#[inline]
pub(super) fn descriptor_once<'a, T>(
    at: Input<'a>,
    slot: &mut Option<T>,
    parsed: Parsed<'a, T>,
) -> Parsed<'a, ()> {
    once(at, slot, parsed, ErrorCode::DESCRIPTOR_REPEATED)
}

/// Stores a property or parameter that may appear at most once.
#[inline]
pub(super) fn property_once<'a, T>(
    at: Input<'a>,
    slot: &mut Option<T>,
    parsed: Parsed<'a, T>,
) -> Parsed<'a, ()> {
    once(at, slot, parsed, ErrorCode::PROPERTY_REPEATED)
}

#[inline]
fn once<'a, T>(
    at: Input<'a>,
    slot: &mut Option<T>,
    parsed: Parsed<'a, T>,
    code: ErrorCode,
) -> Parsed<'a, ()> {
    if slot.is_some() {
        return stop(at, Cause::Repeated(code));
    }
    wrap(parsed, |value| *slot = Some(value))
}
