//! Sends and receives raw Ethernet frames on an interface, through a packet socket, so that a test
//! can see exactly what is on the wire.

use std::io::{self, ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::sys::socket::{
    ControlMessageOwned, LinkAddr, MsgFlags, bind, recvmsg, setsockopt, sockopt,
};
use socket2::{Domain, SockFilter, Socket, Type};

fn link_of(interface: &str) -> Option<LinkAddr> {
    let mut addresses =
        nix::ifaddrs::getifaddrs().ok()?.filter(|one| one.interface_name == interface);
    addresses.find_map(|one| one.address?.as_link_addr().copied())
}

pub fn mac_of(interface: &str) -> Option<[u8; 6]> {
    link_of(interface)?.addr()
}

pub struct Tap(Socket);

impl Tap {
    /// Sends any frame. Receives those of one EtherType, after traffic control has seen them.
    pub fn new(interface: &str, ether_type: u16) -> io::Result<Self> {
        let socket =
            Socket::new(Domain::PACKET, Type::RAW, Some(i32::from(ether_type.to_be()).into()))?;
        let link = link_of(interface).ok_or(ErrorKind::NotFound)?;
        bind(socket.as_raw_fd(), &link)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
        Ok(Self(socket))
    }

    /// Receives the frames whose 802.1Q tag has these bits. The kernel gives them without it.
    pub fn tagged(interface: &str, tag: u16, mask: u16) -> io::Result<Self> {
        use nix::libc::*;
        let tap = Self::new(interface, ETH_P_ALL as u16)?;
        let program = [
            (BPF_LD | BPF_H | BPF_ABS, 0, (SKF_AD_OFF + SKF_AD_VLAN_TAG) as u32),
            (BPF_ALU | BPF_AND, 0, mask.into()),
            (BPF_JMP | BPF_JEQ, 1, tag.into()),
            (BPF_RET, 0, u32::MAX),
            (BPF_RET, 0, 0),
        ];
        tap.0.attach_filter(
            &program.map(|(code, skip, value)| SockFilter::new(code as u16, 0, skip, value)),
        )?;
        // Frames that arrived before the filter was attached are still queued.
        tap.0.set_nonblocking(true)?;
        while (&tap.0).read(&mut [0; 1]).is_ok() {}
        tap.0.set_nonblocking(false)?;
        Ok(tap)
    }

    /// A tap for which the kernel notes when each frame arrives, for [`Tap::take_timed`].
    pub fn timed(interface: &str, ether_type: u16) -> io::Result<Self> {
        let tap = Self::new(interface, ether_type)?;
        setsockopt(&tap.0, sockopt::ReceiveTimestampns, &true)?;
        Ok(tap)
    }

    /// A frame that is waiting, and when it arrived, from the Unix epoch.
    pub fn take_timed(&self) -> io::Result<Option<(Vec<u8>, Duration)>> {
        let (mut frame, mut controls) = ([0; 2048], nix::cmsg_space!(nix::sys::time::TimeSpec));
        let mut parts = [io::IoSliceMut::new(&mut frame)];
        let message = match recvmsg::<()>(
            self.0.as_raw_fd(),
            &mut parts,
            Some(&mut controls),
            MsgFlags::MSG_DONTWAIT,
        ) {
            Err(nix::errno::Errno::EAGAIN) => return Ok(None),
            message => message?,
        };
        let (length, Some(ControlMessageOwned::ScmTimestampns(time))) =
            (message.bytes, message.cmsgs()?.next())
        else {
            return Err(io::Error::other("a frame came without its time"));
        };
        Ok(Some((frame[..length].into(), time.into())))
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.0.send(frame).map(drop)
    }

    /// `None` if nothing comes within `timeout`, which must not be zero.
    pub fn receive(&self, timeout: Duration) -> io::Result<Option<Vec<u8>>> {
        self.0.set_read_timeout(Some(timeout))?;
        let mut frame = [0; 4096];
        match (&self.0).read(&mut frame) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            length => Ok(Some(frame[..length?].into())),
        }
    }
}
