//! Writes the descriptors for events and signals through a `Writer`.

use super::Writer;
use crate::ast::*;
use crate::token::Token;

impl Writer<'_> {
    pub(super) fn request_id(&mut self, id: RequestId) -> &mut Self {
        match id {
            RequestId::Id(id) => self.equal().show(id),
            RequestId::All => self.equal().put("*"),
        }
    }

    pub(super) fn events(&mut self, events: Option<&Events>) -> &mut Self {
        self.token(Token::Events);
        let Some(Events { request_id, events }) = events else { return self };
        self.request_id(*request_id).list(events, |w, event| {
            w.put(&event.name).optional_list(&event.parameters, Self::event_parameter)
        })
    }

    fn event_parameter(&mut self, parameter: &EventParameter) -> &mut Self {
        match parameter {
            EventParameter::Stream(id) => self.assign(Token::Stream).show(id),
            EventParameter::KeepActive => self.token(Token::KeepActive),
            EventParameter::Embed(embed) => self.embed(embed),
            EventParameter::DigitMap(map) => self.digit_map(map),
            EventParameter::ImmediateNotify => self.token(Token::ImmediateNotify),
            EventParameter::RegulatedNotify(embed) => {
                self.token(Token::RegulatedNotify).optional_list(embed.as_slice(), Self::embed)
            }
            EventParameter::NeverNotify => self.token(Token::NeverNotify),
            EventParameter::ResetEvents => self.token(Token::ResetEventsDescriptor),
            EventParameter::Other(parameter) => self.parameter(parameter),
        }
    }

    fn embed(&mut self, embed: &Embed) -> &mut Self {
        self.token(Token::Embed).block(|w| {
            if let Some(signals) = &embed.signals {
                w.item().signals(signals);
            }
            if let Some(events) = &embed.events {
                w.item().events(events.as_ref());
            }
        })
    }

    pub(super) fn event(&mut self, event: &Event) -> &mut Self {
        self.put(&event.name);
        if event.stream.is_none() && event.parameters.is_empty() {
            return self;
        }
        self.block(|w| {
            if let Some(id) = event.stream {
                w.item().assign(Token::Stream).show(id);
            }
            w.parameters(&event.parameters);
        })
    }

    pub(super) fn observed_events(&mut self, observed: &ObservedEvents) -> &mut Self {
        self.token(Token::ObservedEvents).request_id(observed.request_id);
        self.list(&observed.events, |w, (time, event)| match time {
            Some(time) => w.show(time).put(":").event(event),
            None => w.event(event),
        })
    }

    pub(super) fn signals(&mut self, signals: &[SignalItem]) -> &mut Self {
        self.token(Token::Signals).optional_list(signals, Self::signal_item)
    }

    pub(super) fn signal_item(&mut self, item: &SignalItem) -> &mut Self {
        match item {
            SignalItem::Signal(signal) => self.signal(signal),
            SignalItem::List(id, signals) => {
                self.assign(Token::SignalList).show(id).optional_list(signals, Self::signal)
            }
        }
    }

    fn signal(&mut self, signal: &Signal) -> &mut Self {
        self.put(&signal.name).optional_list(&signal.parameters, |w, parameter| match parameter {
            SignalParameter::Stream(id) => w.assign(Token::Stream).show(id),
            SignalParameter::Type(kind) => w.assign(Token::SignalType).keyword(*kind),
            SignalParameter::Duration(length) => w.assign(Token::Duration).show(length),
            SignalParameter::NotifyCompletion(reasons) => {
                w.assign(Token::NotifyCompletion).row(["{", "}"], reasons, |w, one| w.keyword(*one))
            }
            SignalParameter::KeepActive => w.token(Token::KeepActive),
            SignalParameter::Direction(direction) => w.assign(Token::Direction).keyword(*direction),
            SignalParameter::RequestId(id) => w.token(Token::RequestId).request_id(*id),
            SignalParameter::Intersignal(delay) => w.assign(Token::Intersignal).show(delay),
            SignalParameter::Other(parameter) => w.parameter(parameter),
        })
    }
}
