//! A stand-in for a phone. It sends and receives media on one of the kernel's ordinary UDP sockets,
//! so it sees what a real endpoint would.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};

pub struct Phone {
    pub socket: UdpSocket,
    pub address: SocketAddr,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Heard {
    pub from: SocketAddr,
    pub payload: Vec<u8>,
    /// DSCP and ECN.
    pub traffic_class: u8,
    pub hop_limit: u8,
}

/// 20 ms of G.729 in RTP: 32 bytes, which make a frame of 74 over IPv4.
pub fn rtp(sequence: u16) -> [u8; 32] {
    let mut packet = [sequence as u8; 32];
    packet[..2].copy_from_slice(&[0x80, 18]);
    packet[2..4].copy_from_slice(&sequence.to_be_bytes());
    packet[4..8].copy_from_slice(&(u32::from(sequence) * 160).to_be_bytes());
    packet[8..12].copy_from_slice(b"tide");
    packet
}

impl Phone {
    pub fn new(address: IpAddr, port: u16) -> io::Result<Self> {
        let socket = UdpSocket::bind((address, port))?;
        if address.is_ipv4() {
            setsockopt(&socket, sockopt::IpRecvTos, &true)?;
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        } else {
            setsockopt(&socket, sockopt::Ipv6RecvTClass, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
        }
        setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20))
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &(4 << 20)))?;
        Ok(Self { address: socket.local_addr()?, socket })
    }

    pub fn send(&self, to: SocketAddr, payload: &[u8]) -> io::Result<()> {
        self.socket.send_to(payload, to).map(drop)
    }

    /// Sets the DSCP, ECN and hop limit of what it sends.
    pub fn set_header(&self, traffic_class: u8, hop_limit: u8) -> io::Result<()> {
        let socket = socket2::SockRef::from(&self.socket);
        if self.address.is_ipv4() {
            socket.set_tos_v4(traffic_class.into()).and(socket.set_ttl_v4(hop_limit.into()))
        } else {
            socket
                .set_tclass_v6(traffic_class.into())
                .and(socket.set_unicast_hops_v6(hop_limit.into()))
        }
    }

    /// `None` if nothing comes within `timeout`, which must not be zero.
    pub fn hear(&self, timeout: Duration) -> io::Result<Option<Heard>> {
        self.socket.set_read_timeout(Some(timeout))?;
        let (mut payload, mut controls) = (vec![0; 9216], nix::cmsg_space!(i32, i32));
        let mut parts = [IoSliceMut::new(&mut payload)];
        let message = loop {
            match recvmsg::<SockaddrStorage>(
                self.socket.as_raw_fd(),
                &mut parts,
                Some(&mut controls),
                MsgFlags::empty(),
            ) {
                Err(Errno::EAGAIN) => return Ok(None),
                Err(Errno::EINTR) => {}
                received => break received?,
            }
        };
        let (mut traffic_class, mut hop_limit) = (0, 0);
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::Ipv4Tos(class) => traffic_class = class,
                ControlMessageOwned::Ipv6TClass(class) => traffic_class = class as u8,
                ControlMessageOwned::Ipv4Ttl(hops) | ControlMessageOwned::Ipv6HopLimit(hops) => {
                    hop_limit = hops as u8
                }
                _ => {}
            }
        }
        let from = message.address.and_then(|from| {
            from.as_sockaddr_in()
                .map(|&from| from.into())
                .or(from.as_sockaddr_in6().map(|&from| from.into()))
        });
        let length = message.bytes;
        payload.truncate(length);
        Ok(from.map(|from| Heard { from, payload, traffic_class, hop_limit }))
    }
}
