//! The options that a relay was given. This module merges the file with the command line, which
//! wins, and sorts each option into supported, ignored with a warning, or refused.
//!
//! It owns the values as text, with where each came from, and the warnings. The other modules ask
//! it for a value as a number, a choice or a path.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::CommandLine;
use super::key_file::{Entry, KeyFile};
use super::options::{self, OTHER_CONTROL, Place};
use crate::text::{ConfigText, lookalike_hint};

const DEFAULT_FILE: &str = "/etc/rtpengine/rtpengine.conf";
const DEFAULT_SECTION: &str = "rtpengine";
/// A section with more keys is not a configuration, and each could cost a warning.
const MAX_KEYS: usize = 1024;

#[derive(Clone)]
pub(super) struct Value {
    pub(super) text: String,
    /// Names the option, and its line if it is from the file.
    pub(super) origin: String,
    is_from_file: bool,
}

impl Value {
    pub(super) fn from_entry(Entry { key, value, location }: &Entry) -> Self {
        Self { text: value.clone(), origin: format!("{location}: {key:.60}"), is_from_file: true }
    }

    pub(super) fn default_of(name: &str, text: &str) -> Self {
        Self { text: text.into(), origin: format!("--{name}"), is_from_file: false }
    }

    pub(super) fn error(&self, what: impl std::fmt::Display) -> anyhow::Error {
        anyhow!(
            "{} = {:.100}: {what}{}",
            self.origin,
            self.text,
            lookalike_hint(&self.text, "value")
        )
    }

    pub(super) fn number<T: TryFrom<i64>>(&self, range: RangeInclusive<i64>) -> Result<T> {
        let number = self.text.parse().ok().filter(|number| range.contains(number));
        number.and_then(|number| T::try_from(number).ok()).ok_or_else(|| {
            self.error(format!("write a whole number from {} to {}", range.start(), range.end()))
        })
    }

    pub(super) fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&self.text));
        found.map(|(_, meaning)| *meaning).ok_or_else(|| {
            let words = Vec::from_iter(choices.iter().map(|(word, _)| *word));
            self.error(format!("write one of {}", words.join(", ")))
        })
    }

    fn items(&self) -> impl Iterator<Item = Self> {
        let items = self.text.split([';', ',', ' ', '\t']).filter(|item| !item.is_empty());
        items.map(|item| Self { text: item.into(), origin: self.origin.clone(), ..*self })
    }
}

#[derive(Default)]
pub(super) struct GivenOptions {
    /// The values of each supported option that was given. No list is empty.
    values: BTreeMap<&'static str, Vec<Value>>,
    pub(super) file: KeyFile,
    /// Paths in the file are relative to this.
    directory: PathBuf,
    pub(super) facts: Vec<String>,
    pub(super) warnings: Vec<String>,
}

fn suggestion(unknown: &str) -> String {
    let supported = options::supported().map(|option| option.name);
    let names = supported.chain(options::unsupported().map(|(name, _)| name));
    let unknown = String::from_iter(unknown.chars().take(60));
    let nearest =
        names.map(|name| (strsim::jaro(&unknown, name), name)).max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        Some((0.85.., name)) => format!("; did you mean {name}?"),
        _ => String::new(),
    }
}

impl GivenOptions {
    pub(super) fn read(command_line: &CommandLine) -> Result<Self> {
        let mut given = Self::default();
        let mut all = given.read_file(command_line)?;
        for (&name, texts) in &command_line.0 {
            let values = texts.iter().map(|text| Value::default_of(name, text));
            all.insert(name.into(), values.collect());
        }
        let has_ng = all.contains_key("listen-ng");
        for (name, values) in all {
            given.add(&name, values, has_ng)?;
        }
        Ok(given)
    }

    fn read_file(&mut self, command_line: &CommandLine) -> Result<BTreeMap<String, Vec<Value>>> {
        let path = match command_line.last("config-file") {
            Some("none") => None,
            None => Path::new(DEFAULT_FILE).exists().then_some(DEFAULT_FILE),
            named => named,
        };
        let Some(path) = path else {
            ensure!(!command_line.has("config-section"), "--config-section needs --config-file");
            return Ok(BTreeMap::new());
        };
        let source = ConfigText::read(path.as_ref())?;
        (self.file, self.directory) = (KeyFile::parse(&source)?, source.directory().into());
        let section = command_line.last("config-section").unwrap_or(DEFAULT_SECTION);
        let entries = self.file.section(section).with_context(|| {
            format!("{path} has no section [{section}]; add it, or name one with --config-section")
        })?;
        ensure!(entries.len() <= MAX_KEYS, "{path}: a section has at most {MAX_KEYS} keys");
        self.facts.push(format!("options are read from [{section}] of {path}"));
        let mut all = BTreeMap::new();
        for entry in entries {
            let value = Value::from_entry(entry);
            if value.text.is_empty() {
                self.warnings.push(format!("{} is ignored: it has no value", value.origin));
            } else if let Some(earlier) = all.insert(entry.key.clone(), vec![value]) {
                let origin = &earlier[0].origin;
                self.warnings.push(format!("{origin} is ignored: a later line has the same key"));
            }
        }
        Ok(all)
    }

    /// Keeps, warns about or refuses one option. The value of one that is not acted on is never
    /// shown, because it may be a password.
    fn add(&mut self, name: &str, values: Vec<Value>, has_ng: bool) -> Result<()> {
        let Some(last @ Value { origin, .. }) = values.last() else { return Ok(()) };
        if let Some(option) = options::supported().find(|option| option.name == name) {
            if option.place == Place::CommandLine && last.is_from_file {
                bail!("{origin} belongs on the command line");
            }
            let values = match option.is_list {
                true => values.iter().flat_map(Value::items).take(MAX_KEYS + 1).collect(),
                false => Vec::from_iter((!last.text.is_empty()).then(|| last.clone())),
            };
            ensure!(!values.is_empty(), "{origin} needs a value");
            ensure!(values.len() <= MAX_KEYS, "{origin} has more than {MAX_KEYS} values");
            self.values.insert(option.name, values);
            return Ok(());
        }
        let reason = match options::unsupported().find(|(own, _)| *own == name) {
            Some((_, group)) if group.is_refused => bail!("{origin} is refused: {}", group.reason),
            Some((_, group)) if group.names == OTHER_CONTROL && !has_ng => {
                bail!(
                    "{origin} is refused: {}; give listen-ng, and point the proxy at it",
                    group.reason
                )
            }
            Some((_, group)) => group.reason.into(),
            None => format!("Tidegate knows no such option{}", suggestion(name)),
        };
        self.warnings.push(format!("{origin} is ignored: {reason}"));
        Ok(())
    }

    pub(super) fn list(&self, name: &str) -> &[Value] {
        debug_assert!(options::supported().any(|option| option.name == name), "{name}");
        self.values.get(name).map_or(&[], Vec::as_slice)
    }

    pub(super) fn get(&self, name: &str) -> Option<&Value> {
        self.list(name).last()
    }

    pub(super) fn number<T: TryFrom<i64>>(
        &self,
        name: &str,
        range: RangeInclusive<i64>,
    ) -> Result<Option<T>> {
        self.get(name).map(|value| value.number(range)).transpose()
    }

    pub(super) fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        self.get(name).map(|value| value.choice(choices)).transpose()
    }

    pub(super) fn switch(&self, name: &str) -> Result<Option<bool>> {
        self.choice(name, &[("true", true), ("false", false), ("1", true), ("0", false)])
    }

    pub(super) fn path(&self, name: &str) -> Option<PathBuf> {
        let Value { text, is_from_file, .. } = self.get(name)?;
        Some(if *is_from_file { self.directory.join(text) } else { text.into() })
    }

    /// Warns that a supported option is ignored with the value that it has.
    pub(super) fn ignore(&mut self, name: &str, reason: &str) {
        if let Some(Value { origin, text, .. }) = self.get(name) {
            self.warnings.push(format!("{origin} = {text:.100} is ignored: {reason}"));
        }
    }

    /// The options that a reload cannot change.
    pub(super) fn fixed_part(&self) -> toml::Table {
        let fixed = options::supported().filter(|option| option.place == Place::Anywhere);
        let texts = |name| Vec::from_iter(self.list(name).iter().map(|value| value.text.clone()));
        fixed.map(|option| (option.name.to_owned(), texts(option.name).into())).collect()
    }
}
