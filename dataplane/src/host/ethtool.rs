//! What a driver says about its receive queues and its offloads. It only asks, through `sys`.

use std::io;

use super::Link;
use crate::sys::ethtool::{self, Feature};

/// The receive queues in use now. Some drivers change this when a program is attached.
pub(crate) fn receive_queues(link: &Link) -> u32 {
    match ethtool::receive_channels(&link.name) {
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
