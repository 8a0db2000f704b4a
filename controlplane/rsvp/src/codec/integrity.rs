//! The INTEGRITY object (RFC 2747): a keyed digest of the whole message, and a sequence number
//! against replay. The optional handshake is not offered.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};

use super::wire::{Framed, HEADER, class, set_checksum};
use crate::{Message, RawObject, TooLong};

/// Flags, a reserved byte, the key identifier and the sequence number.
const BEFORE_DIGEST: usize = 2 + 6 + 8;
const DIGEST_AT: usize = HEADER + 4 + BEFORE_DIGEST;
/// How far out of order a message may come (RFC 2747 section 4.2).
const WINDOW: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    /// The one that RFC 2747 requires.
    HmacMd5,
    HmacSha1,
    HmacSha256,
}

#[derive(Clone)]
pub struct Key {
    pub id: [u8; 6],
    pub algorithm: Algorithm,
    pub secret: Vec<u8>,
}

/// The secret stays out of logs.
impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key")
            .field("id", &self.id)
            .field("algorithm", &self.algorithm)
            .finish_non_exhaustive()
    }
}

impl Key {
    fn digest_length(&self) -> usize {
        match self.algorithm {
            Algorithm::HmacMd5 => 16,
            Algorithm::HmacSha1 => 20,
            Algorithm::HmacSha256 => 32,
        }
    }

    /// Gives the digest of `message`, and whether it is the one that `message` holds. The checksum
    /// and the digest count as zero.
    fn digest(&self, message: &[u8]) -> Option<(Vec<u8>, bool)> {
        fn with<M: Mac + KeyInit + Clone>(
            secret: &[u8],
            text: &[u8],
            claimed: &[u8],
        ) -> Option<(Vec<u8>, bool)> {
            let mac = M::new_from_slice(secret).ok()?.chain_update(text);
            Some((mac.clone().finalize().into_bytes().to_vec(), mac.verify_slice(claimed).is_ok()))
        }
        let place = DIGEST_AT..DIGEST_AT + self.digest_length();
        let (claimed, mut text) = (message.get(place.clone())?, message.to_vec());
        text[2..4].fill(0);
        text[place].fill(0);
        match self.algorithm {
            Algorithm::HmacMd5 => with::<Hmac<md5::Md5>>(&self.secret, &text, claimed),
            Algorithm::HmacSha1 => with::<Hmac<sha1::Sha1>>(&self.secret, &text, claimed),
            Algorithm::HmacSha256 => with::<Hmac<sha2::Sha256>>(&self.secret, &text, claimed),
        }
    }
}

impl Message {
    /// `sequence` must rise with every message under this key, across restarts too. A real-time
    /// clock in its upper half does that (RFC 2747 section 3.2).
    pub fn encode_signed(&self, key: &Key, sequence: u64) -> Result<Vec<u8>, TooLong> {
        self.framed().write_signed(key, sequence)
    }
}

impl Framed {
    pub(crate) fn write_signed(mut self, key: &Key, sequence: u64) -> Result<Vec<u8>, TooLong> {
        let contents =
            [&[0, 0], &key.id[..], &sequence.to_be_bytes(), &vec![0; key.digest_length()]].concat();
        self.objects.insert(0, RawObject { class: class::INTEGRITY, c_type: 1, contents });
        let mut message = self.write()?;
        let (digest, _) = key.digest(&message).unwrap_or_default();
        message[DIGEST_AT..][..digest.len()].copy_from_slice(&digest);
        set_checksum(&mut message);
        Ok(message)
    }
}

/// Why a message is not to be believed. It is dropped without an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forgery {
    Unsigned,
    UnknownKey,
    WrongDigest,
    Replayed,
}

/// Checks the messages of one neighbour.
pub struct Verifier {
    /// Each with the highest sequence numbers accepted under it.
    keys: Vec<(Key, Vec<u64>)>,
}

impl Verifier {
    /// With several keys, one can be changed without a gap.
    pub fn new(keys: impl IntoIterator<Item = Key>) -> Self {
        Self { keys: keys.into_iter().map(|key| (key, Vec::new())).collect() }
    }

    /// Only a message with the right digest changes anything.
    pub fn verify(&mut self, message: &[u8]) -> Result<(), Forgery> {
        let Some(&[high, low, class::INTEGRITY, 1, _, _, a, b, c, d, e, f, ref sequence @ ..]) =
            message.get(HEADER..).and_then(<[u8]>::first_chunk::<{ 4 + BEFORE_DIGEST }>)
        else {
            return Err(Forgery::Unsigned);
        };
        let (key, accepted) = self
            .keys
            .iter_mut()
            .find(|(key, _)| key.id == [a, b, c, d, e, f])
            .ok_or(Forgery::UnknownKey)?;
        let whole =
            usize::from(u16::from_be_bytes([high, low])) == 4 + BEFORE_DIGEST + key.digest_length();
        if !(whole && key.digest(message).is_some_and(|(_, right)| right)) {
            return Err(Forgery::WrongDigest);
        }
        // Sequence numbers wrap, so they are compared by their difference.
        let sequence = u64::from_be_bytes(*sequence);
        let earlier = accepted
            .iter()
            .take_while(|&&old| sequence.wrapping_sub(old).cast_signed() > 0)
            .count();
        if accepted.get(earlier) == Some(&sequence) || (earlier == 0 && !accepted.is_empty()) {
            return Err(Forgery::Replayed);
        }
        accepted.insert(earlier, sequence);
        accepted.drain(..accepted.len().saturating_sub(WINDOW));
        Ok(())
    }
}
