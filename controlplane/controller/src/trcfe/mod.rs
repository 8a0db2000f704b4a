//! The transport resource control function (TRC-FE, clause 7.2.3.3). It admits sessions by
//! accounting along a configured topology: [`Topology`] finds the links that a stream crosses, and
//! [`Ledger`] records what each session holds on them.
//!
//! It knows sessions only by their ids, and nothing of gateways' state or of front ends. The PD-FE
//! owns both parts.

mod ledger;
mod topology;

pub(crate) use ledger::{Account, Charges, Holder, Ledger, Precedence};
pub(crate) use topology::{PathLoad, Topology};
