//! The change to one termination: first proposed and checked, then applied, which cannot fail.
//!
//! Applying a change is where the owners meet. It swaps the streams in, moves the bandwidth, arms the
//! timers, updates the latches, publishes the rules, frees the old ports, and lets the reservations
//! follow, in that order.

use tidegate_h248::ast::{ContextId, Verb};
use tidegate_shared::{MediaPlane, RealmId};

use super::Execution;
use super::descriptors::CheckedDescriptors;
use super::pairing::check_pairing;
use super::remotes::check_remotes;
use super::signals::check_one_latch;
use super::stream::{Staged, add_choices, stage, streams_after, swap_in, unstage};
use crate::config::Config;
use crate::fault::{Fault, fault};
use crate::ids::{ContextNumber, FlowKind, RecordKey, TerminationLocation};
use crate::model::{FilterAttachment, GroupNames, Model, PortPools, ReleasedPorts, Termination};
use crate::package::Site;
use crate::reservation::SignalTarget;

/// A termination as it will be. It holds any new ports, so it has to be applied or withdrawn.
#[derive(Default)]
pub(super) struct Proposal<'c> {
    streams: Vec<Staged<'c>>,
    /// It is `None` if the TerminationState does not change.
    attachment: Option<Box<FilterAttachment>>,
}

impl<'c> Proposal<'c> {
    /// The ports come last, because only they would need undoing.
    fn new(
        termination: &Termination,
        checked: &CheckedDescriptors<'c>,
        config: &Config,
        groups: &GroupNames,
        ports: &mut PortPools,
        plane: &mut dyn MediaPlane,
    ) -> Result<Self, Fault> {
        let updated = || {
            let old = termination.attachment.clone().unwrap_or_default();
            old.updated(Site::Termination, checked.state(), &[], config, groups)
        };
        let attachment = (!checked.state().is_empty()).then(updated).transpose()?.map(Box::new);
        Ok(Self {
            attachment,
            streams: stage(checked.media, termination, config, groups, ports, plane)?,
        })
    }

    /// The realm of the first stream that the command describes.
    pub(super) fn first_realm(&self) -> Option<RealmId> {
        self.streams.iter().find_map(|stream| stream.spec.as_ref()).map(|spec| spec.plan.realm)
    }
}

impl Execution<'_> {
    /// Proposes a change to a termination that is in a context. `location` is where it will be.
    pub(super) fn propose<'c>(
        &mut self,
        TerminationLocation { context, number }: TerminationLocation,
        checked: &CheckedDescriptors<'c>,
    ) -> Result<Proposal<'c>, Fault> {
        let Model { contexts, config, groups, resources, .. } = self.model;
        let Some(termination) = contexts.termination(number) else {
            return Ok(Proposal::default());
        };
        let proposal = Proposal::new(
            termination,
            checked,
            config,
            &groups.names,
            &mut resources.ports,
            self.plane,
        )?;
        let termination = self.model.contexts.termination(number);
        let verdict =
            termination.map_or(Ok(()), |own| self.check_proposal(own, checked, &proposal));
        let peers = termination.map_or(Ok(()), |own| {
            check_remotes(own, checked.signals.as_deref(), &proposal.streams, self.plane)?;
            check_pairing(
                own,
                &proposal.streams,
                self.model.contexts.get(context),
                &self.described_next,
                self.plane,
            )
        });
        self.accept(proposal, verdict.and(peers))
    }

    /// The same for a termination that is being added.
    pub(super) fn propose_new<'c>(
        &mut self,
        context: ContextNumber,
        termination: &Termination,
        checked: &CheckedDescriptors<'c>,
    ) -> Result<Proposal<'c>, Fault> {
        let Model { config, groups, resources, .. } = self.model;
        let proposal = Proposal::new(
            termination,
            checked,
            config,
            &groups.names,
            &mut resources.ports,
            self.plane,
        )?;
        let verdict = self.check_proposal(termination, checked, &proposal).and_then(|()| {
            check_remotes(termination, checked.signals.as_deref(), &proposal.streams, self.plane)?;
            check_pairing(
                termination,
                &proposal.streams,
                self.model.contexts.get(context),
                &self.described_next,
                self.plane,
            )
        });
        self.accept(proposal, verdict)
    }

    /// The checks that need to know the ports: bandwidth and signals.
    fn check_proposal(
        &self,
        termination: &Termination,
        checked: &CheckedDescriptors<'_>,
        proposal: &Proposal<'_>,
    ) -> Result<(), Fault> {
        let streams = streams_after(&proposal.streams, &termination.streams);
        let charges = streams.iter().map(|(_, spec)| spec.charge());
        self.model.resources.bandwidth.check_all(
            termination.charges(),
            charges,
            &self.model.config,
        )?;
        check_one_latch(termination, checked.signals.as_deref(), &streams)?;
        let Some(signals) = &checked.signals else { return Ok(()) };
        self.check_signals(
            signals,
            &SignalTarget { number: termination.number, gate: termination.gate, streams },
        )
    }

    /// Makes the last check, and puts the proposal's ports back if that or an earlier one has failed.
    fn accept<'c>(
        &mut self,
        proposal: Proposal<'c>,
        verdict: Result<(), Fault>,
    ) -> Result<Proposal<'c>, Fault> {
        if let Err(fault) = verdict.and_then(|()| self.check_sources(&proposal)) {
            unstage(&proposal.streams, &mut self.model.resources.ports, self.plane);
            return Err(fault);
        }
        Ok(proposal)
    }

    /// Checks that the media plane can send from the sources that `gm/lsa` and `gm/lsp` name.
    fn check_sources(&mut self, proposal: &Proposal<'_>) -> Result<(), Fault> {
        for spec in proposal.streams.iter().flat_map(|stream| &stream.spec) {
            for flow in FlowKind::BOTH {
                if let Some(source) =
                    spec.source(flow).filter(|&source| Some(source) != spec.pinhole(flow))
                {
                    let refusal = |error| {
                        fault!(INSUFFICIENT_RESOURCES, "cannot send from {source}: {error}")
                    };
                    self.plane.check_source(source).map_err(refusal)?;
                }
            }
        }
        Ok(())
    }

    /// Puts a proposal in force. With a verb, the termination gets a reply of its own.
    pub(super) fn apply(
        &mut self,
        TerminationLocation { context, number }: TerminationLocation,
        checked: &CheckedDescriptors<'_>,
        Proposal { streams, attachment }: Proposal<'_>,
        verb: Option<Verb>,
    ) {
        let Model { contexts, resources, .. } = self.model;
        let Some(termination) = contexts.termination_mut(number) else { return };
        let choices: Vec<_> = streams.iter().filter_map(Staged::reply).collect();
        for charge in termination.charges() {
            resources.bandwidth.remove(charge);
        }
        let released = swap_in(streams, termination);
        for charge in termination.charges() {
            resources.bandwidth.add(charge);
        }
        if attachment.is_some() {
            termination.attachment = attachment;
        }
        if checked.statistics.is_some() {
            termination.statistics.clone_from(&checked.statistics);
        }
        if checked.arm(&mut termination.event_state) {
            self.model.events().run_timers(self.now, number);
        }
        self.model.latches().review(self.now, number, self.plane);
        self.commit(context, released);
        if let Some(signals) = &checked.signals {
            self.play(number, signals);
        }

        let (Some(verb), Some(termination)) = (verb, self.model.contexts.termination(number))
        else {
            return;
        };
        let mut descriptors =
            checked.query.answer(&[termination], self.now, &self.model.config, self.version);
        add_choices(&mut descriptors, choices);
        self.answer(ContextId::Id(context), verb, &termination.name.clone(), descriptors);
    }

    /// Frees all that a termination has held, once it has been taken out of this context.
    pub(super) fn release(&mut self, context: ContextNumber, termination: &Termination) {
        for charge in termination.charges() {
            self.model.resources.bandwidth.remove(charge);
        }
        self.model.event_queue.cancel_timer(termination.number, &termination.event_state);
        self.rsvp().review_termination(termination.number);
        let ports = termination.streams.iter().filter_map(|stream| stream.released_ports(None));
        self.commit(context, ports.collect());
        if termination.gate.is_some() {
            self.plane.install_gate(termination.number, None);
        }
    }

    /// Puts a context's changes in force. Ports are freed only after no rule sends from them.
    pub(super) fn commit(&mut self, id: ContextNumber, released: Vec<ReleasedPorts>) {
        let Model { contexts, config, resources, dirty, .. } = self.model;
        dirty.mark(RecordKey::Context(id));
        let mut context = contexts.get_mut(id);
        if let Some(context) = &mut context {
            context.publish(self.now, config, self.plane);
        }
        for ports in released {
            resources.ports.release_used(self.now, ports, self.plane);
        }
        if let Some(context) = context {
            context.settle_accounts(self.plane);
        }
        self.review_context(id);
    }

    /// Notes who holds the ports of a context that has changed, and lets its reservations follow.
    pub(super) fn review_context(&mut self, id: ContextNumber) {
        for position in 0.. {
            let context = self.model.contexts.get(id);
            let Some(termination) = context.and_then(|context| context.terminations.get(position))
            else {
                return;
            };
            let number = termination.number;
            for pair in termination.streams.iter().filter_map(|stream| stream.spec.ports) {
                self.model.resources.ports.set_holder(pair.rtp, number);
            }
            self.rsvp().review_termination(number);
        }
    }
}
