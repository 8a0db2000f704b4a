//! Parses an action: its context identifier, its context properties and its commands.
//! `descriptor.rs` parses what a command carries.

use super::Progress;
use super::descriptor::{descriptors, error_descriptor};
use super::lex::*;
use super::value::{item_name_or, property, termination_id};
use crate::ast::*;
use crate::token::{Keyword, Token};

fn context_id(input: Input<'_>) -> Parsed<'_, ContextId> {
    match input {
        [b'-', rest @ ..] => Ok((lwsp(rest), ContextId::Null)),
        [b'$', rest @ ..] => Ok((lwsp(rest), ContextId::Choose)),
        [b'*', rest @ ..] => Ok((lwsp(rest), ContextId::All)),
        [b'0'..=b'9', ..] => wrap(uint32(input), ContextId::Id),
        _ => expected(input, "a ContextID: a number, '$', '*' or '-'"),
    }
}

fn context_head(input: Input<'_>) -> Parsed<'_, Action> {
    let (input, ()) = require(input, &[Token::Context])?;
    wrap(assigned(input, context_id), |context| Action::new(context, Vec::new()))
}

pub(super) fn action_request<'a>(input: Input<'a>, progress: &mut Progress) -> Parsed<'a, Action> {
    progress.in_action = true;
    let (input, head) = context_head(input)?;
    let context = head.context;
    let Progress { action, in_command, .. } = progress;
    let partial = action.insert(head);
    let (rest, ()) = each(input, |mut input| {
        loop {
            let (rest, found) = token(input);
            if found == Some(Token::ContextAudit) {
                return wrap(context_audit(rest), |items| partial.audit.extend(items));
            }
            let Some(parsed) = context_property(rest, found) else { break };
            let (rest, one) = parsed?;
            partial.properties.push(one);
            // H.248.76 Table 1 leaves out the comma after ContextAttr.
            if found != Some(Token::ContextAttr) || matches!(rest, [] | [b',' | b'}', ..]) {
                return Ok((rest, ()));
            }
            input = rest;
        }
        *in_command = true;
        let (rest, command) = command_request(input)?;
        *in_command = false;
        partial.commands.push(command);
        Ok((rest, ()))
    })?;
    progress.in_action = false;
    Ok((rest, progress.action.take().unwrap_or_else(|| Action::new(context, Vec::new()))))
}

pub(super) fn action_reply(input: Input<'_>) -> Parsed<'_, Action> {
    let (input, mut action) = context_head(input)?;
    if !opens(input) {
        return Ok((input, action));
    }
    let (rest, ()) = each(input, |input| {
        if action.error.is_some() {
            return expected(input, "nothing after the action's Error descriptor");
        }
        let (rest, found) = token(input);
        if found == Some(Token::Error) {
            return wrap(error_descriptor(rest), |error| action.error = Some(error));
        }
        match context_property(rest, found) {
            Some(parsed) => wrap(parsed, |one| action.properties.push(one)),
            None => wrap(command_reply(input), |command| action.commands.push(command)),
        }
    })?;
    Ok((rest, action))
}

/// `None` if `found`, the keyword before `input`, starts no context property.
fn context_property(input: Input<'_>, found: Option<Token>) -> Option<Parsed<'_, ContextProperty>> {
    Some(match found? {
        Token::Topology => wrap(list(input, topology_triple), ContextProperty::Topology),
        Token::Priority => wrap(assigned(input, uint16), ContextProperty::Priority),
        Token::Emergency => Ok((input, ContextProperty::Emergency(true))),
        Token::EmergencyOff => Ok((input, ContextProperty::Emergency(false))),
        Token::Ieps => wrap(assigned(input, on_off), ContextProperty::Ieps),
        // H.248.76 Table 1 writes `ContextAttr = {`.
        Token::ContextAttr => context_attributes(eat(input, b'=').unwrap_or(input)),
        _ => return None,
    })
}

fn context_attributes(input: Input<'_>) -> Parsed<'_, ContextProperty> {
    match token(open(input)?.0) {
        (rest, Some(Token::ContextList)) => {
            let (rest, ids) = list(equal(rest)?.0, context_id)?;
            wrap(close(rest), |()| ContextProperty::List(ids))
        }
        _ => wrap(list(input, property), ContextProperty::Attributes),
    }
}

fn topology_triple(input: Input<'_>) -> Parsed<'_, TopologyTriple> {
    let (input, from) = termination_id(input)?;
    let (input, to) = termination_id(comma(input)?.0)?;
    let (mut input, mut direction) = keyword(comma(input)?.0)?;
    let mut stream = None;
    for _ in 0..2 {
        match eat(input, b',').map(token) {
            Some((rest @ [b'=', ..], Some(Token::Stream))) => {
                (input, stream) = wrap(assigned(rest, uint16), Some)?
            }
            // Erlang's megaco writes these two after `Oneway`, not in its place.
            Some((rest, Some(Token::OnewayExternal))) => {
                (input, direction) = (rest, TopologyDirection::OnewayExternal)
            }
            Some((rest, Some(Token::OnewayBoth))) => {
                (input, direction) = (rest, TopologyDirection::OnewayBoth)
            }
            _ => break,
        }
    }
    Ok((input, TopologyTriple { from, to, direction, stream }))
}

fn context_audit(input: Input<'_>) -> Parsed<'_, Vec<ContextAudit>> {
    // Version 3 may wrap the items in a ContextAttr, which is otherwise a selector.
    if let (inner, Some(Token::ContextAttr)) = token(open(input)?.0)
        && let Ok((rest, items)) = list(inner, context_audit_item)
        && let Some(rest) = eat(rest, b'}')
    {
        return Ok((rest, items));
    }
    list(input, context_audit_item)
}

fn context_audit_item(input: Input<'_>) -> Parsed<'_, ContextAudit> {
    let (rest, found) = token(input);
    let has_value = matches!(rest, [b'=' | b'{', ..]);
    match found {
        Some(Token::Topology) => Ok((rest, ContextAudit::Topology)),
        Some(Token::Emergency) => Ok((rest, ContextAudit::Emergency)),
        Some(Token::Priority) if !has_value => Ok((rest, ContextAudit::Priority)),
        Some(Token::Ieps) if !has_value => Ok((rest, ContextAudit::Ieps)),
        Some(Token::AndLogic) => Ok((rest, ContextAudit::And)),
        Some(Token::OrLogic) => Ok((rest, ContextAudit::Or)),
        Some(Token::EmergencyValue) => {
            let (value, ()) = equal(rest)?;
            match token(value) {
                (rest, Some(state @ (Token::Emergency | Token::EmergencyOff))) => {
                    let selector = ContextProperty::Emergency(state == Token::Emergency);
                    Ok((rest, ContextAudit::Select(selector)))
                }
                _ => expected_one_of(value, &[Token::Emergency, Token::EmergencyOff]),
            }
        }
        _ => match has_value.then(|| context_property(rest, found)).flatten() {
            Some(parsed) => wrap(parsed, ContextAudit::Select),
            None => {
                let what =
                    "Topology, Emergency, Priority, IEPSCall, a selector or package/property";
                wrap(item_name_or(input, what), ContextAudit::Property)
            }
        },
    }
}

fn target(input: Input<'_>) -> Parsed<'_, Target> {
    match input.first() {
        Some(b'[') => wrap(square_list(input, termination_id), Target::List),
        _ => wrap(termination_id(input), Target::One),
    }
}

fn command_request(input: Input<'_>) -> Parsed<'_, Command> {
    fn flag(input: Input<'_>, letter: u8) -> (Input<'_>, bool) {
        match input {
            [first, b'-', rest @ ..] if first.eq_ignore_ascii_case(&letter) => (rest, true),
            _ => (input, false),
        }
    }
    let (input, optional) = flag(input, b'O');
    let (input, wildcard_reply) = flag(input, b'W');
    let (input, verb) = keyword(input)?;
    let (input, target) = assigned(input, target)?;
    wrap(descriptors(input, verb, false), |descriptors| Command {
        verb,
        optional,
        wildcard_reply,
        target,
        descriptors,
    })
}

fn command_reply(input: Input<'_>) -> Parsed<'_, Command> {
    let (input, verb): (_, Verb) = keyword(input)?;
    let (input, ()) = equal(input)?;
    let of_termination = || {
        let (rest, target) = target(input)?;
        wrap(descriptors(rest, verb, true), |descriptors| (target, descriptors))
    };
    let (rest, (target, descriptors)) = match (verb.token(), token(input)) {
        (Token::AuditValue | Token::AuditCapability, (rest, Some(Token::Context)))
            if opens(rest) =>
        {
            match token(open(rest)?.0) {
                (rest @ [b'=', ..], Some(Token::Error)) => {
                    let (rest, error) = error_descriptor(rest)?;
                    (close(rest)?.0, (Target::Context(Vec::new()), vec![Descriptor::Error(error)]))
                }
                // The grammar lets a termination be called `c` or `Context` too.
                _ => wrap(list(rest, termination_id), |ids| (Target::Context(ids), Vec::new()))
                    .or_else(|_| of_termination())?,
            }
        }
        _ => of_termination()?,
    };
    Ok((rest, Command { verb, optional: false, wildcard_reply: false, target, descriptors }))
}
