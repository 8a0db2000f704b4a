//! `tidegate h248 convert`: parses one message and prints it in the long or the short form. On a
//! terminal, control characters are escaped; into a pipe the bytes go as they are.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use tidegate_config::{lookalike_hint, read_text};
use tidegate_h248::Form;
use tidegate_h248::ast::Message;
use tidegate_process::text::printable_lines;

/// Reads a message from a file. Without a path, or with `-`, it reads standard input.
pub(super) fn read_message(path: Option<&Path>) -> Result<Message> {
    let path = path.filter(|path| *path != "-");
    let name = path.map_or("standard input".into(), |path| path.display().to_string());
    let text = match path {
        Some(path) => File::open(path).and_then(read_text),
        None => read_text(io::stdin()),
    };
    let text = text.with_context(|| format!("cannot read {name}"))?;
    tidegate_h248::parse(&text).map_err(|error| {
        anyhow::anyhow!(
            "{name}: {error}{}",
            lookalike_hint(&String::from_utf8_lossy(&text), "file")
        )
    })
}

pub(super) fn print(message: &Message, form: Form) -> Result<()> {
    let text = printable_lines(&String::from_utf8_lossy(&message.to_text(form)));
    Ok(writeln!(io::stdout(), "{}", text.trim_end())?)
}

pub fn run(form: Form, path: Option<&Path>) -> Result<()> {
    let message = read_message(path)?;
    if io::IsTerminal::is_terminal(&io::stdout()) {
        return print(&message, form);
    }
    let mut converted = message.to_text(form);
    if !converted.ends_with(b"\n") {
        converted.push(b'\n');
    }
    Ok(io::stdout().write_all(&converted)?)
}
