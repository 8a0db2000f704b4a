//! The manual's tables of ng commands, keys and flags.

use std::fmt::Write;

use super::table::{COMMANDS, Fate, GROUPS};

fn row(page: &mut String, names: &[&str], fate: &str, meaning: &str) {
    let names: Vec<_> = names.iter().map(|name| format!("`{name}`")).collect();
    let mut letters = meaning.chars();
    let first = letters.next().unwrap_or_default().to_ascii_uppercase();
    _ = writeln!(page, "| {} | {fate} | {first}{} |", names.join(", "), letters.as_str());
}

/// In Markdown.
pub fn ng_manual() -> String {
    let mut page = String::from("\n## Commands\n\n| Command | Fate | Meaning |\n|---|---|---|\n");
    for command in COMMANDS {
        let fate = match command.command {
            Some(_) if command.has_warning => "Warning",
            Some(_) => "Done",
            None => "Error",
        };
        row(&mut page, command.names, fate, command.meaning);
    }
    for group in GROUPS {
        _ = write!(
            page,
            "\n## {}\n\n| Key or flag | Fate | Meaning |\n|---|---|---|\n",
            group.title
        );
        for option in group.rows {
            let fate = match option.fate {
                Fate::Acted(_) => "Done",
                Fate::AlwaysSo => "Always so",
                Fate::PartlyActed(_) | Fate::Warned => "Warning",
                Fate::Refused => "Error",
            };
            row(&mut page, &Vec::from_iter(option.names()), fate, option.meaning);
        }
    }
    page
}
