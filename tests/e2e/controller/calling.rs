//! One SIP call over ng on the simulated clock, for tests of what its phones hear.

use serde_json::{Value, json};
use tidegate_controller::{LatchPolicy, NgOptions};
use tidegate_lab::proxy::with;
use tidegate_lab::rtp;

use super::*;

pub(super) const CALLER: usize = 0;
pub(super) const CALLEE: usize = 1;
const TAGS: [&str; 2] = ["a", "b"];
/// The time between two packets.
pub(super) const PTIME: Duration = Duration::from_millis(20);

pub(super) struct Call {
    pub(super) domain: Domain,
    /// By side: where its phone really is, and the last reply whose SDP it was sent.
    pub(super) phones: [SocketAddr; 2],
    pub(super) told: [Value; 2],
}

pub(super) fn at(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

/// A description from this phone's address, with `|` between the lines that follow `t=`.
pub(super) fn sdp(phone: SocketAddr, media: &str) -> String {
    let whole = description(phone, "");
    format!("{}{}\r\n", whole.split_once("m=").unwrap().0, media.replace('|', "\r\n"))
}

/// The SDP of a reply, with `|` between its lines.
pub(super) fn lines(reply: &Value) -> String {
    reply["sdp"].as_str().unwrap_or_else(|| panic!("{reply}")).replace("\r\n", "|")
}

pub(super) fn options(change: impl FnOnce(&mut NgOptions)) -> NgOptions {
    let mut options = NgOptions::default();
    change(&mut options);
    options
}

impl Call {
    /// It has had no request yet.
    pub(super) fn new(domain: Domain) -> Self {
        Self { domain, phones: pair(0), told: Default::default() }
    }

    pub(super) fn with_latch(latch: LatchPolicy) -> Self {
        let mut call = Self::new(plain(1));
        call.domain.controller.set_ng_options(options(|options| options.latch = latch));
        call
    }

    /// It is up between the two phones, and has been heard.
    pub(super) fn established() -> Self {
        let mut call = Self::new(plain(1));
        call.set_up(&description(call.phones[CALLER], ""), json!({}));
        call.check([true; 2]);
        call
    }

    /// The callee answers plainly. `more` are further keys of the offer.
    pub(super) fn set_up(&mut self, offered: &str, more: Value) {
        self.invite(offered, more);
        self.answer(CALLEE, &description(self.phones[CALLEE], ""), json!({}));
    }

    pub(super) fn invite(&mut self, offered: &str, more: Value) -> Value {
        self.pass(CALLER, with(offer("one", offered), more))
    }

    /// An offer within the dialogue.
    pub(super) fn offer(&mut self, side: usize, offered: &str, more: Value) -> Value {
        let tags = json!({"from-tag": TAGS[side], "to-tag": TAGS[1 - side], "direction": []});
        self.pass(side, with(with(offer("one", offered), tags), more))
    }

    pub(super) fn answer(&mut self, side: usize, answered: &str, more: Value) -> Value {
        let tags = json!({"from-tag": TAGS[1 - side], "to-tag": TAGS[side]});
        self.pass(side, with(with(answer("one", answered), tags), more))
    }

    /// A request with the SDP of `side`. It must succeed.
    pub(super) fn pass(&mut self, side: usize, request: Value) -> Value {
        let reply = self.domain.ng(&request);
        assert_eq!(reply["result"], "ok", "{request}: {reply}");
        self.told[1 - side] = reply.clone();
        reply
    }

    /// A request without SDP.
    pub(super) fn command(&mut self, command: &str, more: Value) -> Value {
        self.domain.ng(&with(json!({"command": command, "call-id": "one"}), more))
    }

    /// Where a side sends its first stream of this type.
    pub(super) fn target(&self, side: usize, kind: &str) -> SocketAddr {
        let text = lines(&self.told[side]);
        let nth = text.split("|m=").skip(1).position(|media| media.starts_with(kind)).unwrap();
        target(&self.told[side], nth).unwrap()
    }

    /// Sends RTP to a side's port in real time. Gives how many packets reach the other phone.
    pub(super) fn send(&mut self, from: SocketAddr, side: usize, count: usize) -> usize {
        // Each source has its own SSRC, and keeps it when its port changes.
        let mut packet = rtp(1).to_vec();
        packet.resize(172, 0);
        packet[11] = from.ip().to_string().bytes().fold(0, u8::wrapping_add);
        let to = self.target(side, "audio");
        let mut is_heard = || {
            let reached = self.domain.packet(from, to, &packet).map(|(to, _)| to);
            self.domain.wait(PTIME);
            reached == Some(self.phones[1 - side])
        };
        (0..count).filter(|_| is_heard()).count()
    }

    /// By the side that speaks, whether the other hears all of it or none.
    #[track_caller]
    pub(super) fn check(&mut self, expected: [bool; 2]) {
        // A phone behind a NAT has to speak before it can hear.
        let mut round =
            |count| [CALLER, CALLEE].map(|side| self.send(self.phones[side], side, count));
        round(2);
        assert_eq!(round(5), expected.map(|is_heard| if is_heard { 5 } else { 0 }));
    }

    pub(super) fn contexts(&self) -> usize {
        contexts(&self.domain).iter().sum()
    }
}
