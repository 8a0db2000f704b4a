//! Parses the leaves of the grammar: names, values, addresses and time stamps. The other parsers
//! are built from these and from `lex.rs`.

use std::net::IpAddr;

use super::lex::*;
use crate::ast::*;
use crate::characters::{is_safe_char, is_word_char};
use crate::token::{Keyword, Token};

/// The limit on NAME, pathNAME and domain names.
const MAX_NAME: usize = 64;

pub(super) fn is_name(word: &[u8]) -> bool {
    word.first().is_some_and(u8::is_ascii_alphabetic)
        && word.len() <= MAX_NAME
        && word.iter().all(|&byte| is_word_char(byte))
}

/// A run of SafeChars that `legal` accepts.
#[inline]
fn checked<'a>(
    input: Input<'a>,
    what: &'static str,
    legal: impl FnOnce(&[u8]) -> bool,
) -> Parsed<'a, Name> {
    let (rest, word) = run(input, is_safe_char)?;
    if legal(word) { Ok((lwsp(rest), Name::new(ascii(word)))) } else { expected(input, what) }
}

pub(super) fn name(input: Input<'_>) -> Parsed<'_, Name> {
    checked(input, "a name of at most 64 letters, digits and underscores", is_name)
}

/// pkgdName. `what` lists all that may stand here.
#[inline]
pub(super) fn item_name_or<'a>(input: Input<'a>, what: &'static str) -> Parsed<'a, Name> {
    checked(input, what, |word| match word.iter().position(|&byte| byte == b'/') {
        Some(slash) => match (&word[..slash], &word[slash + 1..]) {
            (package, b"*") => package == b"*" || is_name(package),
            (package, item) => is_name(package) && is_name(item),
        },
        None => false,
    })
}

pub(super) fn item_name(input: Input<'_>) -> Parsed<'_, Name> {
    item_name_or(input, "a name of the form package/item")
}

/// pathNAME. The grammar wants a letter first, but peers also send digits and `*/`.
fn is_path_name(word: &[u8]) -> bool {
    let (path, domain) = match word.iter().position(|&byte| byte == b'@') {
        Some(at) => (&word[..at], Some(&word[at + 1..])),
        None => (word, None),
    };
    let in_path = |&byte: &u8| is_word_char(byte) || matches!(byte, b'/' | b'*' | b'$');
    let in_domain = |&byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'*' | b'.');
    word.len() <= MAX_NAME
        && !path.is_empty()
        && path.iter().all(in_path)
        && domain.is_none_or(|domain| !domain.is_empty() && domain.iter().all(in_domain))
}

pub(super) fn termination_id(input: Input<'_>) -> Parsed<'_, TerminationId> {
    checked(input, "a TerminationID of at most 64 characters", is_path_name)
}

pub(super) fn is_extension(input: Input<'_>) -> bool {
    matches!(input, [b'X' | b'x', b'-' | b'+', ..])
}

pub(super) fn extension(input: Input<'_>) -> Parsed<'_, Name> {
    checked(input, "X- or X+ and 1 to 6 letters or digits", |word| {
        is_extension(word)
            && (3..=8).contains(&word.len())
            && word[2..].iter().all(u8::is_ascii_alphanumeric)
    })
}

pub(super) fn extensible<K: Keyword>(input: Input<'_>) -> Parsed<'_, Extensible<K>> {
    if is_extension(input) {
        wrap(extension(input), Extensible::Extension)
    } else {
        wrap(keyword(input), Extensible::Known)
    }
}

/// quotedString. Peers put line ends and other bytes in error texts, so those are read too.
pub(super) fn quoted(input: Input<'_>) -> Parsed<'_, std::borrow::Cow<'_, str>> {
    let Some(inner) = input.strip_prefix(b"\"") else { return expected(input, "a quoted string") };
    match memchr::memchr(b'"', inner) {
        Some(end) => Ok((lwsp(&inner[end + 1..]), String::from_utf8_lossy(&inner[..end]))),
        None => expected(input, "a closing quote for this string"),
    }
}

pub(super) fn value(input: Input<'_>) -> Parsed<'_, Value> {
    if input.first() == Some(&b'"') {
        return wrap(quoted(input), |text| Value::quoted(&text));
    }
    match run(input, is_safe_char)? {
        (_, []) => expected(input, "a value"),
        (rest, word) => Ok((lwsp(rest), Value::new(ascii(word), false))),
    }
}

/// An unquoted address mask that no VALUE or range can be: `2001:db8::1`, `[2001:db8::]/32`,
/// `[192.0.2.0]/24`. The grammar forbids these but peers send them. They read as if quoted.
fn unquoted_address(input: Input<'_>) -> Option<(Input<'_>, Value)> {
    let in_address = |byte: u8| byte.is_ascii_hexdigit() || b":.*-/[]".contains(&byte);
    let (rest, word) = run(input, in_address).ok()?;
    let colons = word.iter().filter(|&&byte| byte == b':').count();
    let is_address = colons >= 2 || word.windows(2).any(|pair| pair == b"]/");
    is_address.then(|| (lwsp(rest), Value::quoted(ascii(word))))
}

pub(super) fn relation(input: Input<'_>) -> Option<(Input<'_>, Relation)> {
    let relation = match input.first()? {
        b'=' => Relation::Equal,
        b'>' => Relation::Greater,
        b'<' => Relation::Less,
        b'#' => Relation::Unequal,
        _ => return None,
    };
    Some((lwsp(&input[1..]), relation))
}

pub(super) fn parm_value(input: Input<'_>) -> Parsed<'_, ParmValue> {
    let Some((input, relation)) = relation(input) else {
        return expected(input, "'=', '>', '<' or '#'");
    };
    let address =
        || unquoted_address(input).map(|(rest, one)| (rest, ParmValue::One(relation, one)));
    match (relation, input.first()) {
        (Relation::Equal, Some(b'{')) => wrap(list(input, value), ParmValue::Alternatives),
        (Relation::Equal, Some(b'[')) => address().map_or_else(|| sublist_or_range(input), Ok),
        _ => match value(input) {
            Ok((rest, one)) if rest.first() != Some(&b':') => {
                Ok((rest, ParmValue::One(relation, one)))
            }
            other => address().map_or_else(|| wrap(other, |one| ParmValue::One(relation, one)), Ok),
        },
    }
}

fn sublist_or_range(input: Input<'_>) -> Parsed<'_, ParmValue> {
    let (rest, low) = value(lwsp(&input[1..]))?;
    let Some(rest) = eat(rest, b':') else {
        return wrap(square_list(input, value), ParmValue::Sublist);
    };
    let (rest, high) = value(rest)?;
    wrap(mark(rest, b']', "']'"), |()| ParmValue::Range(Box::new([low, high])))
}

/// A name, as `named` read it, and its parmValue.
#[inline]
pub(super) fn parameter(named: Parsed<'_, Name>) -> Parsed<'_, Parameter> {
    let (rest, name) = named?;
    wrap(parm_value(rest), |value| Parameter { name, value })
}

pub(super) fn property(input: Input<'_>) -> Parsed<'_, Parameter> {
    parameter(item_name(input))
}

fn decimal(digits: &[u8]) -> Option<u32> {
    let mut values = digits.iter().map(|&digit| char::from(digit).to_digit(10));
    let first = values.next()??;
    values.try_fold(first, |number, digit| number.checked_mul(10)?.checked_add(digit?))
}

pub(super) fn time_stamp(input: Input<'_>) -> Parsed<'_, TimeStamp> {
    let what = "a time stamp of the form yyyymmddThhmmssss";
    let (rest, word) = run(input, is_word_char)?;
    if word.len() == 17
        && word[8].eq_ignore_ascii_case(&b'T')
        && let (Some(date), Some(time)) = (decimal(&word[..8]), decimal(&word[9..]))
    {
        return Ok((lwsp(rest), TimeStamp { date, time }));
    }
    expected(input, what)
}

pub(super) fn version(input: Input<'_>) -> Parsed<'_, u8> {
    let (rest, number) = digits(input, 99, "a version of one or two digits")?;
    Ok((lwsp(rest), number as u8))
}

pub(super) fn hex_digits<'a>(
    input: Input<'a>,
    count: std::ops::RangeInclusive<usize>,
    what: &'static str,
) -> Parsed<'a, &'a str> {
    let (rest, word) = run(input, |byte| byte.is_ascii_hexdigit())?;
    if count.contains(&word.len()) { Ok((lwsp(rest), ascii(word))) } else { expected(input, what) }
}

/// V4hex allows leading zeros, which the standard library refuses.
fn ip_address(text: &[u8]) -> Option<IpAddr> {
    if text.contains(&b':') {
        return ascii(text).parse().ok();
    }
    let mut parts = text.split(|&byte| byte == b'.').map(|part| u8::try_from(decimal(part)?).ok());
    let octets = [parts.next()??, parts.next()??, parts.next()??, parts.next()??];
    parts.next().is_none().then(|| octets.into())
}

pub(super) fn mid(input: Input<'_>) -> Parsed<'_, Mid> {
    fn port(input: Input<'_>) -> Parsed<'_, Option<u16>> {
        eat(input, b':').map_or(Ok((input, None)), |rest| wrap(uint16(rest), Some))
    }
    match input {
        [b'[', inner @ ..] => {
            let (rest, text) =
                run(inner, |byte| byte.is_ascii_hexdigit() || b".:".contains(&byte))?;
            let Some(address) = ip_address(text) else {
                return expected(inner, "an IPv4 or IPv6 address");
            };
            wrap(port(mark(rest, b']', "']'")?.0), |port| Mid::Address(address, port))
        }
        [b'<', inner @ ..] => {
            let (rest, text) =
                run(inner, |byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte))?;
            if !text.first().is_some_and(u8::is_ascii_alphanumeric) || text.len() > MAX_NAME {
                return expected(inner, "a domain name of at most 64 characters");
            }
            wrap(port(mark(rest, b'>', "'>'")?.0), |port| Mid::Domain(ascii(text).into(), port))
        }
        _ => match token(input) {
            (rest, Some(Token::Mtp)) if opens(rest) => {
                let digits = |input| hex_digits(input, 4..=8, "4 to 8 hexadecimal digits");
                wrap(braced(rest, digits), |digits| Mid::Mtp(digits.into()))
            }
            _ => {
                let what = "a message identifier: [address]:port, <domain> or a device name";
                wrap(checked(input, what, is_path_name), Mid::Device)
            }
        },
    }
}

/// `{ octetString }`, unescaped and trimmed.
pub(super) fn octet_string(input: Input<'_>) -> Parsed<'_, Vec<u8>> {
    let (mut rest, ()) = open(input)?;
    let mut octets = Vec::new();
    loop {
        let Some(end) = memchr::memchr2(b'}', 0, rest) else {
            return expected(input, "a '}' to close this descriptor");
        };
        if rest[end] == 0 {
            return expected(&rest[end..], "SDP text");
        }
        let (part, after) = (&rest[..end], &rest[end + 1..]);
        let Some(unescaped) = part.strip_suffix(b"\\") else {
            octets.extend_from_slice(part.trim_ascii_end());
            return Ok((lwsp(after), octets));
        };
        octets.extend_from_slice(unescaped);
        octets.push(b'}');
        rest = after;
    }
}
