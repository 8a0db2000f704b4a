//! Writes the model as records, and finds the records whose counters have changed.
//!
//! Saving only reads. `restore` is its mirror image.

use std::sync::atomic::Ordering::Relaxed;

use tidegate_frozen::Frozen;

use super::descriptors::write_descriptors;
use super::reserving::Reserved;
use super::session::save_session;
use super::v1::{
    AttachmentRecord, ContextRecord, EventStateRecord, FilterRecord, GroupRecord, InterfaceRecord,
    MetersRecord, RootRecord, StreamRecord, TerminationRecord,
};
use super::{encode, srtp, v1};
use crate::ids::{ContextNumber, PerFlow, RecordKey};
use crate::model::{
    Context, EventState, FilterAttachment, FlowAccounts, Model, SignalKey, Stream, StreamMeters,
    Termination,
};
use crate::package::{Settings, Statistic};
use crate::state::State;

/// The value of a record, or `None` if there is no such record any more. The journal writes the
/// gateway's own record and the replies itself. A context adds its SRTP reservations to `reserved`.
pub(crate) fn save(key: RecordKey, state: &State, reserved: &mut Vec<Reserved>) -> Option<Vec<u8>> {
    let model = &state.model;
    let group = |context| model.groups.get(context).filter(|group| !group.is_static);
    Some(match key {
        RecordKey::Group(context) => {
            let group = group(context)?;
            encode(&GroupRecord { id: v1::Name::of(&group.id), stream: group.stream })
        }
        RecordKey::Filter(context, order) => {
            let filter = group(context)?.filters.get(&order)?;
            encode(&FilterRecord {
                name: v1::Name::of(&filter.name),
                attachment: attachment(&filter.attachment),
            })
        }
        RecordKey::Context(id) if model.groups.is_static(id) => return None,
        RecordKey::Context(id) => {
            let own = model.contexts.get(id)?;
            let mut record = encode(&context(own, model));
            srtp::save(own, &mut record, reserved);
            record
        }
        RecordKey::Session(id) => save_session(id, state)?,
        RecordKey::Root => encode(&root(model)),
        RecordKey::Head | RecordKey::Replies(_) => return None,
    })
}

/// Marks the records that have counted packets since they were last looked at, in up to `most`
/// contexts from `first`. With `marks_all`, it marks each of those contexts. Gives the context to go
/// on from.
pub(crate) fn mark_counted(
    model: &mut Model,
    first: ContextNumber,
    most: usize,
    marks_all: bool,
) -> Option<ContextNumber> {
    let of_interfaces = model.interfaces.iter().map(|interface| &interface.attachment);
    if first == 0
        && of_interfaces.chain([&model.root.attachment]).any(|own| own.reading().discarded() > 0)
    {
        model.dirty.mark(RecordKey::Root);
    }
    let mut contexts = model.contexts.range_mut(first..);
    for (&id, context) in contexts.by_ref().take(most) {
        if context.has_counted() || marks_all {
            model.dirty.mark(RecordKey::Context(id));
        }
        model.groups.mark_counted(id, &mut model.dirty);
    }
    contexts.next().map(|(&id, _)| id)
}

fn root(model: &Model) -> RootRecord {
    let interfaces = model.interfaces.iter().map(|interface| InterfaceRecord {
        name: v1::Name::of(&interface.name),
        attachment: attachment(&interface.attachment),
        is_modified: interface.is_modified,
        context: interface.context,
        up: interface.up,
        is_reported_down: interface.is_reported_down,
    });
    RootRecord {
        settings: model.root.modified_settings().map(v1::RootSettings::of),
        attachment: attachment(&model.root.attachment),
        event_state: event_state(&model.root.event_state),
        interfaces: interfaces.collect(),
    }
}

fn context<'a>(context: &'a Context, model: &Model) -> ContextRecord<'a> {
    ContextRecord {
        priority: context.priority,
        emergency: context.emergency,
        ieps: context.ieps,
        topology: v1::Topology::of(&context.topology),
        terminations: context.terminations.iter().map(|one| termination(one, model)).collect(),
    }
}

fn termination<'a>(termination: &'a Termination, model: &Model) -> TerminationRecord<'a> {
    TerminationRecord {
        number: termination.number,
        name: v1::Name::of(&termination.name),
        realm: termination.realm,
        gate: termination.gate,
        added: model.clock.unix_millis(termination.added),
        attachment: termination.attachment.as_deref().map(attachment),
        event_state: event_state(&termination.event_state),
        statistics: termination.statistics.as_deref().map(statistics),
        discards: termination
            .discards
            .iter()
            .map(|(id, discards)| (*id, discards.read()))
            .collect(),
        meters: termination.meters.iter().map(meters).collect(),
        deleted_streams: termination.deleted_streams.as_ref().map(|flows| Box::new(totals(flows))),
        streams: termination.streams.iter().map(stream).collect(),
    }
}

fn stream(Stream { id, spec, accounts, latches }: &Stream) -> StreamRecord<'_> {
    let latches = latches.as_ref().map(|latches| PerFlow::from_fn(|flow| latches[flow].to_store()));
    StreamRecord {
        id: *id,
        mode: Frozen::of(&spec.mode),
        reserved_value: spec.reserved_value,
        reserved_group: spec.reserved_group,
        properties: properties(&spec.settings),
        local: spec.local.as_deref(),
        remote: spec.remote.as_ref().map(|remote| (&remote.sdp[..], Frozen::of(&remote.addresses))),
        is_rtp: spec.is_rtp,
        formats: Frozen::of(&spec.formats),
        attributes: Frozen::of(&spec.attributes),
        ports: Frozen::of(&spec.ports),
        statistics: statistics(&spec.statistics),
        accounts: totals(accounts),
        latches: latches.map(|latches| Box::new(Frozen::of(&latches))),
    }
}

fn totals(accounts: &PerFlow<FlowAccounts>) -> [v1::FlowTotals; 2] {
    Frozen::of(&PerFlow::from_fn(|flow| accounts[flow].totals()))
}

fn meters(StreamMeters { stream, counters, features }: &StreamMeters) -> MetersRecord {
    MetersRecord {
        stream: *stream,
        features: Frozen::of(features),
        not_latched: counters.strays.load(Relaxed),
        too_large: counters.too_large.load(Relaxed),
        quality: Frozen::of(&counters.rtp.read()),
    }
}

fn attachment(attachment: &FilterAttachment) -> AttachmentRecord {
    AttachmentRecord {
        properties: properties(&attachment.settings),
        in_stream: Frozen::of(&attachment.in_stream),
        discards: attachment.discards.read(),
        statistics: attachment.statistics.as_deref().map(statistics),
    }
}

fn event_state(state: &EventState) -> EventStateRecord {
    let events = state.armed.as_ref().map(|armed| &armed.descriptor);
    EventStateRecord {
        descriptors: write_descriptors(events, state.playing.get(&SignalKey::Latch)),
        is_reported_down: state.is_reported_down,
        unreported: state.observations_to_store().map(v1::Observation::of).collect(),
    }
}

fn statistics(statistics: &[&'static Statistic]) -> Vec<v1::Name> {
    statistics.iter().map(|statistic| v1::Name::new(statistic.name)).collect()
}

pub(super) fn properties(settings: &Settings) -> Vec<v1::Parameter> {
    settings.parameters().map(v1::Parameter::of).collect()
}
