//! A small configuration and a media plane in memory, for the unit tests of the model's owners.

use std::net::SocketAddr;
use std::time::{Instant, SystemTime};

use tidegate_h248::ast::Name;
use tidegate_shared::{MediaPlane, Realm};

use super::{Model, Termination};
use crate::config::Config;
use crate::ids::TerminationLocation;

/// The realms `access` on eth0 and `core` on eth1, with four pairs of ports each.
pub(crate) fn config() -> Config {
    let realm = |name: &str, interface: &str, address: [u8; 4]| Realm {
        name: name.into(),
        interface: interface.into(),
        addresses: vec![address.into()],
        ports: 10_000..=10_007,
        vlan: None,
    };
    let realms =
        vec![realm("access", "eth0", [192, 0, 2, 1]), realm("core", "eth1", [198, 51, 100, 1])];
    let (own, controller): (SocketAddr, _) =
        (([127, 0, 0, 1], 2944).into(), ([127, 0, 0, 1], 2945).into());
    Config::new(own.into(), vec![controller], realms)
}

pub(crate) fn plane() -> impl MediaPlane {
    tidegate_dataplane::memory::start(&config().realms, 1).0
}

pub(crate) fn model(now: Instant, plane: &mut dyn MediaPlane) -> Model {
    let random = &mut fastrand::Rng::with_seed(1);
    let mut model = Model::new(config(), now, SystemTime::UNIX_EPOCH, random);
    model.provision(plane).unwrap();
    model
}

/// Adds a termination without streams to a new context.
pub(crate) fn add_termination(model: &mut Model, now: Instant) -> TerminationLocation {
    let (context, number) = (model.contexts.create(), model.contexts.next_termination_number());
    let name = Name::new(&format!("ip/0/access/{number}"));
    model.contexts.add_termination(context, Termination::new(number, name, 0, now));
    TerminationLocation { context, number }
}
