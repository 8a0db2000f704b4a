//! Puts the controller's names to what the pipeline would do with a packet.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::Serialize;
use tidegate_shared::{
    Direction, DropReason, Explanation, Fate, Filter, InterfaceId, Screening, Step,
};

use crate::Gateway;
use crate::model::{Model, RTCP, RTP, Seat, Stream, Termination};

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

#[derive(Clone, Copy)]
struct Place<'a> {
    termination: &'a Termination,
    stream: &'a Stream,
    flow: usize,
}

impl std::fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} stream {}", self.termination.name, self.stream.id)
    }
}

impl Model {
    fn place_at(&self, local: SocketAddr, vlan: u16) -> Option<Place<'_>> {
        self.ports.holders(local).filter_map(|number| self.termination(number)).find_map(
            |termination| {
                let places = termination
                    .streams
                    .iter()
                    .flat_map(|stream| [RTP, RTCP].map(|flow| Place { termination, stream, flow }));
                places.into_iter().find(|Place { stream: Stream { spec, .. }, flow, .. }| {
                    spec.local_address(*flow) == Some(local)
                        && self.config.realms[usize::from(spec.plan.realm)].vlan_id() == vlan
                })
            },
        )
    }

    fn place_across(&self, Place { termination, stream, flow }: Place<'_>) -> Option<Place<'_>> {
        let seat = self.across(
            Seat { number: termination.number, stream: stream.id, flow },
            Direction::Incoming,
        )?;
        Some(Place {
            termination: self.termination(seat.number)?,
            stream: self.stream(seat)?,
            flow,
        })
    }

    fn link(&self, interface: InterfaceId) -> &str {
        self.interfaces.get(usize::from(interface)).map_or("", |own| &own.link)
    }

    fn name_filter(&self, filter: &Filter) -> String {
        let found = self.groups.values().find_map(|group| {
            let own = group.filters.get(&filter.order)?;
            Arc::ptr_eq(&own.post.discards, filter.discards.as_ref()?)
                .then_some((&own.name, &group.id))
        });
        found.map_or("its own filter".into(), |(name, group)| {
            format!("{name}, number {} in the group {group},", filter.order)
        })
    }

    fn describe_screening(&self, screening: &Screening, place: Option<Place<'_>>) -> String {
        let Screening { discards, direction, filter, admits } = screening;
        let mut interfaces =
            self.interfaces.iter().filter(|own| Arc::ptr_eq(&own.post.discards, discards));
        let owner = match (interfaces.next(), direction) {
            _ if Arc::ptr_eq(&self.root_post.discards, discards) => Some("ROOT".into()),
            (Some(interface), _) => Some(format!("the interface {}", interface.name)),
            (None, Direction::Incoming) => place.map(|place| place.to_string()),
            (None, Direction::Outgoing) => {
                place.and_then(|place| self.place_across(place)).map(|place| place.to_string())
            }
        };
        let outcome = match filter {
            Some(filter) => {
                format!("{} says \"{}\"", self.name_filter(filter), super::rule(filter))
            }
            None if *admits => "no filter matches".into(),
            None => "no filter permits it".into(),
        };
        let way = if *direction == Direction::Incoming { "arriving at" } else { "leaving" };
        format!("{way} {}, {outcome}", owner.as_deref().unwrap_or("the gate that it answers"))
    }

    /// The setting of a stream that is to blame, if one is.
    fn blame(
        &self,
        reason: DropReason,
        place @ Place { termination, stream, flow }: Place<'_>,
    ) -> Option<String> {
        let plan = &stream.spec.plan;
        Some(match reason {
            DropReason::SourceFiltered if plan.latch().is_some() => {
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
            DropReason::SourceFiltered => {
                format!("the source filter of {place} admits only {}", plan.source?[flow])
            }
            DropReason::NotLatched => match stream.latched()[flow] {
                Some(source) => format!("{place} is latched to {source}"),
                None => format!(
                    "this source may not latch {place}; the port's last peer must wait for timers.port_rest"
                ),
            },
            DropReason::GateClosed => {
                format!("the gate is closed: the mode of {place} is {:?}", stream.spec.mode)
            }
            DropReason::Inspected => format!("the deep inspection of {place} refuses the payload"),
            DropReason::TooLarge => format!(
                "pacs/m of {place} allows {} bytes",
                plan.handling.as_ref()?.largest_packet?
            ),
            DropReason::Policed => {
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
            DropReason::NoDestination => match self.place_across(place) {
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
            DropReason::NoRoute | DropReason::NeighbourUnresolved | DropReason::Oversize => {
                let other = self.place_across(place)?;
                let link = self.link(self.interface_of(other.stream.spec.plan.realm));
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

fn sentence(reason: DropReason) -> String {
    let (first, rest) = reason.meaning().split_at(1);
    first.to_lowercase() + rest
}

impl Gateway {
    pub fn interface_named(&self, link: &str) -> Option<InterfaceId> {
        self.model.interfaces.iter().position(|own| own.link == link).map(|at| at as InterfaceId)
    }

    /// Call before anything else changes.
    pub fn describe(&self, Explanation { steps, fate }: &Explanation) -> Verdict {
        let (model, mut place) = (&self.model, None);
        let context = |place: Place<'_>| model.context_of.get(&place.termination.number).copied();
        let mut describe = |step: &Step| match step {
            Step::Pinhole(local, vlan) => {
                place = model.place_at(*local, *vlan);
                Some(format!(
                    "{local} is the {} port of {}, in context {}",
                    ["RTP", "RTCP"][place?.flow],
                    place?,
                    context(place?)?
                ))
            }
            Step::Transit(interface) => {
                Some(format!("it is transit that arrives on {}", model.link(*interface)))
            }
            Step::Gate(number) => {
                let termination = model.termination(*number)?;
                place =
                    Some(Place { termination, stream: termination.streams.first()?, flow: RTP });
                Some(format!(
                    "the gate {} is for it, in context {}",
                    termination.name,
                    context(place?)?
                ))
            }
            Step::Screen(screening) => Some(model.describe_screening(screening, place)),
            Step::Latches => Some(format!("{} would latch to this source", place?)),
            Step::Uninspected => Some("deep inspection would judge its payload".into()),
        };
        let is_transit = matches!(steps.first(), Some(Step::Transit(_)));
        let mut steps: Vec<_> = steps.iter().filter_map(&mut describe).collect();
        let (fate, conclusion) = match *fate {
            Fate::Relayed { from, to, dscp } => {
                ("forwarded", format!("it leaves from {from} to {to}, with DSCP {dscp}"))
            }
            Fate::Routed(interface) => {
                ("forwarded", format!("it is routed out of {}", model.link(interface)))
            }
            Fate::Delayed => {
                ("delayed", "it is early for the policer, so the shaper holds it".into())
            }
            Fate::Ignored => (
                "ignored",
                "it is for no realm's ports, and is not transit, so it is left to the host".into(),
            ),
            Fate::Dropped(reason @ (DropReason::FilteredIn | DropReason::FilteredOut)) => {
                (reason.name(), steps.pop().unwrap_or_default())
            }
            Fate::Dropped(reason @ DropReason::NeighbourUnresolved) if is_transit => {
                let text = "the firewall lets it pass, but no packet has found its next hop yet";
                (reason.name(), text.into())
            }
            Fate::Dropped(reason) => (
                reason.name(),
                place
                    .and_then(|place| model.blame(reason, place))
                    .unwrap_or_else(|| sentence(reason)),
            ),
        };
        Verdict { fate, context: place.and_then(context), steps, conclusion }
    }
}
