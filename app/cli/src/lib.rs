//! Internal to the `tidegate` program, and not a stable interface. The commands' output is.
//!
//! This crate has the operator's commands: those that ask or steer a running process, and the tools
//! for H.248 messages. Each module has one command's options and its work. The doc comments on
//! options are the help and the man pages.
//!
//! It reaches a process only through the admin API's typed requests, and does not link the daemon.
#![forbid(unsafe_code)]
// The help has brackets, as in `[admin]`, that are not links.
#![allow(rustdoc::broken_intra_doc_links)]

pub mod call;
pub mod capture;
pub mod control;
pub mod explain;
pub mod h248;
pub mod lists;
pub mod status;
mod table;
mod target;
pub mod top;
pub mod upgrade;
mod view;

pub use target::Target;
pub use view::View;
