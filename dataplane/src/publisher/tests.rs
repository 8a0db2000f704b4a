//! Checks which flows the compiler gives an express path.

use std::net::SocketAddr;

use tidegate_shared::internal::{Branch, Carries, Flow, FlowFeatures, SourceRules, SourceTracker};
use tidegate_shared::{
    AddressMask, EndpointFilter, Marking, MediaPlane, Pinhole, Policer, Realm, Target,
};

/// Whether a latched flow with an open gate has an express path.
fn is_express(carries_media: bool) -> bool {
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
    let tracker = SourceTracker::new(SourceRules::default(), None, 1, plane.latch_reports());
    let state = plane.new_flow_state();
    let branch = Branch {
        conversion: None,
        target: Target { from: pinhole, to: phone, marking: Marking::Copy, priority: None },
        outgoing: None,
        carries: Carries { media: carries_media, handshakes: true },
        state: state.clone(),
    };
    let flow = Flow {
        source: EndpointFilter { address: AddressMask::exactly(phone.ip()), ports: [5004; 2] },
        features: FlowFeatures {
            source_tracker: Some(tracker.into()),
            passes_handshakes: true,
            ..FlowFeatures::default()
        },
        gate_open: true,
        policer: Policer::default(),
        branches: [branch].into_iter().collect(),
        state,
    };
    plane.install_flow(pinhole, flow);
    let rules = plane.store.writer.view(&plane.store.table.rules);
    rules.get(plane.slot(pinhole).unwrap()).unwrap().express.is_some()
}

#[test]
fn a_followed_flow_that_passes_handshakes_is_express_unless_media_must_be_held_back() {
    assert!(is_express(true));
    assert!(!is_express(false));
}
