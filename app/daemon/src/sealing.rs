//! Encrypts the values of records on their way to the store and to Redis, and decrypts them on their
//! way back. Records hold the keys of calls.
//!
//! A sealed value is a mark, a salt, a counter, and then the value under AES-256-GCM with the record's
//! key as associated data. Each process draws a salt, and derives its own key from that and the
//! operator's. So its counter is a safe nonce however many processes and hosts share the secret.

use std::collections::HashMap;

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit, Nonce};
use anyhow::{Result, anyhow, bail};
use hmac::{Hmac, Mac};
use sha2::Sha256;
use tidegate_config::StoreKeys;
use tidegate_store::Change;

/// No record starts like this, because it is no number in postcard's encoding. Its last byte is the
/// version of the layout.
const MARK: &[u8; 12] = b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01";
const TAG: usize = 16;
/// Derived keys that are kept. A store has those of as many processes as have written its records.
const MOST_SALTS: usize = 64;

type Salt = [u8; 16];

fn derive(secret: &[u8], salt: &Salt) -> Aes256Gcm {
    let mac = Hmac::<Sha256>::new_from_slice(secret).expect("HMAC takes a key of any length");
    Aes256Gcm::new(&mac.chain_update(MARK).chain_update(salt).finalize().into_bytes())
}

fn nonce(counter: [u8; 8]) -> Nonce<aes_gcm::aead::consts::U12> {
    std::array::from_fn::<_, 12, _>(|at| counter.get(at).copied().unwrap_or(0)).into()
}

/// Without keys it leaves values as they are, and refuses sealed ones.
pub(crate) struct Sealer {
    keys: StoreKeys,
    own: Option<(Salt, Aes256Gcm)>,
    counter: u64,
    /// By salt, the key that has opened a value.
    known: HashMap<Salt, Aes256Gcm>,
}

impl Sealer {
    pub(crate) fn new(keys: StoreKeys) -> Result<Self> {
        let mut salt = Salt::default();
        getrandom::fill(&mut salt)
            .map_err(|error| anyhow!("cannot get random numbers: {error}"))?;
        let own = keys.0.first().map(|secret| (salt, derive(secret, &salt)));
        Ok(Self { keys, own, counter: 0, known: HashMap::new() })
    }

    pub(crate) fn seal(&mut self, batch: &mut [Change]) {
        let Some((salt, cipher)) = &self.own else { return };
        for (key, value) in batch.iter_mut().filter_map(|(key, value)| Some((key, value.as_mut()?)))
        {
            self.counter += 1;
            let counter = self.counter.to_be_bytes();
            let tag = cipher.encrypt_inout_detached(&nonce(counter), key, (&mut value[..]).into());
            let tag = tag.expect("a record is far shorter than GCM's limit");
            *value = [&MARK[..], salt, &counter, value, &tag].concat();
        }
    }

    /// A value that is not sealed is left as it is, so that a store can be given a key later.
    pub(crate) fn open(&mut self, key: &[u8], value: &mut Vec<u8>) -> Result<()> {
        let Some(sealed) = value.strip_prefix(MARK) else { return Ok(()) };
        if self.keys.0.is_empty() {
            bail!("its records are sealed; name the file with their key in state.key_file");
        }
        let opened = self.decrypt(key, sealed);
        *value = opened.ok_or(anyhow!(
            "a record is damaged, or sealed with a key that state.key_file lacks"
        ))?;
        Ok(())
    }

    fn decrypt(&mut self, key: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (salt, rest) = sealed.split_first_chunk()?;
        let (counter, rest) = rest.split_first_chunk()?;
        let (body, tag) = rest.split_last_chunk::<TAG>()?;
        let mut plain = body.to_vec();
        let mut opens = |cipher: &Aes256Gcm| {
            cipher
                .decrypt_inout_detached(&nonce(*counter), key, (&mut plain[..]).into(), tag.into())
                .is_ok()
        };
        if !self.known.get(salt).is_some_and(&mut opens) {
            let cipher = self.keys.0.iter().map(|secret| derive(secret, salt)).find(opens)?;
            if self.known.len() == MOST_SALTS {
                self.known.clear();
            }
            self.known.insert(*salt, cipher);
        }
        Some(plain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sealer(secrets: &[&str]) -> Sealer {
        Sealer::new(StoreKeys(secrets.iter().map(|secret| secret.as_bytes().to_vec()).collect()))
            .unwrap()
    }

    #[test]
    fn a_value_opens_only_under_its_own_secret_and_its_own_record() {
        let mut batch = vec![(b"one".to_vec(), Some(b"inline:secret".to_vec())); 2];
        sealer(&["old"]).seal(&mut batch);
        let sealed = batch[0].1.clone().unwrap();
        assert!(batch[0] != batch[1] && !sealed.windows(6).any(|part| part == b"secret"));
        let open = |secrets, key: &[u8], mut value| {
            sealer(secrets).open(key, &mut value).map(|()| value).ok()
        };
        assert_eq!(open(&["new", "old"], b"one", sealed.clone()).unwrap(), b"inline:secret");
        assert_eq!(open(&["new"], b"one", b"plain".to_vec()).unwrap(), b"plain");
        for (secrets, key) in [(&["new"][..], b"one"), (&[], b"one"), (&["old"], b"two")] {
            assert_eq!(open(secrets, key, sealed.clone()), None);
        }
        assert!(
            (MARK.len()..sealed.len())
                .all(|end| open(&["old"], b"one", sealed[..end].to_vec()).is_none())
        );
    }
}
