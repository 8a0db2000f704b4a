//! The demo's second act, a session in pull mode: it is authorised over Diameter, and the caller
//! then reserves it with RSVP. It needs root for the raw sockets, and records its measurements in
//! the same [`Script`] as the call.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use tidegate_lab::scf::{self, Scf};
use tidegate_lab::{Sender, wait_for};
use tidegate_rsvp::{Kind, Message, Sockets};

use crate::script::{CALLEE, CALLER, GatewayPorts, Script};
use crate::transcript::{heading, show};

/// Bytes per second: 100 packets of 60 bytes, which is less than is authorised.
const RESERVED: u64 = 6_000;
const AUTHORISED_BITS: u32 = 96_000;
const DEPTH: u64 = 1_200;
const SESSION: &str = "scf.example;1;1";

/// The caller's way to speak RSVP.
pub(crate) struct RsvpSender {
    pub(crate) sockets: Sockets,
    /// The index of the caller's interface.
    pub(crate) interface: u32,
}

impl Script {
    /// `controller` is the controller's Diameter port.
    pub(crate) fn reserve(
        &mut self,
        controller: SocketAddr,
        RsvpSender { sockets, interface }: &mut RsvpSender,
    ) -> Result<()> {
        heading("A service control function authorises another session, in pull mode")?;
        show(
            "SCF -> controller",
            &format!("AAR {SESSION}: audio, {AUTHORISED_BITS} bit/s, Service-Class reserved"),
        );
        let (mut scf, ends) =
            (Scf::connect(controller)?, [CALLER, CALLEE].map(|side| self.phones[side].address));
        let answer = scf.succeed(&scf::aar(
            SESSION,
            &[
                scf::avp(459, "reserved"),
                scf::component(1, scf::ENABLED, AUTHORISED_BITS),
                scf::bindings(&ends),
            ],
        ))?;
        let bindings: [_; 2] =
            scf::outputs(&answer).try_into().ok().context("the AAA has no bindings")?;
        let token = scf::find(&answer, &[506]).context("the AAA has no token")?;
        show(
            "controller -> SCF",
            &format!("AAA 2001: bindings {bindings:?}, and a token of {} octets", token.len()),
        );
        let locals = GatewayPorts { caller: bindings[CALLER], callee: bindings[CALLEE] };
        let passed = self.talk(locals, CALLER)?;
        self.record("packets of a session that is only authorised", passed, 0..=0)?;

        heading("The caller shows the token in a Path, and then floods")?;
        let sender = Sender {
            address: ends[CALLER],
            session: locals.caller,
            rate: RESERVED as u32,
            depth: DEPTH as u32,
        };
        show("caller -> gateway", &format!("RSVP Path for {}: {RESERVED} bytes/s", sender.session));
        sockets.send(*interface, &sender.with_token(Kind::Path, 30_000, token)?)?;
        let mut next = |kind| {
            wait_for("RSVP", || {
                Ok(sockets
                    .receive()
                    .ok()
                    .and_then(|(_, datagram)| Message::decode(&datagram.payload).ok())
                    .filter(|message| message.kind == kind))
            })
        };
        let rate = next(Kind::Resv)?
            .flows
            .first()
            .and_then(|flow| flow.flowspec)
            .context("the Resv has no FLOWSPEC")?
            .bucket
            .rate;
        show("gateway -> caller", &format!("RSVP Resv for {}: {rate} bytes/s", sender.session));
        self.record("bytes per second that RSVP reserved", rate as u64, RESERVED..=RESERVED)?;
        let passed =
            self.flood(locals, "packets of a flood, at the reserved rate", RESERVED, DEPTH)?;

        heading("The SCF releases the session")?;
        show("SCF -> controller", &format!("STR {SESSION}"));
        let answer = scf.succeed(&scf::termination(SESSION))?;
        let used = scf::find(&answer, &[365])
            .and_then(|count| count.try_into().ok())
            .map(u64::from_be_bytes)
            .context("the STA has no usage")?;
        Ok(self.record("packets in the STA's usage report", used, passed..=passed)?)
    }
}
