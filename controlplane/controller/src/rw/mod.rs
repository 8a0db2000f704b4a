//! Rw (clause 8.2), the reference point between the PD-FE and a gateway, spoken in H.248.
//!
//! [`Association`] runs the transactions with one gateway. [`mod@write`] turns the PD-FE's
//! decisions into actions, [`read`] and [`audit`] turn replies and events into plain values, and
//! [`rsvp`] does both for RSVP. This module decides nothing. It may use [`crate::spec`] and
//! [`crate::stored`], and knows neither the PD-FE nor any front end.

mod association;
pub(crate) mod audit;
mod context;
mod inbound;
mod parts;
pub(crate) mod read;
pub(crate) mod rsvp;
mod sources;
mod syntax;
mod transport;
pub(crate) mod write;

pub(crate) use association::Association;
pub(crate) use context::{GatewayContext, MAX_RECORD_LEN, Packages, RealmState};
pub(crate) use inbound::AssociationEvent;
