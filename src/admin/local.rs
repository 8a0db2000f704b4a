//! The local socket. It is named after `h248.listen`, in the abstract namespace, so a command needs
//! only the configuration to find it. Each side checks the other's user.
//!
//! A client sends one word and a line end. The answer is `+` or `-`, and text up to the end.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{Uid, geteuid};

use super::{Answer, CLIENT_PATIENCE, Line, Order, PATIENCE};
use crate::config::Config;

fn address(config: &Config) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("tidegate {}", config.listen))
}

fn is_trusted(stream: &UnixStream, also: Option<Uid>) -> bool {
    let peer = getsockopt(stream, sockopt::PeerCredentials).map(|peer| Uid::from_raw(peer.uid()));
    peer.is_ok_and(|peer| peer.is_root() || peer == geteuid() || Some(peer) == also)
}

pub(super) fn listen(config: &Config) -> Option<UnixListener> {
    let listener =
        (config.listen.port() != 0).then(|| UnixListener::bind_addr(&address(config)?))?;
    listener
        .inspect_err(|error| {
            tracing::warn!("drain, reload and --take-over will not find this gateway: {error}")
        })
        .ok()
}

pub(super) fn handle(stream: UnixStream, line: &Line) {
    let (mut word, is_trusted) = (String::new(), is_trusted(&stream, None));
    let _ = stream
        .set_read_timeout(Some(CLIENT_PATIENCE))
        .and_then(|()| BufReader::new((&stream).take(16)).read_line(&mut word));
    let answer = match word.trim_end() {
        _ if !is_trusted => Answer::Refused("only root and the gateway's own user may ask".into()),
        "drain" => line.put(Order::Drain),
        "reload" => line.put(Order::Reload),
        // The control thread says all that follows.
        "take over" => return drop(line.put(Order::HandOver(stream))),
        _ => Answer::Refused("this version does not know the request".into()),
    };
    let _ = match answer {
        Answer::Done(text) => write!(&stream, "+{text}"),
        Answer::Refused(text) => write!(&stream, "-{text}"),
        Answer::Status(_) => Ok(()),
    };
}

/// Sends a request to the gateway that runs with this configuration, and reads the `+`.
pub(crate) fn connect(config: &Config, request: &str) -> Result<UnixStream> {
    let stream = address(config).and_then(|address| UnixStream::connect_addr(&address));
    let mut stream = stream
        .with_context(|| format!("no gateway runs here with h248.listen = {}", config.listen))?;
    // What root asks of an impostor costs nothing, but what an impostor hands over would.
    let is_safe = is_trusted(&stream, config.user.as_ref().map(|user| user.uid))
        || (geteuid().is_root() && request != "take over");
    ensure!(
        is_safe,
        "the gateway for {} runs as another user; set security.user to it, or ask as that user",
        config.listen
    );
    stream.set_read_timeout(Some(2 * PATIENCE))?;
    let mut verdict = [0];
    stream
        .write_all(format!("{request}\n").as_bytes())
        .and_then(|()| stream.read_exact(&mut verdict))
        .context("the gateway does not answer")?;
    if verdict != *b"+" {
        bail!("{}", rest(stream)?);
    }
    Ok(stream)
}

fn rest(stream: UnixStream) -> io::Result<String> {
    io::read_to_string(stream.take(4096))
}

/// `tidegate drain` and `tidegate reload`.
pub(crate) fn ask(config: &Config, request: &str) -> Result<()> {
    let answer = rest(connect(config, request)?)?;
    Ok(writeln!(io::stdout(), "{}", answer.escape_debug())?)
}
