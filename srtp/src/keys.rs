//! The crypto suites, and the master keys of one direction. Key bytes are wiped when they are
//! dropped, and no type here can print them.

use std::fmt;

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

pub type KeyDigest = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suite {
    AesCm128Sha80,
    AesCm128Sha32,
    AesCm256Sha80,
    AesCm256Sha32,
    AesGcm128,
    AesGcm256,
}

impl Suite {
    pub const ALL: [Self; 6] = [
        Self::AesGcm256,
        Self::AesGcm128,
        Self::AesCm256Sha80,
        Self::AesCm256Sha32,
        Self::AesCm128Sha80,
        Self::AesCm128Sha32,
    ];

    /// As in `a=crypto`.
    pub fn name(self) -> &'static str {
        match self {
            Self::AesCm128Sha80 => "AES_CM_128_HMAC_SHA1_80",
            Self::AesCm128Sha32 => "AES_CM_128_HMAC_SHA1_32",
            Self::AesCm256Sha80 => "AES_256_CM_HMAC_SHA1_80",
            Self::AesCm256Sha32 => "AES_256_CM_HMAC_SHA1_32",
            Self::AesGcm128 => "AEAD_AES_128_GCM",
            Self::AesGcm256 => "AEAD_AES_256_GCM",
        }
    }

    /// It also takes `AES_CM_256_…`, which some endpoints write.
    pub fn named(name: &str) -> Option<Self> {
        let name = name.to_ascii_uppercase().replace("AES_CM_256", "AES_256_CM");
        Self::ALL.into_iter().find(|suite| suite.name() == name)
    }

    pub(crate) fn is_gcm(self) -> bool {
        matches!(self, Self::AesGcm128 | Self::AesGcm256)
    }

    pub fn key_length(self) -> usize {
        match self {
            Self::AesCm128Sha80 | Self::AesCm128Sha32 | Self::AesGcm128 => 16,
            Self::AesCm256Sha80 | Self::AesCm256Sha32 | Self::AesGcm256 => 32,
        }
    }

    pub fn salt_length(self) -> usize {
        if self.is_gcm() { 12 } else { 14 }
    }

    pub(crate) fn rtp_tag_length(self) -> usize {
        match self {
            Self::AesCm128Sha32 | Self::AesCm256Sha32 => 4,
            _ => self.rtcp_tag_length(),
        }
    }

    /// RFC 4568 section 6.2.2: SRTCP has the long tag in the suites with a short one too.
    pub(crate) fn rtcp_tag_length(self) -> usize {
        if self.is_gcm() { 16 } else { 10 }
    }
}

#[derive(Clone)]
pub(crate) struct MasterKey {
    /// The key, and then the salt.
    pub(crate) bytes: Zeroizing<Vec<u8>>,
    /// Empty if packets carry none.
    pub(crate) mki: Vec<u8>,
    /// The most packets that it may protect.
    pub(crate) lifetime: u64,
}

impl MasterKey {
    /// RFC 3711 section 9.2.
    pub(crate) const LONGEST_LIFETIME: u64 = 1 << 48;
}

impl PartialEq for MasterKey {
    fn eq(&self, other: &Self) -> bool {
        bool::from(self.bytes.ct_eq(&other.bytes)) && self.mki == other.mki
    }
}

/// At least one master key. All have the suite's length, and MKIs of one length. Lifetimes are not
/// compared.
#[derive(Clone, PartialEq)]
pub struct Keys {
    pub(crate) suite: Suite,
    pub(crate) masters: Vec<MasterKey>,
}

impl Keys {
    /// One key, without an MKI. `None` if the key and the salt are not as long as the suite's.
    pub fn single(suite: Suite, key: &[u8], salt: &[u8]) -> Option<Self> {
        ((key.len(), salt.len()) == (suite.key_length(), suite.salt_length())).then(|| {
            let (bytes, lifetime) = ([key, salt].concat().into(), MasterKey::LONGEST_LIFETIME);
            Self { suite, masters: vec![MasterKey { bytes, mki: Vec::new(), lifetime }] }
        })
    }

    pub fn suite(&self) -> Suite {
        self.suite
    }

    /// For each master key, what tells it from any other without giving it away.
    pub fn digests(&self) -> impl Iterator<Item = KeyDigest> {
        self.masters.iter().map(|master| {
            let hash = Sha256::digest(&*master.bytes);
            std::array::from_fn(|at| hash[at])
        })
    }

    pub(crate) fn mki_length(&self) -> usize {
        self.masters.first().map_or(0, |master| master.mki.len())
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} keys of {}", self.masters.len(), self.suite.name())
    }
}
