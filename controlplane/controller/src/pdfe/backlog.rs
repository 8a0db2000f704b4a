//! The work that waits for room on the association with one gateway. After an audit it can cover
//! every session, so it is sent only as fast as the gateway answers.
//!
//! A [`Backlog`] owns the queues and decides their order. It does not send.

use std::collections::VecDeque;

use crate::rw::GatewayContext;
use crate::spec::SessionId;

#[derive(Default)]
pub(super) struct Backlog {
    to_discard: VecDeque<GatewayContext>,
    to_send: VecDeque<SessionId>,
    to_rewrite: VecDeque<SessionId>,
    /// Contexts that the gateway has refused to subtract.
    undeleted: VecDeque<GatewayContext>,
}

pub(super) enum BacklogItem {
    /// Subtract a context that no session has.
    Discard(GatewayContext),
    /// Send a session's operation, or the repair that it needs.
    Session(SessionId),
}

impl Backlog {
    pub(super) fn push_discard(&mut self, context: GatewayContext) {
        self.to_discard.push_back(context);
    }

    pub(super) fn push_session(&mut self, id: SessionId) {
        self.to_send.push_back(id);
    }

    /// For a session whose record is to be written again when there is nothing else to send.
    pub(super) fn push_rewrite(&mut self, id: SessionId) {
        self.to_rewrite.push_back(id);
    }

    /// Keeps a context whose Subtract was refused until [`Self::retry_discards`], so that it is not
    /// retried in a tight loop.
    pub(super) fn postpone_discard(&mut self, context: GatewayContext) {
        self.undeleted.push_back(context);
    }

    pub(super) fn retry_discards(&mut self) {
        self.to_discard.append(&mut self.undeleted);
    }

    /// Discards come first, because they free the ports that a restored session needs.
    pub(super) fn pop(&mut self) -> Option<BacklogItem> {
        if let Some(context) = self.to_discard.pop_front() {
            return Some(BacklogItem::Discard(context));
        }
        self.to_send.pop_front().or_else(|| self.to_rewrite.pop_front()).map(BacklogItem::Session)
    }

    /// Whether a new session must queue, so that it cannot take the ports of one that is being
    /// restored.
    pub(super) fn delays_new_sessions(&self) -> bool {
        !self.to_discard.is_empty() || !self.to_send.is_empty()
    }

    /// Whether [`Self::pop`] has something to give.
    pub(super) fn has_next(&self) -> bool {
        self.delays_new_sessions() || !self.to_rewrite.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn discards_go_before_sessions_and_rewrites_go_last_and_delay_nothing() {
        let mut backlog = Backlog::default();
        backlog.push_rewrite(1);
        assert!(backlog.has_next() && !backlog.delays_new_sessions());
        backlog.push_session(2);
        backlog.push_discard(GatewayContext::default());
        assert!(matches!(backlog.pop(), Some(BacklogItem::Discard(_))));
        assert!(matches!(backlog.pop(), Some(BacklogItem::Session(2))));
        assert!(matches!(backlog.pop(), Some(BacklogItem::Session(1))));
    }

    #[test]
    fn a_refused_discard_waits_until_it_is_retried() {
        let mut backlog = Backlog::default();
        backlog.postpone_discard(GatewayContext::default());
        assert!(!backlog.has_next());
        backlog.retry_discards();
        assert!(matches!(backlog.pop(), Some(BacklogItem::Discard(_))));
    }
}
