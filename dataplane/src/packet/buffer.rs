//! A UDP datagram in a back end's buffer, which can be read, rewritten and resized.
//!
//! A [`Packet`] is the same on every back end, and knows nothing of where it will be sent. Each of
//! its methods keeps the bytes and their [`PacketMeta`] in step, or says that it does not.

use tidegate_shared::DropCause;

use super::checksum::{fold, number, seal_ipv4, sum};
use super::rewrite::{add_tag, translate};
use super::{
    ETHERNET, Extent, IPV6, PROTOCOL_UDP, PacketMeta, TAG, Translation, UDP, VlanTag, is_tagged,
    parse, set_link_addresses,
};

/// What a back end's buffers hold of each datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    /// Its headers too, at least from the UDP header on, with room in front for longer ones.
    Frame,
    /// Only its payload. The kernel has read and checked the headers, and will write new ones.
    Payload,
}

/// One buffer of a back end, and where in it the packet lies.
pub(crate) struct PacketBuffer<'b> {
    pub(crate) bytes: &'b mut [u8],
    pub(crate) extent: &'b mut Extent,
}

impl<'b> PacketBuffer<'b> {
    /// The packet's bytes. They are empty once the buffer has gone to be sent.
    #[inline(always)]
    pub(crate) fn contents(self) -> &'b mut [u8] {
        self.bytes.get_mut(self.extent.start..self.extent.end).unwrap_or_default()
    }
}

pub(crate) struct Packet<'p> {
    pub(crate) buffer: PacketBuffer<'p>,
    pub(crate) framing: Framing,
    pub(crate) meta: &'p mut PacketMeta,
}

impl Packet<'_> {
    /// Where the payload starts in the buffer.
    #[inline(always)]
    fn payload_start(&self) -> usize {
        match self.framing {
            Framing::Frame => self.buffer.extent.start + usize::from(self.meta.udp_offset) + UDP,
            Framing::Payload => self.buffer.extent.start,
        }
    }

    /// Where the payload lies in the buffer.
    #[inline(always)]
    pub(crate) fn payload_extent(&self) -> Extent {
        let start = self.payload_start();
        Extent { start, end: start + usize::from(self.meta.payload_length) }
    }

    #[inline]
    pub(crate) fn payload(&self) -> &[u8] {
        let Extent { start, end } = self.payload_extent();
        self.buffer.bytes.get(start..end).unwrap_or_default()
    }

    /// The UDP checksum as it stands, or zero if the kernel has checked it.
    pub(crate) fn checksum(&self) -> [u8; 2] {
        let headers = match self.framing {
            Framing::Frame => self.buffer.bytes.get(..self.payload_start()),
            Framing::Payload => None,
        };
        headers.and_then(<[u8]>::last_chunk).copied().unwrap_or_default()
    }

    /// Whether the UDP checksum is right, absent or unfinished. It reads the whole payload.
    pub(crate) fn is_intact(&self) -> bool {
        self.meta.is_intact(self.checksum(), self.payload())
    }

    /// Translates a frame, and addresses it to a neighbour. `meta` goes on describing the packet
    /// as it came, so nothing but sending may follow. The caller has checked the hop limit.
    #[inline(always)]
    pub(crate) fn translate_for_link(
        &mut self,
        translation: &Translation,
        tag: Option<VlanTag>,
        next_hop: [u8; 6],
        own_mac: [u8; 6],
    ) -> Result<(), DropCause> {
        let PacketBuffer { bytes, extent } = &mut self.buffer;
        translate(bytes, extent, self.meta, translation)?;
        if let Some(tag) = tag {
            add_tag(bytes, extent, tag)?;
        }
        set_link_addresses(&mut bytes[extent.start..], next_hop, own_mac);
        Ok(())
    }

    /// Translates a packet that stays in the gateway, so that it seems to have just arrived in
    /// `vlan`. The caller has checked the hop limit.
    #[inline(never)]
    pub(crate) fn translate_for_hairpin(
        &mut self,
        translation: &Translation,
        vlan: u16,
    ) -> Result<(), DropCause> {
        let Self { buffer: PacketBuffer { bytes, extent }, framing, meta } = self;
        match framing {
            Framing::Frame => {
                translate(bytes, extent, meta, translation)?;
                parse(&bytes[extent.start..extent.end], meta)?;
            }
            Framing::Payload => {
                **meta = PacketMeta::without_frame(translation.envelope(meta), meta.payload_length);
            }
        }
        meta.vlan = vlan;
        Ok(())
    }

    /// Lets `edit` change the payload and its length, and then mends every length and checksum.
    ///
    /// `edit` gets the payload followed by all the room that it can grow into, and its length. It
    /// returns the new length. After an error the packet is fit only to be dropped. The MTU is
    /// checked later, when the packet leaves.
    pub(crate) fn edit_payload(
        &mut self,
        edit: impl FnOnce(&mut [u8], usize) -> Result<usize, DropCause>,
    ) -> Result<(), DropCause> {
        // A new checksum would hide that the packet was damaged on its way here.
        if !self.is_intact() {
            return Err(DropCause::BadChecksum);
        }
        let (start, old_length) = (self.payload_start(), self.meta.payload_length);
        let header_bytes = self.meta.ip_length - u32::from(old_length);
        let room = self.buffer.bytes.get_mut(start..).ok_or(DropCause::Malformed)?;
        // The IP header has 16 bits for the length.
        let most = room.len().min(usize::from(u16::MAX).saturating_sub(header_bytes as usize));
        let length = edit(&mut room[..most], old_length.into())?;
        if length > most {
            return Err(DropCause::Oversize);
        }
        self.meta.payload_length = length as u16;
        self.meta.ip_length = header_bytes + length as u32;
        self.buffer.extent.end = start + length;
        if self.framing == Framing::Frame {
            self.mend_udp_header();
            self.mend_ip_header();
        }
        Ok(())
    }

    fn mend_udp_header(&mut self) {
        let unsummed = self.meta.udp_header([0; 2]);
        let pseudo_header =
            u64::from(self.meta.address_sum) + sum(&unsummed[4..6]) + number(PROTOCOL_UDP.into());
        // RFC 768: zero means that there is no checksum, so a computed zero is sent as all ones.
        let checksum = match !fold(pseudo_header + sum(&unsummed) + sum(self.payload())) {
            _ if self.checksum() == [0; 2] => [0; 2],
            0 => [0xff; 2],
            checksum => checksum.to_ne_bytes(),
        };
        let end = self.payload_start();
        self.buffer.bytes[end - UDP..end].copy_from_slice(&self.meta.udp_header(checksum));
    }

    fn mend_ip_header(&mut self) {
        let headers = &mut self.buffer.bytes[self.buffer.extent.start..];
        let headers = &mut headers[..self.meta.udp_offset.into()];
        let link_header = if is_tagged(headers) { ETHERNET + TAG } else { ETHERNET };
        // A copy or a delayed packet has no IP header until it is translated.
        let Some(header) = headers.get_mut(link_header..) else { return };
        let ip_length = self.meta.ip_length as u16;
        if self.meta.ipv6 {
            header[4..6].copy_from_slice(&(ip_length - IPV6 as u16).to_be_bytes());
        } else {
            header[2..4].copy_from_slice(&ip_length.to_be_bytes());
            seal_ipv4(header);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use tidegate_shared::{Marking, Pinhole, Target};

    use super::*;
    use crate::packet::{Envelope, Transport, build};

    const HEADROOM: usize = 64;

    fn address(ipv6: bool, host: u8) -> SocketAddr {
        let port = 5000 + u16::from(host);
        match ipv6 {
            true => ([0x2001, 0xdb8, 0, 0, 0, 0, 0, host.into()], port).into(),
            false => ([192, 0, 2, host], port).into(),
        }
    }

    fn envelope(ipv6: bool) -> Envelope {
        Envelope { from: address(ipv6, 1), to: address(ipv6, 2), traffic_class: 0, hop_limit: 9 }
    }

    /// A frame as another library builds it, with right lengths and checksums.
    fn frame(ipv6: bool, payload: &[u8]) -> Vec<u8> {
        build([0; 6], envelope(ipv6), Transport::Udp, payload).unwrap()
    }

    struct Held {
        bytes: Vec<u8>,
        extent: Extent,
        meta: PacketMeta,
    }

    impl Held {
        fn new(frame: &[u8]) -> Self {
            let mut meta = PacketMeta::default();
            parse(frame, &mut meta).unwrap();
            let extent = Extent { start: HEADROOM, end: HEADROOM + frame.len() };
            Self { bytes: [&[0; HEADROOM], frame, &[0; 100]].concat(), extent, meta }
        }

        fn packet(&mut self) -> Packet<'_> {
            let buffer = PacketBuffer { bytes: &mut self.bytes, extent: &mut self.extent };
            Packet { buffer, framing: Framing::Frame, meta: &mut self.meta }
        }

        fn replace_payload(&mut self, new: &[u8]) -> Result<&[u8], DropCause> {
            self.packet().edit_payload(|room, _| {
                room[..new.len()].copy_from_slice(new);
                Ok(new.len())
            })?;
            Ok(self.packet().buffer.contents())
        }
    }

    #[test]
    fn a_resized_frame_equals_one_built_with_that_payload() {
        for ipv6 in [false, true] {
            for length in [0, 1, 29, 40, 51, 140] {
                let (mut held, new) = (Held::new(&frame(ipv6, &[3; 40])), vec![0xa7; length]);
                let expected = frame(ipv6, &new);
                assert_eq!(held.replace_payload(&new), Ok(&expected[..]));
                assert_eq!(held.meta.ip_length as usize, expected.len() - ETHERNET);
            }
        }
    }

    #[test]
    fn a_tagged_frame_is_resized_behind_its_tag() {
        let tagged = |frame: Vec<u8>| [&frame[..12], &[0x81, 0, 0, 7], &frame[12..]].concat();
        let mut held = Held::new(&tagged(frame(false, &[3; 40])));
        assert_eq!(held.replace_payload(&[4; 50]), Ok(&tagged(frame(false, &[4; 50]))[..]));
    }

    #[test]
    fn a_resized_frame_is_still_right_after_translation_to_either_family() {
        for (ipv6, to_ipv6) in [(false, false), (false, true), (true, false), (true, true)] {
            let (from, to) = (address(to_ipv6, 3), address(to_ipv6, 4));
            let from = Pinhole { realm: 0, address: from.ip(), port: from.port() };
            let target = Target { from, to, marking: Marking::Copy, priority: None };
            let mut held = Held::new(&frame(ipv6, &[3; 40]));
            held.replace_payload(&[5; 51]).unwrap();
            let mut packet = held.packet();
            packet.translate_for_hairpin(&Translation::new(&target), 0).unwrap();
            assert_eq!((packet.meta.to(), packet.payload()), (to, &[5; 51][..]));
            assert!(packet.is_intact() && packet.checksum() != [0; 2]);
        }
    }

    #[test]
    fn a_datagram_without_a_checksum_stays_without() {
        let mut unsummed = frame(false, &[3; 40]);
        unsummed[40..42].fill(0);
        let mut held = Held::new(&unsummed);
        assert_eq!(held.replace_payload(&[4; 50]).unwrap()[38..42], [0, 58, 0, 0]);
    }

    #[test]
    fn a_damaged_payload_gets_no_new_checksum() {
        let mut damaged = frame(false, &[3; 40]);
        damaged[50] ^= 1;
        assert_eq!(Held::new(&damaged).replace_payload(&[4]), Err(DropCause::BadChecksum));
    }

    #[test]
    fn a_payload_cannot_outgrow_its_buffer() {
        let mut held = Held::new(&frame(false, &[3; 40]));
        let grown = held.packet().edit_payload(|room, _| Ok(room.len() + 1));
        assert_eq!((grown, held.meta.payload_length), (Err(DropCause::Oversize), 40));
    }
}
