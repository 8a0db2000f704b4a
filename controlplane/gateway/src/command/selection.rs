//! Version 3: audits that select terminations by the value of a property or of the mode (clause
//! 7.2.5).
//!
//! It only reads a termination.

use std::cmp::Ordering;

use tidegate_h248::ast::{
    ControlAudit, MediaAudit, Name, ParmValue, Relation, ServiceState, StateAudit, StreamAudit,
    Value,
};

use super::audit_media::{View, filter_property};
use crate::model::Stream;
use crate::package::{Property, find, integer};

pub(super) fn selects(item: &MediaAudit) -> bool {
    let in_control = |item: &StreamAudit| matches!(item, StreamAudit::Control(items) if items.iter().any(|item| matches!(item, ControlAudit::Mode(Some(_)) | ControlAudit::Property(_, Some(_)))));
    match item {
        MediaAudit::State(items) => items.iter().any(|item| {
            matches!(item, StateAudit::ServiceState(Some(_)) | StateAudit::Property(_, Some(_)))
        }),
        MediaAudit::Stream(_, items) => items.iter().any(in_control),
        MediaAudit::OneStream(item) => in_control(item),
    }
}

/// Numbers compare as numbers, and all else as text without regard to case.
fn compare(own: &Value, other: &Value) -> Ordering {
    match (integer(own.as_str()), integer(other.as_str())) {
        (Some(own), Some(other)) => own.cmp(&other),
        _ => own.as_str().to_ascii_lowercase().cmp(&other.as_str().to_ascii_lowercase()),
    }
}

fn holds(relation: Relation, ordering: Ordering) -> bool {
    match relation {
        Relation::Equal => ordering.is_eq(),
        Relation::Unequal => ordering.is_ne(),
        Relation::Greater => ordering.is_gt(),
        Relation::Less => ordering.is_lt(),
    }
}

fn fits(own: Option<ParmValue>, wanted: &ParmValue) -> bool {
    let own = own.as_ref().map_or(&[][..], ParmValue::values);
    let has = |relation, wanted| own.iter().any(|own| holds(relation, compare(own, wanted)));
    match wanted {
        ParmValue::One(Relation::Unequal, wanted) => !has(Relation::Equal, wanted),
        ParmValue::One(relation, wanted) => has(*relation, wanted),
        ParmValue::Sublist(all) => all.iter().all(|wanted| has(Relation::Equal, wanted)),
        ParmValue::Alternatives(any) => any.iter().any(|wanted| has(Relation::Equal, wanted)),
        ParmValue::Range(ends) => {
            own.iter().any(|own| compare(own, &ends[0]).is_ge() && compare(own, &ends[1]).is_le())
        }
    }
}

impl View<'_> {
    pub(super) fn is_selected(&self, items: &[MediaAudit]) -> bool {
        let streams = || self.termination.streams.iter();
        let property = |name: &Name| find::<Property>(name).ok();
        items.iter().filter(|item| selects(item)).all(|item| match item {
            MediaAudit::State(items) => items.iter().all(|item| match item {
                StateAudit::ServiceState(Some((relation, state))) => {
                    (*state == ServiceState::InService) == (*relation == Relation::Equal)
                }
                StateAudit::Property(name, Some(wanted)) => {
                    let settings = self
                        .termination
                        .attachment
                        .as_ref()
                        .map(|attachment| attachment.settings.clone())
                        .unwrap_or_default();
                    fits(
                        property(name)
                            .and_then(|one| filter_property(&settings, one))
                            .map(|own| own.value),
                        wanted,
                    )
                }
                _ => true,
            }),
            MediaAudit::Stream(id, items) => streams().any(|stream| {
                stream.id == *id && items.iter().all(|item| self.stream_fits(stream, item))
            }),
            MediaAudit::OneStream(item) => streams().any(|stream| self.stream_fits(stream, item)),
        })
    }

    fn stream_fits(&self, stream: &Stream, item: &StreamAudit) -> bool {
        let StreamAudit::Control(items) = item else { return true };
        items.iter().all(|item| match item {
            ControlAudit::Mode(Some((relation, mode))) => {
                (*mode == stream.spec.mode) == (*relation == Relation::Equal)
            }
            ControlAudit::Property(name, Some(wanted)) => fits(
                find(name).ok().and_then(|one| self.property(stream, one)).map(|own| own.value),
                wanted,
            ),
            _ => true,
        })
    }
}
