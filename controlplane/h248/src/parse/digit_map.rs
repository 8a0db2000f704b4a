//! Parses digit maps (clause 7.1.14). A border gateway collects no digits, but it has to read a
//! request that has a digit map in order to answer it.

use super::lex::*;
use super::value::name;
use crate::ast::{DigitMap, DigitMapValue, Name};

pub(super) fn digit_map(input: Input<'_>) -> Parsed<'_, DigitMap> {
    // The examples of Appendix I leave out the '=' before a value.
    let input = if opens(input) { input } else { equal(input)?.0 };
    let (input, name) = when(!opens(input), input, name)?;
    let value = when(opens(input), input, |input| braced(input, digit_map_value));
    wrap(value, |value| DigitMap { name, value })
}

fn digit_map_value(mut input: Input<'_>) -> Parsed<'_, DigitMapValue> {
    let mut timers = [None; 4];
    for (timer, letter) in timers.iter_mut().zip(b"TSLZ") {
        if let [first, b':', rest @ ..] = input
            && first.eq_ignore_ascii_case(letter)
        {
            let (rest, length) = digits(rest, 99, "a timer of one or two digits")?;
            *timer = Some(length as u8);
            (input, ()) = comma(lwsp(rest))?;
        }
    }
    let Some(mut input) = eat(input, b'(') else {
        return wrap(digit_string(input), |one| DigitMapValue { timers, strings: vec![one] });
    };
    let mut strings = Vec::new();
    loop {
        let (rest, string) = digit_string(input)?;
        strings.push(string);
        match eat(rest, b'|') {
            Some(next) => input = next,
            None => {
                return wrap(mark(rest, b')', "'|' or ')'"), |()| DigitMapValue {
                    timers,
                    strings,
                });
            }
        }
    }
}

fn is_letter(byte: u8) -> bool {
    matches!(byte.to_ascii_uppercase(), b'0'..=b'9' | b'A'..=b'L' | b'S' | b'T' | b'Z')
}

fn digit_string(mut input: Input<'_>) -> Parsed<'_, Name> {
    let mut string = String::new();
    loop {
        let rest = match input {
            [byte, rest @ ..] if is_letter(*byte) || byte.eq_ignore_ascii_case(&b'x') => {
                string.push(char::from(*byte));
                lwsp(rest)
            }
            // Peers write the keys themselves, which the grammar calls E and F.
            [key @ (b'*' | b'#'), rest @ ..] => {
                string.push(if *key == b'*' { 'E' } else { 'F' });
                lwsp(rest)
            }
            [b'[', inner @ ..] => {
                let (rest, letters) = range_letters(lwsp(inner))?;
                string.extend(["[", ascii(letters), "]"]);
                mark(lwsp(rest), b']', "a digit, a range of digits or ']'")?.0
            }
            _ if string.is_empty() => return expected(input, "a digit string"),
            _ => return Ok((input, Name::new(&string))),
        };
        input = eat(rest, b'.').inspect(|_| string.push('.')).unwrap_or(rest);
    }
}

fn range_letters(input: Input<'_>) -> Parsed<'_, Input<'_>> {
    let mut rest = input;
    loop {
        rest = match rest {
            [b'0'..=b'9', b'-', b'0'..=b'9', after @ ..] => after,
            [byte, after @ ..] if is_letter(*byte) => after,
            _ => return Ok((rest, &input[..input.len() - rest.len()])),
        };
    }
}
