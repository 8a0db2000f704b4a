//! Parses the form of rtpengine.conf: `[sections]` of `key = value` lines, and comments after `#`.
//! It keeps keys and values as text with their line numbers, and knows none of them.

use std::collections::BTreeMap;

use anyhow::{Result, bail};

use crate::text::{ConfigText, lookalike_hint};

pub(super) struct Entry {
    pub(super) key: String,
    pub(super) value: String,
    /// The file and the line, for messages.
    pub(super) location: String,
}

#[derive(Default)]
pub(super) struct KeyFile {
    /// In the order in which each first appears, which decides the default interface.
    pub(super) sections: Vec<(String, Vec<Entry>)>,
}

/// A `#` within a word is part of it.
fn without_comment(line: &str) -> &str {
    let starts_word = |at: usize| line[..at].chars().next_back().is_none_or(char::is_whitespace);
    let comment = line.match_indices('#').find(|(at, _)| starts_word(*at));
    comment.map_or(line, |(at, _)| &line[..at]).trim()
}

impl KeyFile {
    /// No error quotes a line, because it may hold a password.
    pub(super) fn parse(source: &ConfigText) -> Result<Self> {
        let (mut file, mut positions, mut current) = (Self::default(), BTreeMap::new(), None);
        for (line, number) in source.text.lines().map(without_comment).zip(1..) {
            if line.is_empty() || line.starts_with(';') {
                continue;
            }
            let location = format!("{}, line {number}", source.name);
            if let Some(name) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                current = Some(*positions.entry(name).or_insert_with(|| {
                    file.sections.push((name.into(), Vec::new()));
                    file.sections.len() - 1
                }));
                continue;
            }
            let Some((key, value)) = line.split_once('=').filter(|(key, _)| !key.is_empty()) else {
                bail!(
                    "{location}: write `key = value` or `[section]`{}",
                    lookalike_hint(line, "line")
                );
            };
            let Some(section) = current else {
                bail!("{location}: this key is in no section; write [rtpengine] above it");
            };
            let entry = Entry { key: key.trim().into(), value: value.trim().into(), location };
            file.sections[section].1.push(entry);
        }
        Ok(file)
    }

    pub(super) fn section(&self, name: &str) -> Option<&[Entry]> {
        self.sections.iter().find(|(own, _)| own == name).map(|(_, entries)| &entries[..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<KeyFile> {
        KeyFile::parse(&ConfigText { text: text.into(), name: "a.conf".into() })
    }

    #[test]
    fn a_section_that_comes_again_is_continued_and_a_hash_in_a_word_is_no_comment() {
        let file = parse("[a]\nx = 1#2 # note\n[b]\n; note\n[a]\ny=3").unwrap();
        let entries = file.section("a").unwrap().iter();
        let entries = Vec::from_iter(entries.map(|entry| (&*entry.key, &*entry.value)));
        assert_eq!(entries, [("x", "1#2"), ("y", "3")]);
    }

    #[test]
    fn a_bad_line_is_named_by_its_number_and_not_quoted() {
        let error = parse("[a]\npassword").err().unwrap().to_string();
        assert_eq!(error, "a.conf, line 2: write `key = value` or `[section]`");
    }
}
