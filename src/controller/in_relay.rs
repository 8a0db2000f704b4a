//! The controller of a relay. The gateway's loop gives it its turns, and carries its H.248.

use std::net::SocketAddr;
use std::sync::mpsc::Sender;
use std::time::{Instant, SystemTime};

use anyhow::Result;
use tidegate_controller::SessionReport;

use super::{ControllerLoop, Loader, NgPorts};
use crate::admin::Answer;
use crate::config::ControllerConfig;
use crate::config::relay::GATEWAY;

impl ControllerLoop {
    pub(crate) fn in_relay(config: ControllerConfig, ng: NgPorts, loader: Loader) -> Result<Self> {
        let mut controller = Self::new(config, None, ng)?;
        controller.reloading.loader = Some(loader);
        Ok(controller)
    }

    pub(crate) fn ng(&self) -> &NgPorts {
        &self.ng
    }

    /// Reads one turn's share of ng, and handles what comes from a sender that `is_heard`.
    pub(crate) fn receive_ng(&mut self, mut is_heard: impl FnMut(SocketAddr) -> bool) {
        self.ng.receive(|from, datagram| {
            if is_heard(from) {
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

    /// The answer follows when the new configuration is in force, or has been refused.
    pub(crate) fn reload(&mut self, asker: Option<Sender<Answer>>) {
        self.reloading.ask(asker);
    }

    /// Unless the calls go on in another process, each gets its usage record now.
    pub(crate) fn stop(&mut self, do_calls_go_on: bool) {
        self.controller.leave();
        self.transmit();
        let Some(journal) = self.usage.as_ref().filter(|_| !do_calls_go_on) else { return };
        let ended = SystemTime::UNIX_EPOCH.elapsed().ok().map(|time| time.as_millis() as u64);
        for session in self.controller.sessions(0) {
            let cause = Some("the relay has stopped".into());
            journal.add_patiently(SessionReport { ended, cause, ..session });
        }
    }
}
