use std::net::SocketAddr;
use std::sync::Arc;

use tidegate_shared::internal::{Follower, Handshakes, PortOptions, SourceRules};
use tidegate_shared::{
    AddressMask, EndpointFilter, FlowRule, Marking, MediaPlane, Pinhole, Policer, Realm, Target,
};

/// Whether a latched flow with an open gate has an express path.
fn is_express(get_media: bool) -> bool {
    let (own, phone) = ([192, 0, 2, 1].into(), SocketAddr::from(([192, 0, 2, 2], 5004)));
    let realm = Realm {
        name: "access".into(),
        interface: "g0".into(),
        addresses: vec![own],
        ports: 10_000..=10_010,
        vlan: None,
    };
    let (mut plane, _) = crate::memory::start(&[realm], 1);
    let pinhole = Pinhole { realm: 0, address: own, port: 10_000 };
    let follower = Follower::new(SourceRules::default(), None, 1, plane.latch_reports());
    let rule = FlowRule {
        source: EndpointFilter { address: AddressMask::exactly(phone.ip()), ports: [5004; 2] },
        options: None,
        gate_open: true,
        policer: Policer::default(),
        target: Some(Target { from: pinhole, to: phone, marking: Marking::Copy, priority: None }),
        state: Arc::default(),
    };
    let handshakes = Handshakes { get_handshakes: [true, false], get_media: [get_media, false] };
    let options = PortOptions { follower: Some(follower.into()), handshakes: Some(handshakes) };
    plane.install_with(pinhole, rule, options);
    let rules = plane.core.writer.view(&plane.core.table.rules);
    rules.get(plane.slot(pinhole).unwrap()).unwrap().express.is_some()
}

#[test]
fn a_followed_flow_that_passes_handshakes_is_express_unless_media_must_be_held_back() {
    assert!(is_express(true));
    assert!(!is_express(false));
}
