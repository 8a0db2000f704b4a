//! What is public only for the gateway and the data plane. It is not a stable interface, and it
//! holds no code of its own.

pub use crate::conversion::{Conversion, Decryption, Encryption, SrtpStateName};
pub use crate::direction::PerDirection;
pub use crate::explanation::{DryRunReport, Verdict};
pub use crate::firewall::TransitGate;
pub use crate::flow::{
    Branch, Branches, Bundle, BundledFlow, Carries, Flow, FlowFeatures, is_handshake,
};
pub use crate::flow_state::{CACHE_LINE, FLOW_STATE_BLOCK, FlowHandle, SourceNotes, StateInMemory};
pub use crate::handshake::{
    DtlsKeys, DtlsSettings, Fingerprint, HandshakeEvent, HandshakePort, HandshakeResult,
    HandshakeSettings, HashFunction, IceCredentials, IcePeer, IceSettings, Identity,
};
pub use crate::latch::{EARLIER_SOURCES, passes_over, passing_over};
pub use crate::plane::BucketLevels;
pub use crate::refusal::{LastRefusal, RefusalReason};
pub use crate::source_tracking::{
    CurrentSource, FormerSource, Millis, OfferedPacket, SourceRank, SourceRules, SourceTracker,
    SourceVerdict, UnknownSourcePolicy, ssrc,
};
