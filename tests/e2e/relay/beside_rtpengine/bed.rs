//! The two relays. Each has a namespace of its own, so both can have the same addresses and options.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tidegate_lab::{Namespace, Owned, wait_for};

use super::super::Relay;
use super::dialogue::NETWORKS;

const NG: &str = "127.0.0.1:2223";
/// With one thread, a relay forwards in the order of arrival, which the marker relies on.
const OPTIONS: &str = "--interface=access/192.0.2.1 --interface=core/198.51.100.1 \
    --port-min=20000 --port-max=60000 --delete-delay=0 --timeout=3600 --num-threads=1 \
    --table=-1 --foreground --log-stderr";
pub(super) const PATIENCE: Duration = Duration::from_secs(15);

pub(super) struct Bed {
    pub(super) tidegate: Namespace,
    pub(super) rtpengine: Namespace,
    _relay: Relay,
    peer: Mutex<Owned>,
}

/// On the loopback device, every address of a prefix is local.
fn namespace() -> Result<Namespace> {
    let namespace = Namespace::new()?;
    for [a, b, c] in NETWORKS {
        namespace.add_address("lo", Ipv4Addr::new(a, b, c, 1).into(), 24)?;
    }
    Ok(namespace)
}

impl Bed {
    pub(super) fn start() -> Result<Self> {
        let (tidegate, rtpengine) = (namespace()?, namespace()?);
        let options = format!("{OPTIONS} --listen-ng={NG}");
        let relay = tidegate.run(|| anyhow::Ok(Relay::start(&options)))?;
        let peer = rtpengine.run(|| {
            // If it crashes, it must leave no core file in the source tree.
            let mut command = Command::new("prlimit");
            command.args(["--core=0", "rtpengine"]);
            command.args(["--config-file=none", "--log-level=2"]).args(options.split_whitespace());
            let spawned = command.stderr(Stdio::null()).spawn();
            let mut peer = Owned(spawned?);
            wait_for("rtpengine", || {
                ensure!(peer.0.try_wait()?.is_none(), "install rtpengine-daemon");
                Ok(Ng::new()?.ask(&json!({"command": "ping"})).ok())
            })?;
            anyhow::Ok(peer)
        })?;
        Ok(Self { tidegate, rtpengine, _relay: relay, peer: Mutex::new(peer) })
    }

    /// Call after an error. It waits, because a process closes its sockets before it has ended.
    pub(super) fn has_lost_rtpengine(&self) -> bool {
        wait_for("rtpengine to end", || Ok(self.peer.lock().unwrap().0.try_wait()?)).is_ok()
    }
}

/// A proxy's socket to the relay of the calling thread's namespace.
pub(super) struct Ng(UdpSocket);

impl Ng {
    pub(super) fn new() -> Result<Self> {
        let socket = UdpSocket::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)))?;
        socket.connect(NG)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(socket))
    }

    pub(super) fn ask(&self, request: &Value) -> Result<Value> {
        // rtpengine takes a cookie that it has seen from any socket for a repetition.
        static COOKIES: AtomicU64 = AtomicU64::new(0);
        let cookie = format!("{} ", COOKIES.fetch_add(1, Ordering::Relaxed));
        self.0.send(format!("{cookie}{request}").as_bytes())?;
        let mut reply = vec![0; 65_536];
        let length = receive(&self.0, &mut reply).context("the relay does not answer")?;
        let body = reply[..length].strip_prefix(cookie.as_bytes()).context("another cookie")?;
        Ok(serde_json::from_slice(body)?)
    }
}

/// A signal interrupts a socket that has a time-out, and the kernel does not restart the call.
pub(super) fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> std::io::Result<usize> {
    loop {
        match socket.recv(buffer) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            received => return received,
        }
    }
}
