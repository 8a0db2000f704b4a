//! Builds the `msghdr` with which the kernel sends one datagram. It holds raw pointers, and the
//! senders that give it to the kernel see to it that they are still good.

use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};

use socket2::SockAddr;

use super::calls::Outgoing;

/// A control message that holds one `int`.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    value: i32,
}

impl Control {
    fn new(level: i32, kind: i32, value: u8) -> Self {
        // SAFETY: all zeroes is a valid cmsghdr.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<i32>()) as _;
        (header.cmsg_level, header.cmsg_type) = (level, kind);
        Self { header, value: value.into() }
    }
}

/// All that one `sendmsg` points to.
pub(super) struct Message {
    pub(super) socket: RawFd,
    header: libc::msghdr,
    to: SockAddr,
    payload: libc::iovec,
    controls: [Control; 2],
}

impl Message {
    /// Its header points nowhere until [`Self::header`] is called.
    pub(super) fn new(outgoing: &Outgoing<'_>) -> Self {
        let (level, class, hops) = match outgoing.to {
            SocketAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_TOS, libc::IP_TTL),
            SocketAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_TCLASS, libc::IPV6_HOPLIMIT),
        };
        Self {
            socket: outgoing.socket.as_raw_fd(),
            // SAFETY: all zeroes is a valid msghdr.
            header: unsafe { std::mem::zeroed() },
            to: outgoing.to.into(),
            payload: libc::iovec {
                iov_base: outgoing.payload.as_ptr().cast_mut().cast(),
                iov_len: outgoing.payload.len(),
            },
            controls: [
                Control::new(level, class, outgoing.traffic_class),
                Control::new(level, hops, outgoing.hop_limit),
            ],
        }
    }

    /// The header points into this message, which must not move while it is in use.
    pub(super) fn header(&mut self) -> &libc::msghdr {
        let Self { header, to, payload, controls, .. } = self;
        (header.msg_name, header.msg_namelen) = (to.as_ptr().cast_mut().cast(), to.len());
        (header.msg_iov, header.msg_iovlen) = (payload, 1);
        (header.msg_control, header.msg_controllen) =
            (controls.as_mut_ptr().cast(), size_of_val(controls) as _);
        header
    }
}
