//! Makes the gateway's loop a relay, by running a controller in the same thread.
//!
//! The controller has a bounded share of each turn, like any other source of work, and drives the
//! gateway by H.248 text alone. This module carries that text, decides when ng is read, and joins
//! the two halves' views for the operator.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::poll::PollFd;
use tidegate_admin::api::{Counter, SessionDetail, Status};
use tidegate_config::relay::CONTROLLER;
use tidegate_controller::SessionReport;
use tidegate_dataplane::internal::{has_socket, wake_on_latch};
use tidegate_process::signals::Waker;

use super::GatewayLoop;
use super::upgrade::POLL;
use crate::controller::ControllerLoop;

/// The longest that ng is left unread while the controller learns the stored calls. Requests wait
/// in the socket meanwhile, so that none is refused only because the relay has just started.
const START_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest that a stop or an upgrade waits for the replies to requests that have been read.
const FINISH_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Relay {
    pub(super) controller: ControllerLoop,
    waker: Waker,
    /// `None` once ng is read.
    starting_until: Option<Instant>,
    /// Datagrams that came to ng from a media port.
    reflected: u64,
}

impl GatewayLoop {
    /// Makes the gateway a relay.
    pub(crate) fn add_controller(&mut self, controller: ControllerLoop, waker: Waker) {
        let for_workers = waker.clone();
        wake_on_latch(&mut self.plane, move || for_workers.wake());
        let starting_until = Some(Instant::now() + START_TIMEOUT);
        self.relay = Some(Relay { controller, waker, starting_until, reflected: 0 });
    }

    pub(super) fn is_controller_starting(&self) -> bool {
        self.relay.as_ref().is_some_and(|relay| relay.starting_until.is_some())
    }

    /// Gives the controller the gateway's messages and a turn. Returns when more is due.
    pub(super) fn advance_controller(&mut self) -> Option<Instant> {
        let Relay { controller, waker, starting_until, .. } = self.relay.as_mut()?;
        let now = Instant::now();
        while let Some(text) = self.transport.pop_for_controller() {
            controller.handle_h248(now, &text);
        }
        controller.advance(now, waker);
        while let Some(text) = controller.take_h248() {
            self.transport.push_from_controller(CONTROLLER, text);
        }
        if starting_until.take_if(|until| now >= *until || controller.has_audited()).is_some() {
            let ng = Vec::from_iter(controller.ng().addresses().map(|port| port.to_string()));
            tracing::info!(ng = %ng.join(","), "the relay is ready");
        }
        if self.transport.has_backlog() { Some(now) } else { controller.poll_timeout(now) }
    }

    /// The ng sockets to wait for. There are none while the controller starts or the gateway is
    /// behind, so that requests wait in the sockets and not in memory.
    pub(super) fn ng_poll_fds(&self) -> impl Iterator<Item = PollFd<'_>> {
        let reads = !self.is_controller_starting() && !self.transport.is_behind();
        self.relay.iter().filter(move |_| reads).flat_map(|relay| relay.controller.ng().poll_fds())
    }

    pub(super) fn ng_sockets(&self) -> impl Iterator<Item = (String, BorrowedFd<'_>)> {
        self.relay.iter().flat_map(|relay| relay.controller.ng().export_fds())
    }

    /// A caller's SDP can name the ng port as the place for its media. The other end's packets
    /// would then come as requests from this very host, so whatever comes from a media port is dropped.
    pub(super) fn receive_ng(&mut self) {
        let Some(Relay { controller, reflected, .. }) = &mut self.relay else { return };
        controller.receive_ng(|from| {
            let is_media = has_socket(&self.plane, from);
            *reflected += u64::from(is_media);
            if is_media && reflected.is_power_of_two() {
                tracing::warn!(%from, so_far = *reflected, "a call sends its media to the ng port, where it is dropped");
            }
            !is_media
        });
        self.advance_controller();
    }

    /// Answers the requests that have been read, and reads no more. A successor finds the others
    /// in the sockets.
    pub(super) fn finish_ng_requests(&mut self) -> Result<()> {
        let deadline = Instant::now() + FINISH_TIMEOUT;
        while self.relay.is_some() && Instant::now() < deadline {
            self.handle_store_events()?;
            self.transport.receive(&mut self.gateway, &mut self.plane);
            self.serve(Instant::now());
            self.plane.maintain(Instant::now());
            self.advance_controller();
            let holds_replies = self.gateway.is_waiting_for_workers() || !self.gateway.is_saved();
            if !holds_replies && !self.transport.has_backlog() {
                break;
            }
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    pub(super) fn stop_controller(&mut self, calls_continue: bool) {
        if let Some(relay) = &mut self.relay {
            relay.controller.stop(calls_continue);
        }
    }

    pub(super) fn add_controller_status(&self, mut status: Status) -> Status {
        let Some(Relay { controller, reflected, .. }) = &self.relay else { return status };
        let Status { mut counters, gateways, links, .. } = controller.status();
        counters.add(Counter::UnknownPeerMessages, *reflected);
        // Where both have a counter, only the controller's can rise in a relay.
        status.counters.merge(counters);
        if !controller.has_audited() {
            status.problems.push("the relay is starting or stopping, and takes no calls".into());
        }
        Status { ng: controller.ng().addresses().collect(), gateways, links, ..status }
    }

    /// The sessions of a SIP call, one for each branch. There are none unless this is a relay.
    fn sessions_of_call_id(&self, call_id: &str) -> Vec<SessionReport> {
        self.relay
            .as_ref()
            .map(|relay| relay.controller.sessions_named(call_id))
            .unwrap_or_default()
    }

    pub(super) fn contexts_of_call_id(&self, call_id: &str) -> Vec<u32> {
        self.sessions_of_call_id(call_id).iter().filter_map(|session| session.context).collect()
    }

    /// Each branch of a SIP call, as the controller and as the gateway see it.
    pub(super) fn describe_branches(&mut self, call_id: &str) -> Vec<SessionDetail> {
        let mut branches = Vec::new();
        for session in self.sessions_of_call_id(call_id) {
            // The context of a session that has ended may belong to another call by now.
            let context = session.context.filter(|_| session.ended.is_none());
            let gateway_call = Some(context.and_then(|context| self.inspector().diagnose(context)));
            branches.push(SessionDetail { session: session.into(), dropped: None, gateway_call });
        }
        branches
    }
}
