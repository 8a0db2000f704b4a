//! Decodes and encodes the dictionary of an ng message, in bencode or JSON. It knows no key's
//! meaning, and keeps no state.
//!
//! The bencode reader is the project's own for two reasons. Proxies do not sort their keys, which
//! strict readers refuse. And a datagram could nest thousands deep, which overflows the stack of a
//! reader that has no limit.

const MAX_DEPTH: usize = 8;

/// A value in a message. A dictionary keeps the order of its keys.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Item {
    Number(i64),
    Bytes(Vec<u8>),
    List(Vec<Item>),
    Dictionary(Vec<(String, Item)>),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Encoding {
    Bencode,
    Json,
}

impl Encoding {
    pub(super) fn of(body: &[u8]) -> Self {
        if body.starts_with(b"{") { Self::Json } else { Self::Bencode }
    }
}

impl From<&str> for Item {
    fn from(text: &str) -> Self {
        Self::Bytes(text.into())
    }
}

impl From<u64> for Item {
    fn from(number: u64) -> Self {
        Self::Number(number.try_into().unwrap_or(i64::MAX))
    }
}

pub(super) fn dictionary<'a>(entries: impl IntoIterator<Item = (&'a str, Item)>) -> Item {
    Item::Dictionary(entries.into_iter().map(|(key, item)| (key.into(), item)).collect())
}

/// Reads a decimal number up to the byte `end`, and advances `input` past that.
fn number(input: &mut &[u8], end: u8) -> Option<i64> {
    let (digits, rest) = input.split_at(input.iter().take(21).position(|&byte| byte == end)?);
    *input = &rest[1..];
    str::from_utf8(digits).ok()?.parse().ok()
}

/// Reads one bencoded item, and advances `input` past it.
fn read(input: &mut &[u8], depth: usize) -> Option<Item> {
    let kind = *input.first().filter(|_| depth < MAX_DEPTH)?;
    if kind.is_ascii_digit() {
        let length = number(input, b':')?.try_into().ok()?;
        return input.split_off(..length).map(|bytes| Item::Bytes(bytes.into()));
    }
    *input = &input[1..];
    if kind == b'i' {
        return number(input, b'e').map(Item::Number);
    }
    let mut items = Vec::new();
    while b"ld".contains(&kind) && *input.first()? != b'e' {
        items.push(read(input, depth + 1)?);
    }
    input.split_off_first()?;
    let mut items = items.into_iter();
    let mut entry = || match (items.next()?, items.next()) {
        (Item::Bytes(key), Some(item)) => Some(String::from_utf8(key).ok().map(|key| (key, item))),
        _ => Some(None),
    };
    match kind {
        b'd' => std::iter::from_fn(&mut entry).collect::<Option<_>>().map(Item::Dictionary),
        b'l' => Some(Item::List(items.collect())),
        _ => None,
    }
}

fn from_json(value: serde_json::Value) -> Option<Item> {
    use serde_json::Value::*;
    match value {
        Number(number) => Some(number.as_i64().map_or((*number.to_string()).into(), Item::Number)),
        Bool(value) => Some(if value { "yes" } else { "no" }.into()),
        // As if the key were absent.
        Null => Some(Item::List(Vec::new())),
        String(text) => Some(Item::Bytes(text.into())),
        Array(all) => all.into_iter().map(from_json).collect::<Option<_>>().map(Item::List),
        Object(all) => all
            .into_iter()
            .map(|(key, value)| Some((key, from_json(value)?)))
            .collect::<Option<_>>()
            .map(Item::Dictionary),
    }
}

/// Gives the entries of a message's dictionary, or `None` if the body is anything else.
pub(super) fn decode(mut body: &[u8]) -> Option<Vec<(String, Item)>> {
    let item = match Encoding::of(body) {
        Encoding::Json => from_json(serde_json::from_slice(body).ok()?),
        Encoding::Bencode => read(&mut body, 0).filter(|_| body.trim_ascii().is_empty()),
    };
    if let Item::Dictionary(entries) = item? { Some(entries) } else { None }
}

impl Item {
    fn into_json(self) -> serde_json::Value {
        match self {
            Self::Number(number) => number.into(),
            Self::Bytes(bytes) => String::from_utf8_lossy(&bytes).into(),
            Self::List(all) => all.into_iter().map(Self::into_json).collect(),
            Self::Dictionary(all) => {
                all.into_iter().map(|(key, item)| (key, item.into_json())).collect()
            }
        }
    }

    pub(super) fn encode(self, encoding: Encoding, out: &mut Vec<u8>) {
        match self {
            _ if encoding == Encoding::Json => {
                out.extend(crate::json::escape(&self.into_json().to_string()).bytes())
            }
            Self::Number(number) => out.extend(format!("i{number}e").bytes()),
            Self::Bytes(bytes) => out.extend(format!("{}:", bytes.len()).bytes().chain(bytes)),
            Self::List(all) => {
                out.push(b'l');
                for item in all {
                    item.encode(encoding, out);
                }
                out.push(b'e');
            }
            Self::Dictionary(mut all) => {
                all.sort_by(|a, b| a.0.cmp(&b.0));
                out.push(b'd');
                for (key, item) in all {
                    Self::Bytes(key.into()).encode(encoding, out);
                    item.encode(encoding, out);
                }
                out.push(b'e');
            }
        }
    }
}
