//! Derives session keys from a master key, and applies them to one packet. It knows where each suite
//! puts the tag, the MKI and SRTCP's index, and nothing of which indexes have been used.

use aes::cipher::consts::U16;
use aes::cipher::{BlockCipherEncrypt, InnerIvInit, KeyInit, StreamCipherCore};
use aes::{Aes128Enc, Aes256Enc};
use aes_gcm::aead::consts::U12;
use aes_gcm::{AeadInOut, AesGcm};
use hmac::{Hmac, Mac};
use sha1::Sha1;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::Error;
use crate::header::RTCP_HEADER;
use crate::keys::{Keys, MasterKey, Suite};

/// In SRTCP's index word: the packet is encrypted.
const ENCRYPTED: u32 = 1 << 31;
const INDEX_WORD: usize = 4;
const GCM_TAG: usize = 16;
const AUTHENTICATION_KEY: usize = 20;

fn apply_counter_mode<C: BlockCipherEncrypt<BlockSize = U16>>(
    cipher: &C,
    first: u128,
    data: &mut [u8],
) {
    ctr::CtrCore::<&C, ctr::flavors::Ctr32BE>::inner_iv_init(cipher, &first.to_be_bytes().into())
        .apply_keystream_partial(data.into());
}

fn keyed<C: KeyInit>(key: &[u8]) -> C {
    C::new_from_slice(key).expect("keys have the length of their suite")
}

/// A salt at the left of an AES block.
fn as_block(salt: &[u8]) -> u128 {
    let mut block = [0; 16];
    block[..salt.len()].copy_from_slice(salt);
    u128::from_be_bytes(block)
}

/// RFC 3711 section 4.3, with a key derivation rate of zero.
fn derive(suite: Suite, master: &[u8], label: u8, length: usize) -> Zeroizing<Vec<u8>> {
    let (key, salt) = master.split_at(suite.key_length());
    let (first, mut derived) = (as_block(salt) ^ u128::from(label) << 64, vec![0; length]);
    match key.len() {
        16 => apply_counter_mode(&keyed::<Aes128Enc>(key), first, &mut derived),
        _ => apply_counter_mode(&keyed::<Aes256Enc>(key), first, &mut derived),
    }
    derived.into()
}

enum Algorithm {
    Counter128(Aes128Enc, Hmac<Sha1>),
    Counter256(Aes256Enc, Hmac<Sha1>),
    Gcm128(AesGcm<Aes128Enc, U12>),
    Gcm256(AesGcm<Aes256Enc, U12>),
}

/// Which packet of which source. No two packets may be protected under the same one.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub(crate) ssrc: u32,
    pub(crate) index: u64,
}

/// The session keys of RTP, or those of RTCP.
struct Session {
    algorithm: Algorithm,
    salt: Zeroizing<u128>,
}

impl Session {
    fn new(suite: Suite, key: &[u8], authentication_key: &[u8], salt: &[u8]) -> Self {
        let algorithm = match (suite.is_gcm(), key.len()) {
            (false, 16) => Algorithm::Counter128(keyed(key), keyed(authentication_key)),
            (false, _) => Algorithm::Counter256(keyed(key), keyed(authentication_key)),
            (true, 16) => Algorithm::Gcm128(keyed(key)),
            (true, _) => Algorithm::Gcm256(keyed(key)),
        };
        Self { algorithm, salt: as_block(salt).into() }
    }

    fn derived(suite: Suite, master: &[u8], first_label: u8) -> Self {
        let [key, authentication_key, salt] =
            [(0, suite.key_length()), (1, AUTHENTICATION_KEY), (2, suite.salt_length())]
                .map(|(label, length)| derive(suite, master, first_label + label, length));
        Self::new(suite, &key, &authentication_key, &salt)
    }

    /// RFC 3711 section 4.1.1.
    #[inline]
    fn first_counter(&self, Position { ssrc, index }: Position) -> u128 {
        *self.salt ^ u128::from(ssrc) << 64 ^ u128::from(index) << 16
    }

    /// RFC 7714 sections 8.1 and 9.1.
    #[inline]
    fn nonce(&self, Position { ssrc, index }: Position) -> aes_gcm::Nonce<U12> {
        let block = (*self.salt ^ u128::from(ssrc) << 80 ^ u128::from(index) << 32).to_be_bytes();
        std::array::from_fn::<_, 12, _>(|at| block[at]).into()
    }

    /// Encrypts `body` and writes `tag`. GCM authenticates `clear` with it, and HMAC also `suffix`.
    #[inline]
    fn seal(
        &self,
        position: Position,
        clear: &[u8],
        body: &mut [u8],
        suffix: [u8; 4],
        tag: &mut [u8],
    ) {
        let sealed = match &self.algorithm {
            Algorithm::Gcm128(gcm) => {
                gcm.encrypt_inout_detached(&self.nonce(position), clear, body.into())
            }
            Algorithm::Gcm256(gcm) => {
                gcm.encrypt_inout_detached(&self.nonce(position), clear, body.into())
            }
            Algorithm::Counter128(_, mac) | Algorithm::Counter256(_, mac) => {
                self.apply_keystream(position, body);
                return tag.copy_from_slice(&digest(mac, clear, body, suffix)[..tag.len()]);
            }
        };
        tag.copy_from_slice(&sealed.expect("a datagram is far shorter than GCM's limit"));
    }

    /// The reverse of `seal`. If the tag is wrong, `body` is left as it was.
    #[inline]
    fn open(
        &self,
        position: Position,
        clear: &[u8],
        body: &mut [u8],
        suffix: [u8; 4],
        tag: &[u8],
    ) -> Result<(), Error> {
        let (nonce, whole) = (self.nonce(position), tag.try_into());
        let is_authentic = match (&self.algorithm, whole) {
            (Algorithm::Gcm128(gcm), Ok(tag)) => {
                gcm.decrypt_inout_detached(&nonce, clear, body.into(), tag).is_ok()
            }
            (Algorithm::Gcm256(gcm), Ok(tag)) => {
                gcm.decrypt_inout_detached(&nonce, clear, body.into(), tag).is_ok()
            }
            (Algorithm::Counter128(_, mac) | Algorithm::Counter256(_, mac), _) => {
                let is_authentic = digest(mac, clear, body, suffix)[..tag.len()].ct_eq(tag).into();
                if is_authentic {
                    self.apply_keystream(position, body);
                }
                is_authentic
            }
            _ => false,
        };
        is_authentic.then_some(()).ok_or(Error::Authentication)
    }

    #[inline]
    fn apply_keystream(&self, position: Position, body: &mut [u8]) {
        match &self.algorithm {
            Algorithm::Counter128(aes, _) => {
                apply_counter_mode(aes, self.first_counter(position), body)
            }
            Algorithm::Counter256(aes, _) => {
                apply_counter_mode(aes, self.first_counter(position), body)
            }
            Algorithm::Gcm128(_) | Algorithm::Gcm256(_) => {}
        }
    }
}

#[inline]
fn digest(mac: &Hmac<Sha1>, clear: &[u8], body: &[u8], suffix: [u8; 4]) -> [u8; 20] {
    mac.clone()
        .chain_update(clear)
        .chain_update(body)
        .chain_update(suffix)
        .finalize()
        .into_bytes()
        .into()
}

/// Where the parts after a packet's own bytes lie, counted from the end of those.
#[derive(Clone, Copy)]
pub(crate) struct Trailer {
    index: usize,
    mki: usize,
    tag: usize,
    mki_length: usize,
    tag_length: usize,
    pub(crate) length: usize,
}

impl Trailer {
    pub(crate) fn of_rtp(keys: &Keys) -> Self {
        Self::new(keys, 0, keys.suite.rtp_tag_length())
    }

    pub(crate) fn of_rtcp(keys: &Keys) -> Self {
        Self::new(keys, INDEX_WORD, keys.suite.rtcp_tag_length())
    }

    /// GCM's tag is part of the ciphertext, so it comes first (RFC 7714 sections 8.2 and 9.2).
    fn new(keys: &Keys, index_length: usize, tag_length: usize) -> Self {
        let mki_length = keys.mki_length();
        let (index, tag) =
            if keys.suite.is_gcm() { (tag_length, 0) } else { (0, index_length + mki_length) };
        let length = index_length + mki_length + tag_length;
        Self { index, mki: index + index_length, tag, mki_length, tag_length, length }
    }

    #[inline]
    pub(crate) fn mki<'t>(&self, trailer: &'t [u8]) -> &'t [u8] {
        &trailer[self.mki..][..self.mki_length]
    }

    #[inline]
    fn index_word(&self, trailer: &[u8]) -> [u8; INDEX_WORD] {
        std::array::from_fn(|at| trailer[self.index + at])
    }

    #[inline]
    pub(crate) fn rtcp_index(&self, trailer: &[u8]) -> u64 {
        (u32::from_be_bytes(self.index_word(trailer)) & !ENCRYPTED).into()
    }
}

/// All that follows from one master key. Each packet that it is given ends with its trailer, or
/// with the room for that, and is long enough for its header before it.
pub(crate) struct Cipher {
    rtp: Session,
    rtcp: Session,
    is_gcm: bool,
    pub(crate) mki: Vec<u8>,
    pub(crate) lifetime: u64,
}

impl Cipher {
    /// They are never moved afterwards, which would leave a copy of the keys behind.
    pub(crate) fn for_each_of(keys: &Keys) -> Box<[Self]> {
        let cipher = |MasterKey { bytes, mki, lifetime }: &MasterKey| Self {
            rtp: Session::derived(keys.suite, bytes, 0),
            rtcp: Session::derived(keys.suite, bytes, 3),
            is_gcm: keys.suite.is_gcm(),
            mki: mki.clone(),
            lifetime: *lifetime,
        };
        keys.masters.iter().map(cipher).collect()
    }

    #[inline]
    pub(crate) fn seal_rtp(
        &self,
        packet: &mut [u8],
        header: usize,
        layout: &Trailer,
        position: Position,
    ) {
        let (packet, trailer) = packet.split_at_mut(packet.len() - layout.length);
        let (clear, body) = packet.split_at_mut(header);
        trailer[layout.mki..][..layout.mki_length].copy_from_slice(&self.mki);
        let tag = &mut trailer[layout.tag..][..layout.tag_length];
        self.rtp.seal(position, clear, body, rollover_counter(position), tag);
    }

    #[inline]
    pub(crate) fn open_rtp(
        &self,
        packet: &mut [u8],
        header: usize,
        layout: &Trailer,
        position: Position,
    ) -> Result<(), Error> {
        let (packet, trailer) = packet.split_at_mut(packet.len() - layout.length);
        let (clear, body) = packet.split_at_mut(header);
        let tag = &trailer[layout.tag..][..layout.tag_length];
        self.rtp.open(position, clear, body, rollover_counter(position), tag)
    }

    pub(crate) fn seal_rtcp(&self, packet: &mut [u8], layout: &Trailer, position: Position) {
        let (packet, trailer) = packet.split_at_mut(packet.len() - layout.length);
        let (clear, body) = packet.split_at_mut(RTCP_HEADER);
        let word = (position.index as u32 | ENCRYPTED).to_be_bytes();
        trailer[layout.index..][..INDEX_WORD].copy_from_slice(&word);
        trailer[layout.mki..][..layout.mki_length].copy_from_slice(&self.mki);
        let (with_word, tag) =
            (joined(clear, word), &mut trailer[layout.tag..][..layout.tag_length]);
        self.rtcp.seal(position, if self.is_gcm { &with_word } else { clear }, body, word, tag);
    }

    /// A packet that is only authenticated is taken too, as RFC 3711 section 3.4 allows.
    pub(crate) fn open_rtcp(
        &self,
        packet: &mut [u8],
        layout: &Trailer,
        position: Position,
    ) -> Result<(), Error> {
        let length = packet.len() - layout.length;
        let word = layout.index_word(&packet[length..]);
        let is_encrypted = u32::from_be_bytes(word) & ENCRYPTED != 0;
        if self.is_gcm && !is_encrypted {
            // RFC 7714 section 9.3: the index word must follow the packet, where the tag is.
            let tag: [u8; GCM_TAG] = std::array::from_fn(|at| packet[length + at]);
            packet[length..][..INDEX_WORD].copy_from_slice(&word);
            let result =
                self.rtcp.open(position, &packet[..length + INDEX_WORD], &mut [], word, &tag);
            packet[length..][..GCM_TAG].copy_from_slice(&tag);
            return result;
        }
        let (packet, trailer) = packet.split_at_mut(length);
        let (clear, body) = packet.split_at_mut(if is_encrypted { RTCP_HEADER } else { length });
        let (with_word, tag) = (joined(clear, word), &trailer[layout.tag..][..layout.tag_length]);
        self.rtcp.open(position, if self.is_gcm { &with_word } else { clear }, body, word, tag)
    }
}

#[inline]
fn rollover_counter(position: Position) -> [u8; 4] {
    ((position.index >> 16) as u32).to_be_bytes()
}

/// What GCM authenticates of an encrypted SRTCP packet beside its ciphertext.
fn joined(header: &[u8], word: [u8; INDEX_WORD]) -> [u8; RTCP_HEADER + INDEX_WORD] {
    std::array::from_fn(|at| if at < RTCP_HEADER { header[at] } else { word[at - RTCP_HEADER] })
}

#[cfg(test)]
mod vectors;
