//! Cuts a call's translated datagram into fragments for a link that it does not fit (RFC 791, and
//! RFC 8200 section 4.5). The gateway is the source of such a datagram, so it may fragment in either
//! family, as the kernel does for a socket.

use super::checksum::{seal_ipv4, sum};
use super::{
    ETHERNET, ETHERTYPE_IPV6, ETHERTYPE_VLAN, IPV4, IPV6, PROTOCOL_UDP, SHORTEST_FRAME, TAG,
};

/// No fragment is longer than a frame of AF_XDP, even if its link would take more.
pub(crate) const LONGEST_FRAGMENT: usize = 4096;
const FRAGMENT_HEADER: usize = 8;
const PROTOCOL_FRAGMENT: u8 = 44;

/// How one frame that `translate` has made is cut.
#[derive(Clone, Copy)]
pub(crate) struct Fragments {
    /// Where the IP header starts in the frame.
    ip: usize,
    is_ipv6: bool,
    /// The bytes of the datagram, with its UDP header, and those that each fragment takes of them.
    length: usize,
    step: usize,
    identification: u32,
}

impl Fragments {
    /// Gives `None` for a frame that is cut short.
    pub(crate) fn new(frame: &[u8], mtu: u16) -> Option<Self> {
        let ip = ETHERNET + if frame.get(12..ETHERNET)? == ETHERTYPE_VLAN { TAG } else { 0 };
        let is_ipv6 = frame.get(ip - 2..ip)? == ETHERTYPE_IPV6;
        let (header, added) = if is_ipv6 { (IPV6, FRAGMENT_HEADER) } else { (IPV4, 0) };
        let length = frame.len().checked_sub(ip + header)?;
        let room = usize::from(mtu).min(LONGEST_FRAGMENT - ip).saturating_sub(header + added);
        // It is a hash of the packet, so that workers need no counter in common. Two datagrams that are
        // under way together get the same one as seldom as if it were drawn at random.
        let identification = (sum(&frame[ip..]).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32;
        // Offsets count in units of eight bytes.
        Some(Self { ip, is_ipv6, length, step: (room & !7).max(8), identification })
    }

    pub(crate) fn count(&self) -> usize {
        self.length.div_ceil(self.step)
    }

    /// Writes fragment number `nth` of the same frame.
    pub(crate) fn write<'a>(
        &self,
        nth: usize,
        frame: &[u8],
        out: &'a mut [u8; LONGEST_FRAGMENT],
    ) -> &'a [u8] {
        let Self { ip, is_ipv6, length, step, identification } = *self;
        let (headers, datagram) = frame.split_at(frame.len() - length);
        let offset = nth * step;
        let piece = &datagram[offset..length.min(offset + step)];
        let has_more = u16::from(offset + piece.len() < length);
        let start = headers.len() + if is_ipv6 { FRAGMENT_HEADER } else { 0 };
        let end = start + piece.len();
        out[..headers.len()].copy_from_slice(headers);
        out[start..end].copy_from_slice(piece);
        let header = &mut out[ip..start];
        if is_ipv6 {
            header[4..6].copy_from_slice(&((end - headers.len()) as u16).to_be_bytes());
            header[6] = PROTOCOL_FRAGMENT;
            let [high, low] = (offset as u16 | has_more).to_be_bytes();
            header[IPV6..][..4].copy_from_slice(&[PROTOCOL_UDP, 0, high, low]);
            header[IPV6 + 4..].copy_from_slice(&identification.to_be_bytes());
        } else {
            header[2..4].copy_from_slice(&((end - ip) as u16).to_be_bytes());
            header[4..6].copy_from_slice(&(identification as u16).to_be_bytes());
            header[6..8].copy_from_slice(&((offset / 8) as u16 | has_more << 13).to_be_bytes());
            seal_ipv4(header);
        }
        let padded = end.max(SHORTEST_FRAME);
        out[end..padded].fill(0);
        &out[..padded]
    }
}

#[cfg(test)]
mod tests {
    use etherparse::SlicedPacket;
    use etherparse::defrag::IpDefragPool;

    use super::*;
    use crate::packet::{Envelope, Transport, build};

    #[test]
    fn another_implementation_puts_the_fragments_together_again() {
        for (from, to) in [("192.0.2.1:1", "192.0.2.2:2"), ("[2001:db8::1]:1", "[2001:db8::2]:2")] {
            let (from, to) = (from.parse().unwrap(), to.parse().unwrap());
            let envelope = Envelope { from, to, traffic_class: 0, hop_limit: 9 };
            for (mtu, length) in
                (68..1500).step_by(61).flat_map(|mtu| (0..9).map(move |n| (mtu, mtu + n)))
            {
                let payload = Vec::from_iter((0..length).map(|byte| byte as u8));
                let mut frame = build([2; 6], envelope, Transport::Udp, &payload).unwrap();
                let link = if length % 2 == 0 { ETHERNET } else { ETHERNET + TAG };
                frame.splice(12..12, [0x81, 0, 0, 7][..link - ETHERNET].iter().copied());
                let (fragments, mut pool) =
                    (Fragments::new(&frame, mtu).unwrap(), IpDefragPool::<(), ()>::new());
                let (mut out, mut whole) = ([0; LONGEST_FRAGMENT], None);
                for nth in 0..fragments.count() {
                    let fragment = fragments.write(nth, &frame, &mut out);
                    assert!((SHORTEST_FRAME..=link + usize::from(mtu)).contains(&fragment.len()));
                    assert!(whole.is_none());
                    let sliced = SlicedPacket::from_ethernet(fragment).unwrap();
                    whole = pool.process_sliced_packet(&sliced, (), ()).unwrap();
                }
                assert_eq!(whole.unwrap().payload, frame[frame.len() - payload.len() - 8..]);
            }
        }
    }
}
