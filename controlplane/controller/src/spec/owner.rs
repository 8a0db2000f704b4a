//! All that the core knows about the front end that owns a session.
//!
//! A front end keeps its own state in each of its sessions, as a type that implements [`Owner`].
//! The PD-FE, the H.248 side and the stored record never look inside that state. Where they must
//! treat sessions differently, they read the [`SessionProperties`] of its [`OwnerKind`].

use std::any::Any;
use std::fmt::Debug;
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Instant;

use super::media::MediaComponent;
use crate::Text;

/// Describes all the sessions of one front end. Each front end has one, as a `static`.
pub(crate) struct OwnerKind {
    /// Marks this front end's records on the gateways, so it is unique and never changes. A
    /// controller leaves a record alone if it does not know the tag.
    pub(crate) tag: u32,
    /// The protocol's name in reports.
    pub(crate) protocol: &'static str,
    pub(crate) properties: SessionProperties,
    /// Reads what [`Owner::store`] has written, and advances the slice past it. It gives `None` for
    /// damaged bytes.
    pub(crate) load: fn(&mut &[u8]) -> Option<AnyOwner>,
}

impl OwnerKind {
    /// The key by which the PD-FE finds this front end's sessions of one name.
    pub(crate) fn key(&self, name: &str) -> SessionKey {
        SessionKey { tag: self.tag, name: name.into() }
    }
}

/// The ways in which the core treats the sessions of one front end differently from another's.
pub(crate) struct SessionProperties {
    /// The rates in a request are estimates, as those in SDP's `b=` lines are. A rate above the
    /// service's limit is then cut to it, and a service without limits polices nothing. Otherwise a
    /// rate is policed as it is asked for, and one above the limit is refused.
    pub(crate) rates_are_hints: bool,
    /// The owner can hand a token to its endpoints, so a service may use pull mode, and the gateway
    /// reports RSVP for the session. Otherwise every service uses push mode.
    pub(crate) supports_pull_mode: bool,
    /// The first request may not show who takes part, as an offer does not show who will answer. A
    /// policy that admits only subscribers then applies when the first gate opens.
    pub(crate) identifies_parties_late: bool,
    /// A name stands for one session. If an audit finds two with one name, the newer supersedes the
    /// older for good, and the older stays only while it has media. Otherwise sessions may share a
    /// name, and a superseded session takes over again if its successor is aborted.
    pub(crate) has_unique_name: bool,
    /// A stream with a blocked direction gets the longer media time-out of a call on hold.
    pub(crate) blocked_media_is_on_hold: bool,
    /// The front end fills in [`super::MediaEnd::signalled`], so a gateway with the package
    /// `tglatch` chooses each end's source by that.
    pub(crate) ranks_sources: bool,
}

/// What happens when a session reaches [`super::SessionSpec::expires`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Lifetime {
    /// The session ends at once, for this reason.
    Deadline(Expiry),
    /// The session is soft state (Table 3), which its owner refreshes within so many seconds. It
    /// gets a grace period, and then ends only if the owner was in contact and could have refreshed
    /// it.
    Refreshed { seconds: Option<u32> },
}

/// Why a session with a [`Lifetime::Deadline`] ends.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Expiry {
    /// The owner has released it with a delay.
    #[default]
    DeleteDelay,
    /// Its first offer has had no answer.
    OfferTimeout,
    /// It has lasted as long as the operator allows.
    FinalTimeout,
}

/// The state of the connection to a session's owner, while there is one.
#[derive(Clone, Copy)]
pub(crate) struct OwnerContact {
    pub(crate) since: Instant,
    pub(crate) last_heard: Instant,
}

/// A front end's name for a session, such as a Call-ID. Two front ends never share a key.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct SessionKey {
    tag: u32,
    name: Text,
}

/// A front end's own state in one session. It must also be `Clone` and `PartialEq`.
///
/// The marker traits are those of the public [`crate::Controller`], which holds every session.
pub(crate) trait Owner:
    Any + Debug + Send + Sync + UnwindSafe + RefUnwindSafe + CloneAndCompare
{
    fn kind(&self) -> &'static OwnerKind;

    /// The front end's name for the session. It never changes.
    fn name(&self) -> &Text;

    fn lifetime(&self) -> Lifetime;

    /// Appends this state to a stored record. The bytes are frozen once they are released.
    fn store(&self, record: Vec<u8>) -> Vec<u8>;

    /// Appends what an older controller can do without to the end of a stored record.
    fn store_supplement(&self, _media: &[MediaComponent], record: Vec<u8>) -> Vec<u8> {
        record
    }

    /// Reads what [`Owner::store_supplement`] has written. The bytes may be missing or damaged.
    fn load_supplement(&mut self, _media: &mut [MediaComponent], _bytes: &[u8]) {}

    /// The ends' transports in `media` and in this state, unless none has any. The bytes are frozen
    /// once they are released.
    fn store_transports(&self, _media: &[MediaComponent]) -> Option<Vec<u8>> {
        None
    }

    /// Reads what [`Owner::store_transports`] has written. It gives `None` for damaged bytes.
    fn load_transports(&mut self, _media: &mut [MediaComponent], _bytes: &[u8]) -> Option<()> {
        None
    }

    /// The identifier that links the session's usage to the owner's charging records.
    fn charging_id(&self) -> Option<&Text> {
        None
    }

    /// Whether an endpoint's first RSVP request waits for the owner's word (clause 9.1.2.1.1, step
    /// 3).
    fn wants_to_be_asked(&self) -> bool {
        false
    }

    /// Moves the times in this state, after the wall clock has been stepped.
    fn shift_times(&mut self, _milliseconds: i64) {}
}

/// `Clone` and `PartialEq` in a form that a trait object can have. Every [`Owner`] gets it by
/// deriving those two.
pub(crate) trait CloneAndCompare {
    fn clone_owner(&self) -> AnyOwner;
    fn equals(&self, other: &AnyOwner) -> bool;
}

impl<T: Owner + Clone + PartialEq> CloneAndCompare for T {
    fn clone_owner(&self) -> AnyOwner {
        AnyOwner::new(self.clone())
    }

    fn equals(&self, other: &AnyOwner) -> bool {
        other.get() == Some(self)
    }
}

/// The state of any front end. Only the front end that knows its type can open it.
#[derive(Debug)]
pub(crate) struct AnyOwner(Box<dyn Owner>);

impl AnyOwner {
    pub(crate) fn new(owner: impl Owner) -> Self {
        Self(Box::new(owner))
    }

    /// Gives `None` for the session of another front end.
    pub(crate) fn get<T: Owner>(&self) -> Option<&T> {
        (&*self.0 as &dyn Any).downcast_ref()
    }

    pub(crate) fn get_mut<T: Owner>(&mut self) -> Option<&mut T> {
        (&mut *self.0 as &mut dyn Any).downcast_mut()
    }

    pub(crate) fn key(&self) -> SessionKey {
        self.kind().key(self.name())
    }
}

impl Deref for AnyOwner {
    type Target = dyn Owner;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl DerefMut for AnyOwner {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut *self.0
    }
}

impl Clone for AnyOwner {
    fn clone(&self) -> Self {
        self.0.clone_owner()
    }
}

impl PartialEq for AnyOwner {
    fn eq(&self, other: &Self) -> bool {
        self.0.equals(other)
    }
}
