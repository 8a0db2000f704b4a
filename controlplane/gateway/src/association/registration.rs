//! The gateway's ServiceChange on ROOT, and what the controller's answer to it means (clauses 11.2
//! and 11.3).
//!
//! An answer may lower the version, name another controller or choose a profile. The choice of
//! profile is the one thing here that changes the configuration.

use std::net::SocketAddr;
use std::time::Instant;

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::*;

use super::{Association, Phase, Purpose, named_by};
use crate::config::Config;
use crate::fault::Fault;
use crate::model::Model;
use crate::outbox::Outbox;
use crate::package::prp;

impl Association {
    pub(super) fn service_change(
        &mut self,
        now: Instant,
        (method, reason): (Method, &str),
        model: &Model,
        outbox: &mut Outbox,
    ) {
        let registering = !matches!(method, Method::Forced | Method::Graceful);
        // H.248.18 clause 5.5.
        let profile = match model.config.profiles[..] {
            [only] => Some((only.name().into(), only.version)),
            [_, _, ..] if !self.hides_profiles => Some(("AuditProfiles".into(), 1)),
            _ => None,
        };
        let delay = self
            .drain_ends
            .filter(|_| method == Method::Graceful)
            .map(|ends| ends.saturating_duration_since(now).as_secs().max(1) as u32);
        let services = Services {
            method: Some(Extensible::Known(method)),
            reason: Some(Value::quoted(reason)),
            version: registering.then_some(self.version),
            profile: profile.filter(|_| registering),
            delay,
            time_stamp: Some(model.clock.time_stamp(now)),
            ..Services::default()
        };
        let command = Command::new(
            Verb::ServiceChange,
            "ROOT",
            vec![Descriptor::Services(Box::new(services))],
        );
        // Clause 11.3: a registration is written in version 1, whatever version it offers.
        let version = if registering { 1 } else { self.version };
        let purpose =
            if method == Method::Graceful { Purpose::Graceful } else { Purpose::Association };
        self.request(now, version, Action::new(ContextId::Null, vec![command]), purpose, outbox);
    }

    pub(super) fn register(&mut self, now: Instant, model: &Model, outbox: &mut Outbox) {
        let why = match self.previous {
            _ if self.is_handed_off => (Method::HandOff, "903 MGC Directed Change"),
            None => (Method::Restart, "901 Cold Boot"),
            _ if self.has_lost_state => (Method::Disconnected, "915 State Loss"),
            Some(previous) if previous == self.current => {
                (Method::Disconnected, "900 Service Restored")
            }
            Some(_) => (Method::Failover, "909 MGC Impending Failure"),
        };
        tracing::info!(controller = %self.address, "registering");
        self.phase = Phase::Registering;
        self.service_change(now, why, model, outbox);
    }

    pub(super) fn refused(&mut self, now: Instant, error: &Fault, config: &Config) {
        if error.code == ErrorCode::VERSION_NOT_SUPPORTED && self.version > 1 {
            self.version -= 1;
            self.phase = Phase::Waiting(None);
        } else if config.profiles.len() > 1
            && !self.hides_profiles
            && matches!(error.code.0, 400 | 403..=501)
        {
            // It may not know H.248.18.
            (self.hides_profiles, self.phase) = (true, Phase::Waiting(None));
        } else {
            self.fail_over(now, format_args!("refused the registration: {error}"));
        }
    }

    pub(super) fn accepted(&mut self, now: Instant, services: &Services, config: &mut Config) {
        if let Some(mid) = &services.mgc_id {
            return match named_by(&self.controllers, mid) {
                Some(position) => {
                    let is_handed_off = self.is_handed_off;
                    self.switch_to(now, position);
                    self.is_handed_off = is_handed_off;
                }
                None => self.fail_over(
                    now,
                    format_args!("redirects to {mid}, which is not a configured controller"),
                ),
            };
        }
        // Clause 11.3: a controller that supports the version need not name it.
        let version = services.version.unwrap_or(self.version);
        if !(1..=self.version).contains(&version) {
            return self
                .fail_over(now, format_args!("wants version {version}, which was not offered"));
        }
        // Another controller starts with every profile, unless its reply chooses.
        let named = services
            .profile
            .as_ref()
            .filter(|(name, _)| !name.is("AuditProfiles"))
            .map(|(name, version)| format!("{name}/{version}"));
        match named.as_deref().map(|name| prp::choose([name].into_iter(), config)).transpose() {
            Ok(None) if self.previous == Some(self.current) && !self.is_handed_off => {}
            Ok(chosen) => config.chosen_profiles = chosen,
            Err(_) => {
                return self.fail_over(
                    now,
                    format_args!(
                        "wants the profile {}, which is not in h248.profiles",
                        named.unwrap_or_default()
                    ),
                );
            }
        }
        self.follow_address(services.address.as_ref());
        (self.is_handed_off, self.has_lost_state) = (false, false);
        (self.phase, self.version, self.previous, self.attempts) =
            (Phase::Registered, version, Some(self.current), 0);
        self.registrations += 1;
        tracing::info!(controller = %self.controllers[self.current], version, "registered");
    }

    pub(super) fn follow_address(&mut self, address: Option<&ServiceAddress>) {
        match address {
            None => {}
            Some(ServiceAddress::Port(port)) => self.address.set_port(*port),
            Some(ServiceAddress::Mid(Mid::Address(ip, port)))
                if self.controllers.iter().any(|known| known.ip() == *ip) =>
            {
                self.address = SocketAddr::new(*ip, port.unwrap_or(self.address.port()));
            }
            Some(ServiceAddress::Mid(mid)) => {
                tracing::warn!(
                    "not sending to the ServiceChangeAddress {mid}: no configured controller has that address"
                );
            }
        }
    }
}
