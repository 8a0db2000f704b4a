//! The media gateway of H.248: its association with a controller, its contexts and terminations,
//! and the packages that turn their properties into flow rules.
//!
//! A [`Gateway`] does no I/O and reads no clock. It takes datagrams and the time, changes a
//! [`tidegate_shared::MediaPlane`], and gives back datagrams and its next deadline.
//! Clause numbers are those of H.248.1.
//!
//! Its modules are layers, and each uses only those before it in this list: `fault`, `limits`, `ids`,
//! `profile`, `config`, `sdp`, `package`, `model`, `reservation`, `report`, `state`, `outbox`,
//! `association`, `command`, `reply`, `stored`, `gateway`.
//!
//! ```
//! use std::net::SocketAddr;
//! use std::time::{Instant, SystemTime};
//! use tidegate_gateway::{Config, Gateway};
//! use tidegate_h248::ast::{Body, Transaction};
//! use tidegate_shared::Realm;
//!
//! let realm = Realm {
//!     name: "access".into(),
//!     interface: "eth0".into(),
//!     addresses: vec!["192.0.2.1".parse()?],
//!     ports: 10_000..=10_099,
//!     vlan: None,
//! };
//! let (own, mgc): (SocketAddr, _) = ("127.0.0.1:2944".parse()?, "127.0.0.1:2945".parse()?);
//! let (mut plane, _workers) = tidegate_dataplane::memory::start(&[realm.clone()], 1);
//! let (config, now) = (Config::new(own.into(), vec![mgc], vec![realm]), Instant::now());
//! let mut gateway = Gateway::new(config, now, SystemTime::now(), 1, &mut plane)?;
//!
//! // It registers, and takes commands once that is answered.
//! gateway.advance(now, &mut plane);
//! let registration = tidegate_h248::parse(&gateway.poll_transmit().unwrap().text)?;
//! let Body::Transactions(sent) = registration.body else { panic!() };
//! let Transaction::Request(request) = &sent[0] else { panic!() };
//! let text = format!("!/1 mgc P={}{{C=-{{SC=ROOT}}}} T=1{{C=${{A=$}}}}", request.id);
//! gateway.handle_datagram(now, mgc, text.as_bytes(), &mut plane);
//! assert_eq!(gateway.contexts(), 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

mod association;
mod command;
mod compat;
mod config;
mod fault;
mod gateway;
mod ids;
#[doc(hidden)]
pub mod internal;
mod limits;
mod model;
mod outbox;
mod package;
mod profile;
mod reply;
mod report;
mod reservation;
mod sdp;
mod state;
mod stored;

pub use association::StateIntegrity;
pub use compat::{Lineage, Unusable, Way};
pub use config::{
    Config, DscpForm, Interface, LocalControlUpdate, RealmPolicy, RsvpMode, RsvpSettings,
    StaticFilter, StaticGroup, Timing, default_termination_name,
};
pub use gateway::Gateway;
pub use outbox::Transmit;
pub use package::{conformance, manual as package_manual};
pub use profile::Profile;
pub use report::{
    CallReport, FilterReport, GroupReport, RealmReport, ReservationReport, StreamReport,
    TerminationReport, Traffic, UsageRecord, Verdict,
};
pub use stored::{Change, RestoreError, Stored};
