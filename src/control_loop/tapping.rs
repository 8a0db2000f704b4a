//! Keeps the workers' tap on the right ports, for as long as a capture lasts.

use std::sync::Arc;

use tidegate_dataplane::Capture;
use tidegate_shared::Pinhole;

use super::ControlLoop;
use crate::admin::{Answer, Query, Recording};

pub(super) struct Tapping {
    capture: Arc<Capture>,
    lease: Arc<()>,
    /// Its context, and the ports that the workers know.
    call: Option<(u32, Vec<Pinhole>)>,
}

impl ControlLoop {
    pub(super) fn start_capture(&mut self, query: &Query) -> Result<Answer, String> {
        query.takes(&["call", "reason", "packets", "seconds", "snap"])?;
        self.follow_capture();
        let call = query.get::<String>("call")?.map(|name| {
            let context = self.context_named(&name)?;
            Some((context, self.gateway.pinholes(context).filter(|all| !all.is_empty())?))
        });
        if matches!(call, Some(None)) {
            return Ok(Answer::missing(
                "call with ports; for a transit gate, capture what is dropped",
            ));
        } else if self.tapping.is_some() {
            return Ok(Answer::Refused("another capture is running".into()));
        }
        let (recording, call) = (Recording::new(query, self.plane.origin())?, call.flatten());
        tracing::info!(context = call.as_ref().map(|call| call.0), "a capture has started");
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
        let ports = call.as_mut().map(|(context, known)| (known, self.gateway.pinholes(*context)));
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
