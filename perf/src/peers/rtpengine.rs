//! rtpengine in user space on one thread, and the little of its "ng" protocol that a call needs.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use tidegate_lab::{Border, Owned, sdp, wait_for};

use super::on_core;

const PATIENCE: Duration = Duration::from_secs(20);
const CONTROL: &str = "127.0.0.1:2223";

pub(crate) struct Rtpengine {
    socket: UdpSocket,
    cookie: u64,
    _process: Owned,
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

impl Rtpengine {
    pub(crate) fn start(border: &Border, core: usize) -> Result<Self> {
        let mut command = on_core(core, "prlimit");
        command.args([
            "--nofile=20000",
            "rtpengine",
            "--config-file=none",
            "--foreground",
            "--table=-1",
            "--num-threads=1",
        ]);
        command.args([
            "--port-min=10000",
            "--port-max=30000",
            "--tos=184",
            "--delete-delay=0",
            "--timeout=3600",
        ]);
        command.args(["--log-stderr", "--log-level=3", &format!("--listen-ng={CONTROL}")]);
        for (side, realm) in ["access", "core"].into_iter().enumerate() {
            command.arg(format!("--interface={realm}/{}", Border::address(side, false, 1)));
        }
        let (mut process, socket) = border.gateway.run(|| {
            let socket = UdpSocket::bind("127.0.0.1:0")?;
            socket.connect(CONTROL)?;
            // A window of replies to `delete` is more than the default holds.
            setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20))?;
            anyhow::Ok((Owned(command.stderr(Stdio::null()).spawn()?), socket))
        })?;
        socket.set_read_timeout(Some(PATIENCE))?;
        wait_for("rtpengine", || {
            ensure!(
                process.0.try_wait()?.is_none(),
                "rtpengine does not start; install rtpengine-daemon"
            );
            Ok(socket.send(b"0 d7:command4:pinge").and_then(|_| socket.recv(&mut [0; 64])).ok())
        })?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, cookie: 0, _process: process })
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
            // It spins, as Tidegate's controller does.
            let started = Instant::now();
            let mut attempts = std::iter::repeat_with(|| self.socket.recv(&mut buffer))
                .take_while(|_| started.elapsed() < PATIENCE);
            let length = attempts.find_map(Result::ok).context("rtpengine is silent")?;
            let reply = String::from_utf8_lossy(&buffer[..length]);
            let cookie = reply.split(' ').next().and_then(|cookie| cookie.parse::<u64>().ok());
            let cookie = cookie.filter(|&cookie| cookie > first && reply.contains("6:result2:ok"));
            Ok((cookie.with_context(|| format!("rtpengine says {reply:?}"))?, reply.into_owned()))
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
        ports.collect::<Option<_>>().context("rtpengine's SDP has no port")
    }

    pub(crate) fn release(&mut self, calls: impl Iterator<Item = u64>) -> Result<()> {
        self.exchange(calls.map(|call| request("delete", call, ""))).map(drop)
    }
}
