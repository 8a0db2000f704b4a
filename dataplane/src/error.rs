//! The error for a host on which the data plane cannot start or go on. Each one names its cause and
//! a cure, for the operator. It uses no other module.

use std::fmt;

/// Something wrong with the host, and what to do about it.
#[derive(Clone, Debug)]
pub struct StartError {
    pub cause: String,
    pub cure: String,
}

impl StartError {
    pub(crate) fn new(cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { cause: cause.into(), cure: cure.into() }
    }
}

impl fmt::Display for StartError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.cause, self.cure)
    }
}

impl std::error::Error for StartError {}

pub(crate) fn no_netlink(error: std::io::Error) -> StartError {
    StartError::new(
        format!("cannot read the host's interfaces: {error}"),
        "allow this process AF_NETLINK sockets",
    )
}

pub(crate) fn unusable_core(core: usize) -> StartError {
    let usable = core_affinity::get_core_ids().unwrap_or_default();
    let usable: Vec<_> = usable.iter().map(|core| core.id.to_string()).collect();
    StartError::new(
        format!("this process may not run on core {core}"),
        format!("choose dataplane.cores from {}", usable.join(", ")),
    )
}
