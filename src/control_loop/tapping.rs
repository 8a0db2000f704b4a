//! Keeps the workers' tap on the right ports, for as long as a capture lasts.

use std::sync::Arc;

use tidegate_dataplane::Capture;
use tidegate_gateway::Gateway;
use tidegate_shared::Pinhole;

use super::ControlLoop;
use crate::admin::{Answer, Query, Recording};

pub(super) struct Tapping {
    capture: Arc<Capture>,
    lease: Arc<()>,
    /// Its contexts, and the ports that the workers know. A Call-ID has one for each branch.
    call: Option<(Vec<u32>, Vec<Pinhole>)>,
}

/// `None` once all the contexts are gone.
fn pinholes(gateway: &Gateway, contexts: &[u32]) -> Option<Vec<Pinhole>> {
    let each = Vec::from_iter(contexts.iter().filter_map(|&context| gateway.pinholes(context)));
    (!each.is_empty()).then(|| each.concat())
}

impl ControlLoop {
    pub(super) fn start_capture(&mut self, query: &Query) -> Result<Answer, String> {
        query.takes(&["call", "reason", "packets", "seconds", "snap"])?;
        self.follow_capture();
        let call = query.get::<String>("call")?.map(|name| {
            let contexts = self
                .contexts_of_call_id(&name)
                .or_else(|| Some(vec![self.context_named(&name)?]))?;
            let ports = pinholes(&self.gateway, &contexts).filter(|all| !all.is_empty())?;
            Some((contexts, ports))
        });
        if matches!(call, Some(None)) {
            return Ok(Answer::missing(
                "call with ports; for a transit gate, capture what is dropped",
            ));
        } else if self.tapping.is_some() {
            return Ok(Answer::Refused("another capture is running".into()));
        }
        let (recording, call) = (Recording::new(query, self.plane.origin())?, call.flatten());
        tracing::info!(
            context = call.as_ref().and_then(|call| call.0.first()),
            "a capture has started"
        );
        self.plane.tap(recording.capture.clone(), call.as_ref().map(|call| &call.1[..]));
        self.tapping = Some(Tapping {
            capture: recording.capture.clone(),
            lease: recording.lease.clone(),
            call,
        });
        Ok(Answer::Capture(recording))
    }

    /// Call before the replies of a turn leave, so that no other call's media is taken for this one's.
    pub(super) fn follow_capture(&mut self) {
        let Some(Tapping { capture, lease, call }) = &mut self.tapping else { return };
        let ports =
            call.as_mut().map(|(contexts, known)| (known, pinholes(&self.gateway, contexts)));
        if Arc::strong_count(lease) == 1 || matches!(ports, Some((_, None))) {
            tracing::info!("the capture has ended");
            self.plane.untap();
            self.tapping = None;
        } else if let Some((known, Some(ports))) = ports
            && *known != ports
        {
            self.plane.tap(capture.clone(), Some(&ports));
            *known = ports;
        }
    }
}
