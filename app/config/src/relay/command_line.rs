//! The relay's command line, as `clap` arguments that are made from the tables in `options`. The
//! values stay text, because they can be interpreted only after `given` has merged them with the
//! file's.

use std::collections::BTreeMap;

use clap::{Arg, ArgAction, ArgMatches, Command};

use super::options::{
    self, RTPENGINE_OPTIONS, SupportedOption, TIDEGATE_OPTIONS, UNSUPPORTED_SHORT,
};
use crate::text::ConfigText;

/// The values of each option that was given. A switch has `true`.
#[derive(Clone, Default)]
pub struct CommandLine(pub(super) BTreeMap<&'static str, Vec<String>>);

impl CommandLine {
    /// The command line of a relay that runs with this file. Gives `None` if the file is a gateway's
    /// or a controller's.
    pub fn for_file(file: &ConfigText, section: Option<&str>) -> Option<Self> {
        if section.is_none() && !file.is_for_relay() {
            return None;
        }
        let section = section.map(|section| ("config-section", vec![section.into()]));
        Some(Self([("config-file", vec![file.name.clone()])].into_iter().chain(section).collect()))
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub(super) fn last(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.last().map(String::as_str)
    }
}

/// Any option may be repeated, and the last value of one that is no list counts.
fn argument(name: &'static str) -> Arg {
    Arg::new(name).long(name).action(ArgAction::Append).default_missing_value("true")
}

fn supported(option: &SupportedOption) -> Arg {
    let argument = argument(option.name).short(option.short).help(option.help);
    match option.value {
        Some(value) => argument.value_name(value).allow_negative_numbers(true),
        None => argument.num_args(0),
    }
}

/// The relay has no positional arguments, so a word after such an option can only be its value.
fn unsupported(name: &'static str) -> Arg {
    let short = UNSUPPORTED_SHORT.iter().find(|(_, long)| *long == name).map(|(short, _)| *short);
    let argument = argument(name).short(short).hide(true);
    // Short switches can be written together, as in `-Ff`.
    match short.is_some() && name.starts_with("no-") {
        true => argument.num_args(0),
        false => argument.num_args(0..=1).allow_negative_numbers(true),
    }
}

impl clap::Args for CommandLine {
    fn augment_args(command: Command) -> Command {
        let version = Arg::new("version").short('v').long("version").action(ArgAction::Version);
        command
            .version(env!("CARGO_PKG_VERSION"))
            .disable_version_flag(true)
            .arg(version.help("Print version"))
            .next_help_heading("Options of rtpengine")
            .args(RTPENGINE_OPTIONS.iter().map(supported))
            .args(options::unsupported().map(|(name, _)| unsupported(name)))
            .next_help_heading("Tidegate's own options")
            .args(TIDEGATE_OPTIONS.iter().map(supported))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for CommandLine {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let supported = options::supported().map(|option| option.name);
        let names = supported.chain(options::unsupported().map(|(name, _)| name));
        let given = |name| Some((name, matches.get_many::<String>(name)?.cloned().collect()));
        Ok(Self(names.filter_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0.append(&mut Self::from_arg_matches(matches)?.0);
        Ok(())
    }
}
