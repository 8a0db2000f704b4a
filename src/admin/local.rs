//! The local socket. It is named after `h248.listen`, in the abstract namespace, so a command needs
//! only the configuration to find it. Each side checks the other's user.
//!
//! A client sends a line: `http` or `take over`. The answer is `+`, and then that goes on; or `-` and
//! text up to the end.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{Uid, geteuid};

use super::{Answer, CLIENT_PATIENCE, Line, Order, PATIENCE};

fn address(h248: std::net::SocketAddr) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("tidegate {h248}"))
}

fn is_trusted(stream: &UnixStream, also: Option<Uid>) -> bool {
    let peer = getsockopt(stream, sockopt::PeerCredentials).map(|peer| Uid::from_raw(peer.uid()));
    peer.is_ok_and(|peer| peer.is_root() || peer == geteuid() || Some(peer) == also)
}

pub(super) fn listen(h248: std::net::SocketAddr) -> Option<UnixListener> {
    let listener = (h248.port() != 0).then(|| UnixListener::bind_addr(&address(h248)?))?;
    listener
        .inspect_err(|error| {
            tracing::warn!("commands with --config will not find this process: {error}")
        })
        .ok()
}

pub(super) fn handle(mut stream: UnixStream, line: &Line) {
    let (mut word, is_trusted) = (String::new(), is_trusted(&stream, None));
    let _ = stream
        .set_read_timeout(Some(CLIENT_PATIENCE))
        .and_then(|()| BufReader::new((&stream).take(16)).read_line(&mut word));
    let _ = match word.trim_end() {
        _ if !is_trusted => stream.write_all(b"-only root and the process's own user may ask"),
        "http" => {
            stream.write_all(b"+").and_then(|()| super::http::handle(stream.into(), line, true))
        }
        // The control thread says all that follows.
        "take over" => {
            let _: Answer = line.put(Order::HandOver(stream));
            Ok(())
        }
        _ => stream.write_all(b"-this version does not know the request"),
    };
}

/// Sends a request to the process that has this `h248.listen` and `user`, and reads the `+`.
pub(crate) fn connect(
    h248: std::net::SocketAddr,
    user: Option<Uid>,
    request: &str,
) -> Result<UnixStream> {
    let stream = address(h248).and_then(|address| UnixStream::connect_addr(&address));
    let mut stream = stream
        .with_context(|| format!("no gateway or controller runs here with h248.listen = {h248}"))?;
    // What is asked of an impostor costs nothing, but what an impostor hands over would.
    let is_safe = is_trusted(&stream, user) || request != "take over";
    ensure!(
        is_safe,
        "the gateway for {h248} runs as another user; set security.user to it, or ask as that user"
    );
    stream.set_read_timeout(Some(2 * PATIENCE))?;
    let mut verdict = [0];
    stream
        .write_all(format!("{request}\n").as_bytes())
        .and_then(|()| stream.read_exact(&mut verdict))
        .context("it does not answer")?;
    if verdict != *b"+" {
        bail!("{}", io::read_to_string(stream.take(4096))?);
    }
    Ok(stream)
}
