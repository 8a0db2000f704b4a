//! The deciding half of ITU-T Y.2111: a policy decision function (PD-FE) with a transport resource
//! control function (TRC-FE). It is asked over Diameter (Rs) or rtpengine's ng protocol, and drives
//! gateways over H.248 (Rw).
//!
//! Nothing here does I/O or reads a clock. Clause numbers are those of Y.2111 unless another is
//! named.
//!
//! ```
//! use std::time::{Instant, SystemTime};
//! use tidegate_controller::{Config, Controller, Output};
//!
//! let config = Config::new("127.0.0.1:2945".parse()?, vec!["127.0.0.1:2944".parse()?]);
//! let (now, proxy) = (Instant::now(), "127.0.0.1:5060".parse()?);
//! let mut controller = Controller::new(config, now, SystemTime::now(), [7; 32]);
//! controller.handle_ng(now, proxy, b"1 d7:command4:pinge");
//! let mut sent = std::iter::from_fn(|| controller.poll_output());
//! assert!(sent.any(|output| output == Output::Ng(proxy, b"1 d6:result4:ponge".into())));
//! # Ok::<(), std::net::AddrParseError>(())
//! ```
//!
//! # Layers
//!
//! A module may use only those in the rows above its own, and those before it in its row.
//!
//! | Modules | Job |
//! |---|---|
//! | `json`, `prefix_table`, `sides` | Small tools |
//! | `config`, `report`, `output` | The public data types |
//! | `spec`, `stored` | What a session is, and its stored form |
//! | `trcfe` | The topology, and the ledger of its bandwidth |
//! | `rw` | H.248 towards the gateways |
//! | `pdfe` | The decisions, and the sessions |
//! | `diameter` | The Diameter base protocol |
//! | `front_end` | The interface that each front end implements |
//! | `ng`, `rs` | The front ends, which do not use each other |
//! | `controller`, `internal` | The public interface, and the list of front ends |
#![forbid(unsafe_code)]

mod config;
mod controller;
mod diameter;
mod front_end;
#[doc(hidden)]
pub mod internal;
mod json;
mod ng;
mod output;
mod pdfe;
mod prefix_table;
mod report;
mod rs;
mod rw;
mod sides;
mod spec;
mod stored;
mod trcfe;

pub use config::*;
pub use controller::Controller;
pub use output::{Connection, Output};
pub use report::*;

/// A name, held inline if it is short.
pub type Text = compact_str::CompactString;
