//! The subcommands, arguments and flags of both programs, as their help lists them.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use crate::support::binary;

/// The text between `[label: ` and the next `]`.
fn annotation<'a>(line: &'a str, label: &str) -> Option<&'a str> {
    Some(line.split_once(&format!("[{label}: "))?.1.split_once(']')?.0)
}

/// Adds the command that `words` name, and all that is below it.
fn explore(program: &Path, words: &[&str], found: &mut BTreeSet<String>) {
    let output = Command::new(program).args(words).arg("-h").output().unwrap();
    if !output.status.success() {
        return;
    }
    let name = program.file_name().unwrap().to_str().unwrap();
    let command = [&[name], words].concat().join(" ");
    let help = String::from_utf8(output.stdout).unwrap();
    // A long entry goes on in the next line, which is indented further than any entry.
    let help = help.replace("\n          ", "  ");
    let (mut heading, mut arguments) = ("", 0);
    for line in help.lines() {
        let Some(entry) = line.strip_prefix("  ").map(str::trim_start) else {
            heading = line;
            continue;
        };
        let synopsis = entry.split("  ").next().unwrap();
        let names = match heading {
            "Commands:" if synopsis == "help" => continue,
            "Commands:" => {
                explore(program, &[words, &[synopsis]].concat(), found);
                continue;
            }
            "Arguments:" => {
                arguments += 1;
                vec![format!("argument {arguments}")]
            }
            _ => synopsis
                .split([' ', ','])
                .filter(|word| word.starts_with('-'))
                .map(String::from)
                .collect(),
        };
        for name in names {
            let values =
                annotation(entry, "possible values").into_iter().flat_map(|all| all.split(", "));
            found.extend(values.map(|value| format!("{command} {name} = {value}")));
            found.insert(format!("{command} {name}"));
        }
    }
    found.insert(command);
}

#[test]
fn every_released_command_and_flag_is_offered() {
    let mut found = BTreeSet::new();
    explore(binary(), &[], &mut found);
    // The help does not list it.
    explore(binary(), &["man"], &mut found);
    explore(&binary().with_file_name("tidegate-perf"), &[], &mut found);
    super::assert_keeps("commands", &found);
}
