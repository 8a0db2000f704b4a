//! What calls use up: the realms' ports and their bandwidth.
//!
//! These owners know streams only by what they ask for. They open and close ports in the media
//! plane, and touch nothing else.

mod bandwidth;
mod ports;

pub(crate) use bandwidth::{BandwidthCharge, BandwidthLedger, RealmRate};
pub(crate) use ports::{PortPair, PortPools, PortRequest, ReleasedPorts};

use crate::config::Config;

pub(crate) struct Resources {
    pub(crate) ports: PortPools,
    pub(crate) bandwidth: BandwidthLedger,
}

impl Resources {
    pub(super) fn new(config: &Config, random: &mut fastrand::Rng) -> Self {
        Self {
            ports: PortPools::new(&config.realms, random),
            bandwidth: BandwidthLedger::new(config),
        }
    }
}
