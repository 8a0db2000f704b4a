//! A request over HTTP, its arguments, and the pages in which lists are given.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use serde::Serialize;

use super::Answer;

/// The control thread builds a page between two turns. These are the most items in one, and the most
/// that it looks at for one.
pub(crate) const LARGEST_PAGE: usize = 250;
const LONGEST_SEARCH: usize = 2500;

/// An address, with a port or with any.
#[derive(Clone, Copy)]
pub(crate) struct End(pub(crate) IpAddr, pub(crate) Option<u16>);

impl End {
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        text.parse()
    }

    pub(crate) fn is(self, other: &SocketAddr) -> bool {
        self.0 == other.ip() && self.1.is_none_or(|port| port == other.port())
    }
}

impl FromStr for End {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let whole = text.parse().map(|end: SocketAddr| Self(end.ip(), Some(end.port())));
        whole
            .or_else(|_| text.parse().map(|address| Self(address, None)))
            .or(Err("write an address, such as 192.0.2.7 or [2001:db8::7]:5004"))
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.1 {
            Some(port) => SocketAddr::new(self.0, port).fmt(f),
            None => self.0.fmt(f),
        }
    }
}

#[derive(Serialize)]
struct Page<T> {
    items: Vec<T>,
    /// For `after`, unless the list has ended.
    next: Option<String>,
}

/// Unless it is a GET, its client has been authorised.
pub(crate) struct Query {
    pub(super) method: String,
    path: Vec<String>,
    arguments: BTreeMap<String, String>,
    pub(crate) body: Vec<u8>,
}

impl Query {
    pub(super) fn new(method: &str, target: &str, body: &[u8]) -> Self {
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let (path, arguments) = target.split_once('?').unwrap_or((target, ""));
        let arguments = arguments
            .split('&')
            .filter(|pair| !pair.is_empty())
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        Self {
            method: method.into(),
            path: path.split('/').skip(1).map(decode).collect(),
            arguments: arguments.map(|(name, value)| (decode(name), decode(value))).collect(),
            body: body.into(),
        }
    }

    /// The method, and then the parts of the path.
    pub(crate) fn route(&self) -> Vec<&str> {
        [&self.method].into_iter().chain(&self.path).map(String::as_str).collect()
    }

    /// Refuses any other argument.
    pub(crate) fn takes(&self, known: &[&str]) -> Result<(), String> {
        match self.arguments.keys().find(|name| !known.contains(&name.as_str())) {
            Some(name) => Err(format!("{name:.60?} is not an argument here; there are {known:?}")),
            None => Ok(()),
        }
    }

    pub(crate) fn read<T>(
        &self,
        name: &str,
        read: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, String> {
        self.arguments
            .get(name)
            .map(|text| read(text).ok_or(format!("{name} is not valid")))
            .transpose()
    }

    pub(crate) fn get<T: FromStr>(&self, name: &str) -> Result<Option<T>, String> {
        self.read(name, |text| text.parse().ok())
    }

    pub(crate) fn number(&self, name: &str, usual: usize, most: usize) -> Result<usize, String> {
        let number = self.get(name)?.unwrap_or(usual);
        if (1..=most).contains(&number) {
            Ok(number)
        } else {
            Err(format!("{name} must be from 1 to {most}"))
        }
    }

    /// Each of `all` is its value for `after`, what it cost to look at, and itself if it is wanted.
    pub(crate) fn page<T: Serialize + Send + 'static>(
        &self,
        all: impl Iterator<Item = (impl ToString, usize, Option<T>)>,
    ) -> Result<Answer, String> {
        let (limit, mut spent) = (self.number("limit", 100, LARGEST_PAGE)?, 0);
        let (mut page, mut all) = (Page { items: Vec::new(), next: None }, all.peekable());
        while let Some((cursor, cost, item)) = all.next() {
            page.items.extend(item);
            spent += cost;
            if page.items.len() == limit || spent >= LONGEST_SEARCH {
                page.next = all.peek().map(|_| cursor.to_string());
                break;
            }
        }
        Ok(Answer::json(page))
    }
}
