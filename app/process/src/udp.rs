//! Opens and reads the UDP sockets of the control protocols, H.248 and ng.
//!
//! It makes the system calls and words their failures for the operator. The caller owns each
//! socket, and nothing here knows what a datagram holds.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};

/// Bytes of a buffer that holds any UDP datagram.
pub const MAX_DATAGRAM: usize = 65_536;
/// Bytes that the kernel may queue in each direction, so that a burst of requests is not lost.
const SOCKET_BUFFER: usize = 4 << 20;

/// Binds a socket for `protocol`. If that fails, the error tells the operator to change `setting`.
pub fn listen(address: SocketAddr, protocol: &str, setting: &str) -> Result<UdpSocket> {
    UdpSocket::bind(address).map_err(|error| bind_error(&error, address, protocol, setting))
}

/// Words a failure to bind, with the cure. `setting` is the one that names the address.
pub fn bind_error(
    error: &io::Error,
    address: SocketAddr,
    protocol: &str,
    setting: &str,
) -> anyhow::Error {
    let cure = match error.kind() {
        ErrorKind::AddrInUse => format!("stop the program that has the port, or change {setting}"),
        ErrorKind::AddrNotAvailable => format!("set {setting} to an address of this host"),
        _ => format!("change {setting}"),
    };
    anyhow!("cannot listen for {protocol} on {address}: {error}; {cure}")
}

/// Makes a socket non-blocking, for an event loop, and enlarges its buffers, for bursts.
pub fn prepare(socket: UdpSocket) -> Result<UdpSocket> {
    socket.set_nonblocking(true)?;
    // A privileged process may exceed net.core.rmem_max. Any other gets what that allows.
    setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &SOCKET_BUFFER))?;
    setsockopt(&socket, sockopt::SndBuf, &SOCKET_BUFFER)?;
    Ok(socket)
}

/// Converts the kernel's form of an address. Gives `None` unless it is of IPv4 or IPv6.
pub fn socket_address(address: SockaddrStorage) -> Option<SocketAddr> {
    let ipv4 = address.as_sockaddr_in().map(|&address| address.into());
    ipv4.or(address.as_sockaddr_in6().map(|&address| address.into()))
}

/// What one [`receive`] has put in its buffer.
pub struct Reception {
    pub length: usize,
    /// The sender. A connected stream names none.
    pub from: Option<SocketAddr>,
    /// How long the bytes waited in the kernel, by which the gateway detects overload. It is zero
    /// unless the socket has `SO_TIMESTAMPNS`.
    pub queue_delay: Duration,
}

/// Reads once from a UDP or TCP socket, with the time of arrival.
pub fn receive(socket: impl AsFd, buffer: &mut [u8]) -> io::Result<Reception> {
    let mut parts = [IoSliceMut::new(buffer)];
    let mut controls = nix::cmsg_space!(nix::sys::time::TimeSpec);
    let message = recvmsg::<SockaddrStorage>(
        socket.as_fd().as_raw_fd(),
        &mut parts,
        Some(&mut controls),
        MsgFlags::empty(),
    )?;
    let queue_delay = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::ScmTimestampns(arrived) => {
            (SystemTime::UNIX_EPOCH + Duration::from(arrived)).elapsed().ok()
        }
        _ => None,
    });
    Ok(Reception {
        length: message.bytes,
        from: message.address.and_then(socket_address),
        queue_delay: queue_delay.unwrap_or_default(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_loopback() -> UdpSocket {
        UdpSocket::bind("127.0.0.1:0").unwrap()
    }

    #[test]
    fn a_port_that_is_taken_is_reported_with_the_setting_to_change() {
        let first = on_loopback();
        let error = listen(first.local_addr().unwrap(), "ng", "ng.listen").unwrap_err().to_string();
        assert!(error.ends_with("has the port, or change ng.listen"), "{error}");
    }

    #[test]
    fn a_datagram_comes_with_its_sender() {
        let (sender, receiver) = (on_loopback(), on_loopback());
        sender.send_to(b"ping", receiver.local_addr().unwrap()).unwrap();
        let reception = receive(&receiver, &mut [0; 16]).unwrap();
        assert_eq!((reception.length, reception.from), (4, sender.local_addr().ok()));
    }
}
