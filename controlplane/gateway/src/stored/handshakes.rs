//! Stores what a stream's ICE and DTLS have given, so that its call goes on with no new handshake.
//!
//! It is part of the supplement that [`super::srtp`] writes, so its fields may not change.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidegate_shared::internal::{DtlsKeys, IcePeer, Identity};
use tidegate_srtp::Suite;

use crate::ids::FlowKind;
use crate::model::{Handshaking, PortResults, Stream, Termination};

#[derive(Serialize, Deserialize)]
pub(super) struct HandshakeRecord {
    termination: u32,
    stream: u16,
    identity: Option<IdentityRecord>,
    /// RTP's, and then RTCP's.
    ports: [PortRecord; 2],
}

#[derive(Serialize, Deserialize)]
struct IdentityRecord {
    certificate: Vec<u8>,
    private_key: Vec<u8>,
    fingerprint: [u8; 32],
}

#[derive(Serialize, Deserialize)]
struct PortRecord {
    peer: Option<SocketAddr>,
    has_lost_consent: bool,
    keys: Option<KeysRecord>,
}

#[derive(Serialize, Deserialize)]
struct KeysRecord {
    suite: String,
    own: Vec<u8>,
    peer: Vec<u8>,
}

/// A stream that has no certificate and no result needs no record.
pub(super) fn save(termination: &Termination) -> impl Iterator<Item = HandshakeRecord> {
    termination.streams.iter().filter_map(|stream| {
        let Handshaking { attributes, ports, .. } = stream.spec.handshaking.as_deref()?;
        let identity = attributes.identity.as_deref().map(|own| IdentityRecord {
            certificate: own.certificate.clone(),
            private_key: own.private_key.clone(),
            fingerprint: own.fingerprint,
        });
        let port = |PortResults { peer, keys }| PortRecord {
            peer: peer.address(),
            has_lost_consent: peer == IcePeer::Gone,
            keys: keys.map(|DtlsKeys { suite, own, peer }| KeysRecord {
                suite: suite.name().into(),
                own,
                peer,
            }),
        };
        (identity.is_some() || *ports != Default::default()).then(|| HandshakeRecord {
            termination: termination.number,
            stream: stream.id,
            identity,
            ports: FlowKind::BOTH.map(|flow| port(ports[flow].clone())),
        })
    })
}

/// Reads the ICE, DTLS and BUNDLE of a termination's streams, with what `records` have for them.
pub(super) fn restore(termination: &mut Termination, records: &mut Vec<HandshakeRecord>) {
    let streams =
        termination.streams.iter_mut().filter(|stream| stream.spec.contents.has_handshakes);
    for Stream { id, spec, .. } in streams {
        let is_own = |record: &mut HandshakeRecord| {
            (record.termination, record.stream) == (termination.number, *id)
        };
        let mut record = records.extract_if(.., is_own).next();
        let identity = record.as_mut().and_then(|record| record.identity.take());
        let identity = identity.map(|IdentityRecord { certificate, private_key, fingerprint }| {
            Arc::new(Identity { certificate, private_key, fingerprint })
        });
        // An earlier version has taken these attributes unread. If they are wrong, they stay unused.
        spec.handshaking =
            Handshaking::read(spec.descriptors(), identity.as_ref(), None).ok().flatten();
        let (Some(own), Some(record)) = (&mut spec.handshaking, record) else { continue };
        let is_ipv6 = spec.ports.is_some_and(|pair| pair.rtp.address.is_ipv6());
        for (flow, PortRecord { peer, has_lost_consent, keys }) in
            FlowKind::BOTH.into_iter().zip(record.ports)
        {
            let otherwise = if has_lost_consent { IcePeer::Gone } else { IcePeer::Unknown };
            own.ports[flow] = PortResults {
                peer: peer.filter(|peer| peer.is_ipv6() == is_ipv6).map_or(otherwise, IcePeer::At),
                keys: keys.and_then(|KeysRecord { suite, own, peer }| {
                    Some(DtlsKeys { suite: Suite::named(&suite)?, own, peer })
                }),
            };
        }
    }
}
