//! Writes a message, with its objects in the order that section 3.1 recommends.

use super::object::Contents;
use super::wire::{Framed, class};
use crate::{Message, TooLong};

impl Message {
    pub fn encode(&self) -> Result<Vec<u8>, TooLong> {
        self.framed().write()
    }

    pub(crate) fn framed(&self) -> Framed {
        let mut objects = vec![self.session.object(class::SESSION)];
        objects.extend(self.hop.map(|hop| hop.object(class::RSVP_HOP)));
        objects.extend(self.refresh.map(|period| period.object(class::TIME_VALUES)));
        objects.extend(self.error.map(|error| error.object(class::ERROR_SPEC)));
        objects.extend(self.confirm.map(|receiver| receiver.object(class::RESV_CONFIRM)));
        objects.extend((!self.scope.is_empty()).then(|| self.scope.object(class::SCOPE)));
        objects.extend(self.policy.iter().chain(&self.passed_on).cloned());
        if let Some(sender) = &self.sender {
            objects.push(sender.template.object(class::SENDER_TEMPLATE));
            objects.extend(sender.tspec.map(|tspec| tspec.object(class::SENDER_TSPEC)));
            objects.extend(sender.adspec.as_ref().map(|adspec| adspec.object(class::ADSPEC)));
        }
        objects.extend(self.style.map(|style| style.object(class::STYLE)));
        for flow in &self.flows {
            objects.extend(flow.flowspec.map(|flowspec| flowspec.object(class::FLOWSPEC)));
            objects.extend(flow.senders.iter().map(|sender| sender.object(class::FILTER_SPEC)));
        }
        Framed { kind: self.kind as u8, send_ttl: self.send_ttl, objects }
    }
}
