//! Puts fragmented UDP datagrams together again (RFC 791, and RFC 8200 section 4.5), for tagged
//! realms, in which the kernel has no address and so cannot.
//!
//! Each worker has one table, whose memory is allocated at the start. NICs choose a fragment's queue
//! by its addresses alone, so all fragments of a datagram reach the same worker.

use tidegate_shared::DropCause::{self, BadChecksum, LaterFragment, Malformed, Oversize};
use tidegate_shared::wide;

use super::checksum::{fold, sum};
use super::{
    ETHERNET, ETHERTYPE_IPV4, IPV4, IPV6, LONGEST_PAYLOAD, PROTOCOL_UDP, PacketMeta, TAG, UDP,
    header_length,
};
use crate::clock::Ticks;

/// Datagrams that can be incomplete at once. A further one displaces the oldest.
const SLOTS: usize = 64;
/// Media that is later than this is of no use.
const LIFETIME: std::time::Duration = std::time::Duration::from_secs(1);
const LONGEST_DATAGRAM: usize = UDP + LONGEST_PAYLOAD;
/// Offsets count in blocks of so many bytes.
const BLOCK: usize = 8;
const CONGESTION_EXPERIENCED: u8 = 0b11;

/// What the fragments of one datagram have in common.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Key {
    source: [u8; 16],
    destination: [u8; 16],
    identification: [u8; 4],
    vlan: u16,
    ipv6: bool,
}

struct Fragment<'f> {
    key: Key,
    offset: usize,
    is_last: bool,
    traffic_class: u8,
    hop_limit: u8,
    bytes: &'f [u8],
}

impl<'f> Fragment<'f> {
    /// `frame` is a tagged one in which `parse` has found a fragment.
    fn read(frame: &'f [u8]) -> Option<Self> {
        let (link, ip) = frame.split_first_chunk::<{ ETHERNET + TAG }>()?;
        let word = |bytes: &[u8], at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        let vlan = word(link, ETHERNET) & 0xfff;
        if link[ETHERNET + 2..] == ETHERTYPE_IPV4 {
            let header = ip.first_chunk::<IPV4>()?;
            let address = |at: usize| Some(wide((*header[at..].first_chunk::<4>()?).into()));
            let identification = [header[4], header[5], 0, 0];
            let (source, destination) = (address(12)?, address(16)?);
            return Some(Self {
                key: Key { source, destination, identification, vlan, ipv6: false },
                offset: usize::from(word(header, 6) & 0x1fff) * BLOCK,
                is_last: header[6] & 0x20 == 0,
                traffic_class: header[1],
                hop_limit: header[8],
                bytes: ip.get(usize::from(header[0] & 0xf) * 4..word(header, 2).into())?,
            });
        }
        let header =
            ip.first_chunk::<{ IPV6 + 8 }>().filter(|header| header[IPV6] == PROTOCOL_UDP)?;
        let (source, destination) = (*header[8..].first_chunk()?, *header[24..].first_chunk()?);
        let identification = *header.last_chunk()?;
        Some(Self {
            key: Key { source, destination, identification, vlan, ipv6: true },
            offset: usize::from(word(header, IPV6 + 2) & !7),
            is_last: header[IPV6 + 3] & 1 == 0,
            traffic_class: header[0] << 4 | header[1] >> 4,
            hop_limit: header[7],
            bytes: ip.get(header.len()..IPV6 + usize::from(word(header, 4)))?,
        })
    }
}

/// A datagram of which some fragments have come.
struct Partial {
    key: Key,
    expires: Ticks,
    /// Known once the last fragment has come.
    length: Option<usize>,
    /// Where the furthest fragment ends.
    end: usize,
    received: usize,
    has_block: [bool; LONGEST_DATAGRAM.div_ceil(BLOCK)],
    /// Those of the first fragment.
    traffic_class: u8,
    hop_limit: u8,
    /// RFC 3168 section 5.3: a mark on any fragment must not be lost.
    is_congested: bool,
}

impl Partial {
    fn new(key: Key, expires: Ticks) -> Self {
        Self {
            key,
            expires,
            length: None,
            end: 0,
            received: 0,
            has_block: [false; _],
            traffic_class: 0,
            hop_limit: 0,
            is_congested: false,
        }
    }

    /// Returns whether the datagram is complete. After an error it is of no use.
    fn add(&mut self, fragment: &Fragment<'_>, room: &mut [u8]) -> Result<bool, DropCause> {
        let Fragment { offset, is_last, bytes, .. } = *fragment;
        let end = offset + bytes.len();
        let place = room.get_mut(offset..end).ok_or(Oversize)?;
        let blocks = &mut self.has_block[offset / BLOCK..end.div_ceil(BLOCK)];
        let fits = match is_last {
            true => self.end <= end && self.length.is_none_or(|length| length == end),
            false => end.is_multiple_of(BLOCK) && self.length.is_none_or(|length| end <= length),
        };
        if !fits || bytes.is_empty() {
            return Err(LaterFragment);
        }
        if blocks.contains(&true) {
            // RFC 8200 section 4.5: an exact duplicate may be ignored, and any other overlap may not.
            let is_duplicate = !blocks.contains(&false) && place == bytes;
            return if is_duplicate { Ok(false) } else { Err(LaterFragment) };
        }
        blocks.fill(true);
        place.copy_from_slice(bytes);
        (self.end, self.received) = (self.end.max(end), self.received + bytes.len());
        self.length = self.length.or(is_last.then_some(end));
        self.is_congested |= fragment.traffic_class & 0b11 == CONGESTION_EXPERIENCED;
        if offset == 0 {
            (self.traffic_class, self.hop_limit) = (fragment.traffic_class, fragment.hop_limit);
        }
        Ok(self.length == Some(self.received))
    }

    /// Checks the whole datagram, because fragments of two that share a key could have been mixed.
    fn finish<'d>(&self, datagram: &'d [u8]) -> Result<Datagram<'d>, DropCause> {
        let Key { source, destination, identification: [high, low, ..], vlan, ipv6 } = self.key;
        let (udp, rest) = datagram.split_first_chunk::<UDP>().ok_or(Malformed)?;
        let word = |at: usize| u16::from_be_bytes([udp[at], udp[at + 1]]);
        let payload_length = word(4).checked_sub(UDP as u16).ok_or(Malformed)?;
        let payload = rest.get(..payload_length.into()).ok_or(Malformed)?;
        let unused = if ipv6 { 0 } else { 12 };
        let meta = PacketMeta {
            source,
            destination,
            source_port: word(0),
            destination_port: word(2),
            ip_length: (header_length(ipv6) + payload.len()) as u32,
            payload_length,
            traffic_class: self.traffic_class
                | if self.is_congested { CONGESTION_EXPERIENCED } else { 0 },
            hop_limit: self.hop_limit,
            ipv6,
            vlan,
            udp_offset: 0,
            address_sum: fold(sum(&source[unused..]) + sum(&destination[unused..])),
            identification: [high, low, 0, 0],
            trailer: 0,
        };
        let checksum = [udp[6], udp[7]];
        match meta.is_intact(checksum, payload) && !(ipv6 && checksum == [0; 2]) {
            true => Ok(Datagram { meta, checksum, payload }),
            false => Err(BadChecksum),
        }
    }
}

pub(crate) struct Datagram<'r> {
    pub(crate) meta: PacketMeta,
    pub(crate) checksum: [u8; 2],
    pub(crate) payload: &'r [u8],
}

pub(crate) struct Reassembly {
    slots: Box<[Option<Partial>]>,
    /// Each slot's bytes. They are zeroed, so that their pages cost nothing until they are used.
    bytes: Vec<u8>,
    /// No datagram expires before this. `None` if there is none.
    next_expiry: Option<Ticks>,
    /// Datagrams that have been given up since `take_lost`.
    lost: usize,
}

impl Default for Reassembly {
    fn default() -> Self {
        let slots = std::iter::repeat_with(|| None).take(SLOTS).collect();
        Self { slots, bytes: vec![0; SLOTS * LONGEST_DATAGRAM], next_expiry: None, lost: 0 }
    }
}

impl Reassembly {
    /// Takes a tagged frame with a fragment. Gives its datagram if that is now complete.
    pub(crate) fn add(
        &mut self,
        frame: &[u8],
        now: Ticks,
    ) -> Result<Option<Datagram<'_>>, DropCause> {
        let fragment = Fragment::read(frame).ok_or(Malformed)?;
        if fragment.offset + fragment.bytes.len() > LONGEST_DATAGRAM {
            return Err(Oversize);
        }
        let is_its =
            |slot: &Option<Partial>| slot.as_ref().is_some_and(|one| one.key == fragment.key);
        let at = self.slots.iter().position(is_its).unwrap_or_else(|| self.make_room());
        let expires = Ticks(now.0 + Ticks::from(LIFETIME).0);
        self.next_expiry.get_or_insert(expires);
        let partial = self.slots[at].get_or_insert_with(|| Partial::new(fragment.key, expires));
        let room = &mut self.bytes[at * LONGEST_DATAGRAM..][..LONGEST_DATAGRAM];
        let result = match partial.add(&fragment, room) {
            Ok(false) => return Ok(None),
            Ok(true) => partial.finish(&room[..partial.received]).map(Some),
            Err(cause) => Err(cause),
        };
        self.slots[at] = None;
        result
    }

    /// Gives a free slot, if need be that of the oldest datagram.
    fn make_room(&mut self) -> usize {
        let expiry = |&at: &usize| self.slots[at].as_ref().map(|partial| partial.expires);
        let at = (0..SLOTS).min_by_key(expiry).unwrap_or(0);
        self.lost += usize::from(self.slots[at].take().is_some());
        at
    }

    /// Gives up the datagrams whose time has run out. Returns how many have been lost since the
    /// last call, in that way or for want of room.
    #[inline]
    pub(crate) fn take_lost(&mut self, now: Ticks) -> usize {
        if self.next_expiry.is_some_and(|expiry| expiry <= now) {
            for slot in &mut self.slots {
                self.lost += usize::from(slot.take_if(|partial| partial.expires <= now).is_some());
            }
            self.next_expiry = self.slots.iter().flatten().map(|partial| partial.expires).min();
        }
        std::mem::take(&mut self.lost)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::{Envelope, Fragments, LONGEST_FRAGMENT, Transport, build, parse};

    fn fragments(ipv6: bool, payload: &[u8], mtu: u16) -> Vec<Vec<u8>> {
        let ends = [["192.0.2.2:2", "192.0.2.1:1"], ["[2001:db8::2]:2", "[2001:db8::1]:1"]];
        let [from, to] = ends[usize::from(ipv6)].map(|end| end.parse().unwrap());
        let envelope = Envelope { from, to, traffic_class: 0xb9, hop_limit: 9 };
        let mut frame = build([2; 6], envelope, Transport::Udp, payload).unwrap();
        frame.splice(12..12, [0x81, 0, 0, 7]);
        let (cut, mut room) = (Fragments::new(&frame, mtu).unwrap(), [0; LONGEST_FRAGMENT]);
        (0..cut.count()).map(|nth| cut.write(nth, &frame, &mut room).to_vec()).collect()
    }

    fn add(table: &mut Reassembly, frame: &[u8]) -> Result<Option<Vec<u8>>, DropCause> {
        Ok(table.add(frame, Ticks::ZERO)?.map(|datagram| datagram.payload.to_vec()))
    }

    #[test]
    fn fragments_come_together_in_any_order_and_duplicates_are_ignored() {
        let payload = Vec::from_iter((0..LONGEST_PAYLOAD).map(|byte| (byte % 251) as u8));
        let mut table = Reassembly::default();
        for (ipv6, last) in
            [false, true].into_iter().flat_map(|ipv6| (0..7).map(move |n| (ipv6, n)))
        {
            let mut all = fragments(ipv6, &payload, 1500);
            let last = all.remove(last);
            for frame in all.iter().rev().chain(&all) {
                assert_eq!(add(&mut table, frame), Ok(None));
            }
            let whole = table.add(&last, Ticks::ZERO).unwrap().unwrap();
            let PacketMeta { vlan, traffic_class, hop_limit, destination_port, .. } = whole.meta;
            assert_eq!((vlan, traffic_class, hop_limit, destination_port), (7, 0xb9, 9, 1));
            assert_eq!(whole.payload, payload);
        }
        assert_eq!(table.take_lost(LIFETIME.into()), 0);
    }

    #[test]
    fn overlaps_damage_and_excess_are_refused() {
        for ipv6 in [false, true] {
            let mut table = Reassembly::default();
            let [short, long] = [1280, 1500].map(|mtu| fragments(ipv6, &[1; 2000], mtu));
            assert_eq!(add(&mut table, &long[0]), Ok(None));
            assert_eq!(add(&mut table, &short[1]), Err(LaterFragment));
            assert_eq!(add(&mut table, &long[1]), Ok(None));
            let mut damaged = long[0].clone();
            damaged[200] ^= 1;
            assert_eq!(add(&mut table, &damaged), Err(BadChecksum));
            let too_long = fragments(ipv6, &[1; LONGEST_PAYLOAD + 1], 1500);
            assert_eq!(add(&mut table, too_long.last().unwrap()), Err(Oversize));
        }
    }

    #[test]
    fn incomplete_datagrams_are_bounded_in_number_and_time() {
        let mut table = Reassembly::default();
        for number in 0..100 {
            assert_eq!(add(&mut table, &fragments(true, &[number; 2000], 1500)[0]), Ok(None));
        }
        assert_eq!(table.take_lost(Ticks::ZERO), 100 - SLOTS);
        assert_eq!(table.take_lost(LIFETIME.into()), SLOTS);
    }

    #[test]
    fn no_damage_to_a_header_reaches_a_panic() {
        let mut table = Reassembly::default();
        for frame in [false, true].into_iter().flat_map(|ipv6| fragments(ipv6, &[1; 3000], 1280)) {
            for (at, byte) in (14..74).flat_map(|at| [0, 1, 7, 0x20, 0xff].map(|byte| (at, byte))) {
                let mut frame = frame.clone();
                frame[at] = byte;
                let _ = parse(&frame, &mut PacketMeta::default());
                assert!(
                    add(&mut table, &frame).ok().flatten().is_none_or(|whole| whole.len() <= 3000)
                );
            }
        }
    }
}
