//! A client for as much of rtpengine's ng protocol as setting up and ending a call needs. It serves
//! for both rtpengine and Tidegate's controller.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};
use tidegate_lab::sdp;

const TIMEOUT: Duration = Duration::from_secs(20);
pub(crate) const ADDRESS: &str = "127.0.0.1:2223";

pub(crate) struct Ng {
    socket: UdpSocket,
    cookie: u64,
}

/// A bencoded string.
fn string(text: &str) -> String {
    format!("{}:{text}", text.len())
}

fn request(command: &str, call: u64, rest: &str) -> String {
    format!(
        "d7:command{}7:call-id{}8:from-tag1:a{rest}e",
        string(command),
        string(&format!("call{call}"))
    )
}

fn media(phone: SocketAddr) -> String {
    let own = sdp(false, Some(phone))
        .replace("\nv=0\n", &format!("v=0\no=- 1 1 IN IP4 {}\ns=-\nt=0 0\n", phone.ip()));
    format!("3:sdp{}5:flagsl13:strict sourcee3:ICE6:remove", string(&own.replace('\n', "\r\n")))
}

impl Ng {
    pub(crate) fn new() -> Result<Self> {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.connect(ADDRESS)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        // A window of replies to `delete` is more than the default holds.
        setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20))?;
        Ok(Self { socket, cookie: 0 })
    }

    pub(crate) fn is_answered(&self) -> bool {
        self.socket
            .send(b"0 d7:command4:pinge")
            .and_then(|_| self.socket.recv(&mut [0; 64]))
            .is_ok()
    }

    /// From now on it waits for replies without sleeping.
    pub(crate) fn spin(&self) -> Result<()> {
        Ok(self.socket.set_nonblocking(true)?)
    }

    /// Sends all, and then waits for all. Gives the replies in the same order.
    fn exchange(&mut self, requests: impl Iterator<Item = String>) -> Result<Vec<String>> {
        let first = self.cookie;
        for request in requests {
            self.cookie += 1;
            self.socket.send(format!("{} {request}", self.cookie).as_bytes())?;
        }
        let mut buffer = vec![0; 65_536];
        let reply = |_| {
            let started = Instant::now();
            let mut attempts = std::iter::repeat_with(|| self.socket.recv(&mut buffer))
                .take_while(|_| started.elapsed() < TIMEOUT);
            let length = attempts.find_map(Result::ok).context("ng gets no reply")?;
            let reply = String::from_utf8_lossy(&buffer[..length]);
            let cookie = reply.split(' ').next().and_then(|cookie| cookie.parse::<u64>().ok());
            let cookie = cookie.filter(|&cookie| cookie > first && reply.contains("6:result2:ok"));
            Ok((cookie.with_context(|| format!("ng's reply is {reply:?}"))?, reply.into_owned()))
        };
        let replies: BTreeMap<_, _> = (first..self.cookie).map(reply).collect::<Result<_>>()?;
        Ok(replies.into_values().collect())
    }

    /// Offers and answers numbered calls. Gives the ports of each, on the access and the core side.
    pub(crate) fn set_up(&mut self, calls: &[(u64, [SocketAddr; 2])]) -> Result<Vec<[u16; 2]>> {
        let offers = self.exchange(calls.iter().map(|(call, phones)| {
            request("offer", *call, &format!("9:directionl6:access4:coree{}", media(phones[0])))
        }))?;
        let answers = self.exchange(calls.iter().map(|(call, phones)| {
            request("answer", *call, &format!("6:to-tag1:b{}", media(phones[1])))
        }))?;
        let port = |reply: &str| reply.split_once("m=audio ")?.1.split(' ').next()?.parse().ok();
        let ports =
            answers.iter().zip(&offers).map(|(answer, offer)| Some([port(answer)?, port(offer)?]));
        ports.collect::<Option<_>>().context("the SDP has no port")
    }

    pub(crate) fn release(&mut self, calls: impl Iterator<Item = u64>) -> Result<()> {
        self.exchange(calls.map(|call| request("delete", call, ""))).map(drop)
    }
}
