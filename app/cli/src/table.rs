//! Formats the values of a reply for people, and lays them out in columns.
//!
//! Names come from the network and must not steer the terminal, so every string passes through
//! [`text`]. These are pure functions, and print nothing.

use std::io::Write;
use std::net::SocketAddr;

use tidegate_admin::api::PerSide;
use tidegate_process::text::printable;

/// What is shown for a value that is missing, or a list that is empty.
const NONE: &str = "-";

/// A value that can stand in a table or a sentence.
pub(crate) trait Cell {
    fn cell(&self) -> String;
}

pub(crate) fn text(value: &impl Cell) -> String {
    value.cell()
}

macro_rules! displayed {
    ($($kind:ty),*) => {$(
        impl Cell for $kind {
            fn cell(&self) -> String {
                self.to_string()
            }
        }
    )*};
}

displayed!(u8, u16, u32, u64, usize, SocketAddr);

impl Cell for &str {
    fn cell(&self) -> String {
        printable(self)
    }
}

impl Cell for String {
    fn cell(&self) -> String {
        printable(self)
    }
}

impl Cell for bool {
    fn cell(&self) -> String {
        if *self { "yes" } else { "no" }.into()
    }
}

impl<T: Cell> Cell for &T {
    fn cell(&self) -> String {
        T::cell(self)
    }
}

impl<T: Cell> Cell for Option<T> {
    fn cell(&self) -> String {
        self.as_ref().map_or(NONE.into(), T::cell)
    }
}

impl<T: Cell> Cell for Vec<T> {
    fn cell(&self) -> String {
        if self.is_empty() {
            NONE.into()
        } else {
            Vec::from_iter(self.iter().map(T::cell)).join(", ")
        }
    }
}

impl<T: Cell> Cell for PerSide<T> {
    fn cell(&self) -> String {
        Vec::from_iter(self.iter()).cell()
    }
}

/// A number in at most three digits, a space, and its SI prefix.
pub(crate) fn scaled(number: f64) -> String {
    let steps = [("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3)];
    let (prefix, scale) =
        steps.into_iter().find(|(_, scale)| number >= 0.9995 * scale).unwrap_or(("", 1.0));
    let digits = if number / scale < 99.95 { 10.0 } else { 1.0 };
    format!("{} {prefix}", (number / scale * digits).round() / digits)
}

/// A rate in bits per second, from bytes per second.
pub(crate) fn rate(bytes: Option<impl Into<u64>>) -> String {
    bytes.map_or(NONE.into(), |bytes| scaled(8.0 * bytes.into() as f64) + "bit/s")
}

/// The rate on each side of a session.
pub(crate) fn rates(bytes: &PerSide<Option<u32>>) -> String {
    Vec::from_iter(bytes.iter().copied().map(rate)).join(" / ")
}

/// Hours, minutes and seconds.
pub(crate) fn duration(seconds: u64) -> String {
    format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

/// A table with a line for each of some rows. It is built a column at a time.
pub(crate) struct Table<'a, T> {
    rows: &'a [T],
    headings: Vec<&'static str>,
    /// The cells of each row so far.
    lines: Vec<Vec<String>>,
}

impl<'a, T> Table<'a, T> {
    pub(crate) fn new(rows: &'a [T]) -> Self {
        Self { rows, headings: Vec::new(), lines: vec![Vec::new(); rows.len()] }
    }

    pub(crate) fn column<C: Cell>(mut self, heading: &'static str, cell: fn(&'a T) -> C) -> Self {
        self.headings.push(heading);
        for (line, row) in self.lines.iter_mut().zip(self.rows) {
            line.push(cell(row).cell());
        }
        self
    }

    /// Without rows there is no text at all, not even the headings.
    pub(crate) fn render(self) -> String {
        align(&self.headings, &self.lines)
    }
}

fn align(headings: &[&str], lines: &[Vec<String>]) -> String {
    if lines.is_empty() {
        return String::new();
    }
    let body = String::from_iter(lines.iter().map(|cells| cells.join("\t") + "\n"));
    let mut aligned = tabwriter::TabWriter::new(Vec::new());
    // Writing to memory cannot fail.
    let _ = write!(aligned, "{}\n{body}", headings.join("\t"));
    String::from_utf8_lossy(&aligned.into_inner().unwrap_or_default()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_have_at_most_three_digits() {
        let shown = [100u32, 8000, 124_950, 1_543_210].map(|bytes| rate(Some(bytes)));
        assert_eq!(shown, ["800 bit/s", "64 kbit/s", "1 Mbit/s", "12.3 Mbit/s"]);
        assert_eq!(rates(&PerSide([Some(8000), None])), "64 kbit/s / -");
    }

    #[test]
    fn a_name_cannot_break_out_of_its_cell() {
        let rows = [("a\tb\n".to_owned(), None), ("c".to_owned(), Some(true))];
        let table = Table::new(&rows).column("NAME", |row| &row.0).column("UP", |row| row.1);
        assert_eq!(table.render(), "NAME    UP\na\\tb\\n  -\nc       yes\n");
    }

    #[test]
    fn a_table_without_rows_has_no_headings() {
        assert_eq!(Table::<u8>::new(&[]).column("NUMBER", |row| row).render(), "");
    }
}
