//! Soft state as the gateway stores it. The types are here, and not in the gateway, because a
//! [`State`](crate::State) has fields that only this crate may see.
//!
//! A later format gets a module beside [`v1`].

pub mod v1;
