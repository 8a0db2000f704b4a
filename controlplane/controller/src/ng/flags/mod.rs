//! Reads a request's command, keys and flags into a [`Request`], by the one [`table`] that says
//! what is done with each. It touches no session.
//!
//! One option has many spellings: `{"ICE": "remove"}`, the flag `ICE=remove`, `{"codec": {"strip":
//! ["PCMA"]}}`, the flag `codec-strip-PCMA`, and each of these inside `rtpp-flags`. So every
//! spelling is first joined into one phrase. The longest prefix of that phrase that is in the table
//! names the option, and the rest is the value.

mod manual;
mod string;
mod table;
mod values;

use std::sync::LazyLock;

use hashbrown::HashMap;
pub use manual::ng_manual;
use table::{COMMANDS, GROUPS, Row, Support};

use super::document::Item;
use super::request::{Command, Request};
use crate::NgOptions;

/// Bytes. No name in the table is longer, so a look-up reads no more of a phrase.
const MAX_NAME_LEN: usize = 40;
/// The most options in one request, which bounds the work of editing its SDP.
const MAX_OPTIONS: usize = 512;
/// The most warnings that one reply lists.
const MAX_WARNINGS: usize = 8;
/// Keys whose list may be written as one string with commas.
const LIST_KEYS: [&str; 12] = [
    "flags",
    "replace",
    "rtcp-mux",
    "sdes",
    "osrtp",
    "supports",
    "sdp-media-remove",
    "codec-strip",
    "codec-offer",
    "codec-except",
    "codec-mask",
    "codec-transcode",
];

#[derive(Clone, Copy)]
struct Entry {
    row: &'static Row,
    /// The option means nothing to a command that has no SDP.
    is_about_sdp: bool,
}

/// The table's rows by folded name. The name of an option that takes a value ends in a hyphen.
static INDEX: LazyLock<HashMap<String, Entry>> = LazyLock::new(|| {
    let entries = GROUPS.iter().flat_map(|group| {
        group.rows.iter().map(|row| Entry { row, is_about_sdp: group.is_about_sdp })
    });
    entries.flat_map(|entry| entry.row.names().map(move |name| (fold(name), entry))).collect()
});

/// Brings a name to one spelling: lower case, with hyphens for spaces, underscores and `=`. Every
/// byte keeps its offset.
fn fold(name: &str) -> String {
    let fold = |letter| if matches!(letter, ' ' | '_' | '=') { '-' } else { letter };
    name.chars().map(|letter| fold(letter).to_ascii_lowercase()).collect()
}

/// Makes text from a request short and printable, for a reply and for the log.
pub(super) fn quoted(text: &str) -> String {
    format!("'{:.60}'", text.escape_debug().to_string())
}

/// Finds the option that a phrase begins with, and gives the rest as its value. The option's name
/// must cover the first `key` bytes, so that an unknown key is not taken for a known one with a
/// value.
fn look_up(phrase: &str, key: usize) -> Option<(Entry, &str)> {
    let folded = fold(&phrase[..phrase.floor_char_boundary(MAX_NAME_LEN)]);
    if folded.len() == phrase.len()
        && let Some(&entry) = INDEX.get(&folded)
    {
        return Some((entry, ""));
    }
    let mut hyphens = folded.rmatch_indices('-').map(|(at, _)| at).take_while(|&at| at >= key);
    hyphens.find_map(|at| Some((*INDEX.get(&folded[..=at])?, &phrase[at + 1..])))
}

/// Applies options to a request. It goes on after an error, and reports the first.
struct Reader<'a> {
    request: &'a mut Request,
    options: usize,
    first_error: Option<String>,
}

/// Reads and checks a request. One that is refused is still read to its end, so that its Call-ID
/// can be logged.
pub(super) fn read_request(
    entries: Vec<(String, Item)>,
    options: &NgOptions,
) -> (Request, Result<(), String>) {
    let mut request = Request::default();
    request.source.is_asymmetric = options.is_asymmetric;
    request.source.trusts_address = options.prefers_sip_source.then_some(false);
    let outcome = read(entries, &mut request).and_then(|()| request.check(options));
    (request, outcome)
}

fn read(mut entries: Vec<(String, Item)>, request: &mut Request) -> Result<(), String> {
    let command = entries.iter().position(|(key, _)| key == "command").map(|at| entries.remove(at));
    let outcome = match command {
        Some((_, Item::Bytes(name))) => read_command(&String::from_utf8_lossy(&name), request),
        _ => Err("there is no command".into()),
    };
    let mut reader = Reader { request, options: 0, first_error: outcome.err() };
    // `rtpp-flags` comes straight from the proxy's script, so it is read last and overrides the
    // keys that the proxy's module adds.
    let mut strings = Vec::new();
    for (key, item) in entries {
        match (&*fold(&key), item) {
            ("sdp", Item::Bytes(sdp)) => reader.request.sdp = sdp,
            ("rtpp-flags", Item::Bytes(text)) => strings.push(text),
            (_, item) => reader.take(&key, &item),
        }
    }
    for text in strings {
        reader.request.party.has_flag_string = true;
        match string::parse(&String::from_utf8_lossy(&text)) {
            Ok(entries) => {
                for (key, item) in &entries {
                    reader.take(key, item);
                }
            }
            Err(why) => reader.fail(why),
        }
    }
    reader.first_error.map_or(Ok(()), Err)
}

fn read_command(name: &str, request: &mut Request) -> Result<(), String> {
    let folded = fold(name);
    let row = COMMANDS.iter().find(|row| row.names.iter().any(|own| fold(own) == folded));
    let lacking = |why: &str| format!("{} is not supported: {why}", quoted(name));
    let row = row.ok_or_else(|| lacking("there is no such command"))?;
    request.command = row.command.ok_or_else(|| lacking(row.meaning))?;
    request.warnings.extend(row.has_warning.then(|| lacking(row.meaning)));
    Ok(())
}

impl Reader<'_> {
    fn fail(&mut self, why: String) {
        self.first_error.get_or_insert(why);
    }

    fn warn(&mut self, what: String) {
        let warnings = &mut self.request.warnings;
        if warnings.len() < MAX_WARNINGS && !warnings.contains(&what) {
            warnings.push(what);
        }
    }

    /// Takes a key with all that it holds. The document's depth bounds the recursion.
    fn take(&mut self, key: &str, item: &Item) {
        match item {
            Item::Number(number) => self.take_value(key, &number.to_string()),
            Item::Bytes(bytes) => match str::from_utf8(bytes) {
                Ok(list) if list.contains(',') && LIST_KEYS.contains(&&*fold(key)) => {
                    for value in list.split(',') {
                        self.take_value(key, value.trim());
                    }
                }
                Ok(value) => self.take_value(key, value),
                Err(_) => self.fail(format!("the value of {} is not UTF-8", quoted(key))),
            },
            Item::List(items) => match &items[..] {
                // The pair of an old and a new attribute.
                [Item::Bytes(old), Item::Bytes(new)] if key.ends_with("substitute") => {
                    self.take(key, &Item::Bytes([old, &b">"[..], new].concat()))
                }
                _ => {
                    for item in items {
                        self.take(key, item);
                    }
                }
            },
            Item::Dictionary(entries) => {
                for (inner, item) in entries {
                    self.take(&format!("{key:.MAX_NAME_LEN$}-{inner}"), item);
                }
            }
        }
    }

    fn take_value(&mut self, key: &str, value: &str) {
        self.options += 1;
        if self.options > MAX_OPTIONS {
            self.fail(format!("the request has more than {MAX_OPTIONS} keys and flags"));
        } else if value.is_empty() {
            // An empty value is ignored, because a proxy's script may pass a variable that is not
            // set.
        } else if key.eq_ignore_ascii_case("flags") {
            self.take_phrase(value, 0);
        } else {
            // The keys inside `sdp-attr` are part of its value.
            let named = if fold(key).starts_with("sdp-attr-") { 0 } else { key.len() };
            self.take_phrase(&format!("{key}={value}"), named);
        }
    }

    fn take_phrase(&mut self, phrase: &str, key: usize) {
        let lacking = |why: &str| format!("{} is not supported: {why}", quoted(phrase));
        let Some((Entry { row, is_about_sdp }, value)) = look_up(phrase, key) else {
            return self.warn(lacking("there is no such key or flag"));
        };
        // Proxies give one set of flags to every command, so a flag about SDP is ignored without
        // one.
        if is_about_sdp && !self.request.command.has_sdp() {
            return;
        }
        let mut act = |act: table::Act| act(self.request, value);
        match row.support {
            Support::Acted(action) => {
                if let Err(needed) = act(action) {
                    self.fail(format!("{} must be {needed}", quoted(phrase)));
                }
            }
            Support::PartlyActed(action) => match act(action) {
                Ok(()) => self.warn(lacking(row.meaning)),
                Err(needed) => self.fail(format!("{} must be {needed}", quoted(phrase))),
            },
            Support::AlwaysSo => {}
            Support::Warned => self.warn(lacking(row.meaning)),
            Support::Refused => self.fail(lacking(row.meaning)),
        }
    }
}

impl Command {
    /// The command's name in a request.
    pub(super) fn name(self) -> &'static str {
        let row = COMMANDS.iter().find(|row| row.command == Some(self));
        row.and_then(|row| row.names.first()).copied().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests;
