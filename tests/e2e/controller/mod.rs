//! The policy controller: in memory with real gateways, and as a process among third-party peers.

mod any_requests;
mod as_rtpengine;
mod calling;
mod dialogues;
mod diameter;
mod encryption;
mod erlang;
mod failover;
mod flags;
mod hiccups;
mod kamailio;
mod latching;
mod model;
mod ng;
mod process;
mod proxies;
mod pull;
mod recovery;
mod ruling;
mod streams;

use std::net::SocketAddr;
use std::time::Duration;

use tidegate_controller::{Config, Link, Service};
use tidegate_lab::proxy::{answer, description, offer, target};
use tidegate_lab::{Border, Domain};

const SECOND: Duration = Duration::from_secs(1);

/// Phone `nth` on a side.
fn phone(side: usize, nth: u8) -> SocketAddr {
    (Border::address(side, false, 100 + nth), 5004).into()
}

fn plain(gateways: usize) -> Domain {
    Domain::new(Domain::config(gateways), 1)
}

/// Voice at 10,000 bytes a second, and up to twice that. Each gateway has a link `gN` to a hub, and
/// the access network hangs on that by `last-mile`.
fn metered(gateways: usize, capacities: [u64; 2]) -> Config {
    let mut config = Domain::config(gateways);
    let voice = Service {
        dscp: 46,
        bandwidth: Some(10_000),
        max_bandwidth: Some(20_000),
        ..Service::new("voice".into())
    };
    let link = |name: String, end: String, capacity| Link {
        name: name.into(),
        ends: [end.into(), "hub".into()],
        capacity: [("voice".into(), capacity)].into(),
    };
    config.policy.services = vec![Service { media: Some("audio".into()), ..voice }];
    config.policy.links = (0..gateways)
        .map(|at| link(format!("g{at}"), Domain::address(at).to_string(), capacities[0]))
        .collect();
    config.policy.links.push(link("last-mile".into(), "exchange".into(), capacities[1]));
    config.policy.networks = vec![("192.0.2.0/24".parse().unwrap(), "exchange".into())];
    config
}

/// An answered call between the phones of this number. Gives the gateway's addresses.
fn call(domain: &mut Domain, id: &str, nth: u8) -> [SocketAddr; 2] {
    let core = target(&domain.ng(&offer(id, &description(phone(0, nth), ""))), 0).unwrap();
    [target(&domain.ng(&answer(id, &description(phone(1, nth), ""))), 0).unwrap(), core]
}

/// By the side that speaks, whether the other phone hears it.
fn heard(domain: &mut Domain, phones: [SocketAddr; 2], locals: [SocketAddr; 2]) -> [bool; 2] {
    [0, 1].map(|side| {
        let reached = domain.media(phones[side], locals[side]).map(|(to, _)| to);
        // It may have latched.
        domain.settle();
        reached == Some(phones[1 - side])
    })
}

fn pair(nth: u8) -> [SocketAddr; 2] {
    [phone(0, nth), phone(1, nth)]
}

fn contexts(domain: &Domain) -> Vec<usize> {
    domain.nodes.iter().flatten().map(|node| node.gateway.contexts()).collect()
}

fn reserved(domain: &Domain, link: &str) -> Vec<u64> {
    domain
        .controller
        .links()
        .iter()
        .filter(|one| one.link == link)
        .map(|one| one.reserved)
        .collect()
}
