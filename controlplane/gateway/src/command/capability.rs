//! AuditCapability (clause 7.2.6): what the packages' declarations allow on a kind of termination.
//!
//! It finds its terminations as AuditValue does, and changes nothing.

use tidegate_h248::ast::{self, *};

use super::Execution;
use super::audit::Query;
use super::audit_media::non_empty;
use crate::config::Config;
use crate::fault::{Fault, refuse};
use crate::ids::ROOT;
use crate::model::matches_wildcard;
use crate::package::{self, Argument, Item, Kind, Place, Property, Scope, Site, ipdc, prp};

/// Bytes of compact text for each descriptor that is asked for.
pub(super) const SIZE: usize = 1800;

fn possible(kind: Kind) -> ParmValue {
    let range = |low: u32, high: u32| ParmValue::Range(Box::new([low, high].map(Value::bare)));
    match kind {
        Kind::Boolean => ParmValue::Alternatives(["ON", "OFF"].map(Value::bare).into()),
        Kind::Enumeration(words) => {
            ParmValue::Alternatives(words.iter().map(Value::bare).collect())
        }
        Kind::Integer(least, greatest) => range(least, greatest),
        Kind::PortRange => range(0, 65_535),
        Kind::ProtocolRange => range(0, 255),
        Kind::List(item, _) => possible(*item),
        _ => Value::bare("*").into(),
    }
}

fn arguments(declared: &[Argument]) -> impl Iterator<Item = Parameter> {
    declared.iter().map(|one| Parameter::new(one.name, possible(one.kind)))
}

/// The offered items that `names` give, or all of them.
fn offered<T: Item>(names: Option<Vec<&Name>>, config: &Config) -> Vec<&'static T> {
    let named: Option<Vec<&T>> = names.map(|names| {
        names.into_iter().flat_map(|name| package::expand(name).unwrap_or_default()).collect()
    });
    package::offered::<T>(config)
        .filter(|one| {
            named.as_ref().is_none_or(|named| named.iter().any(|other| other.name() == one.name()))
        })
        .collect()
}

impl Execution<'_> {
    /// It finds its terminations as AuditValue does, and `answer` then fills in their capabilities.
    pub(super) fn audit_capability(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
    ) -> Result<(), Fault> {
        let query = Query::of(command, name.is("ROOT"))?;
        if let Some((kind, _)) = query
            .kinds()
            .find(|(kind, _)| matches!(kind, DescriptorKind::Packages | DescriptorKind::DigitMap))
        {
            return refuse!(
                DESCRIPTOR_ILLEGAL_IN_COMMAND,
                "{kind} is for AuditValue, not AuditCapability"
            );
        }
        // H.248.18 Figure 1 asks about ROOT under ALL.
        let context =
            if name.is("ROOT") && context == ContextId::All && query.kinds().next().is_some() {
                ContextId::Null
            } else {
                context
            };
        let finding =
            Command { verb: Verb::AuditValue, descriptors: Vec::new(), ..command.clone() };
        self.room.each_more = SIZE * query.kinds().count();
        self.capabilities = Some(query);
        let found = self.dispatch(context, name, &finding);
        (self.capabilities, self.room.each_more) = (None, 0);
        found
    }

    pub(super) fn capabilities_of(&self, name: &Name, query: &Query) -> Vec<Descriptor> {
        let (model, config) = (&*self.model, &self.model.config);
        let termination =
            model.contexts.locate(name).and_then(|found| model.contexts.termination(found.number));
        let is_root = name.is("ROOT");
        // Where its properties stand: TerminationState, and LocalControl.
        let (state, control) = match model.interfaces.named(name) {
            Some(at) => (model.interfaces[at].site(), None),
            None if is_root => (Site::Termination, None),
            None if model.groups.locate(name).is_some() => (Site::Filter, None),
            None if termination.is_some_and(|one| one.gate.is_some()) => {
                (Site::Termination, Some(Site::Gate))
            }
            None => (Site::Termination, Some(Site::Stream)),
        };
        let has_events = state == Site::Termination;
        let answer = |(kind, whole): (DescriptorKind, bool)| match kind {
            DescriptorKind::Media => {
                let list = |in_state: bool, site: Option<Site>| -> Vec<Parameter> {
                    let belongs = |one: &&Property| match one.place {
                        Place::Root(..) | Place::RootList(_) => is_root && in_state,
                        _ => site.is_some_and(|site| site.allows(one)),
                    };
                    let all = offered::<Property>(
                        (!whole).then(|| query.property_names(in_state)),
                        config,
                    );
                    all.into_iter()
                        .filter(belongs)
                        .map(|one| Parameter::new(one.name, self.possible_values(one)))
                        .collect()
                };
                let (in_state, in_control) = (list(true, Some(state)), list(false, control));
                let stream = (!in_control.is_empty()).then(|| ast::Stream {
                    control: Some(LocalControl { properties: in_control, ..Default::default() }),
                    ..Default::default()
                });
                let state = (!in_state.is_empty())
                    .then(|| TerminationState { properties: in_state, ..Default::default() });
                non_empty(Media { state, streams: stream.into_iter().collect() })
            }
            DescriptorKind::Events => {
                let all = offered::<package::Event>(
                    (!whole).then(|| query.events.iter().collect()),
                    config,
                );
                let events =
                    all.into_iter().filter(|one| has_events && one.suits(is_root)).map(|one| {
                        RequestedEvent {
                            name: one.name.into(),
                            parameters: arguments(one.parameters)
                                .map(EventParameter::Other)
                                .collect(),
                        }
                    });
                let events: Vec<_> = events.collect();
                Descriptor::Events(
                    (!events.is_empty()).then_some(Events { request_id: RequestId::All, events }),
                )
            }
            DescriptorKind::Signals => {
                let all = offered::<package::Signal>(
                    (!whole).then(|| query.signals.iter().collect()),
                    config,
                );
                let suits = |one: &&package::Signal| {
                    has_events
                        && (control == Some(Site::Stream) || matches_wildcard("rsvp/*", one.name))
                };
                let signal = |one: &package::Signal| ast::Signal {
                    name: one.name.into(),
                    parameters: arguments(one.parameters).map(SignalParameter::Other).collect(),
                };
                Descriptor::Signals(
                    all.into_iter().filter(suits).map(signal).map(SignalItem::Signal).collect(),
                )
            }
            DescriptorKind::Statistics => {
                let is_kept = |one: &&package::Statistic| match control {
                    Some(Site::Stream) => true,
                    Some(_) => matches!(one.scope, Scope::Media | Scope::Filters | Scope::Both),
                    None => one.scope.is_for_filters(),
                };
                let all = package::offered(config).filter(is_kept).filter(|one| {
                    whole || query.statistics.iter().any(|asked| asked.name == one.name)
                });
                let names: Vec<_> =
                    all.map(|one| ast::Statistic { name: one.name.into(), value: None }).collect();
                if names.is_empty() {
                    Descriptor::Empty(kind)
                } else {
                    Descriptor::Statistics(names)
                }
            }
            DescriptorKind::ObservedEvents => {
                let event_state = termination
                    .map(|one| &one.event_state)
                    .or(model.event_state(ROOT).filter(|_| is_root));
                let armed = event_state
                    .and_then(|event_state| event_state.armed.as_ref())
                    .filter(|armed| !armed.events.is_empty());
                armed.map_or(Descriptor::Empty(kind), |armed| {
                    let events = armed.events.iter().map(|one| {
                        (
                            None,
                            ast::Event {
                                name: one.name.clone(),
                                stream: one.stream,
                                parameters: Vec::new(),
                            },
                        )
                    });
                    Descriptor::ObservedEvents(ObservedEvents {
                        request_id: armed.descriptor.request_id,
                        events: events.collect(),
                    })
                })
            }
            DescriptorKind::EventBuffer => Descriptor::EventBuffer(Vec::new()),
            _ => Descriptor::Empty(kind),
        };
        query.kinds().map(answer).collect()
    }

    fn possible_values(&self, property: &Property) -> ParmValue {
        let config = &self.model.config;
        let realms = || config.realms.iter().map(|realm| Value::quoted(&realm.name)).collect();
        match property.place {
            _ if std::ptr::eq(property, &prp::PROFILES) => {
                ParmValue::Sublist(prp::names(&config.profiles))
            }
            _ if std::ptr::eq(property, &ipdc::REALM) => ParmValue::Alternatives(realms()),
            Place::RootList(_) => ParmValue::Sublist(realms()),
            Place::Root(get, None) => Value::bare(get(self.model.root.settings(), config)).into(),
            _ => possible(property.kind),
        }
    }
}
