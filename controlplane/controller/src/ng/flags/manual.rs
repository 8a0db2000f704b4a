//! Writes the manual's page of ng commands, keys and flags from [`super::table`], so that the page
//! cannot differ from what the controller does. A test compares it with `docs/ng-flags.md`.

use std::fmt::Write;

use super::table::{COMMANDS, GROUPS, Support};

fn row(page: &mut String, names: &[&str], support: &str, meaning: &str) {
    let names: Vec<_> = names.iter().map(|name| format!("`{name}`")).collect();
    let mut letters = meaning.chars();
    let first = letters.next().unwrap_or_default().to_ascii_uppercase();
    _ = writeln!(page, "| {} | {support} | {first}{} |", names.join(", "), letters.as_str());
}

/// The tables of `docs/ng-flags.md`, in Markdown.
pub fn ng_manual() -> String {
    let mut page = String::from("\n## Commands\n\n| Command | Fate | Meaning |\n|---|---|---|\n");
    for command in COMMANDS {
        let support = match command.command {
            Some(_) if command.has_warning => "Warning",
            Some(_) => "Done",
            None => "Error",
        };
        row(&mut page, command.names, support, command.meaning);
    }
    for group in GROUPS {
        _ = write!(
            page,
            "\n## {}\n\n| Key or flag | Fate | Meaning |\n|---|---|---|\n",
            group.title
        );
        for option in group.rows {
            let support = match option.support {
                Support::Acted(_) => "Done",
                Support::AlwaysSo => "Always so",
                Support::PartlyActed(_) | Support::Warned => "Warning",
                Support::Refused => "Error",
            };
            row(&mut page, &Vec::from_iter(option.names()), support, option.meaning);
        }
    }
    page
}
