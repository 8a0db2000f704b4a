//! `tidegate h248`: tools for H.248 messages in files, for trying a gateway by hand.
//!
//! They speak H.248 itself, and do not use the admin API.

pub mod convert;
pub mod send;
