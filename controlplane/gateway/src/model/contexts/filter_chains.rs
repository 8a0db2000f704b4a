//! The filters that a termination's packets meet, put in the order in which the workers apply them.
//!
//! It reads the plans of a stream and of its termination, and adds only the counter of their drops.

use tidegate_shared::{Conditions, Direction, EndpointFilter, Filter, FilterChain};

use super::termination::Termination;
use crate::config::Config;
use crate::ids::FlowKind;
use crate::model::filters::filter_chain;

impl Termination {
    /// H.248.76 clause 6.6.3: first the filters that are set directly, then the stream's groups, then
    /// the termination's. `stream` is the stream's position.
    pub(super) fn filter_chain(
        &mut self,
        stream: usize,
        flow: FlowKind,
        direction: Direction,
        config: &Config,
    ) -> Option<FilterChain> {
        let Self { streams, attachment, discards, gate, .. } = self;
        let (id, own) = (streams[stream].id, &streams[stream].spec.plan);
        let plans: &[_] = match attachment {
            Some(attachment) => &[own, &attachment.plan],
            None => &[own],
        };
        // The conditions in a gate's stream are not a filter. They say which packets the gate is for.
        let filtering = if gate.is_some() { &plans[1..] } else { plans };
        let filters =
            filtering.iter().filter_map(|plan| plan.filter(flow, direction, gate.is_some()));
        filter_chain(direction, filters, plans, config, || {
            let position =
                discards.iter().position(|(stream, _)| *stream == id).unwrap_or_else(|| {
                    discards.push((id, Default::default()));
                    discards.len() - 1
                });
            discards[position].1.clone()
        })
    }

    /// The source filter and the filter chain for a flow's arriving packets. Most calls only permit
    /// one source, which the rule checks by itself, and need no chain.
    pub(in crate::model) fn incoming_filters(
        &mut self,
        stream: usize,
        flow: FlowKind,
        config: &Config,
    ) -> (EndpointFilter, Option<FilterChain>) {
        let plan = &self.streams[stream].spec.plan;
        match plan.filter(flow, Direction::Incoming, false) {
            Some(Filter { conditions, permit: true, .. })
                if self.attachment.is_none()
                    && plan.groups().is_empty()
                    && conditions.protocols == Conditions::ANY.protocols =>
            {
                (conditions.source, None)
            }
            _ => {
                (EndpointFilter::ANY, self.filter_chain(stream, flow, Direction::Incoming, config))
            }
        }
    }
}
