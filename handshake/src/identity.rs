//! Makes the gateway's certificate, and checks a peer's against the fingerprints of its SDP.

use rcgen::{CertificateParams, DistinguishedName, DnType, KeyPair, PKCS_ECDSA_P256_SHA256};
use sha1::Sha1;
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};
use tidegate_shared::internal::{Fingerprint, HashFunction, Identity};

/// A new key in a self-signed certificate. Its curve is P-256, the one that every peer has (RFC 8827
/// section 6.5). `None` if the host has no random numbers.
pub fn new_identity() -> Option<Identity> {
    let (key, mut parameters) =
        (KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).ok()?, CertificateParams::default());
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, "tidegate");
    let certificate = parameters.self_signed(&key).ok()?.der().to_vec();
    let fingerprint = Sha256::digest(&certificate).into();
    Some(Identity { certificate, private_key: key.serialize_der(), fingerprint })
}

/// RFC 8122 section 5.1: only the fingerprints with the strongest hash function count.
pub(crate) fn matches(certificate: &[u8], fingerprints: &[Fingerprint]) -> bool {
    let Some(function) = fingerprints.iter().map(|one| one.function).max() else { return false };
    let digest = match function {
        HashFunction::Sha1 => Sha1::digest(certificate).to_vec(),
        HashFunction::Sha224 => Sha224::digest(certificate).to_vec(),
        HashFunction::Sha256 => Sha256::digest(certificate).to_vec(),
        HashFunction::Sha384 => Sha384::digest(certificate).to_vec(),
        HashFunction::Sha512 => Sha512::digest(certificate).to_vec(),
    };
    fingerprints.contains(&Fingerprint { function, digest })
}
