//! Writes descriptors through a `Writer`. Events, signals and audits have files of their own.

use super::Writer;
use crate::ast::*;
use crate::token::Token;

impl Writer<'_> {
    pub(super) fn descriptor(&mut self, descriptor: &Descriptor) -> &mut Self {
        match descriptor {
            Descriptor::Media(media) => self.media(media),
            Descriptor::Modem(modem) => self.modem(modem),
            Descriptor::Mux(mux) => self
                .assign(Token::Mux)
                .extensible(&mux.kind)
                .list(&mux.terminations, |w, id| w.put(id)),
            Descriptor::Events(events) => self.events(events.as_ref()),
            Descriptor::Signals(signals) => self.signals(signals),
            Descriptor::DigitMap(map) => self.digit_map(map),
            Descriptor::EventBuffer(events) => {
                self.token(Token::EventBuffer).optional_list(events, Self::event)
            }
            Descriptor::Audit(items) => self.token(Token::Audit).list(items, Self::audit_item),
            Descriptor::ObservedEvents(observed) => self.observed_events(observed),
            Descriptor::Statistics(statistics) => self.statistics(statistics),
            Descriptor::Packages(packages) => {
                self.token(Token::Packages).optional_list(packages, Self::package)
            }
            Descriptor::Services(services) => {
                self.token(Token::Services).block(|w| w.services(services))
            }
            Descriptor::Error(error) => self.error(error),
            Descriptor::Empty(kind) => self.keyword(*kind),
        }
    }

    pub(super) fn error(&mut self, error: &ErrorDescriptor) -> &mut Self {
        self.assign(Token::Error)
            .show(error.code)
            .list(error.text.as_slice(), |w, text| w.quoted(text))
    }

    pub(super) fn package(&mut self, package: &PackageVersion) -> &mut Self {
        self.put(&package.name).put("-").show(package.version)
    }

    fn statistics(&mut self, statistics: &[Statistic]) -> &mut Self {
        self.token(Token::Statistics).optional_list(statistics, |w, statistic| {
            w.named_value(&statistic.name, statistic.value.as_ref())
        })
    }

    pub(super) fn named_value(&mut self, name: &Name, value: Option<&ParmValue>) -> &mut Self {
        self.put(name);
        match value {
            Some(value) => self.parm_value(value),
            None => self,
        }
    }

    fn media(&mut self, media: &Media) -> &mut Self {
        self.token(Token::Media).block(|w| {
            if let Some(state) = &media.state {
                w.item().token(Token::TerminationState).block(|w| w.termination_state(state));
            }
            for stream in &media.streams {
                match stream.id {
                    Some(id) => {
                        _ = w.item().assign(Token::Stream).show(id).block(|w| w.stream(stream))
                    }
                    None => w.stream(stream),
                }
            }
        })
    }

    fn termination_state(&mut self, state: &TerminationState) {
        if let Some(service_state) = state.service_state {
            self.item().assign(Token::ServiceStates).keyword(service_state);
        }
        if let Some(buffer) = state.buffer {
            self.item().assign(Token::Buffer).keyword(buffer);
        }
        self.parameters(&state.properties);
    }

    fn stream(&mut self, stream: &Stream) {
        if let Some(control) = &stream.control {
            self.item().token(Token::LocalControl).block(|w| w.local_control(control));
        }
        for (token, sdp) in [(Token::Local, &stream.local), (Token::Remote, &stream.remote)] {
            if let Some(sdp) = sdp {
                self.item().token(token).octet_string(sdp);
            }
        }
        if let Some(statistics) = &stream.statistics {
            self.item().statistics(statistics);
        }
    }

    fn local_control(&mut self, control: &LocalControl) {
        if let Some(mode) = control.mode {
            self.item().assign(Token::Mode).keyword(mode);
        }
        if let Some(on) = control.reserved_value {
            self.item().assign(Token::ReservedValue).on_off(on);
        }
        if let Some(on) = control.reserved_group {
            self.item().assign(Token::ReservedGroup).on_off(on);
        }
        self.parameters(&control.properties);
    }

    fn modem(&mut self, modem: &Modem) -> &mut Self {
        match &modem.types[..] {
            [one] => self.assign(Token::Modem).extensible(one),
            many => self.token(Token::Modem).row(["[", "]"], many, |w, one| w.extensible(one)),
        }
        .optional_list(&modem.properties, Self::parameter)
    }

    pub(super) fn digit_map(&mut self, map: &DigitMap) -> &mut Self {
        self.assign(Token::DigitMap).put(map.name.as_deref().unwrap_or_default());
        let Some(value) = &map.value else { return self };
        self.put("{");
        for (timer, letter) in value.timers.iter().zip(['T', 'S', 'L', 'Z']) {
            if let Some(length) = timer {
                self.show(format_args!("{letter}:{length},"));
            }
        }
        for (index, string) in value.strings.iter().enumerate() {
            self.put(if index > 0 { "|" } else { "(" }).put(string);
        }
        self.put(")}")
    }

    fn services(&mut self, services: &Services) {
        if let Some(method) = &services.method {
            self.item().assign(Token::Method).extensible(method);
        }
        if let Some(reason) = &services.reason {
            self.item().assign(Token::Reason).value(reason);
        }
        if let Some(delay) = services.delay {
            self.item().assign(Token::Delay).show(delay);
        }
        if let Some(address) = &services.address {
            self.item().assign(Token::ServiceChangeAddress);
            match address {
                ServiceAddress::Port(port) => self.show(port),
                ServiceAddress::Mid(mid) => self.show(mid),
            };
        }
        if let Some(mid) = &services.mgc_id {
            self.item().assign(Token::MgcIdToTry).show(mid);
        }
        if let Some((name, version)) = &services.profile {
            self.item().assign(Token::Profile).put(name).put("/").show(version);
        }
        if let Some(version) = services.version {
            self.item().assign(Token::Version).show(version);
        }
        if let Some(time_stamp) = services.time_stamp {
            self.item().show(time_stamp);
        }
        if services.incomplete {
            self.item().token(Token::ServiceChangeInc);
        }
        self.parameters(&services.extensions);
        for item in &services.changed {
            self.item().audit_item(item);
        }
    }
}
