//! Answers an operator who asks why a call is silent: it asks the call's gateways whose packets
//! they drop, and keeps the answer in the session. It changes nothing else, and holds up no
//! request.

use std::time::Instant;

use tidegate_h248::ast::Reply;

use crate::pdfe::Pdfe;
use crate::pdfe::dropped_source::DroppedSource;
use crate::pdfe::gateway::Purpose;
use crate::rw::{read, write};
use crate::sides::Side;
use crate::spec::{SessionId, SessionKey};

impl Pdfe {
    /// Asks the gateways about the sessions with this name.
    pub(crate) fn inquire(&mut self, now: Instant, key: &SessionKey) {
        let ids = Vec::from_iter(self.sessions.find(key).map(|(id, _)| id));
        for id in ids {
            let Some(session) = self.sessions.get_mut(id).filter(|one| one.is_active()) else {
                continue;
            };
            let gateway = &mut self.gateways[session.gateway];
            let is_ready = gateway.packages.tglatch && gateway.is_responsive(now);
            let Some(context) = session.context.as_ref().filter(|_| is_ready) else { continue };
            // A session has one inquiry at a time, so that repeated questions cannot crowd out the
            // calls.
            if session.inquiry_epoch.replace(gateway.epoch) != Some(gateway.epoch) {
                gateway.association.request(
                    now,
                    Purpose::Inquiry(id),
                    write::refused_sources(context),
                );
            }
        }
    }

    /// Whether a gateway's answer about these sessions is still to come.
    pub(crate) fn is_inquiring(&self, key: &SessionKey) -> bool {
        let mut sessions = self.sessions.find(key);
        sessions.any(|(_, one)| one.inquiry_epoch == Some(self.gateways[one.gateway].epoch))
    }

    pub(super) fn handle_inquiry(&mut self, id: SessionId, reply: &Reply) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let found = reply.commands().zip(Side::BOTH).flat_map(|(command, side)| {
            read::refused_sources(command).map(move |refused| DroppedSource::new(side, refused))
        });
        (session.dropped, session.inquiry_epoch) = (found.collect(), None);
    }
}
