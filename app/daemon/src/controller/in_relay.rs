//! What a relay's gateway loop may ask of the controller that shares its thread.
//!
//! Such a controller has no H.248 socket and no admin port, and never waits. The gateway's loop
//! polls its ng sockets, carries its H.248 text, and gives it its turns.

use std::net::SocketAddr;
use std::time::{Instant, SystemTime};

use anyhow::Result;
use tidegate_admin::server::Responder;
use tidegate_config::ControllerConfig;
use tidegate_config::relay::GATEWAY;
use tidegate_controller::SessionReport;

use super::{ControllerLoop, Loader, NgPorts};

impl ControllerLoop {
    pub(crate) fn in_relay(config: ControllerConfig, ng: NgPorts, loader: Loader) -> Result<Self> {
        let mut controller = Self::new(config, None, ng)?;
        controller.reloader.loader = Some(loader);
        Ok(controller)
    }

    pub(crate) fn ng(&self) -> &NgPorts {
        &self.ng
    }

    /// Reads one turn's share of ng, and drops what comes from a sender that `accepts` refuses.
    pub(crate) fn receive_ng(&mut self, mut accepts: impl FnMut(SocketAddr) -> bool) {
        self.ng.receive(|from, datagram| {
            if accepts(from) {
                self.controller.handle_ng(Instant::now(), from, datagram);
            }
        });
    }

    /// A message from the gateway.
    pub(crate) fn handle_h248(&mut self, now: Instant, text: &[u8]) {
        self.controller.handle_h248(now, GATEWAY, text);
    }

    /// The next message for the gateway.
    pub(crate) fn take_h248(&mut self) -> Option<Vec<u8>> {
        self.to_gateway.pop_front()
    }

    /// Whether it knows the gateway's realms and calls.
    pub(crate) fn has_audited(&self) -> bool {
        self.controller.gateways().iter().all(|gateway| matches!(gateway.state, "up" | "draining"))
    }

    pub(crate) fn sessions_named(&self, call_id: &str) -> Vec<SessionReport> {
        self.controller.sessions_named(call_id)
    }

    /// Starts a reload. The reply follows when the new configuration is in force, or has been
    /// refused.
    pub(crate) fn reload(&mut self, responder: Option<Responder>) {
        self.reloader.request(responder);
    }

    /// Takes leave of the gateway. Unless the calls continue in another process, each gets its
    /// usage record.
    pub(crate) fn stop(&mut self, calls_continue: bool) {
        self.controller.leave();
        self.transmit();
        let Some(usage_log) = self.usage.as_ref().filter(|_| !calls_continue) else { return };
        let ended = SystemTime::UNIX_EPOCH.elapsed().ok().map(|time| time.as_millis() as u64);
        for session in self.controller.sessions(0) {
            let cause = Some("the relay has stopped".into());
            usage_log.add_blocking(SessionReport { ended, cause, ..session });
        }
    }
}
