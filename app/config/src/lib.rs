//! Internal to the `tidegate` program, and not a stable interface.
//!
//! This crate turns what an operator has written into the settings of the other crates. There is a
//! folder for each kind of process: `gateway` and `controller` read TOML, and [`relay`] reads
//! rtpengine's options and makes one configuration of each. Every error names the line and the cure.
//!
//! It reads files and asks the host about users, addresses and cores. It starts nothing.
#![forbid(unsafe_code)]

mod controller;
mod gateway;
mod locate;
pub mod relay;
mod reload;
mod security;
mod tables;
mod text;
mod units;
mod values;

pub use controller::{ControllerConfig, Protocol, SubscriberProfile, TcpPort};
pub use gateway::{GatewayConfig, StateConfig, StoreKeys, TextForm};
pub use locate::{identity_of, users_of};
pub use security::{AdminConfig, ClientTls};
pub use text::{ConfigText, lookalike_hint, read_text};
