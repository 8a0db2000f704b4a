//! The interface between the stand-in controller and an H.248 stack, which is this project's own or
//! a third party's.

use anyhow::Result;
use tidegate_h248::ast::{Reply, Request};

/// An H.248 stack. It answers the gateway's requests by itself.
pub trait Stack: Send {
    fn address(&self) -> std::net::SocketAddr;

    /// Sends actions as one transaction, and waits for the reply.
    fn exchange(&mut self, actions: &str) -> Result<Reply>;

    /// Makes the stack wait for replies without sleeping, if it can, as benchmarks need.
    fn spin(&mut self) -> Result<()> {
        Ok(())
    }

    /// Sends several transactions, which may be under way together, and waits for all their
    /// replies.
    fn exchange_all(&mut self, all: &[String]) -> Result<Vec<Reply>> {
        all.iter().map(|actions| self.exchange(actions)).collect()
    }

    /// Waits for the gateway's next request.
    fn next_request(&mut self) -> Result<Request>;
}
