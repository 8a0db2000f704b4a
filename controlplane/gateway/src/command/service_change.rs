//! A controller's ServiceChange on ROOT (clauses 7.2.8 and 11.5).
//!
//! It is checked and answered here, and the association acts on it once the reply has left. Calls
//! go on through every kind of it.

use std::time::Duration;

use tidegate_h248::ast::{Command, ContextId, Descriptor, Extensible, Method, Mid, Services, Verb};

use super::Execution;
use crate::association::{ControllerChange, Redirection, named_by};
use crate::fault::{Fault, refuse};
use crate::package::prp;

impl Execution<'_> {
    pub(super) fn service_change(&mut self, command: &Command) -> Result<(), Fault> {
        let Some(Descriptor::Services(services)) = command.descriptors.first() else {
            return refuse!(INFORMATION_MISSING, "a ServiceChange needs a Services descriptor");
        };
        let config = &self.model.config;
        let profile = services.profile.as_ref().map(|(name, version)| format!("{name}/{version}"));
        let profiles = profile
            .map(|profile| prp::choose([profile.as_str()].into_iter(), config))
            .transpose()?;
        let delay = Duration::from_secs(services.delay.unwrap_or(0).into());
        let redirection = match (&services.method, &services.mgc_id) {
            (Some(Extensible::Known(Method::HandOff)), Some(mid @ Mid::Address(..))) => {
                match named_by(&config.controllers, mid) {
                    Some(position) => Redirection::HandOff(Some(position)),
                    None => {
                        return refuse!(UNSUPPORTED_VALUE, "{mid} is not a configured controller");
                    }
                }
            }
            // A name cannot be matched to an address, so the next controller stands for it.
            (Some(Extensible::Known(Method::HandOff)), _) => Redirection::HandOff(None),
            (_, Some(_)) => {
                return refuse!(UNSUPPORTED_PARAMETER, "MgcIdToTry goes with the method HandOff");
            }
            (Some(Extensible::Known(Method::Restart)), _) => {
                Redirection::Stay(services.address.clone())
            }
            (Some(Extensible::Known(Method::Forced)), _) => Redirection::Leaving(Duration::ZERO),
            (Some(Extensible::Known(Method::Graceful)), _) => Redirection::Leaving(delay),
            _ => {
                return refuse!(
                    NOT_IMPLEMENTED,
                    "a controller's method is Restart, HandOff, Graceful or Forced"
                );
            }
        };
        let version = services.version.map(|offered| offered.min(config.version));
        let agreed = version
            .map(|_| Descriptor::Services(Box::new(Services { version, ..Services::default() })));
        self.outcome.controller_change = Some(ControllerChange { redirection, version });
        self.model.config.chosen_profiles = profiles.or(self.model.config.chosen_profiles.take());
        self.answer(
            ContextId::Null,
            Verb::ServiceChange,
            &"ROOT".into(),
            agreed.into_iter().collect(),
        );
        Ok(())
    }
}
