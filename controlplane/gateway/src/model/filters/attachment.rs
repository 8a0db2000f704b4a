//! Filtering properties that are attached to something other than a stream: to a filter of a group,
//! to an interface, to ROOT, or to a termination as a whole.
//!
//! A [`FilterAttachment`] is a value. A command builds a new one, and its owner swaps it in.

use std::sync::Arc;

use tidegate_h248::ast::{Name, Parameter};
use tidegate_shared::{Direction, Discards, Filter, FilterChain};

use super::names::GroupNames;
use crate::config::{Config, LocalControlUpdate, StaticFilter};
use crate::fault::Fault;
use crate::ids::Rtp;
use crate::package::{Plan, PlanInput, Reading, Settings, Site, Statistic};

#[derive(Clone)]
pub(crate) struct FilterAttachment {
    pub(crate) settings: Settings,
    /// The properties that were written in LocalControl. The rest were in TerminationState.
    pub(crate) in_stream: Vec<Name>,
    pub(crate) plan: Plan,
    /// The workers count its drops here. The counts outlast a change of the properties.
    pub(crate) discards: Arc<Discards>,
    /// The statistics that a Statistics descriptor has chosen, if there was one.
    pub(crate) statistics: Option<Vec<&'static Statistic>>,
}

impl Default for FilterAttachment {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            in_stream: Vec::new(),
            plan: Plan::new(0),
            discards: Arc::default(),
            statistics: None,
        }
    }
}

impl FilterAttachment {
    /// The attachment after a command has written these properties in TerminationState and in
    /// LocalControl. Properties that it leaves out stay, because their defaults would widen a filter.
    pub(crate) fn updated(
        &self,
        site: Site,
        state: &[Parameter],
        control: &[Parameter],
        config: &Config,
        groups: &GroupNames,
    ) -> Result<Self, Fault> {
        let written = [state, control].concat();
        let settings = self.settings.updated(&written, site, LocalControlUpdate::Merge)?;
        groups.check_known(&written)?;
        let plan = PlanInput::of_attachment(&settings, config, groups).plan(0)?;
        let kept =
            self.in_stream.iter().filter(|name| !written.iter().any(|one| one.name == **name));
        let in_stream = kept.chain(control.iter().map(|one| &one.name)).cloned().collect();
        Ok(Self {
            settings,
            in_stream,
            plan,
            discards: self.discards.clone(),
            statistics: self.statistics.clone(),
        })
    }

    pub(crate) fn reading(&self) -> Reading {
        Reading::default().with_discards(&self.discards)
    }

    /// Its own filter and its groups, as the workers apply them in one direction.
    pub(crate) fn chain(&self, direction: Direction, config: &Config) -> Option<FilterChain> {
        let own = self.plan.filter(Rtp, direction, true);
        filter_chain(direction, own, &[&self.plan], config, || self.discards.clone())
    }
}

/// The `own` filters and then the groups of `plans`, in order. It is `None` if there are neither.
pub(crate) fn filter_chain(
    direction: Direction,
    own: impl IntoIterator<Item = Filter>,
    plans: &[&Plan],
    config: &Config,
    discards: impl FnOnce() -> Arc<Discards>,
) -> Option<FilterChain> {
    let own: Vec<_> = own.into_iter().collect();
    let groups: Vec<_> = plans.iter().flat_map(|plan| plan.groups()).cloned().collect();
    (!own.is_empty() || !groups.is_empty()).then(|| FilterChain {
        direction,
        own,
        groups,
        default_deny: config.drop_unmatched,
        discards: discards(),
    })
}

impl StaticFilter {
    /// Gives the reason why a controller would have been refused this filter.
    pub fn check(&self, config: &Config) -> Result<(), String> {
        self.attachment(config).map(drop).map_err(|fault| fault.text.unwrap_or_default())
    }

    pub(super) fn attachment(&self, config: &Config) -> Result<FilterAttachment, Fault> {
        FilterAttachment::default().updated(
            Site::Filter,
            &[],
            &self.0,
            config,
            &GroupNames::default(),
        )
    }
}
