//! Filtering properties that stand on something other than a stream: a filter of a group, an
//! interface, ROOT, or a termination as a whole.

use std::sync::Arc;

use tidegate_h248::ast::{Name, Parameter};
use tidegate_shared::{Direction, Discards, Filter, InterfacePolicy, MediaPlane, Policy, Screen};

use super::{GroupNames, Model, RTP, Reading};
use crate::package::{Plan, Settings, Shaping, Site, Statistic};
use crate::{Config, Fault, LocalControlUpdate};

#[derive(Clone)]
pub(crate) struct Post {
    pub(crate) settings: Settings,
    /// The properties that were written in LocalControl. The rest are in TerminationState.
    pub(crate) in_stream: Vec<Name>,
    pub(crate) plan: Plan,
    pub(crate) discards: Arc<Discards>,
    /// What a Statistics descriptor chose.
    pub(crate) statistics: Option<Vec<&'static Statistic>>,
}

impl Default for Post {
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

impl Post {
    /// Properties that are left out stay. Going back to defaults would widen a filter unasked.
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
        let plan = Shaping::of_post(&settings, config, groups).plan(0)?;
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

    fn screen(&self, direction: Direction, config: &Config) -> Option<Screen> {
        screen(direction, self.plan.filter(RTP, direction, true), &[&self.plan], config, || {
            self.discards.clone()
        })
    }
}

/// `None` if there is nothing to filter by. `plans` give their groups, in order.
pub(super) fn screen(
    direction: Direction,
    own: impl IntoIterator<Item = Filter>,
    plans: &[&Plan],
    config: &Config,
    discards: impl FnOnce() -> Arc<Discards>,
) -> Option<Screen> {
    let own: Vec<_> = own.into_iter().collect();
    let groups: Vec<_> = plans.iter().flat_map(|plan| plan.groups()).cloned().collect();
    (!own.is_empty() || !groups.is_empty()).then(|| Screen {
        direction,
        own,
        groups,
        default_deny: config.drop_unmatched,
        discards: discards(),
    })
}

/// The physical termination of an interface.
pub(crate) struct InterfaceTermination {
    pub(crate) name: Name,
    /// The network interface's own name.
    pub(crate) link: String,
    pub(crate) transit: bool,
    /// It has a carrier, as far as the controller has been told.
    pub(crate) up: bool,
    /// ROOT has reported that it has none.
    pub(super) is_reported_down: bool,
    pub(crate) post: Post,
    /// `None` in the null context. Its filters apply wherever it is.
    pub(crate) context: Option<u32>,
    /// The controller has changed its properties, so the stored ones outrank the configured.
    pub(crate) is_modified: bool,
}

impl Model {
    pub(crate) fn interface_named(&self, name: &str) -> Option<usize> {
        self.interfaces.iter().position(|interface| interface.name.is(name))
    }

    pub(crate) fn publish_policy(&mut self, plane: &mut dyn MediaPlane) {
        let policy = |InterfaceTermination { post, .. }: &InterfaceTermination| InterfacePolicy {
            screens: Direction::BOTH.map(|direction| {
                [&self.root_post, post]
                    .iter()
                    .filter_map(|post| post.screen(direction, &self.config))
                    .collect()
            }),
            mode: post.plan.mode().unwrap_or_default(),
            inspection: post.plan.inspection().unwrap_or_default(),
        };
        self.policy = Policy { interfaces: self.interfaces.iter().map(policy).collect() };
        plane.set_policy(self.policy.clone());
        self.latch_reviews.filters_changed();
    }
}
