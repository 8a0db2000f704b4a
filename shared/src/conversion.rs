//! What a flow does to the payloads themselves: ending SRTP as they arrive, and starting it or
//! changing their payload type as they leave. These are plain values that hold the keyed objects.

use std::sync::Arc;

use tidegate_srtp::{Error, Millis, Receiver, Sender};

use crate::DropCause;
use crate::flow_state::FlowHandle;

/// How long a peer's earlier keys are still accepted once its new ones are in use.
const KEY_OVERLAP: Millis = 2000;

/// Names the state of one sender or receiver, so that a later process can find it. It is random.
pub type SrtpStateName = [u8; 16];

/// How a flow's packets are authenticated and decrypted.
#[derive(Clone, Default)]
pub struct Decryption {
    /// Without it the peer's keys are not known, and every packet is dropped.
    pub current: Option<Arc<Receiver>>,
    /// For the keys that the peer had before.
    pub previous: Option<Arc<Receiver>>,
}

impl Decryption {
    /// Those to try, in order.
    #[inline]
    pub fn receivers(&self, now: Millis) -> impl Iterator<Item = &Receiver> {
        let current = self.current.as_deref();
        let is_recent = move |_: &&Receiver| {
            current
                .and_then(|current| current.time_in_use(now))
                .is_none_or(|time| time < KEY_OVERLAP)
        };
        current.into_iter().chain(self.previous.as_deref().into_iter().filter(is_recent))
    }
}

#[derive(Clone, Default)]
pub enum Encryption {
    #[default]
    None,
    Srtp(Arc<Sender>),
    /// The branch must be encrypted and has no keys, so nothing leaves by it.
    NoKey,
}

/// What is done to the payloads of one branch, in the order of the fields.
#[derive(Clone, Default)]
pub struct Conversion {
    /// For each RTP payload type, the number that the destination has for the same codec.
    pub payload_types: Option<[u8; 128]>,
    pub encryption: Encryption,
    /// For a main branch whose packets change in size: counts them as they leave.
    pub sent: Option<FlowHandle>,
}

impl From<Error> for DropCause {
    fn from(error: Error) -> Self {
        match error {
            Error::Malformed => Self::NotRtp,
            Error::UnknownMki => Self::SrtpUnknownMki,
            Error::Authentication => Self::SrtpAuthentication,
            Error::Replayed => Self::SrtpReplayed,
            Error::TooManySources => Self::SrtpTooManySources,
            Error::KeyExpired => Self::SrtpKeyExpired,
            Error::NotReserved => Self::SrtpNotStored,
            Error::NoRoom => Self::Oversize,
        }
    }
}
