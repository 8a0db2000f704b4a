//! Reports of filter groups and of their filters. They only read the model.

use serde::Serialize;
use tidegate_h248::ast::Name;
use tidegate_shared::Filter;

use crate::ids::ContextNumber;
use crate::model::{FilterTermination, Model};

#[derive(Clone, Debug, Serialize)]
pub struct GroupReport {
    pub name: String,
    pub context: u32,
    /// It comes from the configuration.
    pub is_static: bool,
    pub filters: usize,
    /// The packets that its filters have dropped.
    pub hits: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct FilterReport {
    pub order: u32,
    pub name: String,
    /// What it does with arriving packets, and with leaving ones, if it applies to those.
    pub incoming: Option<String>,
    pub outgoing: Option<String>,
    /// The packets that it has dropped. `None` if it only permits, which is not counted.
    pub hits: Option<u64>,
}

/// A filter in the words that the operator's commands show.
pub(super) fn filter_text(filter: &Filter) -> String {
    format!("{} {}", if filter.permit { "permit" } else { "deny" }, filter.conditions)
}

pub(crate) fn groups(after: ContextNumber, model: &Model) -> impl Iterator<Item = GroupReport> {
    model.groups.range(after.saturating_add(1)..).map(|(&context, group)| GroupReport {
        name: group.id.to_string(),
        context,
        is_static: group.is_static,
        filters: group.filters.len(),
        hits: group.filters.values().map(FilterTermination::discards).sum(),
    })
}

pub(crate) fn filters<'a>(
    group: &str,
    after: Option<u32>,
    model: &'a Model,
) -> Option<impl Iterator<Item = FilterReport> + use<'a>> {
    let group = model.groups.get(model.groups.names.context_of(&Name::new(group))?)?;
    let later =
        group.filters.range(after.unwrap_or(0)..).filter(move |(order, _)| Some(**order) != after);
    Some(later.map(|(&order, filter)| {
        let (incoming, outgoing) =
            (filter.compiled.incoming.as_deref(), filter.compiled.outgoing.as_deref());
        let denies = incoming.into_iter().chain(outgoing).any(|compiled| !compiled.permit);
        FilterReport {
            order,
            name: filter.name.to_string(),
            incoming: incoming.map(filter_text),
            outgoing: outgoing.map(filter_text),
            hits: denies.then(|| filter.discards()),
        }
    }))
}
