//! The Topology descriptor (clause 7.1.18): checking it, applying it to a context, and auditing it.
//!
//! Its triples name terminations, perhaps by wildcard or before they are added. This file turns
//! those names into the numbers that a context's topology keeps.

use tidegate_h248::ast::{Action, Name, TopologyDirection, TopologyTriple, Verb};

use super::Execution;
use crate::fault::{Fault, refuse};
use crate::ids::{ContextNumber, TerminationLocation, TerminationNumber};
use crate::model::{Context, Termination, Topology, matches_wildcard};

fn names(pattern: &Name, termination: &Termination) -> bool {
    *pattern == termination.name
        || (pattern.contains('*') && matches_wildcard(pattern, &termination.name))
}

/// A termination that is still to come must be one that the action adds with `$`, or moves in.
pub(super) fn check(
    context: &Context,
    triples: &[TopologyTriple],
    action: &Action,
) -> Result<(), Fault> {
    let brings = |verb: Verb, is_it: &dyn Fn(&Name) -> bool| {
        action
            .commands
            .iter()
            .filter(|command| command.verb == verb)
            .flat_map(|command| command.target.ids())
            .any(is_it)
    };
    if context.topology.len() + 6 * triples.len() > Topology::MAX_LINKS {
        return refuse!(INSUFFICIENT_RESOURCES, "this context's topology has too many triples");
    }
    for TopologyTriple { from, to, direction, .. } in triples {
        for name in [from, to] {
            if name.contains('$')
                && !(name.is("$") && brings(Verb::Add, &|added| added.contains('$')))
            {
                return refuse!(
                    UNSUPPORTED_TOPOLOGY,
                    "$ stands alone in Topology, and needs an Add with $ in its action"
                );
            } else if !(name.contains(['$', '*'])
                || context.terminations.iter().any(|one| one.name == *name)
                || brings(Verb::Move, &|moved| moved == name))
            {
                return refuse!(
                    UNKNOWN_TERMINATION,
                    "Topology names {name}, which is not in this context"
                );
            }
        }
        let overlap =
            from == to || context.terminations.iter().any(|one| names(from, one) && names(to, one));
        if from.is("$") && to.is("$") && *direction != TopologyDirection::Bothway {
            return refuse!(
                UNSUPPORTED_TOPOLOGY,
                "$ is one termination, so it cannot be at both ends; use *"
            );
        } else if overlap
            && !matches!(direction, TopologyDirection::Bothway | TopologyDirection::Isolate)
        {
            return refuse!(
                UNSUPPORTED_TOPOLOGY,
                "{direction} cannot have one termination at both ends"
            );
        }
    }
    Ok(())
}

/// A termination that is joining a context.
#[derive(Clone, Copy)]
struct Newcomer {
    number: TerminationNumber,
    /// It is the one that `$` stands for.
    is_chosen: bool,
}

/// With a newcomer, only the triples that name it apply.
fn apply(context: &mut Context, triples: &[TopologyTriple], newcomer: Option<Newcomer>) {
    let Context { terminations, topology, .. } = context;
    let matching = |pattern: &Name| -> Vec<TerminationNumber> {
        let is_chosen = |one: &Termination| {
            newcomer.is_some_and(|new| new.is_chosen && new.number == one.number)
        };
        let is_named =
            |one: &&Termination| names(pattern, one) || (pattern.is("$") && is_chosen(one));
        terminations.iter().filter(is_named).map(|one| one.number).collect()
    };
    for triple in triples {
        for from in matching(&triple.from) {
            for to in matching(&triple.to) {
                if from != to && newcomer.is_none_or(|new| [from, to].contains(&new.number)) {
                    topology.set(from, to, triple.direction, triple.stream);
                }
            }
        }
    }
}

/// A context's topology, as far as this version of the protocol can write it.
pub(super) fn describe(context: &Context, version: u8) -> Vec<TopologyTriple> {
    let all = &context.terminations;
    let pairs = all
        .iter()
        .enumerate()
        .flat_map(|(at, first)| all[at + 1..].iter().map(move |second| (first, second)));
    let triples = pairs.flat_map(|(first, second)| {
        let name =
            move |number| if number == first.number { &first.name } else { &second.name }.clone();
        context.topology.describe(first.number, second.number).into_iter().map(move |triple| {
            TopologyTriple {
                from: name(triple.from),
                to: name(triple.to),
                direction: triple.direction,
                stream: triple.stream,
            }
        })
    });
    let is_plain = |triple: &TopologyTriple| {
        !matches!(
            triple.direction,
            TopologyDirection::OnewayExternal | TopologyDirection::OnewayBoth
        )
    };
    triples
        .filter(|triple| {
            (version > 1 || triple.stream.is_none()) && (version > 2 || is_plain(triple))
        })
        .collect()
}

impl Execution<'_> {
    pub(super) fn set_topology(&mut self, id: ContextNumber, triples: &[TopologyTriple]) {
        apply(self.model.contexts.get_or_create(id), triples, None);
        self.commit(id, Vec::new());
        self.topology.extend_from_slice(triples);
    }

    /// Applies the action's Topology to a termination that it has added or moved in. Call it before
    /// that termination's rules are published, so that no packet goes where it should not.
    pub(super) fn place_in_topology(&mut self, location: TerminationLocation, is_chosen: bool) {
        let Some(context) =
            self.model.contexts.get_mut(location.context).filter(|_| !self.topology.is_empty())
        else {
            return;
        };
        apply(context, &self.topology, Some(Newcomer { number: location.number, is_chosen }));
        // From now on `$` means this one.
        if let Some(chosen) =
            context.terminations.iter().find(|one| is_chosen && one.number == location.number)
        {
            let ends =
                self.topology.iter_mut().flat_map(|triple| [&mut triple.from, &mut triple.to]);
            for name in ends.filter(|name| name.is("$")) {
                *name = chosen.name.clone();
            }
        }
    }
}
