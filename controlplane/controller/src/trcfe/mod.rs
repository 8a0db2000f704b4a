//! The TRC-FE (clause 7.2.3.3): admission by accounting along a configured topology.

mod ledger;
mod topology;

pub(crate) use ledger::{Account, Charges, Ledger, Precedence};
pub(crate) use topology::Topology;
