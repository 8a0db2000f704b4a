//! What the controller hands its caller to send. The front ends queue these, and
//! [`crate::Controller::poll_output`] gives them out. This module has the public types only.

use std::net::SocketAddr;

use crate::SessionReport;

/// The caller's number for a Diameter connection. The caller never uses a number twice.
pub type Connection = u64;

/// Something that the caller has to send, close or record.
#[derive(Debug, PartialEq)]
pub enum Output {
    /// A message for a gateway.
    H248(SocketAddr, Vec<u8>),
    /// A datagram for a SIP proxy.
    Ng(SocketAddr, Vec<u8>),
    /// Bytes to write to a Diameter connection.
    Diameter(Connection, Vec<u8>),
    /// Close the connection, after writing the bytes that have been given for it.
    Close(Connection),
    /// A session has ended, and this is its final usage.
    Usage(Box<SessionReport>),
}
