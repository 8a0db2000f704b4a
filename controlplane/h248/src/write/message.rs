//! Writes the upper levels of a message through a `Writer`: its header, transactions, actions and
//! commands.

use super::Writer;
use crate::ast::*;
use crate::token::Token;

impl Writer<'_> {
    pub(super) fn header(&mut self, header: &Header) {
        if let Some(authentication) = &header.authentication {
            let Authentication { security_parameter_index: index, sequence_number, data } =
                &**authentication;
            self.assign(Token::Authentication);
            self.show(format_args!("0x{index:08x}:0x{sequence_number:08x}:0x{data}\n"));
        }
        self.token(Token::Megaco).show(format_args!("/{} {}\n", header.version, header.mid));
    }

    pub(super) fn message_error(&mut self, error: &ErrorDescriptor) {
        self.error(error).either("\n", "");
    }

    pub(super) fn transaction(&mut self, transaction: &Transaction) {
        match transaction {
            Transaction::Request(request) => self
                .assign(Token::Transaction)
                .show(request.id)
                .list(&request.actions, Self::action),
            Transaction::Reply(reply) => self.reply(reply),
            Transaction::Pending(id) => self.assign(Token::Pending).show(id).block(|_| ()),
            Transaction::ResponseAck(ranges) => {
                self.token(Token::TransactionResponseAck).list(ranges, |w, range| {
                    match (range.start(), range.end()) {
                        (first, last) if first == last => w.show(first),
                        (first, last) => w.show(format_args!("{first}-{last}")),
                    }
                })
            }
            // It ends in no brace, so white space must part it from the next transaction.
            Transaction::SegmentReply(id, segment) => {
                self.assign(Token::Segment).show(id).segment(*segment).either("", "\n")
            }
        }
        .either("\n", "");
    }

    fn segment(&mut self, segment: Segment) -> &mut Self {
        self.put("/").show(segment.number);
        if segment.last { self.put("/").token(Token::End) } else { self }
    }

    fn reply(&mut self, reply: &Reply) -> &mut Self {
        self.assign(Token::Reply).show(reply.id);
        if let Some(segment) = reply.segment {
            self.segment(segment);
        }
        self.block(|w| {
            if reply.immediate_ack {
                w.item().token(Token::ImmAckRequired);
            }
            match &reply.result {
                Ok(actions) => actions.iter().for_each(|action| _ = w.item().action(action)),
                Err(error) => _ = w.item().error(error),
            }
        })
    }

    fn action(&mut self, action: &Action) -> &mut Self {
        let Action { context, properties, audit, commands, error } = action;
        self.assign(Token::Context).show(context);
        if properties.is_empty() && audit.is_empty() && commands.is_empty() && error.is_none() {
            return self;
        }
        self.block(|w| {
            for property in properties {
                w.item().context_property(property);
            }
            if !audit.is_empty() {
                w.item().token(Token::ContextAudit).list(audit, Self::context_audit);
            }
            for command in commands {
                w.item().command(command);
            }
            if let Some(error) = error {
                w.item().error(error);
            }
        })
    }

    fn context_property(&mut self, property: &ContextProperty) -> &mut Self {
        match property {
            ContextProperty::Topology(triples) => {
                self.token(Token::Topology).list(triples, Self::triple)
            }
            ContextProperty::Priority(priority) => self.assign(Token::Priority).show(priority),
            ContextProperty::Emergency(true) => self.token(Token::Emergency),
            // Version 2 spells the long form differently from version 3; the short one is common.
            ContextProperty::Emergency(false) => self.put(Token::EmergencyOff.compact()),
            ContextProperty::Ieps(on) => self.assign(Token::Ieps).on_off(*on),
            ContextProperty::Attributes(properties) => {
                self.token(Token::ContextAttr).list(properties, Self::parameter)
            }
            ContextProperty::List(ids) => self.token(Token::ContextAttr).block(|w| {
                w.item().assign(Token::ContextList).row(["{", "}"], ids, |w, id| w.show(id));
            }),
        }
    }

    fn triple(&mut self, triple: &TopologyTriple) -> &mut Self {
        self.put(&triple.from).either(", ", ",").put(&triple.to).either(", ", ",");
        self.keyword(triple.direction);
        match triple.stream {
            Some(stream) => self.either(", ", ",").assign(Token::Stream).show(stream),
            None => self,
        }
    }

    fn context_audit(&mut self, item: &ContextAudit) -> &mut Self {
        match item {
            ContextAudit::Topology => self.token(Token::Topology),
            ContextAudit::Emergency => self.token(Token::Emergency),
            ContextAudit::Priority => self.token(Token::Priority),
            ContextAudit::Ieps => self.token(Token::Ieps),
            ContextAudit::Property(name) => self.put(name),
            ContextAudit::Select(property @ ContextProperty::Emergency(_)) => {
                self.assign(Token::EmergencyValue).context_property(property)
            }
            ContextAudit::Select(property) => self.context_property(property),
            ContextAudit::And => self.token(Token::AndLogic),
            ContextAudit::Or => self.token(Token::OrLogic),
        }
    }

    fn command(&mut self, command: &Command) -> &mut Self {
        self.put(if command.optional { "O-" } else { "" });
        self.put(if command.wildcard_reply { "W-" } else { "" });
        self.keyword(command.verb).equal();
        match &command.target {
            Target::One(id) => self.put(id),
            Target::List(ids) => self.row(["[", "]"], ids, |w, id| w.put(id)),
            Target::Context(ids) => {
                self.token(Token::Context).optional_list(ids, |w, id| w.put(id))
            }
        }
        .optional_list(&command.descriptors, Self::descriptor)
    }
}
