//! Issues and checks authorisation tokens: the session authorization policy element of RFC 3520.
//! Only the controller reads them, as in the coupled model of its section 5.1.
//!
//! [`TokenIssuer`] owns the controller's secret. Each session's tokens are signed with a key that
//! is derived from it and kept in the session's record, so they stay valid across a restart.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::Text;
use crate::spec::{SessionId, SessionRecord};

const AUTH_SESSION: u16 = 4;
/// X-Type and SubType (RFC 3520 section 3.3).
const AUTH_ENT_ID_FQDN: [u8; 2] = [1, 3];
const SESSION_ID: [u8; 2] = [2, 0];
const END_TIME_NTP: [u8; 2] = [6, 1];
const AUTHENTICATION_DATA: [u8; 2] = [8, 0];
/// Seconds from 1900 to 1970.
const NTP_OFFSET: u64 = 2_208_988_800;
/// Bytes of HMAC-SHA-256 that are kept. A KEY_ID of 0 stands before them.
const DIGEST: usize = 16;

fn mac(key: &[u8], text: &[u8]) -> Hmac<Sha256> {
    // HMAC pads a short key to its block in the same way.
    let mut block = [0; 64];
    block[..key.len()].copy_from_slice(key);
    <Hmac<Sha256> as KeyInit>::new(&block.into()).chain_update(text)
}

pub(super) struct TokenIssuer {
    /// The AUTH_ENT_ID of the tokens.
    host: Text,
    secret: [u8; 32],
}

impl TokenIssuer {
    pub(super) fn new(host: Text, secret: [u8; 32]) -> Self {
        Self { host, secret }
    }

    /// Up to 32 bytes that no one can predict without the secret.
    fn derive<const N: usize>(&self, id: SessionId) -> [u8; N] {
        let digest = mac(&self.secret, &id.to_be_bytes()).finalize().into_bytes();
        std::array::from_fn(|at| digest[at])
    }

    /// A seed for the associations' random numbers. No session has the id that it is derived from.
    pub(super) fn random_seed(&self) -> u64 {
        u64::from_be_bytes(self.derive(0))
    }

    /// The key for a new session's record. A record that has this key was made by this process.
    pub(super) fn session_key(&self, id: SessionId) -> [u8; 16] {
        self.derive(id)
    }

    /// `expires` is in seconds since 1970.
    pub(super) fn issue(&self, record: &SessionRecord, expires: u64) -> Vec<u8> {
        let mut token = [[0; 2], AUTH_SESSION.to_be_bytes()].concat();
        attribute(&mut token, AUTH_ENT_ID_FQDN, self.host.as_bytes());
        attribute(&mut token, SESSION_ID, &record.id.to_be_bytes());
        attribute(&mut token, END_TIME_NTP, &((expires + NTP_OFFSET) << 32).to_be_bytes());
        let length = (token.len() + 8 + DIGEST) as u16;
        token[..2].copy_from_slice(&length.to_be_bytes());
        let digest = mac(&record.key, &token).finalize().into_bytes();
        attribute(&mut token, AUTHENTICATION_DATA, &[&[0; 4], &digest[..DIGEST]].concat());
        token
    }
}

/// Appends one attribute, padded to four octets.
fn attribute(token: &mut Vec<u8>, kind: [u8; 2], value: &[u8]) {
    token.extend((4 + value.len() as u16).to_be_bytes().into_iter().chain(kind));
    token.extend(value);
    token.resize(token.len().next_multiple_of(4), 0);
}

/// Splits bytes whose parts each start with their length in two octets, and are padded to four.
fn parts(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = usize::from(u16::from_be_bytes(*bytes.first_chunk()?));
        let part = bytes.get(..length).filter(|_| length >= 4)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(part)
    })
}

/// The token in the contents of a POLICY_DATA (RFC 2750 section 3.1), whose offset counts the
/// header.
pub(super) fn find(policy: &[u8]) -> Option<&[u8]> {
    let offset = usize::from(u16::from_be_bytes(*policy.first_chunk()?)).checked_sub(4)?;
    parts(policy.get(offset..)?).find(|element| element[2..4] == AUTH_SESSION.to_be_bytes())
}

fn value(token: &[u8], kind: [u8; 2]) -> Option<u64> {
    let attribute = parts(token.get(4..)?).find(|attribute| attribute[2..4] == kind)?;
    attribute[4..].try_into().ok().map(u64::from_be_bytes)
}

/// Checks that a token is this session's, is signed with its key, and has not expired. `now` is in
/// seconds since 1970.
pub(super) fn check(token: &[u8], record: &SessionRecord, now: u64) -> Result<(), &'static str> {
    let (signed, tail) = token.split_at(token.len().saturating_sub(8 + DIGEST));
    let is_signed = tail.len() == 8 + DIGEST
        && mac(&record.key, signed).verify_truncated_left(&tail[8..]).is_ok();
    // NTP's seconds wrap in 2036, so only the difference counts.
    let left = value(token, END_TIME_NTP)
        .map(|ends| ((ends >> 32) as u32).wrapping_sub((now + NTP_OFFSET) as u32).cast_signed());
    match left {
        _ if value(token, SESSION_ID) != Some(record.id) => Err("its token is of another session"),
        _ if !is_signed => Err("its token is forged"),
        Some(0..) => Ok(()),
        _ => Err("its token has expired"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::spec::tests::record;

    #[test]
    fn a_token_is_valid_only_unchanged_for_its_session_and_until_it_expires() {
        let issuer = TokenIssuer::new("pdf.example".into(), [7; 32]);
        let session = |id| SessionRecord { key: issuer.session_key(id), ..record(id, "a") };
        // The seconds of NTP wrap at 2,085,978,496.
        let (before_wrap, expires) = (2_085_978_000, 2_085_979_000);
        let mut token = issuer.issue(&session(1), expires);
        assert_eq!(check(&token, &session(1), before_wrap), Ok(()));
        assert_eq!(check(&token, &session(1), expires + 1), Err("its token has expired"));
        assert_eq!(check(&token, &session(2), expires), Err("its token is of another session"));
        token[8] ^= 1;
        assert_eq!(check(&token, &session(1), expires), Err("its token is forged"));
    }
}
