//! Raw frames on an interface.

use std::io::{self, ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::sys::socket::{bind, setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

pub struct Tap(Socket);

impl Tap {
    /// Sends any frame. Receives those of one EtherType, after traffic control has seen them.
    pub fn new(interface: &str, ether_type: u16) -> io::Result<Self> {
        let socket =
            Socket::new(Domain::PACKET, Type::RAW, Some(i32::from(ether_type.to_be()).into()))?;
        let mut addresses =
            nix::ifaddrs::getifaddrs()?.filter(|one| one.interface_name == interface);
        let link = addresses
            .find_map(|one| one.address?.as_link_addr().copied())
            .ok_or(ErrorKind::NotFound)?;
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
        Ok(tap)
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.0.send(frame).map(drop)
    }

    /// `None` if nothing comes within `patience`, which must not be zero.
    pub fn receive(&self, patience: Duration) -> io::Result<Option<Vec<u8>>> {
        self.0.set_read_timeout(Some(patience))?;
        let mut frame = [0; 4096];
        match (&self.0).read(&mut frame) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            length => Ok(Some(frame[..length?].into())),
        }
    }
}
