//! Parses the key `rtpp-flags`, in which a proxy passes its script's flags as one string, such as
//! `ICE=remove codec=[strip=[PCMA G722]]`. The result has the same form as a request's dictionary,
//! and is read in the same way.

use crate::ng::document::Item;

/// The most brackets within brackets, which bounds the recursion.
const MAX_DEPTH: usize = 6;
/// With these the script tells the proxy's module which Via to read, and the module sends the
/// branch.
const VIA_CHOICES: [&str; 9] =
    ["1", "2", "auto", "extra", "next", "auto-next", "next-auto", "auto-extra", "extra-auto"];

/// A flag comes out as a value of the key `flags`.
pub(super) fn parse(mut text: &str) -> Result<Vec<(String, Item)>, String> {
    let mut entries = Vec::new();
    for (key, item) in parse_words(&mut text, 0)? {
        let key = key.unwrap_or("flags");
        let is_via_choice =
            key == "via-branch" && VIA_CHOICES.iter().any(|&one| item == one.into());
        if key == "from-tag" {
            entries.push(("flags".into(), "directional".into()));
        }
        entries.extend((!is_via_choice).then(|| (key.into(), item)));
    }
    Ok(entries)
}

/// Reads `value` and `key=value` up to the bracket that closes this depth.
fn parse_words<'a>(
    text: &mut &'a str,
    depth: usize,
) -> Result<Vec<(Option<&'a str>, Item)>, String> {
    let mut words = Vec::new();
    loop {
        *text = text.trim_start();
        match text.strip_prefix(']') {
            Some(rest) if depth > 0 => {
                *text = rest;
                return Ok(words);
            }
            _ if text.is_empty() && depth > 0 => return Err("rtpp-flags lacks a ]".into()),
            _ if text.is_empty() => return Ok(words),
            _ => {}
        }
        let ends_word = |letter: char| letter.is_whitespace() || (letter == ']' && depth > 0);
        let word = text.split(ends_word).next().unwrap_or_default();
        let key = word.split_once('=').map(|(key, _)| key).filter(|_| !word.starts_with('['));
        let value = &word[key.map_or(0, |key| key.len() + 1)..];
        // An IPv6 address may be in brackets too.
        let item = if value.starts_with('[') && !value.contains("::") {
            *text = &text[word.len() - value.len() + 1..];
            parse_brackets(text, depth + 1)?
        } else {
            *text = &text[word.len()..];
            value.into()
        };
        words.push((key, item));
    }
}

fn parse_brackets(text: &mut &str, depth: usize) -> Result<Item, String> {
    if depth > MAX_DEPTH {
        return Err(format!("rtpp-flags has more than {MAX_DEPTH} levels of brackets"));
    }
    let items = parse_words(text, depth)?.into_iter().map(|(key, item)| match key {
        Some(key) => Item::Dictionary(vec![(key.into(), item)]),
        None => item,
    });
    Ok(Item::List(items.collect()))
}
