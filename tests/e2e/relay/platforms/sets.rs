//! Two relays as one set of Kamailio's. While the first takes no new calls, the second gets them.

use super::dialogue::{CALLEE, CALLER, Dialogue};
use super::*;

/// The calls that the first relay has when it stops taking more.
const STANDING: usize = 2;
/// Kamailio picks a relay by a hash of the Call-ID, so about half of these try the first one.
const NEW: usize = 12;

/// Starts the first relay with `options`, and runs `close` on it when it has its standing calls.
/// Gives that relay after every call has ended.
fn check_failover(network: &Network, options: &str, close: impl FnOnce(&Relay)) -> Relay {
    let hosts = [2, 3].map(|number| network.public_host(number));
    let first = network.start_relay(&format!("-i 192.0.2.1 -n 127.0.0.1:2223 -m 30000 {options}"));
    let second = network.start_relay("-i 192.0.2.1 -n 127.0.0.1:2224 -m 50000 -M 50999");
    let _kamailio = network.start_proxy(&[&first, &second], ["replace-origin"; 2]);
    let place = || {
        let mut call = Dialogue::registered(hosts.each_ref());
        call.invite(CALLER);
        call.check_media();
        call
    };

    let mut calls = Vec::new();
    while network.calls(&first).len() < STANDING {
        assert!(calls.len() < 50, "Kamailio does not use the first relay");
        calls.push(place());
    }
    close(&first);
    let new = Vec::from_iter((0..NEW).map(|_| place()));
    let on_second = network.calls(&second);
    assert!(new.iter().all(|call| on_second.contains(&call.id)), "{on_second:?}");
    let log = first.log();
    let was_refused = |call: &Dialogue| {
        log.lines().any(|line| line.contains("is refused") && line.contains(&call.id))
    };
    assert!(new.iter().any(was_refused), "no new call has tried the first relay");

    // Each call's later requests reach the relay that has it, and that relay serves them.
    calls.extend(new);
    for call in &mut calls {
        call.check_media();
        let port = call.media(CALLER).target();
        call.media(CALLEE).move_port();
        call.invite(CALLEE);
        call.check_media();
        assert_eq!(call.media(CALLER).target(), port);
    }
    assert_eq!(network.calls(&first).len(), STANDING);
    for call in &mut calls {
        call.hang_up(CALLER);
    }
    network.check_nothing_is_left(&second);
    first
}

#[test]
#[ignore = "needs root and Kamailio"]
fn new_calls_avoid_a_relay_that_drains() {
    let network = Network::new();
    let drain = |relay: &Relay| drop(network.on_server(|| relay.ask("drain")).unwrap());
    assert!(check_failover(&network, "", drain).wait().success());
}

#[test]
#[ignore = "needs root and Kamailio"]
fn new_calls_avoid_a_relay_that_is_full() {
    let network = Network::new();
    let first = check_failover(&network, &format!("--max-sessions={STANDING}"), |_| {});
    network.check_nothing_is_left(&first);
}

#[test]
#[ignore = "needs root and Kamailio"]
fn new_calls_avoid_a_relay_that_has_no_free_port() {
    // A call takes four ports. With two to spare, a new one fails after its first half.
    for spare in [0, 2] {
        let network = Network::new();
        let last_port = 30_000 + 4 * STANDING + spare - 1;
        let first = check_failover(&network, &format!("--port-max={last_port}"), |_| {});
        network.check_nothing_is_left(&first);
    }
}
