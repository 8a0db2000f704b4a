//! The `Writer`, which appends keywords, punctuation, indentation and values to a buffer. Only it
//! knows how the long form differs from the compact one.

use std::fmt::Display;
use std::io::Write;

use super::Form;
use crate::ast::*;
use crate::token::{Keyword, Token};

pub(super) struct Writer<'a> {
    text: &'a mut Vec<u8>,
    pretty: bool,
    depth: usize,
    /// No item stands in the innermost braces yet.
    first: bool,
}

impl<'a> Writer<'a> {
    pub(super) fn new(text: &'a mut Vec<u8>, form: Form) -> Self {
        Self { text, pretty: form == Form::Pretty, depth: 0, first: true }
    }

    pub(super) fn put(&mut self, text: &str) -> &mut Self {
        self.text.extend_from_slice(text.as_bytes());
        self
    }

    pub(super) fn either(&mut self, pretty: &str, compact: &str) -> &mut Self {
        self.put(if self.pretty { pretty } else { compact })
    }

    pub(super) fn show(&mut self, value: impl Display) -> &mut Self {
        // Writing to a Vec cannot fail.
        let _ = write!(self.text, "{value}");
        self
    }

    pub(super) fn token(&mut self, token: Token) -> &mut Self {
        self.either(token.long(), token.compact())
    }

    pub(super) fn keyword(&mut self, keyword: impl Keyword) -> &mut Self {
        self.token(keyword.token())
    }

    pub(super) fn extensible(&mut self, value: &Extensible<impl Keyword>) -> &mut Self {
        match value {
            Extensible::Known(keyword) => self.keyword(*keyword),
            Extensible::Extension(name) => self.put(name),
        }
    }

    pub(super) fn on_off(&mut self, on: bool) -> &mut Self {
        self.token(if on { Token::On } else { Token::Off })
    }

    pub(super) fn equal(&mut self) -> &mut Self {
        self.either(" = ", "=")
    }

    /// `token = `
    pub(super) fn assign(&mut self, token: Token) -> &mut Self {
        self.token(token).equal()
    }

    fn new_line(&mut self) {
        if self.pretty {
            self.text.push(b'\n');
            self.text.resize(self.text.len() + 2 * self.depth, b' ');
        }
    }

    /// Starts the next item inside braces.
    pub(super) fn item(&mut self) -> &mut Self {
        if !std::mem::take(&mut self.first) {
            self.put(",");
        }
        self.new_line();
        self
    }

    /// Braces around the items that `inside` writes.
    pub(super) fn block(&mut self, inside: impl FnOnce(&mut Self)) -> &mut Self {
        if self.pretty && self.text.last() != Some(&b' ') {
            self.put(" ");
        }
        self.put("{");
        self.depth += 1;
        self.first = true;
        inside(self);
        self.depth -= 1;
        if std::mem::take(&mut self.first) {
            self.either(" ", "");
        } else {
            self.new_line();
        }
        self.put("}")
    }

    pub(super) fn list<T>(
        &mut self,
        items: &[T],
        mut one: impl for<'w> FnMut(&'w mut Self, &T) -> &'w mut Self,
    ) -> &mut Self {
        self.block(|w| {
            for item in items {
                one(w.item(), item);
            }
        })
    }

    /// A list, or nothing if it is empty.
    pub(super) fn optional_list<T>(
        &mut self,
        items: &[T],
        one: impl for<'w> FnMut(&'w mut Self, &T) -> &'w mut Self,
    ) -> &mut Self {
        if items.is_empty() { self } else { self.list(items, one) }
    }

    /// Items on one line, between `marks`.
    pub(super) fn row<T>(
        &mut self,
        marks: [&str; 2],
        items: &[T],
        mut one: impl for<'w> FnMut(&'w mut Self, &T) -> &'w mut Self,
    ) -> &mut Self {
        self.put(marks[0]);
        for (index, item) in items.iter().enumerate() {
            one(if index > 0 { self.either(", ", ",") } else { self }, item);
        }
        self.put(marks[1])
    }

    /// quotedString has no escapes, so what it cannot hold is replaced.
    pub(super) fn quoted(&mut self, text: &str) -> &mut Self {
        self.put("\"");
        self.text.extend(text.chars().map(|character| match character {
            '"' => b'\'',
            '\t' | ' '..='~' => character as u8,
            '\r' | '\n' => b' ',
            _ => b'?',
        }));
        self.put("\"")
    }

    pub(super) fn value(&mut self, value: &Value) -> &mut Self {
        if value.is_quoted() { self.quoted(value.as_str()) } else { self.put(value.as_str()) }
    }

    pub(super) fn relation(&mut self, relation: Relation) -> &mut Self {
        match relation {
            Relation::Equal => self.equal(),
            Relation::Greater => self.either(" > ", ">"),
            Relation::Less => self.either(" < ", "<"),
            Relation::Unequal => self.either(" # ", "#"),
        }
    }

    pub(super) fn parm_value(&mut self, value: &ParmValue) -> &mut Self {
        match value {
            ParmValue::One(relation, value) => self.relation(*relation).value(value),
            ParmValue::Sublist(values) => self.equal().row(["[", "]"], values, Self::value),
            ParmValue::Alternatives(values) => self.equal().row(["{", "}"], values, Self::value),
            ParmValue::Range(ends) => {
                self.equal().put("[").value(&ends[0]).put(":").value(&ends[1]).put("]")
            }
        }
    }

    pub(super) fn parameter(&mut self, parameter: &Parameter) -> &mut Self {
        self.put(&parameter.name).parm_value(&parameter.value)
    }

    /// Each parameter as an item of the enclosing braces.
    pub(super) fn parameters(&mut self, parameters: &[Parameter]) {
        for parameter in parameters {
            self.item().parameter(parameter);
        }
    }

    /// Neither the lines nor the closing brace are indented: SDP parsers refuse leading white space.
    pub(super) fn octet_string(&mut self, octets: &[u8]) -> &mut Self {
        if octets.is_empty() {
            return self.block(|_| ());
        }
        self.either(" {\n", "{\n");
        for (index, part) in octets.split(|&octet| octet == b'}').enumerate() {
            self.put(if index > 0 { "\\}" } else { "" }).text.extend_from_slice(part);
        }
        self.put(if octets.contains(&b'\r') { "\r\n}" } else { "\n}" })
    }
}
