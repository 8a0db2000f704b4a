//! A stand-in for a SIP proxy. It builds the requests of rtpengine's ng protocol in their JSON
//! form, sends them, and reads the SDP in the replies.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};

/// A phone's SDP, with more lines at its end.
pub fn description(phone: SocketAddr, more: &str) -> String {
    let host = format!("IN IP{} {}", if phone.is_ipv6() { 6 } else { 4 }, phone.ip());
    format!(
        "v=0\r\no=- 1 1 {host}\r\ns=-\r\nc={host}\r\nt=0 0\r\nm=audio {} RTP/AVP 18\r\n{more}",
        phone.port()
    )
}

/// An offer from tag `a` in the access realm, towards the core.
pub fn offer(call: &str, sdp: &str) -> Value {
    json!({"command": "offer", "call-id": call, "from-tag": "a", "direction": ["access", "core"], "sdp": sdp})
}

/// The answer, from tag `b`.
pub fn answer(call: &str, sdp: &str) -> Value {
    json!({"command": "answer", "call-id": call, "from-tag": "a", "to-tag": "b", "sdp": sdp})
}

pub fn delete(call: &str) -> Value {
    json!({"command": "delete", "call-id": call, "from-tag": "a"})
}

/// The request with more keys, or other values.
pub fn with(mut request: Value, more: Value) -> Value {
    more.as_object().into_iter().flatten().for_each(|(key, value)| request[key] = value.clone());
    request
}

/// Where the SDP of a reply says to send its `nth` stream.
pub fn target(reply: &Value, nth: usize) -> Result<SocketAddr> {
    let read = || {
        let sdp = reply["sdp"].as_str()?;
        let address = sdp.split_once("\nc=")?.1.split_whitespace().nth(2)?.parse().ok()?;
        Some(SocketAddr::new(
            address,
            sdp.split("\nm=").nth(nth + 1)?.split(' ').nth(1)?.parse().ok()?,
        ))
    };
    read().with_context(|| format!("the controller says {reply}"))
}

pub struct Proxy {
    socket: UdpSocket,
    cookie: u64,
}

impl Proxy {
    pub fn new(controller: SocketAddr) -> Result<Self> {
        let socket = UdpSocket::bind((controller.ip(), 0))?;
        socket.connect(controller)?;
        socket.set_read_timeout(Some(Duration::from_secs(20)))?;
        Ok(Self { socket, cookie: 0 })
    }

    pub fn ask(&mut self, request: &Value) -> Result<Value> {
        self.cookie += 1;
        let (cookie, mut reply) = (format!("{} ", self.cookie), vec![0; 65_536]);
        self.socket.send(format!("{cookie}{request}").as_bytes())?;
        let length = loop {
            match self.socket.recv(&mut reply) {
                // With a timeout, the kernel does not restart it.
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                received => break received.context("the controller is silent")?,
            }
        };
        Ok(serde_json::from_slice(
            reply[..length]
                .strip_prefix(cookie.as_bytes())
                .context("the reply has another cookie")?,
        )?)
    }
}
