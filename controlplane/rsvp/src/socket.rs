//! Raw sockets for IP protocol 46. This is the only I/O of the crate, and its only unsafe code. The
//! kernel routes, fragments and reassembles.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::{Datagram, PROTOCOL};

/// RFC 2113.
const ROUTER_ALERT_V4: [u8; 4] = [0x94, 4, 0, 0];
/// RFC 2711: a Hop-by-Hop header with the value 1, which stands for RSVP, and padding.
const ROUTER_ALERT_V6: [u8; 8] = [0, 0, 5, 2, 0, 1, 1, 0];
/// CS6, the class of network control (RFC 4594).
const TRAFFIC_CLASS: u32 = 48 << 2;
const BUFFER: usize = 4 << 20;

/// A datagram, and the index of its interface.
pub type Packet = (u32, Datagram);

/// The sockets of one address family.
pub struct Sockets {
    ipv6: bool,
    receiving: Socket,
    /// The two sockets that send have a filter that lets them receive nothing.
    sending: Socket,
    sending_with_alert: Socket,
    buffer: Vec<u8>,
}

fn open(ipv6: bool) -> io::Result<Socket> {
    let domain = if ipv6 { Domain::IPV6 } else { Domain::IPV4 };
    let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(i32::from(PROTOCOL).into()))?;
    // Transparent, because a Path keeps its sender's address at every hop.
    if ipv6 {
        socket.set_ip_transparent_v6(true).and(socket.set_tclass_v6(TRAFFIC_CLASS))?;
    } else {
        socket.set_ip_transparent_v4(true).and(socket.set_tos_v4(TRAFFIC_CLASS))?;
    }
    setsockopt(&socket, sockopt::SndBufForce, &BUFFER)
        .or_else(|_| socket.set_send_buffer_size(BUFFER))?;
    Ok(socket)
}

fn set_router_alert(socket: &Socket, ipv6: bool) -> io::Result<()> {
    let (level, name, value): (_, _, &[u8]) = match ipv6 {
        true => (libc::IPPROTO_IPV6, libc::IPV6_HOPOPTS, &ROUTER_ALERT_V6),
        false => (libc::IPPROTO_IP, libc::IP_OPTIONS, &ROUTER_ALERT_V4),
    };
    // SAFETY: the kernel reads the bytes of `value`, and keeps no pointer.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, value.as_ptr().cast(), value.len() as _)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

impl Sockets {
    /// Needs CAP_NET_RAW.
    pub fn open(ipv6: bool) -> io::Result<Self> {
        let (plain, sending, sending_with_alert) = (open(ipv6)?, open(ipv6)?, open(ipv6)?);
        set_router_alert(&sending_with_alert, ipv6)?;
        let drop_all = [SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0)];
        sending.attach_filter(&drop_all)?;
        sending_with_alert.attach_filter(&drop_all)?;
        setsockopt(&plain, sockopt::RcvBufForce, &BUFFER)
            .or_else(|_| plain.set_recv_buffer_size(BUFFER))?;
        if ipv6 {
            setsockopt(&plain, sockopt::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&plain, sockopt::Ipv6RecvHopLimit, &true)?;
        } else {
            setsockopt(&plain, sockopt::Ipv4PacketInfo, &true)?;
        }
        Ok(Self { ipv6, receiving: plain, sending, sending_with_alert, buffer: vec![0; 65_536] })
    }

    pub fn is_ipv6(&self) -> bool {
        self.ipv6
    }

    /// The next datagram that is addressed to this host. `WouldBlock` if there is none.
    pub fn receive(&mut self) -> io::Result<Packet> {
        let mut controls = nix::cmsg_space!(libc::in6_pktinfo, i32);
        let mut parts = [IoSliceMut::new(&mut self.buffer)];
        let message = recvmsg::<SockaddrStorage>(
            self.receiving.as_raw_fd(),
            &mut parts,
            Some(&mut controls),
            MsgFlags::empty(),
        )?;
        let (mut interface, mut to, mut ttl) = (0, IpAddr::from([0; 4]), 0);
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    (interface, to) =
                        (info.ipi_ifindex as u32, info.ipi_addr.s_addr.to_ne_bytes().into());
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    (interface, to) = (info.ipi6_ifindex, info.ipi6_addr.s6_addr.into());
                }
                ControlMessageOwned::Ipv6HopLimit(hops) => ttl = hops as u8,
                _ => {}
            }
        }
        let from = message.address.and_then(|from| {
            let ipv4 = from.as_sockaddr_in().map(|from| from.ip().into());
            ipv4.or(from.as_sockaddr_in6().map(|from| from.ip().into()))
        });
        let length = message.bytes;
        let mut payload = &self.buffer[..length];
        // Only IPv4 gives its header too, which the kernel has checked.
        if let (false, &[first, _, _, _, _, _, _, _, hops, ..]) = (self.ipv6, payload) {
            (ttl, payload) =
                (hops, payload.get(usize::from(first & 0xf) * 4..).unwrap_or_default());
        }
        let from = from.ok_or(ErrorKind::InvalidData)?;
        Ok((interface, Datagram { from, to, ttl, payload: payload.into() }))
    }

    /// It leaves by that interface or not at all.
    pub fn send(&self, interface: u32, datagram: &Datagram) -> io::Result<()> {
        let socket =
            if datagram.needs_router_alert() { &self.sending_with_alert } else { &self.sending };
        let (to, ttl) =
            (SockaddrStorage::from(SocketAddr::new(datagram.to, 0)), i32::from(datagram.ttl));
        let send = |controls: &[ControlMessage<'_>]| {
            sendmsg(
                socket.as_raw_fd(),
                &[IoSlice::new(&datagram.payload)],
                controls,
                MsgFlags::empty(),
                Some(&to),
            )
        };
        match datagram.from {
            IpAddr::V4(from) => {
                let address = |octets| libc::in_addr { s_addr: u32::from_ne_bytes(octets) };
                let info = libc::in_pktinfo {
                    ipi_ifindex: interface as i32,
                    ipi_spec_dst: address(from.octets()),
                    ipi_addr: address([0; 4]),
                };
                send(&[ControlMessage::Ipv4PacketInfo(&info), ControlMessage::Ipv4Ttl(&ttl)])?
            }
            IpAddr::V6(from) => {
                let info = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr { s6_addr: from.octets() },
                    ipi6_ifindex: interface,
                };
                // With a source given, IPv6 takes the interface as a preference unless it is bound.
                socket.bind_device_by_index_v6(std::num::NonZeroU32::new(interface))?;
                send(&[ControlMessage::Ipv6PacketInfo(&info), ControlMessage::Ipv6HopLimit(&ttl)])?
            }
        };
        Ok(())
    }
}

impl AsFd for Sockets {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.receiving.as_fd()
    }
}
