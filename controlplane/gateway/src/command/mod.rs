//! Runs a transaction: its actions in order, and each action's commands in order, until one that
//! is not optional fails (clause 8).
//!
//! A command is checked whole and then applied, so one that fails changes nothing.

mod audit;
mod audit_media;
mod budget;
mod capability;
mod change;
mod context;
mod dispatch;
mod filters;
mod group_context;
mod interfaces;
mod offer;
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
pub(crate) use budget::Visits;
pub(crate) use change::requested as armed_events;
pub(crate) use scope::{Merged, Scope, Stage};
use tidegate_h248::ast::{
    Action, Command, ContextId, ContextProperty, Descriptor, Name, TopologyTriple, Verb,
};
use tidegate_h248::{Damage, ErrorCode};
use tidegate_shared::MediaPlane;

use crate::association::Redirection;
use crate::model::{Context, Model, Post, Termination, next_id};
use crate::{Fault, refuse};

/// A transaction's reply, but for the last statistics of the terminations that it subtracted.
#[derive(Default)]
pub(crate) struct Outcome {
    actions: Vec<Action>,
    farewells: Vec<Farewell>,
    /// If usage is recorded: the context of each termination in `farewells`.
    departed_from: Vec<u32>,
    /// What a ServiceChange asked, and the version that it agreed on.
    pub(crate) redirection: Option<Redirection>,
    pub(crate) version: Option<u8>,
    /// A command that was not optional has failed, so nothing after it has run.
    pub(crate) is_stopped: bool,
    /// The error that stopped it, unless that was the failure of some of a wildcard's matches.
    pub(crate) refusal: Option<ErrorCode>,
    pub(crate) has_partly_failed: bool,
    /// Bytes of the reply's room.
    pub(crate) room_used: usize,
    /// For a slice, the sums of its `W-` command.
    merged: Option<Box<Merged>>,
}

/// A Subtract reply to be filled in when the workers have let go.
struct Farewell {
    /// The positions of the action and of the command in the reply.
    at: (usize, usize),
    departed: Departed,
    is_merged: bool,
    query: Query,
}

enum Departed {
    /// With when they ended.
    Terminations(Vec<Termination>, Instant),
    /// With their group's StreamID.
    Filters(Vec<Post>, Option<u16>),
}

impl Outcome {
    pub(crate) fn has_error(&self) -> bool {
        self.actions.iter().any(|action| {
            action.error.is_some()
                || action.commands.iter().any(|command| command.error().is_some())
        })
    }

    pub(crate) fn finish(mut self, model: &mut Model, version: u8) -> Vec<Action> {
        self.answer_farewells(model, version);
        self.actions
    }

    /// The same for a slice. The reply to a `W-` command is left out, and goes on to the next slice.
    pub(crate) fn finish_slice(mut self, model: &mut Model, version: u8) -> (Vec<Action>, Merged) {
        self.answer_farewells(model, version);
        let mut merged = *self.merged.unwrap_or_default();
        merged.extract(&mut self.actions);
        (self.actions, merged)
    }

    fn answer_farewells(&mut self, model: &mut Model, version: u8) {
        let mut contexts = std::mem::take(&mut self.departed_from).into_iter().enumerate();
        for Farewell { at, departed, is_merged, query } in std::mem::take(&mut self.farewells) {
            let merged = self.merged.as_deref_mut().filter(|_| is_merged);
            let mut alone = None;
            self.actions[at.0].commands[at.1].descriptors = match departed {
                Departed::Terminations(all, ended) => {
                    for (termination, (position, context)) in all.iter().zip(&mut contexts) {
                        model.record_usage(context, termination, ended, position > 0);
                    }
                    let sum = merged.map_or(&mut alone, |merged| merged.calls.answered_at(at));
                    query.answer_adding(&Vec::from_iter(&all), sum, ended, &model.config, version)
                }
                Departed::Filters(all, stream) => {
                    let sum = merged.map_or(&mut alone, |merged| merged.filters.answered_at(at));
                    query.answer_for_posts_adding(&Vec::from_iter(&all), sum, stream, &model.config)
                }
            };
        }
    }
}

pub(crate) struct Execution<'a> {
    model: &'a mut Model,
    plane: &'a mut dyn MediaPlane,
    now: Instant,
    version: u8,
    outcome: Outcome,
    room: ReplyRoom,
    visits: &'a mut Visits,
    /// The position in the reply of the first action that answers the current one.
    first_reply: usize,
    /// Some match of the current wildcard has failed, and has its own error in the reply.
    partly_failed: bool,
    /// They are published when the action ends, so a packet sees all its edits or none.
    edited_groups: BTreeSet<u32>,
    scope: Scope,
    /// The current action's, for the terminations that it brings in.
    topology: Vec<TopologyTriple>,
    /// While an AuditCapability runs.
    capabilities: Option<Query>,
}

/// A command that was not optional has failed. Its error is already in the reply.
struct Stopped;

impl<'a> Execution<'a> {
    pub(crate) fn new(
        model: &'a mut Model,
        plane: &'a mut dyn MediaPlane,
        visits: &'a mut Visits,
        now: Instant,
        version: u8,
        reply_size: usize,
    ) -> Self {
        Self {
            room: ReplyRoom::new(reply_size),
            scope: Scope::default(),
            topology: Vec::new(),
            capabilities: None,
            visits,
            model,
            plane,
            now,
            version,
            outcome: Outcome::default(),
            first_reply: 0,
            partly_failed: false,
            edited_groups: BTreeSet::new(),
        }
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

    /// `damage` is a syntax error that follows the last of `actions` (clause 8.2.2).
    pub(crate) fn run(mut self, actions: &[Action], damage: Option<&Damage>) -> Outcome {
        let (last, room) = (actions.len().saturating_sub(1), self.room.left());
        let damaged = |position| damage.filter(|damage| damage.in_last_action && position == last);
        let ran = actions
            .iter()
            .enumerate()
            .try_for_each(|(position, action)| self.action(action, damaged(position)));
        (self.outcome.is_stopped, self.outcome.room_used) = (ran.is_err(), room - self.room.left());
        if let (Ok(()), Some(damage)) = (ran, damage) {
            self.outcome.actions.push(Action::failed(ContextId::Null, damage.descriptor()));
        }
        self.outcome
    }

    fn action(&mut self, action: &Action, damage: Option<&Damage>) -> Result<(), Stopped> {
        self.first_reply = self.outcome.actions.len();
        self.topology.clear();
        let last_context = self.model.last_context;
        let context = self.enter(action).map_err(|fault| self.fail(action.context, fault))?;
        if context == ContextId::All && !action.audit.is_empty() && damage.is_none() {
            return self.audit_contexts(action);
        }
        let mut result =
            self.context_request(context, action).map_err(|fault| self.fail(context, fault));
        result = result.and_then(|()| {
            action.commands.iter().try_for_each(|command| self.command(context, command))
        });
        if let (Ok(()), Some(damage)) = (&result, damage) {
            result = Err(self.fail(context, damage.descriptor()));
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
                self.model.last_context = last_context;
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
        let Model { contexts, config, last_context, changes, .. } = self.model;
        match context {
            ContextId::Id(id) if !contexts.contains_key(&id) => {
                refuse!(UNKNOWN_CONTEXT, "there is no context {id}")
            }
            ContextId::Choose if contexts.len() >= config.max_contexts as usize => {
                refuse!(NO_CONTEXT_AVAILABLE, "all {} contexts are in use", config.max_contexts)
            }
            ContextId::Choose => {
                *last_context = next_id(*last_context, contexts);
                contexts.insert(*last_context, Context::default());
                changes.mark(crate::state::Key::Context(*last_context));
                Ok(ContextId::Id(*last_context))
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
        } else if self.model.is_draining && !is_emergency {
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
    ) -> (usize, usize) {
        let (verb, descriptors) = match &self.capabilities {
            Some(query) => (Verb::AuditCapability, self.capabilities_of(name, query)),
            None => (verb, descriptors),
        };
        let commands = &mut self.reply_for(context).commands;
        commands.push(Command::new(verb, name.clone(), descriptors));
        let command = commands.len() - 1;
        (self.outcome.actions.len() - 1, command)
    }

    fn fail(&mut self, context: ContextId, fault: Fault) -> Stopped {
        let context = if context == ContextId::Choose { ContextId::Null } else { context };
        self.outcome.refusal = Some(fault.code);
        self.reply_for(context).error = Some(fault);
        Stopped
    }
}
