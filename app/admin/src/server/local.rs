//! The server's side of the local socket. It lets in only root and the process's own user, reads
//! which service a client asks for, and passes the client on to it. `crate::local` describes the
//! protocol.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use tidegate_process::Identity;

use super::CLIENT_TIMEOUT;
use super::command::{AdminCommand, AdminHandle};
use super::http::{self, Access};
use crate::local::{Invocation, Service, discovery};

/// Bytes of the line that names a service.
const MAX_LINE: u64 = 16;

fn send_invocation(mut stream: UnixStream) -> io::Result<()> {
    let invocation = Invocation {
        // A directory that has been removed holds no file that an argument could name.
        directory: std::env::current_dir().map_or("/".into(), Into::into),
        arguments: std::env::args_os().skip(1).collect(),
    };
    stream.write_all(&[b"+", &serde_json::to_vec(&invocation)?[..]].concat())
}

/// Binds the socket. A process can do without it, so a failure is only logged. One on port 0 has no
/// identity that a client could name, and gets none.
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
    if discovery::peer_user(&stream).is_ok_and(discovery::is_root_or_own) {
        return Ok(Some(stream));
    }
    let _ = stream
        .set_nonblocking(true)
        .and_then(|()| stream.write_all(b"-only root and the process's own user may ask"));
    Ok(None)
}

/// Serves a client that [`accept`] has let in.
pub(super) fn serve(mut stream: UnixStream, handle: &AdminHandle) {
    let mut line = String::new();
    let _ = stream
        .set_read_timeout(Some(CLIENT_TIMEOUT))
        .and_then(|()| BufReader::new((&stream).take(MAX_LINE)).read_line(&mut line));
    let _ = match Service::parse(line.trim_end()) {
        Some(Service::Http) => {
            stream.write_all(b"+").and_then(|()| http::serve(stream.into(), handle, Access::Full))
        }
        Some(Service::Invocation) => send_invocation(stream),
        // The event loop writes all that follows, beginning with the `+` or the `-`.
        Some(Service::TakeOver) => {
            handle.call(AdminCommand::HandOver(stream));
            Ok(())
        }
        None => stream.write_all(b"-this version does not know the request"),
    };
}
