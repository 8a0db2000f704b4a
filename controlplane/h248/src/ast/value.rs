//! The leaves of the tree: names, values and parameters. They hold the text that a peer sent. What
//! it means is for a package of the gateway to say.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use compact_str::{CompactString, ToCompactString};
use serde::{Deserialize, Serialize};

/// An identifier. It keeps its spelling, but compares without regard to case (Annex B.2).
///
/// The writer trusts a name to be legal where it stands; the parser only makes such names.
#[derive(Clone, Default, Eq, Serialize, Deserialize)]
pub struct Name(CompactString);

impl Name {
    pub fn new(text: &str) -> Self {
        Self(text.into())
    }

    pub fn from_display(text: impl fmt::Display) -> Self {
        Self(text.to_compact_string())
    }

    pub fn is(&self, other: &str) -> bool {
        self.0.eq_ignore_ascii_case(other)
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl From<&str> for Name {
    fn from(text: &str) -> Self {
        Self::new(text)
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.is(other)
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.bytes().for_each(|byte| state.write_u8(byte.to_ascii_lowercase()));
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// VALUE: a quoted string, or a run of SafeChars.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Value {
    text: CompactString,
    quoted: bool,
}

impl Value {
    /// A number, Boolean or enumeration. Text that is not all SafeChars is quoted after all.
    pub fn bare(text: impl fmt::Display) -> Self {
        let text = text.to_compact_string();
        let quoted = text.is_empty() || !text.bytes().all(crate::characters::is_safe_char);
        Self { text, quoted }
    }

    pub fn quoted(text: &str) -> Self {
        Self::new(text, true)
    }

    pub(crate) fn new(text: &str, quoted: bool) -> Self {
        Self { text: text.into(), quoted }
    }

    /// The text, without quotes.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn is_quoted(&self) -> bool {
        self.quoted
    }
}

/// INEQUAL, or EQUAL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Relation {
    Equal,
    Greater,
    Less,
    Unequal,
}

/// parmValue.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ParmValue {
    /// `= v`, `> v`, `< v` or `# v`.
    One(Relation, Value),
    /// `= [a, b]`: a and b.
    Sublist(Vec<Value>),
    /// `= {a, b}`: a or b.
    Alternatives(Vec<Value>),
    /// `= [low:high]`.
    Range(Box<[Value; 2]>),
}

impl ParmValue {
    /// Every value in it, whatever joins them.
    pub fn values(&self) -> &[Value] {
        match self {
            Self::One(_, value) => std::slice::from_ref(value),
            Self::Sublist(values) | Self::Alternatives(values) => values,
            Self::Range(ends) => &ends[..],
        }
    }
}

impl From<Value> for ParmValue {
    fn from(value: Value) -> Self {
        Self::One(Relation::Equal, value)
    }
}

/// A property (named `package/item`), or a parameter of an event or signal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parameter {
    pub name: Name,
    pub value: ParmValue,
}

impl Parameter {
    pub fn new(name: impl Into<Name>, value: impl Into<ParmValue>) -> Self {
        Self { name: name.into(), value: value.into() }
    }
}

/// TimeStamp: `yyyymmddThhmmssss`, the last two digits being hundredths of a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TimeStamp {
    pub date: u32,
    pub time: u32,
}

impl fmt::Display for TimeStamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08}T{:08}", self.date, self.time)
    }
}
