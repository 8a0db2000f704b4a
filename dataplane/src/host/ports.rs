//! Finds out whether a socket of the host has a UDP port, so that the XDP program does not take
//! that socket's packets.
//!
//! Binding a socket tells exactly, but costs more than the rest of a call's set-up. So when ports
//! are asked for in quick succession, one reading of the host's table answers for most of them.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use crate::sys::set_option;

/// A socket bound within this time may be missed, as is one that is bound after the call began.
const FRESH: Duration = Duration::from_millis(20);
/// So many binds cost about as much as a reading.
const BINDS: u32 = 32;
/// Bytes, for some 400 sockets. A longer table is not worth reading.
const LONGEST_TABLE: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct HostPorts {
    stale_at: Option<Instant>,
    asked: u32,
    /// Sorted, and of any address.
    bound: Option<Vec<u16>>,
}

impl HostPorts {
    pub(crate) fn is_taken(&mut self, address: SocketAddr, is_in_vrf: bool, now: Instant) -> bool {
        if self.stale_at.is_none_or(|stale_at| stale_at <= now) {
            // After a busy period, another is likely.
            let is_busy = self.asked > 2 * BINDS
                && self.stale_at.is_some_and(|stale_at| now < stale_at + FRESH);
            *self = Self {
                stale_at: Some(now + FRESH),
                asked: if is_busy { BINDS } else { 0 },
                bound: None,
            };
        }
        if self.asked == BINDS {
            self.bound = read_tables();
        }
        self.asked += 1;
        self.bound.as_ref().is_none_or(|bound| bound.binary_search(&address.port()).is_ok())
            && bind(address, is_in_vrf).is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
    }
}

/// The socket is in no VRF, so it clashes with a socket on any device. To such a socket, a VRF's
/// addresses are not the host's.
fn bind(address: SocketAddr, is_in_vrf: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if is_in_vrf {
        set_option(&socket, libc::IPPROTO_IP, libc::IP_FREEBIND, 1)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

fn read_tables() -> Option<Vec<u16>> {
    let mut ports = Vec::new();
    for path in ["/proc/thread-self/net/udp", "/proc/thread-self/net/udp6"] {
        let mut table = String::with_capacity(4096);
        match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound && path.ends_with('6') => continue,
            file => file
                .ok()?
                .take(LONGEST_TABLE as u64)
                .read_to_string(&mut table)
                .ok()
                .filter(|&length| length < LONGEST_TABLE)?,
        };
        for line in table.lines().skip(1) {
            let (_, port) = line.split_ascii_whitespace().nth(1)?.split_once(':')?;
            ports.push(u16::from_str_radix(port, 16).ok()?);
        }
    }
    ports.sort_unstable();
    Some(ports)
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    #[test]
    fn the_table_finds_what_a_bind_finds() {
        let sockets = ["127.0.0.1:0", "[::1]:0"].map(|address| UdpSocket::bind(address).unwrap());
        let (mut ports, now) = (HostPorts::default(), Instant::now());
        for address in sockets.iter().map(|socket| socket.local_addr().unwrap()).cycle().take(100) {
            assert!(ports.is_taken(address, false, now));
        }
        assert!(ports.bound.is_some());
        let beside = ([127, 0, 0, 2], sockets[0].local_addr().unwrap().port());
        assert!(!ports.is_taken(beside.into(), false, now));
    }

    #[test]
    fn a_port_is_found_on_an_address_that_only_a_vrf_has() {
        for address in ["192.0.2.77:0", "[2001:db8::77]:0"] {
            let socket = bind(address.parse().unwrap(), true).unwrap();
            let address = socket.local_addr().unwrap().as_socket().unwrap();
            assert!(HostPorts::default().is_taken(address, true, Instant::now()));
        }
    }
}
