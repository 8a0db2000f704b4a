//! `tidegate call`: shows one call as text, and what becomes of its media in each direction.
//!
//! A gateway answers with a context, a controller with a session for each branch, and a relay with
//! both. The process has done the diagnosis; this module only lays it out.

use anyhow::Result;
use tidegate_admin::api::{
    CallDetail, Context, ContextDetail, MediaPath, Request, SessionDetail, Stream, Termination,
};

use crate::table::{Table, duration, rate, rates, text};
use crate::view::View;

/// One line of a table of streams. A context without terminations, and a termination without
/// streams, each get a line too.
pub(crate) struct StreamRow<'a> {
    pub(crate) context: &'a Context,
    pub(crate) termination: Option<&'a Termination>,
    pub(crate) stream: Option<&'a Stream>,
}

/// Each of `items`, or one `None` if there are none.
pub(crate) fn each_or_none<T>(items: &[T]) -> impl Iterator<Item = Option<&T>> {
    items.iter().map(Some).chain(items.is_empty().then_some(None))
}

pub(crate) fn stream_rows(context: &Context) -> Vec<StreamRow<'_>> {
    let mut rows = Vec::new();
    for termination in each_or_none(&context.terminations) {
        let streams = termination.map_or(&[][..], |termination| &termination.streams);
        rows.extend(each_or_none(streams).map(|stream| StreamRow { context, termination, stream }));
    }
    rows
}

fn describe_path(MediaPath { from, to, explanation, notes, refused }: &MediaPath) -> String {
    let mut lines = format!(
        "From {} to {}: {}\n  {}\n",
        text(from),
        text(to),
        text(&explanation.fate),
        text(&explanation.conclusion)
    );
    for note in notes {
        lines += &format!("  but {}\n", text(note));
    }
    if let Some(refused) = refused {
        lines += &format!("  {}\n", text(&refused.advice));
    }
    lines
}

fn describe_context(ContextDetail { call, paths }: &ContextDetail) -> Vec<String> {
    let Context { context, priority, .. } = call;
    let emergency = if call.emergency { ", an emergency call" } else { "" };
    let streams = stream_rows(call);
    let settings = Table::new(&streams)
        .column("TERMINATION", |row| Some(&row.termination?.name))
        .column("STREAM", |row| Some(row.stream?.id))
        .column("MODE", |row| Some(&row.stream?.mode))
        .column("LOCAL", |row| row.stream?.local)
        .column("REMOTE", |row| row.stream?.remote)
        .column("LATCHED", |row| row.stream?.latched)
        .column("POLICER", |row| Some(rate(row.stream?.rate)))
        .column("FILTER", |row| row.stream?.filter.as_ref());
    let traffic = Table::new(&call.terminations)
        .column("TERMINATION", |termination| &termination.name)
        .column("AGE", |termination| duration(termination.seconds))
        .column("IN", |termination| termination.traffic.packets_in)
        .column("OUT", |termination| termination.traffic.packets_out)
        .column("FILTERED", |termination| termination.traffic.filtered)
        .column("NOT LATCHED", |termination| termination.traffic.not_latched)
        .column("POLICED", |termination| termination.traffic.policed)
        .column("TOO LARGE", |termination| termination.traffic.too_large)
        .column("LOST", |termination| termination.traffic.lost);
    let mut paragraphs = vec![
        format!("Context {context}, priority {priority}{emergency}\n"),
        settings.render(),
        traffic.render(),
        paths.iter().map(describe_path).collect(),
    ];
    if paths.iter().any(|path| !path.notes.is_empty()) {
        paragraphs.push(format!(
            "`tidegate capture --call {context}` shows each packet that arrives, and why any is dropped.\n"
        ));
    }
    paragraphs
}

fn describe_session(
    SessionDetail { session, dropped, gateway_call }: &SessionDetail,
) -> Vec<String> {
    let (name, realms) = (text(&session.name), text(&session.realms));
    let ended = session.cause.as_ref().map(|cause| format!("It has ended: {}\n", text(cause)));
    let ended = ended.unwrap_or_default();
    if let Some(Some(context)) = gateway_call {
        return [vec![format!("{name}, realms {realms}\n{ended}")], describe_context(context)]
            .concat();
    }
    let head = format!(
        "{name}, over {}, priority {}, realms {realms}\nContext {} on the gateway {}\n{ended}",
        text(&session.protocol),
        session.priority,
        text(&session.context),
        session.gateway
    );
    let media = Table::new(&session.media)
        .column("MEDIA", |media| media.number)
        .column("SERVICE", |media| &media.service)
        .column("STATE", |media| &media.state)
        .column("AUTHORISED", |media| rates(&media.authorised))
        .column("RESERVED", |media| rates(&media.reserved))
        .column("COMMITTED", |media| rates(&media.committed))
        .column("LOCAL", |media| &media.local)
        .column("REMOTE", |media| &media.remote);
    let advice = dropped.iter().flatten().map(|source| text(&source.advice) + "\n");
    vec![head, media.render(), advice.collect()]
}

pub fn run(name: String, view: &View) -> Result<()> {
    view.show(&Request::Call { name }, |detail| match detail {
        CallDetail::Sessions(sessions) => sessions.iter().flat_map(describe_session).collect(),
        CallDetail::Context(context) => describe_context(&context),
    })
}
