//! The pages in which every list is given.
//!
//! The event loop builds a page between two turns, so a page bounds both the items that it holds
//! and the work of finding them. This module cuts a page from any iterator, and knows no kind of item.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::parameters::{InvalidRequest, Parameters};

pub const MAX_PAGE_ITEMS: usize = 250;
const DEFAULT_PAGE_ITEMS: usize = 100;
/// The most work for one page, in units of looking at one call. A search may give an empty page.
const MAX_PAGE_COST: usize = 2500;

/// A place in a list. Only the process that gave it knows what it means.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor(pub(super) String);

/// Which page of a list is asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Paging {
    /// The `next` of the page before. `None` asks for the first.
    pub after: Option<Cursor>,
    pub limit: usize,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Where the next page starts, unless the list has ended.
    pub next: Option<Cursor>,
}

/// One entry of a list, as it is looked at for a page.
pub struct Candidate<K, T> {
    /// Its place in the list, from which a later page can go on.
    pub key: K,
    /// The work of looking at it, in units of looking at one call.
    pub cost: usize,
    /// `None` if it does not match the search.
    pub item: Option<T>,
}

impl Paging {
    pub(super) fn read(parameters: &Parameters) -> Result<Self, InvalidRequest> {
        Ok(Self {
            after: parameters.get("after")?.map(Cursor),
            limit: parameters.count("limit", DEFAULT_PAGE_ITEMS, MAX_PAGE_ITEMS)?,
        })
    }

    pub(super) fn write(&self, parameters: &mut Parameters) {
        parameters.set_if_some("after", self.after.as_ref().map(|cursor| &cursor.0));
        parameters.set("limit", self.limit);
    }

    /// The key of the last candidate that the page before has looked at.
    pub fn last_key<K: FromStr>(&self) -> Result<Option<K>, InvalidRequest> {
        let key = self.after.as_ref().map(|cursor| cursor.0.parse());
        key.transpose().map_err(|_| InvalidRequest::parameter("after"))
    }

    /// Takes one page from `candidates`, which start after [`Paging::last_key`].
    pub fn take<K: fmt::Display, T>(
        &self,
        candidates: impl Iterator<Item = Candidate<K, T>>,
    ) -> Page<T> {
        let mut candidates = candidates.peekable();
        let mut page = Page { items: Vec::new(), next: None };
        let mut spent = 0;
        while let Some(Candidate { key, cost, item }) = candidates.next() {
            page.items.extend(item);
            spent += cost;
            if page.items.len() == self.limit || spent >= MAX_PAGE_COST {
                page.next = candidates.peek().map(|_| Cursor(key.to_string()));
                break;
            }
        }
        page
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A page of those numbers from 1 to `count` that `wanted` divides.
    fn multiples(paging: &Paging, count: u32, wanted: u32) -> Page<u32> {
        let first = paging.last_key().unwrap().unwrap_or(0) + 1;
        let candidate = |key| Candidate { key, cost: 1, item: (key % wanted == 0).then_some(key) };
        paging.take((first..=count).map(candidate))
    }

    #[test]
    fn pages_follow_each_other_and_the_last_has_no_next() {
        let first = multiples(&Paging { after: None, limit: 2 }, 4, 1);
        assert_eq!(first.items, [1, 2]);
        let last = multiples(&Paging { after: first.next, limit: 2 }, 4, 1);
        assert_eq!(last, Page { items: vec![3, 4], next: None });
    }

    #[test]
    fn a_long_search_ends_its_page_even_if_it_has_found_nothing() {
        let first = multiples(&Paging { after: None, limit: 100 }, 4000, 3000);
        assert_eq!(first, Page { items: vec![], next: Some(Cursor("2500".into())) });
        assert_eq!(multiples(&Paging { after: first.next, limit: 100 }, 4000, 3000).items, [3000]);
    }

    #[test]
    fn a_cursor_from_another_list_is_refused() {
        let paging = Paging { after: Some(Cursor("192.0.2.1:5004/17".into())), limit: 1 };
        assert_eq!(paging.last_key::<u32>(), Err(InvalidRequest::parameter("after")));
    }
}
