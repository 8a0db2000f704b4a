//! The media gateway of H.248: its association with a controller, its contexts and terminations,
//! and the packages that turn their properties into flow rules.
//!
//! A [`Gateway`] does no I/O and reads no clock. It takes datagrams and the time, changes a
//! [`tidegate_shared::MediaPlane`], and gives back datagrams and its next deadline.
//! Clause numbers are those of H.248.1.
#![forbid(unsafe_code)]

mod association;
mod command;
mod config;
mod gateway;
mod model;
mod outbox;
mod package;
mod profile;
mod reply;
mod report;
mod reservation;
mod sdp;
mod state;

pub use config::{
    Config, DscpForm, Interface, LocalControlUpdate, RealmPolicy, StaticFilter, StaticGroup,
    Timing, default_termination_name,
};
pub use gateway::Gateway;
pub use outbox::Transmit;
pub use package::{conformance, manual as package_manual};
pub use profile::Profile;
pub use report::{
    CallReport, FilterReport, GroupReport, RealmReport, ReservationReport, StreamReport,
    TerminationReport, Traffic, UsageRecord, Verdict,
};
pub use reservation::{RsvpSettings, Way};
pub use state::{Change, Lineage, Stored, Unusable};

/// A refusal: its H.248.8 code, and a text that names the cause.
type Fault = tidegate_h248::ast::ErrorDescriptor;

macro_rules! fault {
    ($code:ident, $($text:tt)+) => {
        $crate::Fault::new(tidegate_h248::ErrorCode::$code, format!($($text)+))
    };
}

/// `Err` with a [`Fault`].
macro_rules! refuse {
    ($($fault:tt)+) => { Err($crate::fault!($($fault)+)) };
}
use {fault, refuse};
