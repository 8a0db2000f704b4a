//! Audits of the Media descriptor, whole or item by item (clause 7.2.5).
//!
//! It checks what is asked for, and writes the answer from a termination or a filter. It changes
//! nothing.

use std::time::Instant;

use tidegate_h248::ast::{self, *};

use crate::config::Config;
use crate::fault::{Fault, refuse};
use crate::ids::PerFlow;
use crate::model::{FilterAttachment, Stream, Termination};
use crate::package::{self, Place, Property, Reading, Settings, Statistic, expand};

pub(super) fn check_media(item: &MediaAudit, on_root: bool) -> Result<(), Fault> {
    if on_root && super::selection::selects(item) {
        return refuse!(NOT_IMPLEMENTED, "only calls and gates can be selected by a value");
    }
    let property = |name: &Name, in_state: bool| {
        let belongs = |property: &&Property| match property.place {
            Place::Root(..) | Place::RootList(_) => in_state && on_root,
            Place::LocalControl | Place::Call | Place::Report(_) | Place::Reservation(_) => {
                !in_state
            }
            Place::Context => false,
            _ => true,
        };
        match expand::<Property>(name)?.iter().any(belongs) || name.ends_with('*') {
            true => Ok(()),
            false => refuse!(AUDITED_ITEM_ABSENT, "{name} is not in this descriptor"),
        }
    };
    let streams = match item {
        MediaAudit::State(items) => {
            return items.iter().try_for_each(|item| match item {
                StateAudit::Property(name, _) => property(name, true),
                _ => Ok(()),
            });
        }
        _ if on_root => return refuse!(AUDITED_ITEM_ABSENT, "ROOT has no streams"),
        MediaAudit::Stream(_, items) => items,
        MediaAudit::OneStream(item) => std::slice::from_ref(item),
    };
    streams.iter().try_for_each(|item| match item {
        StreamAudit::Control(items) => items.iter().try_for_each(|item| match item {
            ControlAudit::Property(name, _) => property(name, false),
            _ => Ok(()),
        }),
        StreamAudit::Statistic(name) => expand::<Statistic>(name).map(drop),
        StreamAudit::Local(_) | StreamAudit::Remote(_) => Ok(()),
    })
}

/// The properties that are asked for in TerminationState, or else in LocalControl.
pub(super) fn property_names(items: &[MediaAudit], in_state: bool) -> Vec<&Name> {
    let mut names = Vec::new();
    for item in items {
        let streams = match item {
            MediaAudit::State(items) if in_state => {
                names.extend(items.iter().filter_map(|item| {
                    if let StateAudit::Property(name, _) = item { Some(name) } else { None }
                }));
                continue;
            }
            MediaAudit::Stream(_, items) if !in_state => &items[..],
            MediaAudit::OneStream(item) if !in_state => std::slice::from_ref(item),
            _ => continue,
        };
        let controls = streams
            .iter()
            .flat_map(|item| if let StreamAudit::Control(items) = item { &items[..] } else { &[] });
        names.extend(controls.filter_map(|item| {
            if let ControlAudit::Property(name, _) = item { Some(name) } else { None }
        }));
    }
    names
}

pub(super) fn values(
    statistics: impl Iterator<Item = &'static Statistic>,
    reading: &Reading,
) -> Vec<ast::Statistic> {
    statistics
        .map(|one| ast::Statistic {
            name: one.name.into(),
            value: one.scope.is_known(reading).then(|| Value::bare((one.read)(reading)).into()),
        })
        .collect()
}

pub(super) fn in_service() -> TerminationState {
    TerminationState {
        service_state: Some(ServiceState::InService),
        buffer: Some(BufferControl::Off),
        properties: Vec::new(),
    }
}

pub(super) fn non_empty(media: Media) -> Descriptor {
    if media == Media::default() {
        Descriptor::Empty(DescriptorKind::Media)
    } else {
        Descriptor::Media(media)
    }
}

/// Adds the properties that `name` gives, each once.
fn add_properties(
    list: &mut Vec<Parameter>,
    name: &Name,
    value: impl Fn(&Property) -> Option<Parameter>,
) {
    for parameter in expand::<Property>(name).unwrap_or_default().into_iter().filter_map(value) {
        if !list.iter().any(|known| known.name == parameter.name) {
            list.push(parameter);
        }
    }
}

pub(super) fn state_parts(
    items: &[MediaAudit],
    value: impl Fn(&Property) -> Option<Parameter>,
) -> Option<TerminationState> {
    let mut state = TerminationState::default();
    for item in items
        .iter()
        .flat_map(|item| if let MediaAudit::State(items) = item { &items[..] } else { &[] })
    {
        match item {
            StateAudit::ServiceState(_) => state.service_state = in_service().service_state,
            StateAudit::Buffer => state.buffer = in_service().buffer,
            StateAudit::Property(name, _) => add_properties(&mut state.properties, name, &value),
        }
    }
    Some(state).filter(|state| *state != TerminationState::default())
}

/// A filtering property as it was set, or else its default.
pub(super) fn filter_property(settings: &Settings, property: &Property) -> Option<Parameter> {
    let default = || {
        property
            .default
            .filter(|_| matches!(property.place, Place::Filter | Place::Groups | Place::Firewall))
    };
    settings
        .written(property)
        .cloned()
        .or_else(|| Some(Parameter::new(property.name, Value::bare(default()?))))
}

/// A filter's or an interface's properties where they were written: all of them, or `items`.
pub(super) fn attachment_media(
    attachment: &FilterAttachment,
    stream: Option<u16>,
    items: Option<&Vec<MediaAudit>>,
) -> Media {
    let (state, properties) = match items {
        None => {
            let (in_stream, properties): (_, Vec<_>) = attachment
                .settings
                .parameters()
                .cloned()
                .partition(|one| attachment.in_stream.contains(&one.name));
            (
                (!properties.is_empty())
                    .then(|| TerminationState { properties, ..Default::default() }),
                in_stream,
            )
        }
        Some(items) => {
            let value = |property: &Property| filter_property(&attachment.settings, property);
            let mut in_stream = Vec::new();
            for name in property_names(items, false) {
                add_properties(&mut in_stream, name, value);
            }
            (state_parts(items, value), in_stream)
        }
    };
    let state = state.or_else(|| (items.is_none() && properties.is_empty()).then(in_service));
    let control =
        (!properties.is_empty()).then(|| LocalControl { properties, ..Default::default() });
    Media {
        state,
        streams: control
            .map(|control| ast::Stream {
                id: stream.or(Some(1)),
                control: Some(control),
                ..Default::default()
            })
            .into_iter()
            .collect(),
    }
}

/// One termination's streams, as a given version may show them.
pub(super) struct View<'a> {
    pub(super) termination: &'a Termination,
    pub(super) now: Instant,
    pub(super) config: &'a Config,
    pub(super) version: u8,
}

impl View<'_> {
    pub(super) fn statistics(&self, stream: &Stream) -> Option<Vec<ast::Statistic>> {
        let chosen = Some(&stream.spec.statistics)
            .filter(|chosen| self.version >= 3 && !chosen.is_empty())?;
        Some(values(chosen.iter().copied(), &self.termination.stream_reading(stream, self.now)))
    }

    /// The value that was set, or else the one in force.
    pub(super) fn property(&self, stream: &Stream, property: &Property) -> Option<Parameter> {
        stream.spec.settings.written(property).cloned().or_else(|| match property.place {
            Place::Reservation(in_force) => {
                Some(Parameter::new(property.name, in_force(&stream.spec.plan, self.config)))
            }
            Place::Report(get) => Some(Parameter::new(property.name, get(&stream.status()))),
            Place::LocalControl | Place::Call => {
                Some(Parameter::new(property.name, Value::bare(property.default?)))
            }
            _ => filter_property(&stream.spec.settings, property),
        })
    }

    pub(super) fn media(&self) -> Media {
        let streams = self.termination.streams.iter().map(|stream| {
            let spec = &stream.spec;
            let unwritten =
                package::offered::<Property>(self.config).filter(|one| match one.place {
                    // An untagged realm's VLAN is not worth telling.
                    Place::Reservation(_)
                        if one.name.starts_with("vlan/")
                            && self.config.realms[usize::from(spec.plan.realm)].vlan.is_none() =>
                    {
                        false
                    }
                    Place::Reservation(_) => spec.settings.written(one).is_none(),
                    Place::Report(_) if spec.plan.latch().is_some() => true,
                    Place::Report(_) => {
                        one.name.starts_with("adr/") && stream.latched() != PerFlow::default()
                    }
                    _ => false,
                });
            let control = LocalControl {
                mode: Some(spec.mode),
                reserved_value: Some(spec.reserved_value),
                reserved_group: Some(spec.reserved_group),
                properties: spec
                    .settings
                    .parameters()
                    .cloned()
                    .chain(unwritten.filter_map(|one| self.property(stream, one)))
                    .collect(),
            };
            ast::Stream {
                id: Some(stream.id),
                control: Some(control),
                local: spec.local.clone(),
                remote: spec.remote.as_ref().map(|remote| remote.sdp.clone()),
                statistics: self.statistics(stream),
            }
        });
        let properties = self
            .termination
            .attachment
            .iter()
            .flat_map(|attachment| attachment.settings.parameters())
            .cloned()
            .collect();
        Media {
            state: Some(TerminationState { properties, ..in_service() }),
            streams: streams.collect(),
        }
    }

    pub(super) fn media_parts(&self, items: &[MediaAudit]) -> Media {
        let streams = self.termination.streams.iter().filter_map(|stream| {
            let asked = items.iter().flat_map(|item| match item {
                MediaAudit::Stream(id, items) if *id == stream.id => &items[..],
                MediaAudit::OneStream(item) if stream.id == 1 => std::slice::from_ref(item),
                _ => &[],
            });
            let mut answer = ast::Stream::default();
            for item in asked {
                self.stream_part(stream, item, &mut answer);
            }
            answer.control.take_if(|control| *control == LocalControl::default());
            (answer != ast::Stream::default())
                .then_some(ast::Stream { id: Some(stream.id), ..answer })
        });
        let attachment = self.termination.attachment.clone().unwrap_or_default();
        Media {
            state: state_parts(items, |one| filter_property(&attachment.settings, one)),
            streams: streams.collect(),
        }
    }

    fn stream_part(&self, stream: &Stream, item: &StreamAudit, answer: &mut ast::Stream) {
        let spec = &stream.spec;
        match item {
            StreamAudit::Local(_) => answer.local = Some(spec.local.clone().unwrap_or_default()),
            StreamAudit::Remote(_) => {
                answer.remote =
                    Some(spec.remote.as_ref().map(|remote| remote.sdp.clone()).unwrap_or_default())
            }
            StreamAudit::Statistic(name) => {
                let reading = self.termination.stream_reading(stream, self.now);
                answer
                    .statistics
                    .get_or_insert_default()
                    .extend(values(expand(name).unwrap_or_default().into_iter(), &reading));
            }
            StreamAudit::Control(items) => {
                let control = answer.control.get_or_insert_default();
                for item in items {
                    match item {
                        ControlAudit::Mode(_) => control.mode = Some(spec.mode),
                        ControlAudit::ReservedValue => {
                            control.reserved_value = Some(spec.reserved_value)
                        }
                        ControlAudit::ReservedGroup => {
                            control.reserved_group = Some(spec.reserved_group)
                        }
                        ControlAudit::Property(name, _) => {
                            add_properties(&mut control.properties, name, |one| {
                                self.property(stream, one)
                            })
                        }
                    }
                }
            }
        }
    }
}
