//! Runs a transaction: its actions in order, and each action's commands in order, until one that is
//! not optional fails (clause 8).
//!
//! A command is checked whole and then applied, so one that fails changes nothing. An [`Execution`]
//! may change the model, the reservations and the media plane. It sends nothing: its result is an
//! [`Outcome`], which `reply` holds until the workers have seen the changes.

mod audit;
mod audit_media;
mod budget;
mod capability;
mod context;
mod descriptors;
mod dispatch;
mod filters;
mod group_context;
mod interfaces;
mod offer;
mod outcome;
mod pairing;
mod proposal;
mod remotes;
mod root;
mod scope;
mod selection;
mod service_change;
mod signals;
mod stream;
mod terminations;
mod topology;

use std::collections::BTreeSet;
use std::time::Instant;

use audit::Query;
use budget::ReplyRoom;
pub(crate) use budget::WildcardBudget;
pub(crate) use outcome::Outcome;
use outcome::ReplyPosition;
pub(crate) use scope::{Merged, Scope, Stage};
use tidegate_h248::ast::{
    Action, Command, ContextId, ContextProperty, Descriptor, Name, TopologyTriple, Verb,
};
use tidegate_h248::{ErrorCode, TrailingSyntaxError};
use tidegate_shared::MediaPlane;

use crate::fault::{Fault, refuse};
use crate::ids::{ContextNumber, RecordKey};
use crate::model::Model;
use crate::reservation::{Reservations, RsvpControl};
use crate::state::State;

/// One transaction, or one slice of it, while it runs.
pub(crate) struct Execution<'a> {
    model: &'a mut Model,
    reservations: &'a mut Reservations,
    plane: &'a mut dyn MediaPlane,
    now: Instant,
    version: u8,
    outcome: Outcome,
    room: ReplyRoom,
    wildcard_budget: &'a mut WildcardBudget,
    /// The position in the reply of the first action that answers the current one.
    first_reply: usize,
    /// Some match of the current wildcard has failed, and has its own error in the reply.
    partly_failed: bool,
    /// The groups that the action has edited. They are published when it ends,
    /// so a packet sees all its edits or none.
    edited_groups: BTreeSet<ContextNumber>,
    scope: Scope,
    /// The current action's Topology, which also applies to the terminations that it brings in.
    topology: Vec<TopologyTriple>,
    /// What is asked for, while an AuditCapability runs.
    capabilities: Option<Query>,
    /// The terminations that the action's next commands give new SDP.
    described_next: Vec<Name>,
}

/// A command that was not optional has failed. Its error is already in the reply.
struct Stopped;

impl<'a> Execution<'a> {
    pub(crate) fn new(
        State { model, reservations, .. }: &'a mut State,
        plane: &'a mut dyn MediaPlane,
        wildcard_budget: &'a mut WildcardBudget,
        now: Instant,
        version: u8,
        reply_size: usize,
    ) -> Self {
        Self {
            room: ReplyRoom::new(reply_size),
            scope: Scope::default(),
            topology: Vec::new(),
            capabilities: None,
            described_next: Vec::new(),
            wildcard_budget,
            model,
            reservations,
            plane,
            now,
            version,
            outcome: Outcome::default(),
            first_reply: 0,
            partly_failed: false,
            edited_groups: BTreeSet::new(),
        }
    }

    fn rsvp(&mut self) -> RsvpControl<'_> {
        self.reservations.control(self.now, self.model, self.plane)
    }

    /// Earlier steps of the transaction have taken so many bytes of the reply.
    pub(crate) fn use_room(&mut self, bytes: usize) {
        self.room.take(bytes);
    }

    /// Makes it one slice of a wildcard, after slices that have summed up `merged`.
    pub(crate) fn continue_pass(&mut self, scope: Scope, merged: Option<Merged>, has_failed: bool) {
        (self.scope, self.partly_failed) = (scope, has_failed);
        self.outcome.merged = merged.map(Box::new);
    }

    /// `syntax_error` is one that follows the last of `actions` (clause 8.2.2).
    pub(crate) fn run(
        mut self,
        actions: &[Action],
        syntax_error: Option<&TrailingSyntaxError>,
    ) -> Outcome {
        let (last, room) = (actions.len().saturating_sub(1), self.room.left());
        let error_in = |position| {
            syntax_error.filter(|syntax_error| syntax_error.in_last_action && position == last)
        };
        let ran = actions
            .iter()
            .enumerate()
            .try_for_each(|(position, action)| self.action(action, error_in(position)));
        (self.outcome.is_stopped, self.outcome.room_used) = (ran.is_err(), room - self.room.left());
        if let (Ok(()), Some(syntax_error)) = (ran, syntax_error) {
            self.outcome.actions.push(Action::failed(ContextId::Null, syntax_error.descriptor()));
        }
        self.outcome
    }

    fn action(
        &mut self,
        action: &Action,
        syntax_error: Option<&TrailingSyntaxError>,
    ) -> Result<(), Stopped> {
        self.first_reply = self.outcome.actions.len();
        self.topology.clear();
        let last_context = self.model.contexts.last_ids.context;
        let context = self.enter(action).map_err(|fault| self.fail(action.context, fault))?;
        if context == ContextId::All && !action.audit.is_empty() && syntax_error.is_none() {
            return self.audit_contexts(action);
        }
        let mut result =
            self.context_request(context, action).map_err(|fault| self.fail(context, fault));
        result = result.and_then(|()| {
            action.commands.iter().enumerate().try_for_each(|(position, command)| {
                self.described_next = pairing::described(&action.commands[position + 1..]);
                self.command(context, command)
            })
        });
        if let (Ok(()), Some(syntax_error)) = (&result, syntax_error) {
            result = Err(self.fail(context, syntax_error.descriptor()));
        }

        for id in std::mem::take(&mut self.edited_groups) {
            self.model.publish_group(id, self.plane);
            if context != ContextId::Id(id) {
                self.model.end_if_empty(id);
            }
        }
        let ContextId::Id(id) = context else { return result };
        if self.model.end_if_empty(id) {
            let joined = |reply: &Command| {
                matches!(reply.verb, Verb::Add | Verb::Move) && reply.error().is_none()
            };
            if action.context == ContextId::Choose
                && !self.reply_for(context).commands.iter().any(joined)
            {
                self.model.contexts.last_ids.context = last_context;
                let reply = self.reply_for(context);
                (reply.context, reply.properties) = (ContextId::Null, Vec::new());
                if reply.commands.is_empty() && reply.error.is_none() {
                    reply.error = Some(Fault::new(
                        ErrorCode::ILLEGAL_ACTION,
                        "a new context needs an Add or a Move",
                    ));
                    return Err(Stopped);
                }
            }
        }
        result
    }

    /// Finds the action's context, or makes a new one for CHOOSE.
    fn enter(&mut self, action: &Action) -> Result<ContextId, Fault> {
        let context = match action.context {
            ContextId::All => return Ok(self.selected_group(action)?.unwrap_or(ContextId::All)),
            ContextId::Id(_) if self.only_addresses_interfaces(action) => return Ok(action.context),
            ContextId::Choose => self.admit(action).map(|()| ContextId::Choose)?,
            context => context,
        };
        let Model { contexts, config, dirty, .. } = self.model;
        match context {
            ContextId::Id(id) if !contexts.contains(id) => {
                refuse!(UNKNOWN_CONTEXT, "there is no context {id}")
            }
            ContextId::Choose if contexts.len() >= config.max_contexts as usize => {
                refuse!(NO_CONTEXT_AVAILABLE, "all {} contexts are in use", config.max_contexts)
            }
            ContextId::Choose => {
                let id = contexts.create();
                dirty.mark(RecordKey::Context(id));
                Ok(ContextId::Id(id))
            }
            _ => Ok(context),
        }
    }

    /// Whether a new context may be made. Only one for a new call is ever turned away.
    fn admit(&mut self, action: &Action) -> Result<(), Fault> {
        let adds = action.commands.iter().filter(|command| command.verb == Verb::Add).count();
        let is_for_others = action.commands.iter().any(|command| command.verb == Verb::Move)
            || action.properties.iter().any(|one| matches!(one, ContextProperty::Attributes(_)));
        let is_emergency = action.properties.iter().any(|one| {
            matches!(one, ContextProperty::Emergency(true) | ContextProperty::Ieps(true))
        });
        let least = self.model.config.urgent_priority;
        let is_urgent = is_emergency
            || action
                .properties
                .iter()
                .any(|one| matches!(one, ContextProperty::Priority(own) if *own >= least));
        if adds == 0 || is_for_others {
            Ok(())
        } else if self.model.root.is_draining && !is_emergency {
            refuse!(
                SERVICE_UNAVAILABLE,
                "the gateway is shutting down, and takes only emergency calls"
            )
        } else if !self.model.admit_call(self.now, adds, is_urgent) {
            refuse!(TEMPORARILY_BUSY, "the gateway is overloaded, and takes only urgent calls")
        } else {
            Ok(())
        }
    }

    fn command(&mut self, context: ContextId, command: &Command) -> Result<(), Stopped> {
        for name in command.target.ids() {
            match self.dispatch(context, name, command) {
                Err(fault) => self.reject(context, command, name, fault)?,
                Ok(()) if std::mem::take(&mut self.partly_failed) && !command.optional => {
                    return Err(Stopped);
                }
                Ok(()) => {}
            }
        }
        Ok(())
    }

    /// Answers a command with an error. The transaction goes on only if the command was optional.
    fn reject(
        &mut self,
        context: ContextId,
        command: &Command,
        name: &Name,
        fault: Fault,
    ) -> Result<(), Stopped> {
        let fits = self.room.reserve(budget::BARE_REPLY + fault.to_string().len()).is_ok();
        self.outcome.refusal = (!(command.optional && fits)).then_some(fault.code);
        self.answer(context, command.verb, name, vec![Descriptor::Error(fault)]);
        if self.outcome.refusal.is_none() { Ok(()) } else { Err(Stopped) }
    }

    /// The reply to the current action for `context`. Under ALL there is one for each context.
    fn reply_for(&mut self, context: ContextId) -> &mut Action {
        let actions = &mut self.outcome.actions;
        if actions[self.first_reply..].last().is_none_or(|last| last.context != context) {
            actions.push(Action::new(context, Vec::new()));
        }
        let last = actions.len() - 1;
        &mut actions[last]
    }

    /// Adds a command's reply, and says where it stands.
    fn answer(
        &mut self,
        context: ContextId,
        verb: Verb,
        name: &Name,
        descriptors: Vec<Descriptor>,
    ) -> ReplyPosition {
        let (verb, descriptors) = match &self.capabilities {
            Some(query) => (Verb::AuditCapability, self.capabilities_of(name, query)),
            None => (verb, descriptors),
        };
        let commands = &mut self.reply_for(context).commands;
        commands.push(Command::new(verb, name.clone(), descriptors));
        let command = commands.len() - 1;
        ReplyPosition { action: self.outcome.actions.len() - 1, command }
    }

    /// Answers the action as a whole with an error, which stops the transaction.
    fn fail(&mut self, context: ContextId, fault: Fault) -> Stopped {
        let context = if context == ContextId::Choose { ContextId::Null } else { context };
        self.outcome.refusal = Some(fault.code);
        self.reply_for(context).error = Some(fault);
        Stopped
    }
}
