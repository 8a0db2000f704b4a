//! The packet socket on which the control thread receives and sends the tagged ARP and neighbour
//! discovery of one interface. A filter in the kernel keeps all other traffic from it.

use std::io::{self, ErrorKind, IoSliceMut};
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, bind, recvmsg};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::host::{Link, ethtool};
use crate::sys::set_option;

const PACKET_IGNORE_OUTGOING: i32 = 23;

/// Classic BPF: tagged, and ARP or ICMPv6. The kernel has moved the tag out of the frame.
fn filter() -> [SockFilter; 9] {
    const LOAD_HALF: u16 = (libc::BPF_LD | libc::BPF_H | libc::BPF_ABS) as u16;
    const LOAD_BYTE: u16 = (libc::BPF_LD | libc::BPF_B | libc::BPF_ABS) as u16;
    const IF_EQUAL: u16 = (libc::BPF_JMP | libc::BPF_JEQ) as u16;
    const RETURN: u16 = libc::BPF_RET as u16;
    [
        (LOAD_BYTE, 0, 0, (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG_PRESENT) as u32),
        (IF_EQUAL, 6, 0, 0),
        (LOAD_HALF, 0, 0, 12),
        (IF_EQUAL, 3, 0, 0x0806),
        (IF_EQUAL, 0, 3, 0x86dd),
        (LOAD_BYTE, 0, 0, 20),
        (IF_EQUAL, 0, 1, 58),
        (RETURN, 0, 0, 256),
        (RETURN, 0, 0, 0),
    ]
    .map(|(code, yes, no, value)| SockFilter::new(code, yes, no, value))
}

pub(crate) struct Trunk(Socket);

impl Trunk {
    pub(crate) fn open(link: &Link) -> io::Result<Self> {
        let everything = i32::from((libc::ETH_P_ALL as u16).to_be());
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(everything.into()))?;
        socket.attach_filter(&filter())?;
        let mut addresses =
            nix::ifaddrs::getifaddrs()?.filter(|one| one.interface_name == link.name);
        let address = addresses
            .find_map(|one| one.address?.as_link_addr().copied())
            .ok_or(ErrorKind::NotFound)?;
        bind(socket.as_raw_fd(), &address)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_AUXDATA, 1)?;
        set_option(&socket, libc::SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)?;
        // The kernel undoes a membership when the socket is closed.
        let join = |membership: i32| {
            // A `struct packet_mreq`.
            let [first, second] = (membership as u16).to_ne_bytes();
            let request = [link.index, u32::from_ne_bytes([first, second, 0, 0]), 0, 0];
            set_option(&socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, request)
        };
        // Solicitations go to groups that the host has not joined.
        join(libc::PACKET_MR_ALLMULTI)?;
        // Such a NIC drops the VLANs for which the host has no device, unless it is promiscuous.
        let offloads = ethtool::active_features(&link.name).unwrap_or_default();
        if offloads.iter().any(|feature| feature.name == "rx-vlan-filter") {
            join(libc::PACKET_MR_PROMISC)?;
            tracing::info!(
                "{} is promiscuous while the gateway runs, because it filters VLANs",
                link.name
            );
        }
        Ok(Self(socket))
    }

    /// Gives the VLAN, and the frame without its tag.
    pub(super) fn receive<'b>(&self, buffer: &'b mut [u8]) -> Option<(u16, &'b [u8])> {
        let (mut parts, mut controls) =
            ([IoSliceMut::new(buffer)], nix::cmsg_space!(libc::tpacket_auxdata));
        let message =
            recvmsg::<()>(self.0.as_raw_fd(), &mut parts, Some(&mut controls), MsgFlags::empty())
                .ok()?;
        let tag = message.cmsgs().ok()?.find_map(|control| match control {
            ControlMessageOwned::Unknown(data) => data
                .data_bytes
                .get(std::mem::offset_of!(libc::tpacket_auxdata, tp_vlan_tci)..)?
                .first_chunk()
                .copied(),
            _ => None,
        });
        let length = message.bytes;
        Some((u16::from_ne_bytes(tag?) & 0xfff, buffer.get(..length)?))
    }

    /// A frame that cannot be sent counts as lost.
    pub(super) fn send(&self, frame: Option<Vec<u8>>) {
        if let Some(frame) = frame {
            let _ = self.0.send(&frame);
        }
    }
}
