//! The policy controller, as a process outside an emulated machine, and a SIP proxy that asks it for calls.

use std::net::SocketAddr;

use tidegate_lab::proxy::{Proxy, answer, delete, description, offer, target};
use tidegate_lab::{Border, Namespace, Phone, Process, wait_for};

use super::bed::converse_through;
use crate::support::binary;

/// Where it listens for H.248.
pub(super) const ADDRESS: &str = "203.0.113.2:2945";
const NG: &str = "127.0.0.1:2223";

/// The controller with one call.
pub(super) struct PolicyController {
    process: Process,
    proxy: Proxy,
    phones: [Phone; 2],
    locals: Option<[SocketAddr; 2]>,
}

impl PolicyController {
    pub(super) fn start(outside: &Namespace) -> Self {
        let config = format!(
            "[h248]\nlisten = \"{ADDRESS}\"\ngateways = [\"203.0.113.1:2944\"]\n[ng]\nlisten = \"{NG}\"\n"
        );
        let mut process = outside.run(|| Process::start(binary(), &config)).unwrap();
        process.wait_for_log("listening", 0).unwrap();
        let phone = |side| outside.run(|| Phone::new(Border::address(side, false, 2), 0)).unwrap();
        let proxy = outside.run(|| Proxy::new(NG.parse()?)).unwrap();
        Self { process, proxy, phones: [0, 1].map(phone), locals: None }
    }

    /// Sets the call up, and proves its media.
    pub(super) fn call(&mut self) {
        self.process.wait_for_log("is up", 0).unwrap();
        let [caller, callee] = self.phones.each_ref().map(|phone| description(phone.address, ""));
        // An emulated gateway can be slow enough to count as overloaded for a moment.
        let mut ask = |request| {
            let reply = || Ok(target(&self.proxy.ask(&request)?, 0).ok());
            wait_for("the controller to take the call", reply).unwrap()
        };
        let core = ask(offer("one", &caller));
        self.locals = Some([ask(answer("one", &callee)), core]);
        self.converse();
    }

    pub(super) fn converse(&self) {
        converse_through(self.locals.unwrap(), &self.phones);
    }

    /// Ends the call, which the controller must still have, and must never have had to set up again.
    pub(super) fn hang_up(&mut self) {
        let counters = self.process.counters().unwrap();
        assert_eq!([counters["sessions"], counters["sessions_restored"]], [1, 0], "{counters:?}");
        let reply = self.proxy.ask(&delete("one")).unwrap();
        assert!(reply["totals"]["RTP"]["packets"].as_u64() > Some(0), "{reply}");
    }
}
