//! `tidegate calls`, `groups`, `group` and `reservations`: the commands that list.
//!
//! A process gives a list in pages. This module asks for one after the other, up to the limit, and
//! prints them as one table or one JSON array.

use anyhow::Result;
use serde::de::DeserializeOwned;
use tidegate_admin::api::{
    AddressFilter, Call, Filter, FilterGroup, GatewayRequest, MAX_PAGE_ITEMS, Media, Page, Paging,
    Request, Reservation, Search, Session,
};
use tidegate_admin::client::Json;

use crate::call::{StreamRow, each_or_none, stream_rows};
use crate::table::{Table, duration, rate};
use crate::view::View;

/// Items that are listed for people, unless they ask for another number.
const DEFAULT_LIMIT: usize = 100;

#[derive(clap::Args)]
pub struct Listing {
    /// Stop after so many; 0 lists all [default: 100, or all with --json]
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,
    #[command(flatten)]
    view: View,
}

impl Listing {
    /// Joins pages into one, whose `next` is set if the limit has cut the list short.
    fn fetch(&self, request: &dyn Fn(Paging) -> Request) -> Result<Page<Json>> {
        let limit = match self.limit {
            None if !self.view.json => DEFAULT_LIMIT,
            None | Some(0) => usize::MAX,
            Some(limit) => limit,
        };
        let (mut items, mut after) = (Vec::new(), None);
        loop {
            let paging = Paging { after, limit: MAX_PAGE_ITEMS.min(limit - items.len()) };
            let page: Page<Json> = self.view.target.send(&request(paging))?.json()?.decode()?;
            items.extend(page.items);
            if page.next.is_none() || items.len() >= limit {
                return Ok(Page { items, next: page.next });
            }
            after = page.next;
        }
    }

    /// `what` names the items, in the plural.
    fn print<T: DeserializeOwned>(
        &self,
        request: &dyn Fn(Paging) -> Request,
        what: &str,
        table: fn(&[T]) -> String,
    ) -> Result<()> {
        let Page { items, next } = self.fetch(request)?;
        self.view.print(&Json::array(items), |items: Vec<T>| match next {
            _ if items.is_empty() => vec![format!("There are no {what}.\n")],
            Some(_) => vec![table(&items), "There may be more; --limit 0 lists all.\n".into()],
            None => vec![table(&items)],
        })
    }
}

/// One line of a table of sessions. A session without media gets a line too.
struct MediaRow<'a> {
    session: &'a Session,
    media: Option<&'a Media>,
}

/// A process lists either contexts or sessions, so one of the two tables is empty.
fn call_table(calls: &[Call]) -> String {
    let (mut streams, mut media) = (Vec::<StreamRow<'_>>::new(), Vec::new());
    for call in calls {
        match call {
            Call::Context(context) => streams.extend(stream_rows(context)),
            Call::Session(session) => {
                media.extend(each_or_none(&session.media).map(|media| MediaRow { session, media }))
            }
        }
    }
    let contexts = Table::new(&streams)
        .column("CONTEXT", |row| row.context.context)
        .column("TERMINATION", |row| Some(&row.termination?.name))
        .column("AGE", |row| Some(duration(row.termination?.seconds)))
        .column("MODE", |row| Some(&row.stream?.mode))
        .column("LOCAL", |row| row.stream?.local)
        .column("REMOTE", |row| row.stream?.remote)
        .column("IN", |row| Some(row.stream?.traffic.packets_in))
        .column("OUT", |row| Some(row.stream?.traffic.packets_out));
    let sessions = Table::new(&media)
        .column("CALL", |row| &row.session.name)
        .column("GATEWAY", |row| row.session.gateway)
        .column("CONTEXT", |row| row.session.context)
        .column("MEDIA", |row| Some(row.media?.number))
        .column("SERVICE", |row| Some(&row.media?.service))
        .column("STATE", |row| Some(&row.media?.state))
        .column("REMOTE", |row| Some(&row.media?.remote));
    contexts.render() + &sessions.render()
}

pub fn calls(address: Option<AddressFilter>, listing: &Listing) -> Result<()> {
    listing.print(&|paging| Request::Calls(Search { paging, address }), "calls", call_table)
}

pub fn groups(listing: &Listing) -> Result<()> {
    let request = |paging| Request::Gateway(GatewayRequest::Groups(paging));
    listing.print(&request, "filter groups", |groups: &[FilterGroup]| {
        Table::new(groups)
            .column("GROUP", |group| &group.name)
            .column("CONTEXT", |group| group.context)
            .column("STATIC", |group| group.is_static)
            .column("FILTERS", |group| group.filters)
            .column("HITS", |group| group.hits)
            .render()
    })
}

pub fn filters(group: &str, listing: &Listing) -> Result<()> {
    let request =
        |paging| Request::Gateway(GatewayRequest::Filters { group: group.into(), paging });
    listing.print(&request, "filters", |filters: &[Filter]| {
        Table::new(filters)
            .column("ORDER", |filter| filter.order)
            .column("FILTER", |filter| &filter.name)
            .column("HITS", |filter| filter.hits)
            .column("INCOMING", |filter| &filter.incoming)
            .column("OUTGOING", |filter| &filter.outgoing)
            .render()
    })
}

pub fn reservations(address: Option<AddressFilter>, listing: &Listing) -> Result<()> {
    let request =
        |paging| Request::Gateway(GatewayRequest::Reservations(Search { paging, address }));
    listing.print(&request, "reservations", |reservations: &[Reservation]| {
        Table::new(reservations)
            .column("SESSION", |reservation| reservation.destination)
            .column("STATE", |reservation| &reservation.state)
            .column("RATE", |reservation| rate(reservation.rate))
            .column("WAY", |reservation| &reservation.way)
            .column("REALM", |reservation| &reservation.realm)
            .column("CONTEXT", |reservation| reservation.context)
            .column("TERMINATION", |reservation| &reservation.termination)
            .column("SENDERS", |reservation| &reservation.senders)
            .render()
    })
}

#[cfg(test)]
mod tests {
    use tidegate_admin::api::Context;

    use super::*;

    #[test]
    fn a_context_without_terminations_is_still_listed() {
        let empty = Context { context: 7, priority: 0, emergency: false, terminations: Vec::new() };
        assert_eq!(
            call_table(&[Call::Context(empty)]),
            "CONTEXT  TERMINATION  AGE  MODE  LOCAL  REMOTE  IN  OUT\n\
             7        -            -    -     -      -       -   -\n"
        );
    }
}
