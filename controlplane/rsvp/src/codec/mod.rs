//! RSVP messages and objects as values, and their form on the wire. The codec knows nothing of
//! sessions or sockets. Its only state is the sequence numbers that INTEGRITY has seen.

mod decode;
mod encode;
mod integrity;
mod intserv;
mod message;
mod object;
mod standalone;
mod wire;

pub use decode::{Refusal, Rejection};
pub use integrity::{Algorithm, Forgery, Key, Verifier};
pub use intserv::{Adspec, AdspecFragment, Flowspec, Service, TokenBucket};
pub use message::{Flow, Kind, Message, SenderDescriptor};
pub use object::{ErrorCause, ErrorSpec, Hop, Session, Style};
pub use standalone::{Object, PolicyData};
pub(crate) use wire::Framed;
pub use wire::{RawObject, TooLong};
