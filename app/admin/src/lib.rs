//! Internal to the `tidegate` program, and not a stable interface. The HTTP routes are.
//!
//! This crate is the admin API, through which an operator reads and steers a running process.
//! [`api`] declares every request and reply once. [`server`] and [`client`] carry them over HTTP,
//! on the admin port or on the socket that [`local`] finds.
//!
//! It reads no configuration and holds no call. An event loop answers each request.
#![forbid(unsafe_code)]

pub mod api;
pub mod client;
pub mod local;
pub mod server;
