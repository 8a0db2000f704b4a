//! The gateway that a call flow's `start` line asks for.

use std::time::Duration;

use tidegate_gateway::{Config, DscpForm, Interface, LocalControlUpdate, RsvpMode};
use tidegate_h248::Form;
use tidegate_h248::ast::{Parameter, Value};
use tidegate_shared::{Realm, Vlan};

/// The first two are configured.
pub(crate) const PEERS: [&str; 3] = ["203.0.113.1:2944", "203.0.113.2:2944", "203.0.113.1:2945"];

pub(crate) fn configure(settings: &[&str], form: Form) -> Config {
    let realm = |name: &str, interface: &str, addresses: [&str; 2]| Realm {
        name: name.into(),
        interface: interface.into(),
        addresses: addresses.map(|address| address.parse().unwrap()).into(),
        ports: 10_000..=10_999,
        vlan: None,
    };
    let realms = vec![
        realm("access", "g0", ["192.0.2.1", "2001:db8:a::1"]),
        realm("core", "g1", ["198.51.100.1", "2001:db8:b::1"]),
    ];
    let controllers = PEERS[..2].iter().map(|peer| peer.parse().unwrap()).collect();
    let mut config = Config::new("[203.0.113.9]:2944".parse().unwrap(), controllers, realms);
    config.form = form;
    for setting in settings {
        match setting.split_once('=').unwrap() {
            ("pairs", count) => {
                config.realms[0].ports = 10_000..=9_999 + 2 * count.parse::<u16>().unwrap()
            }
            ("max_contexts", count) => config.max_contexts = count.parse().unwrap(),
            ("rtcp_by_default", "false") => config.rtcp_by_default = false,
            ("mirrored_octets", "true") => config.mirrored_octets = true,
            ("text", "pretty") => config.form = Form::Pretty,
            ("dscp", "six-bit") => config.dscp_form = DscpForm::SixBit,
            ("dscp", "octet") => config.dscp_form = DscpForm::Octet,
            ("dscp", "mirrored") => config.dscp_form = DscpForm::Mirrored,
            ("drop_unmatched", "true") => config.drop_unmatched = true,
            ("g0", name) => config.realms[0].interface = name.into(),
            ("transit", mode) => {
                let properties = vec![Parameter::new("tgfw/mode", Value::bare(mode))];
                config.interfaces = ["g0", "g1"]
                    .map(|name| Interface {
                        name: name.into(),
                        termination: None,
                        transit: true,
                        properties: properties.clone(),
                    })
                    .into();
            }
            ("rsvp", ways) => {
                for (policy, way) in config.policies.iter_mut().zip(ways.split('/').cycle()) {
                    let ways = [
                        ("termination", RsvpMode::Termination),
                        ("snooping", RsvpMode::Snooping),
                        ("proxy", RsvpMode::Proxy),
                    ];
                    policy.rsvp = ways.iter().find(|(name, _)| *name == way).map(|(_, way)| *way);
                }
            }
            ("access_bytes", rate) => config.policies[0].bandwidth = rate.parse().ok(),
            ("core_bytes", rate) => config.policies[1].bandwidth = rate.parse().ok(),
            ("states", limits) | ("changes", limits) => {
                let (own, all) = limits.split_once('/').unwrap();
                let limits = &mut config.rsvp.node.limits;
                *(if setting.starts_with('s') {
                    &mut limits.states
                } else {
                    &mut limits.changes
                }) = [own, all].map(|limit| limit.parse().unwrap());
            }
            ("profiles", names) => {
                config.profiles = names.split(',').filter_map(|name| name.parse().ok()).collect()
            }
            ("unknown_profile_error", code) => {
                config.unknown_profile_error.0 = code.parse().unwrap()
            }
            ("max_call_rate", rate) => config.max_call_rate = rate.parse().ok(),
            ("measure_rtp", "true") => config.measure_rtp = true,
            ("release_unknown", "true") => config.release_unknown = true,
            ("drain", seconds) => {
                config.timing.drain = Duration::from_secs(seconds.parse().unwrap())
            }
            ("hold_down", seconds) => {
                config.timing.carrier_hold_down = Duration::from_secs(seconds.parse().unwrap())
            }
            ("give_up", seconds) => {
                config.timing.requests.give_up = Duration::from_secs(seconds.parse().unwrap())
            }
            ("shaping", delay) => {
                config.policies[0].shaping = Duration::from_millis(delay.parse().unwrap())
            }
            ("advertise", shown) => {
                config.policies[0].advertised =
                    vec![(config.realms[0].addresses[0], shown.parse().unwrap())]
            }
            // More realms with the access realm's interface, addresses and ports.
            ("vlans", ids) => {
                for id in ids.split(',') {
                    let mut vlan = Vlan::new(id.parse().unwrap());
                    vlan.priorities[10] = 7;
                    config.realms.push(Realm {
                        name: format!("v{id}"),
                        vlan: Some(vlan),
                        ..config.realms[0].clone()
                    });
                    config.policies.push(Default::default());
                }
            }
            ("local_control", "merge") => config.local_control = LocalControlUpdate::Merge,
            _ => panic!("unknown setting {setting}"),
        }
    }
    config
}
