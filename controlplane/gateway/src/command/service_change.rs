//! A controller's ServiceChange on ROOT (clauses 7.2.8 and 11.5). Calls go on through all of them.

use std::time::Duration;

use tidegate_h248::ast::{Command, ContextId, Descriptor, Extensible, Method, Mid, Services, Verb};

use super::Execution;
use crate::association::{Redirection, named_by};
use crate::package::prp;
use crate::{Fault, refuse};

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
        self.outcome.redirection = match (&services.method, &services.mgc_id) {
            (Some(Extensible::Known(Method::HandOff)), Some(mid @ Mid::Address(..))) => {
                match named_by(&config.controllers, mid) {
                    Some(position) => Some(Redirection::HandOff(Some(position))),
                    None => {
                        return refuse!(UNSUPPORTED_VALUE, "{mid} is not a configured controller");
                    }
                }
            }
            // A name cannot be matched to an address, so the next controller stands for it.
            (Some(Extensible::Known(Method::HandOff)), _) => Some(Redirection::HandOff(None)),
            (_, Some(_)) => {
                return refuse!(UNSUPPORTED_PARAMETER, "MgcIdToTry goes with the method HandOff");
            }
            (Some(Extensible::Known(Method::Restart)), _) => {
                Some(Redirection::Stay(services.address.clone()))
            }
            (Some(Extensible::Known(Method::Forced)), _) => {
                Some(Redirection::Leaving(Duration::ZERO))
            }
            (Some(Extensible::Known(Method::Graceful)), _) => Some(Redirection::Leaving(delay)),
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
        self.outcome.version = version;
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
