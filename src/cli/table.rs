//! The admin port's JSON as text for people. Names come from the network, and must not drive the terminal.

use std::io::Write;

use serde_json::Value;

/// A heading, a JSON pointer into each row, and how to write what is there.
pub(super) type Column = (&'static str, &'static str, fn(&Value) -> String);

fn printable(text: &str, kept: &[char]) -> String {
    let one = |c: char| match (c.is_control() || crate::admin::json::is_hidden_control(c))
        && !kept.contains(&c)
    {
        true => c.escape_default().to_string(),
        false => c.into(),
    };
    text.chars().map(one).collect()
}

pub(crate) fn printable_lines(text: &str) -> String {
    printable(&text.replace("\r\n", "\n"), &['\n'])
}

pub(super) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub(super) fn text(value: &Value) -> String {
    match value {
        Value::String(text) => printable(text, &[]),
        Value::Bool(is) => if *is { "yes" } else { "no" }.into(),
        Value::Array(all) if !all.is_empty() => Vec::from_iter(all.iter().map(text)).join(", "),
        Value::Number(number) => number.to_string(),
        _ => "-".into(),
    }
}

/// Three digits at most, and a prefix.
pub(super) fn scaled(number: f64) -> String {
    let steps = [("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3)];
    let (prefix, scale) =
        steps.into_iter().find(|(_, scale)| number >= 0.9995 * scale).unwrap_or(("", 1.0));
    let digits = if number / scale < 99.95 { 10.0 } else { 1.0 };
    format!("{} {prefix}", (number / scale * digits).round() / digits)
}

/// From bytes per second.
pub(super) fn rate(value: &Value) -> String {
    match value {
        Value::Array(all) => Vec::from_iter(all.iter().map(rate)).join(" / "),
        _ => value.as_f64().map_or("-".into(), |bytes| scaled(8.0 * bytes) + "bit/s"),
    }
}

/// From seconds.
pub(super) fn duration(value: &Value) -> String {
    value
        .as_u64()
        .map_or("-".into(), |all| format!("{}:{:02}:{:02}", all / 3600, all / 60 % 60, all % 60))
}

/// Nothing, without rows.
pub(super) fn table<'a>(rows: impl IntoIterator<Item = &'a Value>, columns: &[Column]) -> String {
    let line = |row: &Value| {
        let cells = columns
            .iter()
            .map(|(_, pointer, write)| write(row.pointer(pointer).unwrap_or(&Value::Null)));
        Vec::from_iter(cells).join("\t") + "\n"
    };
    let (body, mut aligned) =
        (String::from_iter(rows.into_iter().map(line)), tabwriter::TabWriter::new(Vec::new()));
    if !body.is_empty() {
        // Memory takes every write.
        _ = write!(
            aligned,
            "{}\n{body}",
            Vec::from_iter(columns.iter().map(|column| column.0)).join("\t")
        );
    }
    String::from_utf8_lossy(&aligned.into_inner().unwrap_or_default()).into()
}
