//! SIP messages over UDP, as far as a scripted party needs them.

use std::net::SocketAddr;
use std::time::Duration;

use tidegate_lab::{Phone, wait_for};

use super::network::Host;

#[derive(Clone)]
pub(super) struct Message {
    /// The first line and the header lines.
    head: Vec<String>,
    pub(super) body: String,
}

/// What a script adds to a message.
#[derive(Default)]
pub(super) struct Content {
    headers: Vec<String>,
    body: String,
}

impl Content {
    pub(super) fn none() -> Self {
        Self::default()
    }

    pub(super) fn new(content_type: &str, body: String) -> Self {
        Self { headers: vec![format!("Content-Type: {content_type}")], body }
    }

    pub(super) fn sdp(sdp: String) -> Self {
        Self::new("application/sdp", sdp)
    }

    pub(super) fn with(mut self, header: &str) -> Self {
        self.headers.push(header.into());
        self
    }
}

impl Message {
    pub(super) fn new(mut head: Vec<String>, content: Content) -> Self {
        head.extend(content.headers);
        head.push(format!("Content-Length: {}", content.body.len()));
        Self { head, body: content.body }
    }

    fn parse(datagram: &[u8]) -> Option<Self> {
        let (head, body) = str::from_utf8(datagram).ok()?.split_once("\r\n\r\n")?;
        let message = Self { head: head.lines().map(Into::into).collect(), body: body.into() };
        assert_eq!(message.header("Content-Length"), body.len().to_string(), "{head}");
        Some(message)
    }

    /// `None` for a request.
    pub(super) fn status(&self) -> Option<u16> {
        self.head[0].strip_prefix("SIP/2.0 ")?.get(..3)?.parse().ok()
    }

    /// The values of all headers with this name, in their order.
    pub(super) fn headers(&self, name: &str) -> impl Iterator<Item = &str> {
        let fields = self.head[1..].iter().filter_map(|line| line.split_once(':'));
        fields.filter(move |(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    pub(super) fn header(&self, name: &str) -> &str {
        self.headers(name).next().unwrap_or_else(|| panic!("no {name} in {:?}", self.head))
    }

    /// Whole lines, for another message to repeat.
    pub(super) fn copy(&self, names: &[&str]) -> Vec<String> {
        let lines = |name| self.headers(name).map(move |value| format!("{name}: {value}"));
        names.iter().copied().flat_map(lines).collect()
    }

    /// The URI of its Contact.
    pub(super) fn contact(&self) -> String {
        self.header("Contact").trim_matches(['<', '>']).into()
    }

    /// The number and the method of its CSeq.
    pub(super) fn sequence(&self) -> (&str, &str) {
        self.header("CSeq").split_once(' ').unwrap()
    }

    /// The ACK of a response from 300 up, which is part of this INVITE's transaction.
    pub(super) fn acknowledge_failure(&self, response: &Self) -> Self {
        let mut head = vec![self.head[0].replacen("INVITE", "ACK", 1)];
        head.extend(self.copy(&["Via", "Route", "Max-Forwards", "From", "Call-ID"]));
        head.extend(response.copy(&["To"]));
        head.push(format!("CSeq: {} ACK", self.sequence().0));
        Self::new(head, Content::none())
    }
}

/// A SIP port that speaks only to the proxy. The links lose nothing, so it never retransmits.
pub(super) struct Agent {
    socket: Phone,
    proxy: SocketAddr,
}

impl Agent {
    pub(super) fn new(host: &Host, port: u16) -> Self {
        Self { socket: host.bind(port), proxy: (host.server, 5060).into() }
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.socket.address
    }

    pub(super) fn send(&self, message: &Message) {
        let text = format!("{}\r\n\r\n{}", message.head.join("\r\n"), message.body);
        self.socket.send(self.proxy, text.as_bytes()).unwrap();
    }

    pub(super) fn receive_invite(&self) -> Message {
        let next = || {
            let heard = self.socket.hear(Duration::from_millis(100))?;
            let message = heard.and_then(|heard| Message::parse(&heard.payload));
            Ok(message.filter(|message| message.head[0].starts_with("INVITE ")))
        };
        wait_for("an INVITE", next).unwrap()
    }

    /// Waits for a message with the Call-ID and CSeq of `request`: a response with this status, or
    /// else the request itself. Others are skipped, such as the proxy's retransmissions.
    pub(super) fn receive(&self, request: &Message, status: Option<u16>) -> Message {
        let mut skipped = Vec::new();
        let next = || {
            let heard = self.socket.hear(Duration::from_millis(100))?;
            let Some(message) = heard.and_then(|heard| Message::parse(&heard.payload)) else {
                return Ok(None);
            };
            let is_same = |name| message.header(name) == request.header(name);
            if is_same("Call-ID") && is_same("CSeq") && message.status() == status {
                return Ok(Some(message));
            }
            skipped.push(message.head[0].clone());
            Ok(None)
        };
        wait_for("a SIP message", next).unwrap_or_else(|_| {
            panic!("{status:?} of {:?} has not come, but only {skipped:?}", request.head)
        })
    }
}
