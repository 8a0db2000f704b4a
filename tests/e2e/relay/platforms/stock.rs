//! The configurations that Debian installs for Kamailio and for rtpengine, with phones behind NATs.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use tempfile::NamedTempFile;

use super::baresip::Baresip;
use super::dialogue::{CALLEE, CALLER, Dialogue};
use super::network::MEDIA_PORTS;
use super::*;

const STOCK: &str = "/etc/kamailio/kamailio.cfg";

fn start_kamailio(network: &Network, config: &Path) -> Kamailio {
    let options = [&["-A", "WITH_NAT", "-A", "WITH_RTPENGINE"], &LISTEN[..]].concat();
    Kamailio::start(&network.server, config, &options)
}

/// The stock configuration shows no PRACK to any relay, so the SDP in one would pass unchanged. This
/// copy adds PRACK to the two lists of methods whose requests and replies it shows.
fn stock_with_prack() -> NamedTempFile {
    let stock = fs::read_to_string(STOCK).unwrap();
    assert_eq!(stock.matches("SUBSCRIBE|UPDATE\"").count(), 2);
    let copy = NamedTempFile::new().unwrap();
    fs::write(&copy, stock.replace("SUBSCRIBE|UPDATE\"", "SUBSCRIBE|UPDATE|PRACK\"")).unwrap();
    copy
}

/// Sends a re-INVITE by `hold` or `resume`, and waits until the other phone has its ACK.
fn renegotiate(phone: &mut Baresip, command: &str, other: &Baresip) {
    let before = other.acknowledgements();
    phone.command(command, "");
    wait_for("the ACK", || Ok((other.acknowledgements() > before).then_some(()))).unwrap();
}

#[test]
#[ignore = "needs root, Kamailio, rtpengine's configuration, baresip, nftables and conntrack"]
fn real_phones_call_hold_rebind_transfer_and_hang_up() {
    let network = Network::new();
    let hosts = [11, 12, 13].map(|number| network.host_behind_nat(number));
    let relay = network.start_stock_relay();
    let _kamailio = start_kamailio(&network, Path::new(STOCK));
    let mut caller = Baresip::start(&hosts[0], "caller", 400);
    let mut callee = Baresip::start(&hosts[1], "callee", 700);
    let mut third = Baresip::start(&hosts[2], "third", 1100);

    caller.command("dial", &callee.uri);
    let first_call = caller.wait_for_event("CALL_ESTABLISHED");
    let first_call = first_call["id"].as_str().unwrap();
    callee.wait_for_event("CALL_ESTABLISHED");
    caller.check_conversation(&callee);
    assert_eq!(network.calls(&relay), [first_call]);

    let show_call = || {
        let mut shown = network.on_server(|| relay.json(&format!("call {first_call}")));
        shown[0]["gateway_call"].take()
    };
    let hold_and_resume = |holder_side: usize, holder: &mut Baresip, held: &Baresip| {
        renegotiate(holder, "hold", held);
        holder.check_hears_nothing();
        let shown = show_call();
        let open = [CALLER, CALLEE].map(|side| shown["paths"][side]["fate"] == "forwarded");
        assert_eq!(open, [CALLER, CALLEE].map(|side| side == holder_side), "{shown}");
        renegotiate(holder, "resume", held);
        holder.check_conversation(held);
    };
    hold_and_resume(CALLER, &mut caller, &callee);
    hold_and_resume(CALLEE, &mut callee, &caller);

    for host in &hosts[..2] {
        host.rebind();
        caller.check_conversation(&callee);
    }
    let shown = show_call();
    for side in [CALLER, CALLEE] {
        let latched = &shown["terminations"][side]["streams"][0]["latched"];
        let latched: SocketAddr = latched.as_str().unwrap().parse().unwrap();
        assert!(MEDIA_PORTS[1].contains(&latched.port()), "{shown}");
    }

    // The callee is told to call the third phone, and the caller leaves when that has succeeded.
    caller.command("transfer", &third.uri);
    let second_call = third.wait_for_event("CALL_ESTABLISHED");
    caller.wait_for_event("CALL_CLOSED");
    assert_eq!(callee.wait_for_event("CALL_CLOSED")["id"], first_call);
    callee.check_conversation(&third);
    let remaining = [second_call["id"].as_str().unwrap()];
    let is_transferred = || Ok((network.calls(&relay) == remaining).then_some(()));
    wait_for("the relay to have only the second call", is_transferred).unwrap();

    third.command("hangup", "");
    assert_eq!(callee.wait_for_event("CALL_CLOSED")["id"], second_call["id"]);
    network.check_nothing_is_left(&relay);
}

#[test]
#[ignore = "needs root, Kamailio, rtpengine's configuration and nftables"]
fn a_refused_or_challenged_reinvite_leaves_the_media_and_a_bye_ends_the_call() {
    let network = Network::new();
    let hosts = [11, 12].map(|number| network.host_behind_nat(number));
    let relay = network.start_stock_relay();
    let _kamailio = start_kamailio(&network, Path::new(STOCK));
    for status in [488, 401, 407] {
        for [offerer, leaver] in [[CALLER; 2], [CALLER, CALLEE], [CALLEE, CALLER], [CALLEE; 2]] {
            eprintln!("Side {offerer} gets {status}, and side {leaver} hangs up.");
            let mut call = Dialogue::registered(hosts.each_ref());
            call.invite(CALLER);
            call.check_media();
            call.fail_to_move(offerer, status);
            call.check_media();
            call.hang_up(leaver);
            network.check_no_call_is_left(&relay);
        }
    }
    network.check_nothing_is_left(&relay);
}

#[test]
#[ignore = "needs root, Kamailio, rtpengine's configuration and nftables"]
fn a_reinvite_succeeds_after_two_challenges() {
    let network = Network::new();
    let hosts = [11, 12].map(|number| network.host_behind_nat(number));
    let relay = network.start_stock_relay();
    let _kamailio = start_kamailio(&network, Path::new(STOCK));
    let mut call = Dialogue::registered(hosts.each_ref());
    call.invite(CALLER);
    call.check_media();
    for offerer in [CALLER, CALLEE] {
        call.fail_to_move(offerer, 407);
        call.fail_to_move(offerer, 401);
        call.media(offerer).move_port();
        call.invite(offerer);
        call.check_media();
    }
    call.hang_up(CALLER);
    network.check_nothing_is_left(&relay);
}

#[test]
#[ignore = "needs root, Kamailio, rtpengine's configuration and nftables"]
fn a_second_offer_in_prack_moves_the_port() {
    let network = Network::new();
    let hosts = [network.host_behind_nat(11), network.host_behind_nat(12), network.public_host(13)];
    let relay = network.start_stock_relay();
    let config = stock_with_prack();
    let _kamailio = start_kamailio(&network, config.path());
    for caller in [&hosts[0], &hosts[2]] {
        let mut call = Dialogue::registered([caller, &hosts[1]]);
        call.invite_and_move_in_prack();
        call.hang_up(CALLEE);
    }
    network.check_nothing_is_left(&relay);
}
