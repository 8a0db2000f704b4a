//! The intake's helper thread. It reads the sockets, checks where each datagram has come from, and
//! queues it for a worker, which filters, gates and polices it like any other.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use libc::*;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::EventFd;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrIn, SockaddrIn6, SockaddrStorage, recvmsg,
};
use socket2::{Domain, Socket, Type};

use crate::host::Reach;
use crate::packet::{Envelope, LONGEST_PAYLOAD};
use crate::sys::set_option;
use crate::table::Table;

/// Bytes that may wait in each socket.
const RECEIVE_BUFFER: i32 = 4 << 20;
/// The most that are read from one socket before the other, and the order to stop, get a turn.
const DATAGRAMS_PER_TURN: usize = 256;
/// How long a datagram waits for room in a worker's queue. The others wait in the sockets meanwhile.
const PATIENCE: Duration = Duration::from_millis(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// The datagrams that never reached a worker.
#[derive(Default)]
pub(super) struct Losses {
    pub(super) overrun: AtomicU64,
    pub(super) oversize: AtomicU64,
    pub(super) wrong_interface: AtomicU64,
}

struct Source {
    socket: Socket,
    /// The kernel's count of what has found its buffer full, as last seen.
    drops: u32,
}

struct Arrival {
    envelope: Envelope,
    /// The index of the interface on which it came.
    interface: u32,
    length: usize,
}

pub(super) struct Reader {
    sources: Vec<Source>,
    reach: Arc<Reach>,
    table: Arc<Table>,
    workers: usize,
    losses: Arc<Losses>,
    /// It has room for one byte too many, by which a datagram shows that it is too long.
    payload: Vec<u8>,
    warned_at: Option<Instant>,
}

impl Reader {
    pub(super) fn new(
        reach: Arc<Reach>,
        table: Arc<Table>,
        workers: usize,
        losses: Arc<Losses>,
    ) -> Self {
        let payload = vec![0; LONGEST_PAYLOAD + 1];
        Self { sources: Vec::new(), reach, table, workers, losses, payload, warned_at: None }
    }

    pub(super) fn open_socket(&mut self, ipv6: bool) -> io::Result<&Socket> {
        let (loopback, level, switches) = match ipv6 {
            false => (
                IpAddr::from(Ipv4Addr::LOCALHOST),
                IPPROTO_IP,
                [IP_RECVTOS, IP_RECVTTL, IP_PKTINFO, IP_RECVORIGDSTADDR, IP_FREEBIND],
            ),
            true => (
                Ipv6Addr::LOCALHOST.into(),
                IPPROTO_IPV6,
                [
                    IPV6_RECVTCLASS,
                    IPV6_RECVHOPLIMIT,
                    IPV6_RECVPKTINFO,
                    IPV6_RECVORIGDSTADDR,
                    IPV6_FREEBIND,
                ],
            ),
        };
        let address = SocketAddr::new(loopback, 0);
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        switches.into_iter().try_for_each(|option| set_option(&socket, level, option, 1))?;
        // ICMP about a pinhole finds this socket too, and must not change the host's routes.
        let discovery = if ipv6 { IPV6_MTU_DISCOVER } else { IP_MTU_DISCOVER };
        set_option(&socket, level, discovery, IP_PMTUDISC_OMIT)?;
        set_option(&socket, SOL_SOCKET, SO_RXQ_OVFL, 1)?;
        set_option(&socket, SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER)
            .or_else(|_| set_option(&socket, SOL_SOCKET, SO_RCVBUF, RECEIVE_BUFFER))?;
        // A program can only pick a socket that is bound. What is sent to this port is ignored.
        socket.bind(&address.into())?;
        self.sources.push(Source { socket, drops: 0 });
        Ok(&self.sources[self.sources.len() - 1].socket)
    }

    /// Returns once `stop` is readable, and it has read what was waiting.
    pub(super) fn run(&mut self, stop: &EventFd) -> io::Result<()> {
        loop {
            let sockets = self.sources.iter().map(|source| source.socket.as_fd());
            let all = std::iter::once(stop.as_fd()).chain(sockets);
            let mut all = Vec::from_iter(all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
            match poll(&mut all, PollTimeout::NONE) {
                Err(Errno::EINTR) => continue,
                result => result?,
            };
            let must_stop = all[0].any() == Some(true);
            for source in 0..self.sources.len() {
                for _ in 0..DATAGRAMS_PER_TURN {
                    // Any other error is the kernel's report of ICMP, which is of no interest.
                    match self.receive(source) {
                        Err(Errno::EAGAIN) => break,
                        Ok(Some(arrival)) => self.deliver(&arrival),
                        Ok(None) | Err(_) => {}
                    }
                }
            }
            if must_stop {
                return Ok(());
            }
        }
    }

    fn receive(&mut self, source: usize) -> Result<Option<Arrival>, Errno> {
        let Source { socket, drops } = &mut self.sources[source];
        let (mut payload, mut control) = ([IoSliceMut::new(&mut self.payload)], [0; 256]);
        let flags = MsgFlags::MSG_DONTWAIT;
        let message = recvmsg::<SockaddrStorage>(
            socket.as_raw_fd(),
            &mut payload,
            Some(&mut control),
            flags,
        )?;
        let (mut to, mut interface, mut traffic_class, mut hop_limit) = (None, 0, 0, 0);
        for control in message.cmsgs()? {
            use ControlMessageOwned::*;
            match control {
                Ipv4OrigDstAddr(address) => to = Some(SocketAddr::from(SockaddrIn::from(address))),
                Ipv6OrigDstAddr(address) => to = Some(SockaddrIn6::from(address).into()),
                Ipv4PacketInfo(info) => interface = info.ipi_ifindex as u32,
                Ipv6PacketInfo(info) => interface = info.ipi6_ifindex,
                Ipv4Tos(class) => traffic_class = class,
                Ipv6TClass(class) => traffic_class = class as u8,
                Ipv4Ttl(hops) | Ipv6HopLimit(hops) => hop_limit = hops as u8,
                RxqOvfl(count) => {
                    let more = count.wrapping_sub(std::mem::replace(drops, count));
                    self.losses.overrun.fetch_add(more.into(), Relaxed);
                }
                _ => {}
            }
        }
        let from = message.address.and_then(|address| match address.as_sockaddr_in() {
            Some(&ipv4) => Some(SocketAddr::from(ipv4)),
            None => Some((*address.as_sockaddr_in6()?).into()),
        });
        Ok(from.zip(to).map(|(from, to)| {
            let envelope = Envelope { from, to, traffic_class, hop_limit };
            Arrival { envelope, interface, length: message.bytes }
        }))
    }

    fn deliver(&mut self, &Arrival { envelope, interface, length }: &Arrival) {
        let to = envelope.to;
        let Some((id, realm)) = self.reach.realm_of(to) else { return };
        let from = self.reach.source_of(id, envelope.from, to, interface);
        let loss = if !self.reach.admits(id, from, interface) {
            if self.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
                self.warned_at = Some(Instant::now());
                tracing::warn!(
                    "dropping media from {from} to {to}, which has not come on {}; if that is a peer in a container, {}",
                    realm.interface,
                    self.reach.cure(id, "it")
                );
            }
            &self.losses.wrong_interface
        } else if length > LONGEST_PAYLOAD {
            &self.losses.oversize
        } else if !self.queue(Envelope { from, ..envelope }, &self.payload[..length]) {
            &self.losses.overrun
        } else {
            return;
        };
        loss.fetch_add(1, Relaxed);
    }

    fn queue(&self, envelope: Envelope, payload: &[u8]) -> bool {
        let worker = usize::from(envelope.to.port() / 2) % self.workers;
        let inject = || self.table.inject(worker, self.workers, envelope, 0, payload);
        inject() || {
            std::thread::sleep(PATIENCE);
            inject()
        }
    }
}
