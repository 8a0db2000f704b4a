//! Sends requests to the kernel's routing socket and gathers the answers. The other modules of
//! `host` build the messages and read the answers.
//!
//! Routes, rules and next-hop objects are read as bytes. The netlink crate does not know next-hop
//! objects, and it rejects a whole route for one attribute that it cannot decode.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkHeader, NetlinkMessage,
    NetlinkPayload,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};

/// The kernel fills dump datagrams up to 32 KiB.
pub(super) const DATAGRAM: usize = 64 << 10;
/// The size of `struct nlmsghdr`.
pub(super) const HEADER: usize = 16;

/// A routing socket in the network namespace of the thread that made it.
pub struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn new() -> io::Result<Self> {
        Self::with_protocol(NETLINK_ROUTE)
    }

    /// A socket for another part of the kernel, which only `request_bytes` can talk to.
    pub(super) fn with_protocol(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        Ok(Self { socket, sequence: 0, buffer: Vec::with_capacity(DATAGRAM) })
    }

    /// Sends a request and gathers its answers. The kernel answers before `send` returns.
    pub fn request(
        &mut self,
        request: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = NetlinkMessage::new(NetlinkHeader::default(), request.into());
        message.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        message.header.sequence_number = self.sequence;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;

        let mut answers = Vec::new();
        loop {
            self.buffer.clear();
            self.socket.recv(&mut self.buffer, libc::MSG_DONTWAIT)?;
            let answers_now = messages(&self.buffer).filter(|m| m.sequence == self.sequence);
            for message in answers_now.filter_map(|message| message.decode()) {
                match message.payload {
                    NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                    NetlinkPayload::Error(error) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    _ => return Ok(answers),
                }
            }
        }
    }

    /// A socket on which the kernel applies the filters in a request for a dump.
    pub(super) fn with_dump_filters() -> io::Result<Self> {
        let netlink = Self::new()?;
        netlink.socket.set_netlink_get_strict_chk(true)?;
        Ok(netlink)
    }

    /// Like `request`, with the payloads as bytes.
    pub(super) fn request_bytes(
        &mut self,
        kind: u16,
        flags: u16,
        payload: &[u8],
        mut visit: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        self.send_bytes(kind, flags, payload)?;
        while !self.receive_bytes(&mut visit)? {}
        Ok(())
    }

    pub(super) fn send_bytes(&mut self, kind: u16, flags: u16, payload: &[u8]) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let message = [
            &((HEADER + payload.len()) as u32).to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &(NLM_F_REQUEST | NLM_F_ACK | flags).to_ne_bytes(),
            &self.sequence.to_ne_bytes(),
            &[0; 4],
            payload,
        ];
        self.socket.send(&message.concat(), 0).map(drop)
    }

    /// Reads one datagram of answers to the last request. Returns whether it was the last.
    pub(super) fn receive_bytes(&mut self, mut visit: impl FnMut(&[u8])) -> io::Result<bool> {
        self.buffer.clear();
        self.socket.recv(&mut self.buffer, libc::MSG_DONTWAIT)?;
        for message in messages(&self.buffer).filter(|message| message.sequence == self.sequence) {
            if !matches!(message.kind, NLMSG_DONE | NLMSG_ERROR) {
                visit(message.payload());
                continue;
            }
            return match number(message.payload()).map_or(0, u32::cast_signed) {
                0.. => Ok(true),
                error => Err(io::Error::from_raw_os_error(error.saturating_neg())),
            };
        }
        Ok(false)
    }

    /// Returns once the kernel has finished the changes that it has announced. It announces the
    /// removal of an IPv4 route, an address or a link before the routes go, and answers questions
    /// about routes without the lock that it holds meanwhile. A question about a link takes it.
    pub(super) fn await_announced_changes(&mut self) {
        const LOOPBACK: u32 = 1;
        let mut link = [0; 16];
        link[4..8].copy_from_slice(&LOOPBACK.to_ne_bytes());
        // Only the wait matters.
        let _ = self.request_bytes(libc::RTM_GETLINK, 0, &link, |_| ());
    }
}

/// One message, of which only the header has been read.
pub(super) struct RawMessage<'d> {
    pub(super) kind: u16,
    pub(super) flags: u16,
    sequence: u32,
    /// With the header.
    bytes: &'d [u8],
}

impl RawMessage<'_> {
    pub(super) fn payload(&self) -> &[u8] {
        &self.bytes[HEADER..]
    }

    /// A message that cannot be decoded is logged.
    pub(super) fn decode(&self) -> Option<NetlinkMessage<RouteNetlinkMessage>> {
        let decoded = NetlinkMessage::deserialize(self.bytes);
        decoded.inspect_err(|error| tracing::warn!("cannot decode a netlink message: {error}")).ok()
    }
}

/// The messages in one datagram.
pub(super) fn messages(mut datagram: &[u8]) -> impl Iterator<Item = RawMessage<'_>> {
    std::iter::from_fn(move || {
        let length = number(datagram)? as usize;
        let bytes = datagram.get(..length).filter(|bytes| bytes.len() >= HEADER)?;
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
        let (kind, flags) = (short(&bytes[4..])?, short(&bytes[6..])?);
        Some(RawMessage { kind, flags, sequence: number(&bytes[8..])?, bytes })
    })
}

/// Records of at least `least` bytes, each of which starts with its length in 16 bits.
pub(super) fn records(mut bytes: &[u8], least: usize) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = usize::from(short(bytes)?);
        let record = bytes.get(..length).filter(|_| length >= least)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(record)
    })
}

/// The type and the value of each attribute.
pub(super) fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    const TYPE_MASK: u16 = libc::NLA_TYPE_MASK as u16;
    records(bytes, 4).filter_map(|record| Some((short(&record[2..])? & TYPE_MASK, &record[4..])))
}

/// Appends an attribute, and pads it to a multiple of four bytes.
pub(super) fn push_attribute(payload: &mut Vec<u8>, kind: u16, value: &[u8]) {
    payload.extend((4 + value.len() as u16).to_ne_bytes());
    payload.extend(kind.to_ne_bytes());
    payload.extend(value);
    payload.resize(payload.len().next_multiple_of(4), 0);
}

fn short(bytes: &[u8]) -> Option<u16> {
    bytes.first_chunk().copied().map(u16::from_ne_bytes)
}

pub(super) fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

/// An address of the family that its length shows.
pub(super) fn address(bytes: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    ipv4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}
