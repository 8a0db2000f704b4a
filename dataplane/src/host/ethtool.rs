//! What a driver says about itself, its receive queues and its offloads. It only asks, through `sys`.

use std::io;

use super::Link;
use crate::sys::ethtool::{self, Feature};
pub(crate) use crate::sys::ethtool::{channels, driver, receive_ring};

/// The receive queues in use now. Some drivers change this when a program is attached.
pub(crate) fn receive_queues(link: &Link) -> u32 {
    match channels(&link.name).map(|all| all.receive.saturating_add(all.combined)) {
        Ok(queues @ 1..) => queues,
        _ => link.receive_queues.max(1),
    }
}

/// The offloads that are on.
pub(crate) fn active_features(interface: &str) -> io::Result<Vec<Feature>> {
    let mut features = ethtool::features(interface)?;
    features.retain(|feature| feature.is_active);
    Ok(features)
}
