//! Internal to the `tidegate` program, and not a stable interface.
//!
//! This crate has what each of its processes needs from the host, whether it is a gateway, a
//! controller, a relay or an operator's command. It is the lowest of the crates under `app/`, and
//! knows nothing of configuration files, the admin API or the event loops.
#![forbid(unsafe_code)]

mod identity;
pub mod log;
pub mod privileges;
pub mod signals;
pub mod systemd;
pub mod text;
pub mod udp;

pub use identity::Identity;
