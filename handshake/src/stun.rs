//! Reads and writes the STUN Binding messages of ICE (RFC 8489, and RFC 8445 section 7.1). It has
//! only short-term credentials, and keeps no state.

use std::net::{IpAddr, SocketAddr};

use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

pub type TransactionId = [u8; 12];

const HEADER: usize = 20;
const MAGIC_COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];
const FINGERPRINT_MASK: u32 = 0x5354_554e;

const USERNAME: u16 = 0x0006;
const MESSAGE_INTEGRITY: u16 = 0x0008;
const ERROR_CODE: u16 = 0x0009;
const XOR_MAPPED_ADDRESS: u16 = 0x0020;
const PRIORITY: u16 = 0x0024;
const USE_CANDIDATE: u16 = 0x0025;
const FINGERPRINT: u16 = 0x8028;
const ICE_CONTROLLED: u16 = 0x8029;
const ICE_CONTROLLING: u16 = 0x802a;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Request = 0x0001,
    Success = 0x0101,
    Error = 0x0111,
}

/// What a connectivity check says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Check<'a> {
    /// The recipient's username fragment, a colon, and the sender's.
    pub username: &'a str,
    pub priority: u32,
    pub nominates: bool,
    pub is_controlled: bool,
}

/// A message that has a MESSAGE-INTEGRITY. Nothing in it is to be trusted before `is_signed_with`.
pub struct Message<'a> {
    pub class: Class,
    pub id: TransactionId,
    pub check: Check<'a>,
    /// All that comes before the MESSAGE-INTEGRITY.
    signed: &'a [u8],
    signature: &'a [u8],
}

/// RFC 8489 section 14.5: the length in the header is taken to end with the MESSAGE-INTEGRITY.
fn integrity(signed: &[u8], password: &str) -> Hmac<Sha1> {
    let length = (signed.len() - HEADER + 24) as u16;
    let mac = Hmac::new_from_slice(password.as_bytes()).expect("HMAC takes a key of any length");
    mac.chain_update(&signed[..2]).chain_update(length.to_be_bytes()).chain_update(&signed[4..])
}

impl<'a> Message<'a> {
    /// `None` for a message that is malformed, unsigned, or not a Binding request or response.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, body) = bytes.split_first_chunk::<HEADER>()?;
        let word = |at: &[u8]| Some(u16::from_be_bytes(*at.first_chunk()?));
        let classes = [Class::Request, Class::Success, Class::Error];
        let class = classes.into_iter().find(|&class| Some(class as u16) == word(header))?;
        if header[4..8] != MAGIC_COOKIE || usize::from(word(&header[2..])?) != body.len() {
            return None;
        }
        let (mut check, mut at) = (Check::default(), HEADER);
        // Whatever follows the MESSAGE-INTEGRITY is not signed, so it is not read.
        loop {
            let (kind, length) =
                (word(bytes.get(at..)?)?, usize::from(word(bytes.get(at + 2..)?)?));
            let value = bytes.get(at + 4..at + 4 + length)?;
            match kind {
                USERNAME => check.username = str::from_utf8(value).ok()?,
                PRIORITY => check.priority = u32::from_be_bytes(value.try_into().ok()?),
                USE_CANDIDATE => check.nominates = true,
                ICE_CONTROLLED => check.is_controlled = true,
                MESSAGE_INTEGRITY => {
                    let (id, signed) = (*header.last_chunk()?, &bytes[..at]);
                    return Some(Self { class, id, check, signed, signature: value });
                }
                _ => {}
            }
            at += 4 + length.next_multiple_of(4);
        }
    }

    pub fn is_signed_with(&self, password: &str) -> bool {
        integrity(self.signed, password).verify_slice(self.signature).is_ok()
    }
}

struct Writer(Vec<u8>);

impl Writer {
    fn new(class: Class, id: TransactionId) -> Self {
        Self([&(class as u16).to_be_bytes()[..], &[0; 2], &MAGIC_COOKIE, &id].concat())
    }

    fn add(&mut self, kind: u16, value: &[u8]) {
        self.0.extend([kind, value.len() as u16].into_iter().flat_map(u16::to_be_bytes));
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }

    fn sign(mut self, password: &str) -> Vec<u8> {
        self.add(MESSAGE_INTEGRITY, &integrity(&self.0, password).finalize().into_bytes());
        let length = (self.0.len() - HEADER + 8) as u16;
        self.0[2..4].copy_from_slice(&length.to_be_bytes());
        self.add(FINGERPRINT, &(crc32fast::hash(&self.0) ^ FINGERPRINT_MASK).to_be_bytes());
        self.0
    }
}

/// The tie-breaker always lets the sender keep its role (RFC 8445 section 7.3.1.1).
pub fn request(id: TransactionId, check: Check<'_>, password: &str) -> Vec<u8> {
    let mut message = Writer::new(Class::Request, id);
    message.add(USERNAME, check.username.as_bytes());
    message.add(PRIORITY, &check.priority.to_be_bytes());
    match check.is_controlled {
        true => message.add(ICE_CONTROLLED, &[0; 8]),
        false => message.add(ICE_CONTROLLING, &[0xff; 8]),
    }
    if check.nominates {
        message.add(USE_CANDIDATE, &[]);
    }
    message.sign(password)
}

/// The response to a request that has come from `source`.
pub fn success(id: TransactionId, source: SocketAddr, password: &str) -> Vec<u8> {
    let mut message = Writer::new(Class::Success, id);
    let (family, address) = match source.ip() {
        IpAddr::V4(address) => (1, address.octets().to_vec()),
        IpAddr::V6(address) => (2, address.octets().to_vec()),
    };
    let mask = MAGIC_COOKIE.into_iter().chain(id);
    let port = source.port().to_be_bytes().into_iter().zip(mask.clone());
    let masked = port.chain(address.into_iter().zip(mask)).map(|(byte, mask)| byte ^ mask);
    message.add(XOR_MAPPED_ADDRESS, &Vec::from_iter([0, family].into_iter().chain(masked)));
    message.sign(password)
}

/// Error 487, which tells the requester to take the other role.
pub fn role_conflict(id: TransactionId, password: &str) -> Vec<u8> {
    let mut message = Writer::new(Class::Error, id);
    message.add(ERROR_CODE, b"\0\0\x04\x57Role Conflict");
    message.sign(password)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_changed_or_missing_byte_before_the_fingerprint_goes_unnoticed() {
        let check =
            Check { username: "abcde:xyz", priority: 7, nominates: true, is_controlled: true };
        let bytes = request([9; 12], check, "secret");
        let is_accepted =
            |bytes: &[u8]| Message::parse(bytes).is_some_and(|read| read.is_signed_with("secret"));
        assert!(is_accepted(&bytes) && Message::parse(&bytes).unwrap().check == check);
        assert!(!Message::parse(&bytes).unwrap().is_signed_with("other"));
        for at in 0..bytes.len() - 8 {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert!(!is_accepted(&changed) && !is_accepted(&bytes[..at]), "{at}");
        }
    }
}
