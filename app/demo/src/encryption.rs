//! The demo's second call, whose access leg is encrypted while the core's is not.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use serde_json::json;
use tidegate_lab::{proxy, rtp};
use tidegate_srtp::{CryptoAttribute, Keys, Receiver, Sender, State};

use crate::script::{ALL, CALLEE, CALLER, PACKETS, SILENCE, Script};
use crate::transcript::heading;

const CALL: &str = "secure-demo@example.net";
const CALLERS_KEY: &str =
    "1 AES_CM_128_HMAC_SHA1_80 inline:VGlkZWdhdGUncyBkZW1vIGhhcyB0aGlzIGtleS4u";

fn keys(crypto: &str) -> Result<Keys> {
    Ok(CryptoAttribute::parse(crypto)?.keys()?)
}

impl Script {
    pub(crate) fn encrypted_call(&mut self) -> Result<()> {
        heading("A second caller offers SRTP, and the proxy asks for plain RTP towards the core")?;
        let [caller, callee] = [CALLER, CALLEE].map(|phone| self.phones[phone].address);
        let offered = proxy::description(caller, &format!("a=crypto:{CALLERS_KEY}\r\n"))
            .replace("AVP", "SAVP");
        let family = if callee.is_ipv6() { "IP6" } else { "IP4" };
        let flags = json!({"transport-protocol": "RTP/AVP", "address family": family});
        let core = proxy::target(&self.ask(proxy::with(proxy::offer(CALL, &offered), flags))?, 0)?;
        let answer = self.ask(proxy::answer(CALL, &proxy::description(callee, "")))?;
        let mut lines = answer["sdp"].as_str().unwrap_or_default().lines();
        let gateways_key = lines
            .find_map(|line| line.strip_prefix("a=crypto:"))
            .context("the answer has no key")?;
        let (sender, receiver) = (
            Sender::new(&keys(CALLERS_KEY)?, State::on_heap()),
            Receiver::new(&keys(gateways_key)?, State::on_heap()),
        );
        sender.begin(0, false);

        let (access, as_it_is) = (proxy::target(&answer, 0)?, |packet: Vec<u8>| Some(packet));
        let encrypt = |mut packet: Vec<u8>| {
            let length = packet.len();
            packet.resize(2 * length, 0);
            let length = sender.protect(&mut packet, length, 0).ok()?;
            Some(packet[..length].to_vec())
        };
        let decrypt = |mut packet: Vec<u8>| {
            let length = receiver.unprotect(&mut packet, 0).ok()?.length();
            Some(packet[..length].to_vec())
        };
        let heard = self.count_intact(CALLER, access, as_it_is, as_it_is)?;
        self.record("packets in clear on the encrypted leg", heard, 0..=0)?;
        let heard = self.count_intact(CALLER, access, encrypt, as_it_is)?;
        self.record("SRTP packets that reach the callee as RTP", heard, ALL)?;
        let heard = self.count_intact(CALLEE, core, as_it_is, decrypt)?;
        self.record("RTP packets that reach the caller as SRTP", heard, ALL)?;
        self.ask(proxy::delete(CALL)).map(drop)
    }

    /// One phone sends packets as `seal` makes them. Gives how many the other reads with `open`.
    fn count_intact(
        &self,
        speaker: usize,
        to: SocketAddr,
        seal: impl Fn(Vec<u8>) -> Option<Vec<u8>>,
        open: impl Fn(Vec<u8>) -> Option<Vec<u8>>,
    ) -> Result<u64> {
        let (packets, mut intact) =
            (Vec::from_iter((0..PACKETS).map(|sequence| rtp(sequence).to_vec())), 0);
        for packet in &packets {
            self.phones[speaker]
                .send(to, &seal(packet.clone()).context("a packet cannot be encrypted")?)?;
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
        while let Some(heard) =
            self.phones[if speaker == CALLER { CALLEE } else { CALLER }].hear(SILENCE)?
        {
            intact +=
                u64::from(open(heard.payload).is_some_and(|packet| packets.contains(&packet)));
        }
        Ok(intact)
    }
}
