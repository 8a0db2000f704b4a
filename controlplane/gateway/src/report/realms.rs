//! Reports of each realm's carrier, ports and bandwidth. They only read the model.

use serde::Serialize;

use crate::model::Model;

#[derive(Clone, Debug, Serialize)]
pub struct RealmReport {
    pub name: String,
    pub interface: String,
    /// Its interface has a carrier.
    pub up: bool,
    pub port_pairs: usize,
    pub free_port_pairs: usize,
    /// The bandwidth that is promised to packets that arrive, and to those that leave.
    pub promised: [u64; 2],
    pub bandwidth: Option<u64>,
}

pub(crate) fn realms(model: &Model) -> Vec<RealmReport> {
    let realms = model.config.realms.iter().zip(0..);
    let reports = realms.map(|(realm, id)| RealmReport {
        name: realm.name.clone(),
        interface: realm.interface.clone(),
        up: model.availability.has_carrier(model.interfaces.of_realm(id)),
        port_pairs: realm.pairs().count() * realm.addresses.len(),
        free_port_pairs: model.resources.ports.free_pairs(id),
        promised: model.resources.bandwidth.promised(id).into(),
        bandwidth: model.config.policy(id).bandwidth,
    });
    reports.collect()
}
