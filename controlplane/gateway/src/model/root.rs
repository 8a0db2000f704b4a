//! The state of the termination ROOT, which stands for the gateway as a whole (clause 6.2.5).
//!
//! [`Root`] owns ROOT's timers, its filters and its events. Commands change them, and the
//! association and the replies read the timers.

use super::events::EventState;
use super::filters::FilterAttachment;
use crate::config::Config;
use crate::package::RootSettings;

pub(crate) struct Root {
    settings: RootSettings,
    /// The controller has changed a setting, so all of them outrank the configuration from now on.
    is_modified: bool,
    /// The filters that apply on every interface.
    pub(crate) attachment: FilterAttachment,
    pub(crate) event_state: EventState,
    /// A Graceful shutdown has begun, so only emergency calls are taken.
    pub(crate) is_draining: bool,
}

impl Root {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            settings: RootSettings::new(config.timing.requests),
            is_modified: false,
            attachment: FilterAttachment::default(),
            event_state: EventState::default(),
            is_draining: false,
        }
    }

    pub(crate) fn settings(&self) -> &RootSettings {
        &self.settings
    }

    /// The settings, if the controller has changed any. Only then are they stored.
    pub(crate) fn modified_settings(&self) -> Option<&RootSettings> {
        self.is_modified.then_some(&self.settings)
    }

    /// Takes the settings that a controller's Modify results in.
    pub(crate) fn modify(&mut self, settings: RootSettings) {
        self.is_modified |= settings != self.settings;
        self.settings = settings;
    }

    /// Takes the settings of a stored record. Where that has none, the configured ones apply.
    pub(crate) fn restore(&mut self, stored: Option<RootSettings>, config: &Config) {
        self.is_modified = stored.is_some();
        self.settings = stored.unwrap_or_else(|| RootSettings::new(config.timing.requests));
    }

    /// Follows a reloaded configuration, unless the controller has set values of its own.
    pub(crate) fn reconfigure(&mut self, config: &Config) {
        self.restore(self.modified_settings().copied(), config);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::testing;

    #[test]
    fn a_reload_applies_until_the_controller_has_changed_a_setting() {
        let mut config = testing::config();
        let mut root = Root::new(&config);
        root.modify(*root.settings());
        config.timing.requests.initial = Duration::from_secs(2);
        root.reconfigure(&config);
        assert_eq!(root.settings().timers.initial, Duration::from_secs(2));

        root.modify(RootSettings { own_pending_limit: 3, ..*root.settings() });
        config.timing.requests.initial = Duration::from_secs(3);
        root.reconfigure(&config);
        assert_eq!(root.settings().timers.initial, Duration::from_secs(2));
    }
}
