//! The common header, the checksum and the framing of objects (sections 3.1.1 and 3.1.2). It cuts a
//! message into objects and joins them again, without looking inside them.

use std::fmt;

use serde::{Deserialize, Serialize};

pub(crate) const HEADER: usize = 8;
const VERSION: u8 = 1;

/// Class-Num values (appendix A).
pub(crate) mod class {
    pub(crate) const NULL: u8 = 0;
    pub(crate) const SESSION: u8 = 1;
    pub(crate) const RSVP_HOP: u8 = 3;
    pub(crate) const INTEGRITY: u8 = 4;
    pub(crate) const TIME_VALUES: u8 = 5;
    pub(crate) const ERROR_SPEC: u8 = 6;
    pub(crate) const SCOPE: u8 = 7;
    pub(crate) const STYLE: u8 = 8;
    pub(crate) const FLOWSPEC: u8 = 9;
    pub(crate) const FILTER_SPEC: u8 = 10;
    pub(crate) const SENDER_TEMPLATE: u8 = 11;
    pub(crate) const SENDER_TSPEC: u8 = 12;
    pub(crate) const ADSPEC: u8 = 13;
    pub(crate) const POLICY_DATA: u8 = 14;
    pub(crate) const RESV_CONFIRM: u8 = 15;
}

/// An object whose contents are not interpreted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawObject {
    pub class: u8,
    pub c_type: u8,
    /// Padded with zeros to whole words when written.
    pub contents: Vec<u8>,
}

/// A message would exceed the 65,535 bytes that its header can state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooLong;

impl fmt::Display for TooLong {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the RSVP message would exceed 65535 bytes")
    }
}

impl std::error::Error for TooLong {}

/// A message, cut into its objects.
pub(crate) struct Framed {
    pub(crate) kind: u8,
    pub(crate) send_ttl: u8,
    pub(crate) objects: Vec<RawObject>,
}

/// The one's complement sum (RFC 1071) of an even number of bytes.
fn sum(bytes: &[u8]) -> u16 {
    let words = bytes.as_chunks().0.iter().map(|&pair| u16::from_be_bytes(pair));
    words.fold(0, |total, word| {
        let (total, carry) = total.overflowing_add(word);
        total + u16::from(carry)
    })
}

/// Zero would mean that there is no checksum, so it is sent as ones.
pub(crate) fn set_checksum(message: &mut [u8]) {
    message[2..4].fill(0);
    let checksum = Some(!sum(message)).filter(|&checksum| checksum != 0).unwrap_or(0xffff);
    message[2..4].copy_from_slice(&checksum.to_be_bytes());
}

pub(crate) fn read_objects(mut rest: &[u8]) -> Result<Vec<RawObject>, &'static str> {
    const BAD: &str = "an object's length is under 4, not whole words, or beyond the end";
    let mut objects = Vec::new();
    while !rest.is_empty() {
        let &[high, low, class, c_type] = rest.first_chunk().ok_or(BAD)?;
        let length = usize::from(u16::from_be_bytes([high, low]));
        let contents = rest.get(4..length).filter(|_| length % 4 == 0).ok_or(BAD)?;
        objects.push(RawObject { class, c_type, contents: contents.into() });
        rest = &rest[length..];
    }
    Ok(objects)
}

impl RawObject {
    /// Too long an object makes too long a message, which is refused as a whole.
    pub fn append_to(&self, bytes: &mut Vec<u8>) {
        let length = 4 + self.contents.len().next_multiple_of(4);
        let end = bytes.len() + length;
        bytes.extend((length as u16).to_be_bytes().into_iter().chain([self.class, self.c_type]));
        bytes.extend(&self.contents);
        bytes.resize(end, 0);
    }
}

impl Framed {
    pub(crate) fn read(message: &[u8]) -> Result<Self, &'static str> {
        let (&[first, kind, check_high, check_low, send_ttl, _, high, low], rest) =
            message.split_first_chunk::<HEADER>().ok_or("it is shorter than the common header")?;
        if first >> 4 != VERSION {
            return Err("its version is not 1");
        } else if usize::from(u16::from_be_bytes([high, low])) != message.len()
            || !message.len().is_multiple_of(4)
        {
            return Err("its length is not that of the datagram, or not whole words");
        } else if [check_high, check_low] != [0, 0] && sum(message) != 0xffff {
            return Err("its checksum is wrong");
        }
        Ok(Self { kind, send_ttl, objects: read_objects(rest)? })
    }

    pub(crate) fn write(&self) -> Result<Vec<u8>, TooLong> {
        let length = |bytes: usize| u16::try_from(bytes).map(u16::to_be_bytes).or(Err(TooLong));
        let mut message = vec![VERSION << 4, self.kind, 0, 0, self.send_ttl, 0, 0, 0];
        self.objects.iter().for_each(|object| object.append_to(&mut message));
        let total = length(message.len())?;
        message[6..HEADER].copy_from_slice(&total);
        set_checksum(&mut message);
        Ok(message)
    }
}
