//! The filters that a termination's packets meet.

use std::sync::Arc;

use tidegate_shared::*;

use super::Termination;
use super::post::screen;
use crate::Config;

impl Termination {
    /// H.248.76 clause 6.6.3: own filters, then the stream's groups, then the termination's.
    pub(super) fn screen(
        &mut self,
        stream: usize,
        flow: usize,
        direction: Direction,
        config: &Config,
    ) -> Option<Screen> {
        let Self { streams, post, discards, gate, .. } = self;
        let (id, own) = (streams[stream].id, &streams[stream].spec.plan);
        let plans: &[_] = match post {
            Some(post) => &[own, &post.plan],
            None => &[own],
        };
        // The conditions in a gate's stream say which packets it is for.
        let filters = plans[usize::from(gate.is_some())..]
            .iter()
            .filter_map(|plan| plan.filter(flow, direction, gate.is_some()));
        screen(direction, filters, plans, config, || {
            match discards.iter().find(|(stream, _)| *stream == id) {
                Some((_, known)) => known.clone(),
                None => {
                    let new = Arc::<tidegate_shared::Discards>::default();
                    discards.push((id, new.clone()));
                    new
                }
            }
        })
    }

    /// A permitted source and nothing more, as most calls have, is checked in the rule itself.
    pub(super) fn incoming(
        &mut self,
        stream: usize,
        flow: usize,
        config: &Config,
    ) -> (EndpointFilter, Option<Screen>) {
        let plan = &self.streams[stream].spec.plan;
        match plan.filter(flow, Direction::Incoming, false) {
            Some(Filter { conditions, permit: true, .. })
                if self.post.is_none()
                    && plan.groups().is_empty()
                    && conditions.protocols == Conditions::ANY.protocols =>
            {
                (conditions.source, None)
            }
            _ => (EndpointFilter::ANY, self.screen(stream, flow, Direction::Incoming, config)),
        }
    }
}
