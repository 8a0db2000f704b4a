//! The local socket. It is named after the process's [`Identity`], in the abstract namespace, so a command needs
//! only the configuration to find it. Each side checks the other's user.
//!
//! A client sends a line: `http`, `take over` or `invocation`. The answer is `+`, and then that goes
//! on; or `-` and text up to the end.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use anyhow::{Context, Result, bail};

use serde::{Deserialize, Serialize};

use super::discovery::{self, Identity, Trusted};
use super::{Answer, CLIENT_PATIENCE, Line, Order, PATIENCE};

/// How a process was started, so that its successor can be started in the same way.
#[derive(Serialize, Deserialize)]
pub(crate) struct Invocation {
    pub(crate) directory: OsString,
    /// Without the program's name.
    pub(crate) arguments: Vec<OsString>,
}

fn tell_invocation(mut stream: UnixStream) -> io::Result<()> {
    let invocation = Invocation {
        // A directory that has been removed holds no file that an argument could name.
        directory: std::env::current_dir().map_or("/".into(), Into::into),
        arguments: std::env::args_os().skip(1).collect(),
    };
    stream.write_all(&[b"+", &serde_json::to_vec(&invocation)?[..]].concat())
}

pub(super) fn listen(identity: Identity) -> Option<UnixListener> {
    let listener = (identity.address().port() != 0).then(|| discovery::listen(identity))?;
    listener
        .inspect_err(|error| {
            tracing::warn!("commands with --config will not find this process: {error}")
        })
        .ok()
}

/// Another user is refused here, without waiting, so that its connections hold no slot.
pub(super) fn accept(listener: &UnixListener) -> io::Result<Option<UnixStream>> {
    let mut stream = listener.accept()?.0;
    if discovery::peer(&stream).is_ok_and(discovery::is_root_or_own) {
        return Ok(Some(stream));
    }
    let _ = stream
        .set_nonblocking(true)
        .and_then(|()| stream.write_all(b"-only root and the process's own user may ask"));
    Ok(None)
}

/// For a client that [`accept`] has let in.
pub(super) fn handle(mut stream: UnixStream, line: &Line) {
    let mut word = String::new();
    let _ = stream
        .set_read_timeout(Some(CLIENT_PATIENCE))
        .and_then(|()| BufReader::new((&stream).take(16)).read_line(&mut word));
    let _ = match word.trim_end() {
        "http" => {
            stream.write_all(b"+").and_then(|()| super::http::handle(stream.into(), line, true))
        }
        "invocation" => tell_invocation(stream),
        // The control thread says all that follows.
        "take over" => {
            let _: Answer = line.put(Order::HandOver(stream));
            Ok(())
        }
        _ => stream.write_all(b"-this version does not know the request"),
    };
}

/// Sends a request to the process that has this identity, and reads the `+`.
pub(crate) fn connect(identity: Identity, trusted: &Trusted, request: &str) -> Result<UnixStream> {
    let mut stream = discovery::find(identity, trusted)?;
    stream.set_read_timeout(Some(2 * PATIENCE))?;
    // A process that refuses this user may have closed already. Its reason can still be read.
    let _ = stream.write_all(format!("{request}\n").as_bytes());
    let mut verdict = [0];
    stream.read_exact(&mut verdict).context("it does not answer")?;
    if verdict != *b"+" {
        let mut reason = Vec::new();
        let _ = stream.take(4096).read_to_end(&mut reason);
        bail!("{}", String::from_utf8_lossy(&reason));
    }
    Ok(stream)
}
