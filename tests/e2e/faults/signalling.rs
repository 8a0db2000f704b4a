//! A SIP proxy and a Diameter client that repeat their requests, and keep their own account of the
//! calls that they were given.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tidegate_lab::proxy::{answer, delete, description, offer, target, with};
use tidegate_lab::{Border, Namespace, scf};

use super::PHONE;

const MOST_CALLS: usize = 12;
/// The longest fault, and then some.
const PATIENCE: Duration = Duration::from_secs(90);
/// Seconds. Each Diameter call is refreshed after each round.
const LIFETIME: u32 = 60;

#[derive(Clone)]
pub(super) struct Call {
    is_diameter: bool,
    pub(super) locals: [SocketAddr; 2],
    /// Of its phones.
    pub(super) port: u16,
}

pub(super) struct Signalling<'a> {
    namespace: &'a Namespace,
    ng: UdpSocket,
    diameter: Option<TcpStream>,
    random: fastrand::Rng,
    pub(super) requests: u64,
    pub(super) refused: u64,
    /// The answered calls, by name.
    pub(super) calls: BTreeMap<String, Call>,
    /// Calls that only ring, and so pass no media.
    pub(super) ringing: Vec<String>,
}

fn phones(port: u16) -> [SocketAddr; 2] {
    [0, 1].map(|side| (Border::address(side, false, 2), port).into())
}

impl<'a> Signalling<'a> {
    pub(super) fn new(namespace: &'a Namespace, random: fastrand::Rng) -> Self {
        let ng = namespace.run(|| UdpSocket::bind("127.0.0.1:0")).unwrap();
        ng.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let (calls, ringing) = Default::default();
        Self { namespace, ng, diameter: None, random, requests: 0, refused: 0, calls, ringing }
    }

    fn ng(&mut self, request: &Value) -> Value {
        self.requests += 1;
        let (cookie, mut reply, began) =
            (format!("{} ", self.requests), vec![0; 65_536], Instant::now());
        while began.elapsed() < PATIENCE {
            let _ = self.ng.send_to(format!("{cookie}{request}").as_bytes(), "127.0.0.1:2223");
            while let Ok(length) = self.ng.recv(&mut reply) {
                if let Some(reply) = reply[..length].strip_prefix(cookie.as_bytes()) {
                    return serde_json::from_slice(reply).unwrap();
                }
            }
        }
        panic!("no answer to {request}");
    }

    /// `None` if the connection has ended. The controller's own requests are answered meanwhile.
    fn exchange(&mut self, request: &[u8]) -> Option<Vec<u8>> {
        let stream = self.diameter.as_mut()?;
        stream.write_all(request).ok()?;
        loop {
            let message = scf::read_message(&*stream).ok()?;
            if !scf::is_request(&message) {
                return Some(message);
            }
            let name = scf::find(&message, &[263]).map(String::from_utf8_lossy).unwrap_or_default();
            assert!(
                scf::command(&message) != 274 || !self.calls.contains_key(&*name),
                "ASR for {name}"
            );
            let mut answer = scf::request(scf::command(&message), 0, &scf::number(268, 2001));
            answer[4] = 0;
            answer[8..20].copy_from_slice(&message[8..20]);
            stream.write_all(&answer).ok()?;
        }
    }

    fn diameter(&mut self, request: &[u8]) -> Vec<u8> {
        self.requests += 1;
        let began = Instant::now();
        while began.elapsed() < PATIENCE {
            if let Some(answer) = self.exchange(request) {
                return answer;
            }
            std::thread::sleep(Duration::from_millis(20));
            self.diameter = self.namespace.run(|| TcpStream::connect("127.0.0.1:3868")).ok();
            if let Some(stream) = &self.diameter {
                stream.set_read_timeout(Some(PATIENCE)).and(stream.set_nodelay(true)).unwrap();
            }
            self.exchange(&scf::cer());
        }
        panic!("the controller takes no Diameter request");
    }

    fn release(&mut self, name: &str, is_diameter: bool) {
        if is_diameter {
            let result = scf::result(&self.diameter(&scf::termination(name)));
            assert!(matches!(result, Some(2001 | 5002)), "{name}: {result:?}");
        } else {
            assert_eq!(self.ng(&delete(name))["result"], "ok", "{name}");
        }
    }

    fn new_name(&mut self) -> String {
        format!("call-{}", self.random.u64(..))
    }

    /// `more` goes into each SDP. A call that is refused is released, as a proxy would.
    pub(super) fn set_up(&mut self, port: u16, is_diameter: bool, more: &str) -> Option<String> {
        let (name, [caller, callee]) = (self.new_name(), phones(port));
        let locals = if is_diameter {
            let media =
                [scf::component(1, scf::ENABLED, 2_000_000), scf::bindings(&[caller, callee])];
            let wishes = [scf::number(291, LIFETIME), scf::number(513, 2), scf::number(513, 3)];
            let answer = self.diameter(&scf::aar(&name, &[media.concat(), wishes.concat()]));
            scf::outputs(&answer).try_into().ok()
        } else {
            target(&self.ng(&offer(&name, &description(caller, more))), 0).ok().and_then(|core| {
                Some([target(&self.ng(&answer(&name, &description(callee, more))), 0).ok()?, core])
            })
        };
        let Some(locals) = locals else {
            self.refused += 1;
            self.release(&name, is_diameter);
            return None;
        };
        self.calls.insert(name.clone(), Call { is_diameter, locals, port });
        Some(name)
    }

    /// Returns whether the offer was taken.
    pub(super) fn ring(&mut self) -> bool {
        let name = self.new_name();
        let is_taken = self.ng(&offer(&name, &description(phones(9)[0], "")))["result"] == "ok";
        if is_taken {
            self.ringing.push(name)
        } else {
            self.release(&name, false)
        }
        is_taken
    }

    pub(super) fn stop_ringing(&mut self, keep: usize) {
        for name in self.ringing.split_off(keep) {
            self.release(&name, false);
        }
    }

    pub(super) fn hang_up(&mut self, name: &str) {
        let call = self.calls.remove(name).unwrap();
        self.release(name, call.is_diameter);
    }

    /// Whatever the outcome, the call must not be unknown or ended.
    fn refresh(&mut self, name: &str) {
        if self.calls[name].is_diameter {
            let result = scf::result(&self.diameter(&scf::aar(name, &[])));
            assert!(matches!(result, Some(2001 | 3004)), "{name}: {result:?}");
        } else {
            let reply = self.ng(&with(delete(name), json!({"command": "query"})));
            let reason = reply["error-reason"].as_str();
            assert!(
                reason.is_none_or(|reason| reason.contains("has not answered yet")),
                "{name}: {reply}"
            );
        }
    }

    pub(super) fn refresh_all(&mut self) {
        for name in Vec::from_iter(self.calls.keys().cloned()) {
            self.refresh(&name);
        }
    }

    /// One of the calls that come and go.
    pub(super) fn pick(&mut self) -> Option<String> {
        let mut passing = self.calls.iter().filter(|(_, call)| call.port == PHONE);
        passing.nth(self.random.usize(..MOST_CALLS)).map(|(name, _)| name.clone())
    }

    pub(super) fn churn(&mut self) {
        match (self.pick(), self.random.bool()) {
            (None, is_diameter) => _ = self.set_up(PHONE, is_diameter, ""),
            (Some(name), true) => self.hang_up(&name),
            (Some(name), false) => self.refresh(&name),
        }
    }
}
