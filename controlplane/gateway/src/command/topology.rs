//! The Topology descriptor (clause 7.1.18).

use tidegate_h248::ast::{Action, Name, TopologyDirection, TopologyTriple, Verb};

use super::Execution;
use crate::model::{Context, Termination, TerminationNumber, Topology, matches_wildcard};
use crate::{Fault, refuse};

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

impl Context {
    /// With a newcomer, only the triples that name it apply, and it may be the one that `$` names.
    fn apply_topology(
        &mut self,
        triples: &[TopologyTriple],
        newcomer: Option<(TerminationNumber, bool)>,
    ) {
        let Self { terminations, topology, .. } = self;
        for triple in triples {
            let matching = |pattern: &Name| -> Vec<TerminationNumber> {
                let is_it = |one: &&Termination| match newcomer {
                    Some((number, is_chosen)) if number == one.number => {
                        names(pattern, one) || (is_chosen && pattern.is("$"))
                    }
                    _ => names(pattern, one),
                };
                terminations.iter().filter(is_it).map(|one| one.number).collect()
            };
            for ends in matching(&triple.from)
                .into_iter()
                .flat_map(|from| matching(&triple.to).into_iter().map(move |to| [from, to]))
            {
                if ends[0] != ends[1] && newcomer.is_none_or(|(number, _)| ends.contains(&number)) {
                    topology.set(ends, triple.direction, triple.stream);
                }
            }
        }
    }

    /// As far as this version can write it.
    pub(super) fn describe_topology(&self, version: u8) -> Vec<TopologyTriple> {
        let all = &self.terminations;
        let pairs = all
            .iter()
            .enumerate()
            .flat_map(|(at, first)| all[at + 1..].iter().map(move |second| [first, second]));
        let triples = pairs.flat_map(|pair| {
            let name = move |number| pair[usize::from(pair[1].number == number)].name.clone();
            let described = self.topology.describe(pair.map(|one| one.number)).into_iter();
            described.map(move |([from, to], direction, stream)| TopologyTriple {
                from: name(from),
                to: name(to),
                direction,
                stream,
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
}

impl Execution<'_> {
    pub(super) fn set_topology(&mut self, id: u32, triples: &[TopologyTriple]) {
        self.model.contexts.entry(id).or_default().apply_topology(triples, None);
        self.model.commit(self.now, id, Vec::new(), self.plane);
        self.topology.extend_from_slice(triples);
    }

    /// Call before the newcomer's rules are published, so that no packet goes where it should not.
    pub(super) fn place_in_topology(
        &mut self,
        id: u32,
        number: TerminationNumber,
        is_chosen: bool,
    ) {
        let Some(context) = self.model.contexts.get_mut(&id).filter(|_| !self.topology.is_empty())
        else {
            return;
        };
        context.apply_topology(&self.topology, Some((number, is_chosen)));
        // From now on `$` means this one.
        if let Some(chosen) =
            context.terminations.iter().find(|one| is_chosen && one.number == number)
        {
            let ends =
                self.topology.iter_mut().flat_map(|triple| [&mut triple.from, &mut triple.to]);
            ends.filter(|name| name.is("$")).for_each(|name| *name = chosen.name.clone());
        }
    }
}
