//! The one packet capture that a gateway runs at a time.
//!
//! This module keeps the workers copying the right packets: a call's ports change as it goes on,
//! and belong to another call after it. It reads the `Gateway` and sets the data plane's tap. The
//! admin client's own thread reads the copies.

use std::sync::Arc;

use tidegate_admin::api::CaptureRequest;
use tidegate_admin::server::{CaptureLease, CaptureStream, Reply};
use tidegate_dataplane::{Capture, Dataplane};
use tidegate_gateway::Gateway;
use tidegate_shared::Pinhole;

struct CapturedCall {
    /// A Call-ID has a context for each branch.
    contexts: Vec<u32>,
    /// The ports that the workers have been given.
    ports: Vec<Pinhole>,
}

struct RunningCapture {
    queue: Arc<Capture>,
    lease: CaptureLease,
    /// `None` if it is of dropped packets.
    call: Option<CapturedCall>,
}

#[derive(Default)]
pub(super) struct CaptureSlot(Option<RunningCapture>);

/// The ports of these contexts. `None` once all the contexts are gone.
fn ports_of(gateway: &Gateway, contexts: &[u32]) -> Option<Vec<Pinhole>> {
    let each = Vec::from_iter(contexts.iter().filter_map(|&context| gateway.pinholes(context)));
    (!each.is_empty()).then(|| each.concat())
}

impl CaptureSlot {
    /// `contexts` are those of the call that the request names, if it names one.
    pub(super) fn start(
        &mut self,
        request: &CaptureRequest,
        contexts: Option<Vec<u32>>,
        gateway: &Gateway,
        plane: &mut Dataplane,
    ) -> Reply {
        self.update(gateway, plane);
        let call = contexts.map(|contexts| CapturedCall {
            ports: ports_of(gateway, &contexts).unwrap_or_default(),
            contexts,
        });
        if call.as_ref().is_some_and(|call| call.ports.is_empty()) {
            return Reply::no_such("call with ports; for a transit gate, capture what is dropped");
        } else if self.0.is_some() {
            return Reply::refused("another capture is running");
        }
        let context = call.as_ref().and_then(|call| call.contexts.first());
        tracing::info!(context, "a capture has started");
        let queue = Arc::new(Capture::with_cause(request.reason));
        plane.tap(queue.clone(), call.as_ref().map(|call| &call.ports[..]));
        let (stream, lease) = CaptureStream::new(request, queue.clone(), plane.origin());
        self.0 = Some(RunningCapture { queue, lease, call });
        Reply::Capture(stream)
    }

    /// Follows the call's ports, and ends the capture when the call or the client has gone. Call it
    /// before the replies of a turn leave, so that no other call's media is taken for this one's.
    pub(super) fn update(&mut self, gateway: &Gateway, plane: &mut Dataplane) {
        let Some(RunningCapture { queue, lease, call }) = &mut self.0 else { return };
        if !lease.is_held_by_both() {
            return self.end(plane);
        }
        let Some(call) = call else { return };
        let Some(ports) = ports_of(gateway, &call.contexts) else { return self.end(plane) };
        if call.ports != ports {
            plane.tap(queue.clone(), Some(&ports));
            call.ports = ports;
        }
    }

    fn end(&mut self, plane: &mut Dataplane) {
        tracing::info!("the capture has ended");
        plane.untap();
        self.0 = None;
    }
}
