//! Writes the items of an Audit descriptor (clause 7.1.12) through a `Writer`.

use std::slice::from_ref;

use super::Writer;
use crate::ast::*;
use crate::token::{Keyword, Token};

impl Writer<'_> {
    pub(super) fn audit_item(&mut self, item: &AuditItem) -> &mut Self {
        match item {
            AuditItem::Whole(kind) => self.keyword(*kind),
            AuditItem::Media(items) => self.token(Token::Media).list(items, Self::media_audit),
            AuditItem::Event(None, name) => self.token(Token::Events).braced_name(name),
            AuditItem::Event(Some(id), name) => {
                self.token(Token::Events).request_id(*id).braced_name(name)
            }
            AuditItem::Signal(signal) => {
                self.token(Token::Signals).list(signal.as_slice(), Self::signal_item)
            }
            AuditItem::DigitMap(name) => self.assign(Token::DigitMap).put(name),
            AuditItem::EventBuffer(name, parameter) => self.token(Token::EventBuffer).block(|w| {
                w.item().put(name).optional_list(parameter.as_slice(), |w, one| match one {
                    BufferedAudit::Stream(id) => w.assign(Token::Stream).show(id),
                    BufferedAudit::Parameter(name) => w.put(name),
                });
            }),
            AuditItem::Statistic(name) => self.token(Token::Statistics).braced_name(name),
            AuditItem::Package(package) => {
                self.token(Token::Packages).list(from_ref(package), Self::package)
            }
        }
    }

    fn braced_name(&mut self, name: &Name) -> &mut Self {
        self.list(from_ref(name), |w, name| w.put(name))
    }

    fn selector(&mut self, token: Token, value: Option<(Relation, impl Keyword)>) -> &mut Self {
        self.token(token);
        match value {
            Some((relation, keyword)) => self.relation(relation).keyword(keyword),
            None => self,
        }
    }

    fn media_audit(&mut self, item: &MediaAudit) -> &mut Self {
        match item {
            MediaAudit::State(items) => {
                self.token(Token::TerminationState).list(items, |w, item| match item {
                    StateAudit::ServiceState(value) => w.selector(Token::ServiceStates, *value),
                    StateAudit::Buffer => w.token(Token::Buffer),
                    StateAudit::Property(name, value) => w.named_value(name, value.as_ref()),
                })
            }
            MediaAudit::Stream(id, items) => {
                self.assign(Token::Stream).show(id).list(items, Self::stream_audit)
            }
            MediaAudit::OneStream(item) => self.stream_audit(item),
        }
    }

    fn stream_audit(&mut self, item: &StreamAudit) -> &mut Self {
        match item {
            StreamAudit::Control(items) => {
                self.token(Token::LocalControl).list(items, |w, item| match item {
                    ControlAudit::Mode(value) => w.selector(Token::Mode, *value),
                    ControlAudit::ReservedValue => w.token(Token::ReservedValue),
                    ControlAudit::ReservedGroup => w.token(Token::ReservedGroup),
                    ControlAudit::Property(name, value) => w.named_value(name, value.as_ref()),
                })
            }
            StreamAudit::Local(sdp) => self.token(Token::Local).octet_string(sdp),
            StreamAudit::Remote(sdp) => self.token(Token::Remote).octet_string(sdp),
            StreamAudit::Statistic(name) => self.token(Token::Statistics).braced_name(name),
        }
    }
}
