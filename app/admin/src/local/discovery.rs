//! The local socket's name, and how a client finds the process behind it.
//!
//! Any user can take a name in the abstract namespace. So a process whose name is taken adds a
//! random suffix, and a client tries every such name and believes only the peer's credentials. This
//! module reads the kernel's tables in `/proc/net`, and sends nothing on the sockets that it opens.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixListener, UnixStream};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{Uid, geteuid};
use socket2::{Domain, SockAddr, Socket, Type};
use tidegate_process::Identity;

/// How long a client tries names whose queue of connections is full.
const BACKLOG_TIMEOUT: Duration = Duration::from_secs(3);
/// How often the kernel's table is read for a socket that it does not show.
const TABLE_READS: usize = 3;

/// Who may be behind the socket, apart from root and the client's own user.
#[derive(Clone)]
pub(super) struct TrustedUsers {
    /// The users that the configuration points to.
    pub(super) users: Vec<Uid>,
    /// Whether to trust whoever has bound the port of the [`Identity`], if no other is found.
    pub(super) port_owner: bool,
}

const RELAY_PREFIX: &str = "tidegate relay ";

fn name(identity: Identity) -> String {
    match identity {
        Identity::H248(address) => format!("tidegate {address}"),
        Identity::Relay(address) => format!("{RELAY_PREFIX}{address}"),
    }
}

pub(crate) fn peer_user(stream: &UnixStream) -> io::Result<Uid> {
    Ok(Uid::from_raw(getsockopt(stream, sockopt::PeerCredentials)?.uid()))
}

pub(crate) fn is_root_or_own(user: Uid) -> bool {
    user.is_root() || user == geteuid()
}

pub(crate) fn listen(identity: Identity) -> io::Result<UnixListener> {
    let bind = |name: &str| UnixListener::bind_addr(&net::SocketAddr::from_abstract_name(name)?);
    match bind(&name(identity)) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            let suffix = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
            let other = format!("{} {suffix:016x}", name(identity));
            tracing::warn!("another process has the local socket's name, so it is @{other}");
            bind(&other)
        }
        bound => bound,
    }
}

/// The lines of a table in /proc/net, for this thread's network namespace. Names may not be UTF-8.
fn proc_net_lines(name: &str) -> impl Iterator<Item = String> + use<> {
    let file = File::open(format!("/proc/thread-self/net/{name}")).into_iter();
    let lines = file.flat_map(|file| BufReader::new(file).split(b'\n').map_while(Result::ok));
    lines.filter_map(|line| String::from_utf8(line).ok())
}

/// The identities of the relays that run as root, as this user or as one of `users`. With `None` it
/// gives those of all relays.
pub(super) fn relays(users: Option<&[Uid]>) -> Vec<SocketAddr> {
    let is_trusted = |name: &String| {
        try_connect(name).is_ok_and(|(_, user)| {
            is_root_or_own(user) || users.is_none_or(|users| users.contains(&user))
        })
    };
    let address = |name: String| name.strip_prefix(RELAY_PREFIX)?.split(' ').next()?.parse().ok();
    let names = names_starting_with(RELAY_PREFIX).into_iter().filter(is_trusted);
    let mut addresses = Vec::from_iter(names.filter_map(address));
    addresses.dedup();
    addresses
}

fn names_starting_with(start: &str) -> Vec<String> {
    let names = proc_net_lines("unix").filter_map(|line| Some(line.split_once(" @")?.1.to_owned()));
    let mut names = Vec::from_iter(names.filter(|name| name.starts_with(start)));
    // Each accepted connection is listed under its listener's name too.
    names.sort_unstable();
    names.dedup();
    names
}

/// The user who has bound this UDP port. A gateway or controller holds it even if it speaks H.248
/// over TCP.
fn port_owner(port: SocketAddr) -> Option<Uid> {
    let (name, octets) = match port.ip() {
        IpAddr::V4(address) => ("udp", address.octets().to_vec()),
        IpAddr::V6(address) => ("udp6", address.octets().to_vec()),
    };
    // The kernel prints each four octets as a number in the host's byte order.
    let words =
        octets.as_chunks().0.iter().map(|&word| format!("{:08X}", u32::from_ne_bytes(word)));
    let wanted = format!("{}:{:04X}", words.collect::<String>(), port.port());
    // A reading can skip a line while other sockets are being closed.
    (0..TABLE_READS).flat_map(|_| proc_net_lines(name)).find_map(|line| {
        match Vec::from_iter(line.split_whitespace())[..] {
            [_, local, _, _, _, _, _, uid, ..] if local == wanted => {
                uid.parse().ok().map(Uid::from_raw)
            }
            _ => None,
        }
    })
}

/// Connects, and gives the listener's user. It does not wait, because another user's socket could
/// keep its queue full for ever.
fn try_connect(name: &str) -> io::Result<(UnixStream, Uid)> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.connect(&SockAddr::unix(format!("\0{name}"))?)?;
    socket.set_nonblocking(false)?;
    let stream = socket.into();
    let user = peer_user(&stream)?;
    Ok((stream, user))
}

/// Connects to the process that has this identity. Nothing is sent to any other.
pub(super) fn find(identity: Identity, trusted: &TrustedUsers) -> Result<UnixStream> {
    let is_trusted = |user| is_root_or_own(user) || trusted.users.contains(&user);
    // The kernel's tables are long on a busy gateway, so they are read only if need be.
    if let Ok((stream, user)) = try_connect(&name(identity))
        && is_trusted(user)
    {
        return Ok(stream);
    }
    let owner = trusted.port_owner.then(|| port_owner(identity.address())).flatten();
    let mut names = names_starting_with(&(name(identity) + " "));
    names.insert(0, name(identity));
    let (mut of_owner, mut untrusted) = (None, None);
    let deadline = Instant::now() + BACKLOG_TIMEOUT;
    while !names.is_empty() && Instant::now() < deadline {
        for name in std::mem::take(&mut names) {
            match try_connect(&name) {
                Ok((stream, user)) if is_trusted(user) => return Ok(stream),
                Ok((stream, user)) if Some(user) == owner => of_owner = of_owner.or(Some(stream)),
                Ok((_, user)) => untrusted = Some(user),
                Err(error) if error.kind() == ErrorKind::WouldBlock => names.push(name),
                Err(_) => {}
            }
        }
        std::thread::sleep(Duration::from_micros(200));
    }
    match (of_owner, untrusted) {
        (Some(stream), _) => Ok(stream),
        (None, Some(user)) => bail!(
            "the local socket for {identity} belongs to another user, {user}; if that is the gateway's, set security.user to it, or ask as that user"
        ),
        (None, None) if names.is_empty() => match identity {
            Identity::H248(_) => {
                bail!("no gateway or controller runs here with h248.listen = {identity}")
            }
            Identity::Relay(_) => bail!("no relay runs here whose first listen-ng is {identity}"),
        },
        (None, None) => bail!("the local socket for {identity} takes no connections"),
    }
}
