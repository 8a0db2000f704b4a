//! Puts the answer of `tidegate explain` into words.
//!
//! The data plane traces a packet in its own terms: ports, gate numbers and filter chains. This
//! file finds the terminations, groups and settings that these belong to. It only reads the model.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::Serialize;
use tidegate_shared::internal::Verdict as Outcome;
use tidegate_shared::{Direction, DropCause, Filter, FilterTrace, InterfaceId, Step};

use super::filters::filter_text;
use crate::ids::{FlowId, FlowKind, Rtp};
use crate::model::{Model, Stream, Termination};

#[derive(Clone, Debug, Serialize)]
pub struct Verdict {
    /// `forwarded`, `delayed`, `ignored`, or the name of the counter of its drop.
    pub fate: &'static str,
    /// The last call that it reaches.
    pub context: Option<u32>,
    /// What it meets on its way.
    pub steps: Vec<String>,
    pub conclusion: String,
}

/// A flow of a stream that the packet has reached.
#[derive(Clone, Copy)]
struct Place<'a> {
    termination: &'a Termination,
    stream: &'a Stream,
    flow: FlowKind,
}

impl std::fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} stream {}", self.termination.name, self.stream.id)
    }
}

/// Looks up what the controller calls the things in a trace.
struct Names<'a> {
    model: &'a Model,
}

impl<'a> Names<'a> {
    fn place_at(&self, local: SocketAddr, vlan: u16) -> Option<Place<'a>> {
        self.model
            .resources
            .ports
            .holders(local)
            .filter_map(|number| self.model.contexts.termination(number))
            .find_map(|termination| {
                let places = termination.streams.iter().flat_map(|stream| {
                    FlowKind::BOTH.map(|flow| Place { termination, stream, flow })
                });
                places.into_iter().find(|Place { stream: Stream { spec, .. }, flow, .. }| {
                    spec.local_address(*flow) == Some(local)
                        && self.model.config.realms[usize::from(spec.plan.realm)].vlan_id() == vlan
                })
            })
    }

    fn place_across(&self, Place { termination, stream, flow }: Place<'_>) -> Option<Place<'a>> {
        let other = self.model.contexts.other_end(
            FlowId { termination: termination.number, stream: stream.id, kind: flow },
            Direction::Incoming,
        )?;
        Some(Place {
            termination: self.model.contexts.termination(other.termination)?,
            stream: self.model.contexts.stream(other)?,
            flow,
        })
    }

    fn link(&self, interface: InterfaceId) -> &str {
        self.model.interfaces.get(interface).map_or("", |own| &own.link)
    }

    fn name_filter(&self, filter: &Filter) -> String {
        let found = self.model.groups.range(..).find_map(|(_, group)| {
            let own = group.filters.get(&filter.order)?;
            Arc::ptr_eq(&own.attachment.discards, filter.discards.as_ref()?)
                .then_some((&own.name, &group.id))
        });
        found.map_or("its own filter".into(), |(name, group)| {
            format!("{name}, number {} in the group {group},", filter.order)
        })
    }

    fn describe_filters(&self, trace: &FilterTrace, place: Option<Place<'_>>) -> String {
        let FilterTrace { discards, direction, filter, admits } = trace;
        let mut interfaces = self
            .model
            .interfaces
            .iter()
            .filter(|own| Arc::ptr_eq(&own.attachment.discards, discards));
        let owner = match (interfaces.next(), direction) {
            _ if Arc::ptr_eq(&self.model.root.attachment.discards, discards) => Some("ROOT".into()),
            (Some(interface), _) => Some(format!("the interface {}", interface.name)),
            (None, Direction::Incoming) => place.map(|place| place.to_string()),
            (None, Direction::Outgoing) => {
                place.and_then(|place| self.place_across(place)).map(|place| place.to_string())
            }
        };
        let outcome = match filter {
            Some(filter) => {
                format!("{} says \"{}\"", self.name_filter(filter), filter_text(filter))
            }
            None if *admits => "no filter matches".into(),
            None => "no filter permits it".into(),
        };
        let way = if *direction == Direction::Incoming { "arriving at" } else { "leaving" };
        format!("{way} {}, {outcome}", owner.as_deref().unwrap_or("the gate that it answers"))
    }

    /// Names the setting of a stream that has caused a drop, if one has.
    fn cause(
        &self,
        reason: DropCause,
        place @ Place { termination, stream, flow }: Place<'_>,
    ) -> Option<String> {
        let plan = &stream.spec.plan;
        Some(match reason {
            DropCause::SourceFiltered if plan.latch().is_some() => {
                let unknown = format!(
                    "tglatch/any of {place} is NEVER, and its signalling has not shown this address"
                );
                match plan.source {
                    Some(own) => format!(
                        "either the source filter, which admits only {}, refuses it, or {unknown}",
                        own[flow]
                    ),
                    None => unknown,
                }
            }
            DropCause::SourceFiltered => {
                format!("the source filter of {place} admits only {}", plan.source?[flow])
            }
            DropCause::NotLatched => match stream.latched()[flow] {
                Some(source) => format!("{place} is latched to {source}"),
                None => format!(
                    "this source may not latch {place}; the port's last peer must wait for timers.port_rest"
                ),
            },
            DropCause::GateClosed => {
                format!("the gate is closed: the mode of {place} is {:?}", stream.spec.mode)
            }
            DropCause::SrtpNoKey => match stream.spec.lack_of_keys() {
                Some(why) => format!("{place} has no keys: {why}"),
                None => {
                    let other = self.place_across(place)?;
                    format!("{other} has no keys: {}", other.stream.spec.lack_of_keys()?)
                }
            },
            DropCause::Inspected => format!("the deep inspection of {place} refuses the payload"),
            DropCause::TooLarge => format!(
                "pacs/m of {place} allows {} bytes",
                plan.handling.as_ref()?.largest_packet?
            ),
            DropCause::Policed => {
                let buckets =
                    [plan.policer[flow].sustained, plan.policer[flow].peak].into_iter().flatten();
                let mut limits: Vec<_> = buckets
                    .map(|bucket| {
                        format!("{} bytes/s with a depth of {}", bucket.rate, bucket.depth)
                    })
                    .collect();
                let others = self.place_across(place).map(|other| &other.termination.grants);
                let is_reserved = others
                    .into_iter()
                    .chain([&termination.grants])
                    .any(|grants| !grants.is_empty());
                limits.extend(is_reserved.then(|| "what RSVP has reserved".into()));
                format!(
                    "the policer of {place} has no room for it now; it allows {}",
                    limits.join(" and ")
                )
            }
            DropCause::NoDestination => match self.place_across(place) {
                None => format!("no other termination is connected to {place}"),
                Some(other) if other.stream.spec.ports.is_none() => format!("{other} has no Local"),
                Some(other) if other.stream.withholds(flow) => {
                    format!("{other} has tglatch/wait, and no source yet")
                }
                Some(other) if other.stream.destination(flow).is_none() => {
                    format!("{other} has no Remote, or is on hold, and has not latched")
                }
                Some(other) => format!(
                    "the gate is closed: the mode of {other} is {:?}",
                    other.stream.spec.mode
                ),
            },
            DropCause::NoRoute | DropCause::NeighbourUnresolved | DropCause::Oversize => {
                let other = self.place_across(place)?;
                let link = self.link(self.model.interfaces.of_realm(other.stream.spec.plan.realm));
                format!(
                    "on {link} towards {}: {}",
                    other.stream.destination(flow)?,
                    sentence(reason)
                )
            }
            _ => return None,
        })
    }
}

fn sentence(reason: DropCause) -> String {
    let (first, rest) = reason.meaning().split_at(1);
    first.to_lowercase() + rest
}

/// Call it before the model changes, because the trace points to what was published then.
pub(crate) fn describe(steps: &[Step], outcome: Outcome, model: &Model) -> Verdict {
    let (names, mut place) = (Names { model }, None);
    let context = |place: Place<'_>| model.contexts.context_of(place.termination.number);
    let mut describe = |step: &Step| match step {
        Step::Pinhole(local, vlan) => {
            place = names.place_at(*local, *vlan);
            Some(format!(
                "{local} is the {} port of {}, in context {}",
                place?.flow.name(),
                place?,
                context(place?)?
            ))
        }
        Step::Transit(interface) => {
            Some(format!("it is transit that arrives on {}", names.link(*interface)))
        }
        Step::Gate(number) => {
            let termination = model.contexts.termination(*number)?;
            place = Some(Place { termination, stream: termination.streams.first()?, flow: Rtp });
            Some(format!(
                "the gate {} is for it, in context {}",
                termination.name,
                context(place?)?
            ))
        }
        Step::Screen(trace) => Some(names.describe_filters(trace, place)),
        Step::Latches => Some(format!("{} would latch to this source", place?)),
        Step::Uninspected => Some("deep inspection would judge its payload".into()),
    };
    let is_transit = matches!(steps.first(), Some(Step::Transit(_)));
    let mut steps: Vec<_> = steps.iter().filter_map(&mut describe).collect();
    let (fate, conclusion) = match outcome {
        Outcome::Relayed { from, to, dscp } => {
            ("forwarded", format!("it leaves from {from} to {to}, with DSCP {dscp}"))
        }
        Outcome::Routed(interface) => {
            ("forwarded", format!("it is routed out of {}", names.link(interface)))
        }
        Outcome::Delayed => {
            ("delayed", "it is early for the policer, so the shaper holds it".into())
        }
        Outcome::Ignored => (
            "ignored",
            "it is for no realm's ports, and is not transit, so it is left to the host".into(),
        ),
        Outcome::Dropped(reason @ (DropCause::FilteredIn | DropCause::FilteredOut)) => {
            (reason.name(), steps.pop().unwrap_or_default())
        }
        Outcome::Dropped(reason @ DropCause::NeighbourUnresolved) if is_transit => {
            let text = "the firewall lets it pass, but no packet has found its next hop yet";
            (reason.name(), text.into())
        }
        Outcome::Dropped(reason) => (
            reason.name(),
            place.and_then(|place| names.cause(reason, place)).unwrap_or_else(|| sentence(reason)),
        ),
    };
    Verdict { fate, context: place.and_then(context), steps, conclusion }
}
