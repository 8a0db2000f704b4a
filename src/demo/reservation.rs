//! The caller reserves its bandwidth with RSVP.

use std::io::{self, Write};

use anyhow::{Context, Result};
use tidegate_h248::ast::Verb;
use tidegate_lab::{Call, Sender, wait_for};
use tidegate_rsvp::{Kind, Message, Sockets};

use super::script::{ALL, BURST, CALLER, FILTER, Script, heading};

/// 100 packets of 60 bytes a second.
const RESERVED: u64 = 6_000;

impl Script {
    /// `interface` is the index of the caller's.
    pub(super) fn reserve(
        &mut self,
        call: &Call,
        (sockets, interface): &mut (Sockets, u32),
    ) -> Result<()> {
        let address = self.phones[CALLER].address;
        let sender = Sender {
            address,
            session: call.locals[CALLER],
            rate: RESERVED as u32,
            depth: BURST as u32,
        };
        let modify = |descriptors: String| {
            format!("Context={}{{Modify={}{{{descriptors}}}}}", call.context, call.names[CALLER])
        };

        heading("It lifts the policer, and waits for the caller to ask with RSVP")?;
        let events = "Events=1{plm/rdrr, plm/rdrl, rsvp/pathr}";
        self.controller.transact(&modify(format!(
            "Media{{LocalControl{{Mode=SendReceive, {FILTER}}}}}, {events}"
        )))?;
        writeln!(
            io::stdout(),
            "\ncaller -> gateway\nRSVP Path for {}: {RESERVED} bytes/s",
            sender.session
        )?;
        sockets.send(*interface, &sender.datagram(Kind::Path, 30_000)?)?;
        self.controller.expect(Verb::Notify)?;

        heading("It agrees, the gateway reserves, and the caller floods")?;
        self.controller.transact(&modify(format!(
            "Signals{{rsvp/resv{{session={}, style=FF}}}}",
            sender.session_in_hex()
        )))?;
        let resv = Message::decode(&wait_for("a Resv", || Ok(sockets.receive().ok()))?.1.payload)?;
        let rate = resv
            .flows
            .first()
            .and_then(|flow| flow.flowspec)
            .context("the Resv has no FLOWSPEC")?
            .bucket
            .rate;
        writeln!(
            io::stdout(),
            "\ngateway -> caller\nRSVP {:?} for {}: {rate} bytes/s",
            resv.kind,
            resv.session.destination
        )?;
        self.record("bytes per second that RSVP reserved", rate as u64, RESERVED..=RESERVED)?;
        self.flood(call, "packets of a flood of 5000, at the reserved rate", RESERVED)?;

        heading("The caller tears its reservation down")?;
        sockets.send(*interface, &sender.datagram(Kind::PathTear, 0)?)?;
        self.controller.expect(Verb::Notify)?;
        let passed = self.talk(call, CALLER, 46)?;
        Ok(self.record("packets with no reservation to police them", passed, ALL)?)
    }
}
