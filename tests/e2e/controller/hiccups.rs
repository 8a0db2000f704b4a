//! What each ordinary fault does to calls and to requests, on the simulated clock.

use std::time::SystemTime;

use serde_json::{Value, json};
use tidegate_controller::{Output, SessionReport};
use tidegate_lab::proxy::{delete, with};
use tidegate_lab::{Trouble, scf};

use super::*;

/// A Diameter call whose owner wants to hear of the loss and the recovery of its bearer.
fn diameter_call(domain: &mut Domain, id: &str, nth: u8, more: Vec<u8>) -> [SocketAddr; 2] {
    let media = [scf::component(1, scf::ENABLED, 80_000), scf::bindings(&pair(nth))].concat();
    let actions = [scf::number(513, 2), scf::number(513, 3)].concat();
    scf::outputs(&domain.diameter(&scf::aar(id, &[media, actions, more]))).try_into().unwrap()
}

/// Each request of the controller's, with its Specific-Action.
fn told(domain: &mut Domain) -> Vec<(u32, Option<u8>)> {
    let all = domain.take_diameter().into_iter().filter(|message| scf::is_request(message));
    all.map(|one| (scf::command(&one), scf::find(&one, &[513]).map(|action| action[3]))).collect()
}

fn usage(domain: &Domain) -> Vec<&SessionReport> {
    let all = domain.outputs.iter();
    all.filter_map(|one| if let Output::Usage(report) = one { Some(&**report) } else { None })
        .collect()
}

fn last_ng_reply(domain: &Domain) -> Value {
    let mut all = domain.outputs.iter().rev();
    let reply = all.find_map(|one| if let Output::Ng(_, reply) = one { Some(reply) } else { None });
    serde_json::from_slice(reply.unwrap().splitn(2, |&byte| byte == b' ').nth(1).unwrap()).unwrap()
}

fn talk(domain: &mut Domain, locals: [SocketAddr; 2], seconds: u32) {
    for _ in 0..seconds {
        assert_eq!(heard(domain, pair(0), locals), [true; 2]);
        domain.wait(SECOND);
    }
}

#[test]
fn a_lost_carrier_is_told_after_its_hold_down_and_so_is_its_return() {
    let mut domain = plain(1);
    let locals = diameter_call(&mut domain, "s", 0, Vec::new());
    domain.set_carrier(0, 0, false);
    domain.wait(4 * SECOND);
    domain.set_carrier(0, 0, true);
    domain.wait(4 * SECOND);
    assert_eq!(told(&mut domain), []);

    domain.set_carrier(0, 0, false);
    domain.wait(20 * SECOND);
    assert_eq!(told(&mut domain), [(258, Some(2))]);
    assert_eq!(domain.ng(&offer("new", &description(phone(0, 1), "")))["result"], "error");
    domain.set_carrier(0, 0, true);
    assert_eq!(told(&mut domain), [(258, Some(3))]);
    talk(&mut domain, locals, 1);
}

#[test]
fn a_paused_controller_goes_on_without_an_audit() {
    let mut domain = plain(1);
    let locals = call(&mut domain, "one", 0);
    domain.controller_trouble = Trouble::Paused;
    talk(&mut domain, locals, 11);
    domain.controller_trouble = Trouble::None;
    // This offer has waited in its socket.
    assert_eq!(domain.ng(&offer("two", &description(phone(0, 1), "")))["result"], "ok");
    talk(&mut domain, locals, 2);
}

#[test]
fn copies_of_a_waiting_query_leave_room_for_the_delete() {
    let mut domain = plain(1);
    call(&mut domain, "one", 0);
    let query = format!("q {}", json!({"command": "query", "call-id": "one"}));
    (0..100).for_each(|_| domain.send_ng(query.as_bytes()));
    assert_eq!(domain.ng(&delete("one"))["result"], "ok");
    assert_eq!(contexts(&domain), [0]);
}

#[test]
fn a_request_outlasts_a_slow_disk_and_a_delete_a_full_one() {
    let mut domain = plain(1);
    let locals = call(&mut domain, "one", 0);
    domain.troubles[0] = Trouble::SlowDisk;
    assert!(domain.ng(&offer("two", &description(phone(0, 1), ""))).is_null());
    for _ in 0..25 {
        talk(&mut domain, locals, 1);
        assert_eq!(domain.controller.gateways()[0].state, "up");
    }
    domain.troubles[0] = Trouble::None;
    domain.settle();
    assert_eq!(last_ng_reply(&domain)["result"], "ok");

    domain.troubles[0] = Trouble::FullDisk;
    domain.ng(&delete("two"));
    talk(&mut domain, locals, 13);
    domain.ng(&delete("one"));
    domain.wait(2 * SECOND);
    assert!(last_ng_reply(&domain)["warning"].as_str().unwrap().contains("has not confirmed"));
    domain.troubles[0] = Trouble::None;
    domain.wait(5 * SECOND);
    assert_eq!(contexts(&domain), [0]);
    assert_eq!(usage(&domain).last().unwrap().traffic[0].packets_in, 38);
}

#[test]
fn releases_wait_for_a_gateway_that_starts_late() {
    let mut domain = plain(1);
    let kept = call(&mut domain, "kept", 0);
    call(&mut domain, "sip", 1);
    diameter_call(&mut domain, "rs", 2, Vec::new());
    domain.nodes[0] = None;
    domain.start_controller();
    domain.wait(3 * SECOND);
    assert!(
        domain.ng(&delete("sip"))["warning"].as_str().unwrap().contains("has not answered yet")
    );
    // A fork that never had the call.
    domain.ng(&with(delete("kept"), json!({"to-tag": "other"})));
    assert_eq!(scf::result(&domain.diameter(&scf::aar("rs", &[]))), Some(3004));
    assert_eq!(scf::result(&domain.diameter(&scf::termination("rs"))), Some(2001));
    domain.start_gateway(0);
    assert_eq!(contexts(&domain), [3]);
    domain.wait(SECOND);
    assert_eq!((contexts(&domain), usage(&domain).len()), (vec![1], 2));
    talk(&mut domain, kept, 1);
    assert_eq!(scf::result(&domain.diameter(&scf::termination("rs"))), Some(5002));
}

#[test]
fn a_remembered_delete_spares_the_next_call_of_that_name() {
    let mut domain = plain(2);
    call(&mut domain, "again", 1);
    domain.troubles[0] = Trouble::CutOff;
    domain.start_controller();
    domain.wait(3 * SECOND);
    domain.ng(&delete("again"));
    let locals = call(&mut domain, "again", 0);
    domain.troubles[0] = Trouble::None;
    talk(&mut domain, locals, 3);
    assert_eq!(contexts(&domain), [0, 1]);
}

#[test]
fn a_session_that_was_set_up_again_leaves_the_old_one_its_media() {
    let mut domain = plain(2);
    let old = diameter_call(&mut domain, "s", 0, Vec::new());
    domain.troubles[0] = Trouble::CutOff;
    domain.start_controller();
    domain.wait(3 * SECOND);
    let new = diameter_call(&mut domain, "s", 0, Vec::new());
    domain.troubles[0] = Trouble::None;
    talk(&mut domain, old, 100);
    talk(&mut domain, new, 100);
    assert_eq!((contexts(&domain), told(&mut domain)), (vec![0, 1], vec![]));
}

#[test]
fn an_old_report_of_silence_does_not_end_a_call_that_talks_again() {
    let mut domain = plain(1);
    let locals = call(&mut domain, "one", 0);
    domain.controller_trouble = Trouble::Paused;
    domain.wait(80 * SECOND);
    domain.controller_trouble = Trouble::None;
    for _ in 0..100 {
        assert_eq!(heard(&mut domain, pair(0), locals), [true; 2]);
        domain.wait(SECOND / 5);
    }
    domain.wait(80 * SECOND);
    assert_eq!(usage(&domain)[0].cause.as_deref(), Some("its media has stopped"));
}

#[test]
fn a_lifetime_gives_way_to_the_media_time_out_while_its_owner_is_silent() {
    let mut domain = plain(1);
    let locals = diameter_call(&mut domain, "s", 0, scf::number(291, 10));
    domain.answers_watchdog = false;
    talk(&mut domain, locals, 200);
    domain.wait(55 * SECOND);
    assert_eq!(contexts(&domain), [1]);
    domain.wait(40 * SECOND);
    assert_eq!(usage(&domain)[0].cause.as_deref(), Some("its media has stopped"));
}

#[test]
fn a_call_too_long_for_one_message_is_written_in_two() {
    let mut config = Domain::config(1);
    config.policy.services = vec![Service::new("s".repeat(100).into())];
    let mut domain = Domain::new(config, 1);
    let formats: String = (0..128).map(|format| format!(" {format}")).collect();
    let protocol = format!("RTP/AVP{}", "F".repeat(25));
    let sdp = |side| {
        let host = format!("IN IP6 2001:db8:{side}:aaaa:bbbb:cccc:dddd:eeee");
        let (kind, rtcp) = ("k".repeat(32), format!("a=rtcp:9 {host}"));
        let line = |nth: u16| {
            format!("m={kind} {} {protocol}{formats}\r\nc={host}\r\n{rtcp}\r\n", 6000 + 2 * nth)
        };
        description(phone(side, 0), &(1..16).map(line).collect::<String>())
    };
    let (id, long) = ("i".repeat(512), |letter: &str| letter.repeat(512));
    let tags = json!({"from-tag": long("a"), "via-branch": long("v")});
    let core = target(&domain.ng(&with(offer(&id, &sdp(0)), tags.clone())), 0).unwrap();
    let answered = with(with(answer(&id, &sdp(1)), tags), json!({"to-tag": long("b")}));
    let locals = [target(&domain.ng(&answered), 0).unwrap(), core];
    let back = json!({"from-tag": long("b"), "to-tag": long("a"), "direction": []});
    let transactions = |domain: &Domain| domain.controller.gateways()[0].latencies.count();
    let before = transactions(&domain);
    assert_eq!(domain.ng(&with(offer(&id, &sdp(1)), back))["result"], "ok");
    assert_eq!(transactions(&domain), before + 2);
    domain.start_controller();
    talk(&mut domain, locals, 12);
    assert!(domain.ng(&with(delete(&id), json!({"from-tag": long("a")})))["totals"].is_object());
    assert_eq!(contexts(&domain), [0]);
}

#[test]
fn a_draining_gateway_takes_emergency_calls_only() {
    let mut domain = plain(1);
    call(&mut domain, "standing", 0);
    domain.nodes[0].as_mut().unwrap().gateway.drain(domain.now);
    domain.settle();
    let request = offer("new", &description(phone(0, 1), ""));
    assert_eq!(domain.ng(&request)["result"], "error");
    assert_eq!(domain.ng(&with(request, json!({"flags": ["emergency"]})))["result"], "ok");
}

#[test]
fn records_follow_a_step_of_the_wall_clock_and_lifetimes_do_not() {
    let mut domain = plain(1);
    let locals = diameter_call(&mut domain, "s", 0, scf::number(291, 60));
    let before = domain.controller.sessions(0).next().unwrap().started;
    let stepped = SystemTime::UNIX_EPOCH + Duration::from_millis(before + 7_200_000);
    domain.controller.set_wall_clock(domain.now, stepped);
    talk(&mut domain, locals, 30);
    domain.diameter(&scf::termination("s"));
    let record = usage(&domain)[0];
    assert_eq!((record.started, record.ended), (before + 7_200_000, Some(before + 7_230_000)));
}

/// A call on gateway 0, which has been cut off for so long that a new offer moves the call.
fn stranded_call() -> (Domain, [SocketAddr; 2]) {
    let mut config = Domain::config(2);
    config.ng.silent_timeout = 30 * SECOND;
    let mut domain = Domain::new(config, 1);
    let locals = call(&mut domain, "one", 0);
    domain.troubles[0] = Trouble::CutOff;
    talk(&mut domain, locals, 13);
    (domain, locals)
}

fn in_dialogue(request: Value) -> Value {
    with(request, json!({"to-tag": "b", "direction": []}))
}

#[test]
fn a_move_that_is_never_answered_leaves_the_call_where_it_was() {
    let (mut domain, locals) = stranded_call();
    assert_eq!(
        domain.ng(&in_dialogue(offer("one", &description(phone(0, 0), ""))))["result"],
        "ok"
    );
    domain.troubles[0] = Trouble::None;
    talk(&mut domain, locals, 45);
    assert_eq!(contexts(&domain), [1, 0]);
    assert!(domain.ng(&with(delete("one"), json!({"command": "query"})))["warning"].is_null());
    assert!(domain.ng(&with(delete("one"), json!({"to-tag": "b"})))["totals"].is_object());
    assert_eq!(contexts(&domain), [0, 0]);
}

#[test]
fn a_bye_ends_both_sessions_of_a_call_that_moved_before_a_restart() {
    let (mut domain, _) = stranded_call();
    domain.ng(&in_dialogue(offer("one", &description(phone(0, 0), ""))));
    assert_eq!(domain.ng(&answer("one", &description(phone(1, 0), "")))["result"], "ok");
    domain.start_controller();
    domain.troubles[0] = Trouble::None;
    domain.wait(3 * SECOND);
    assert_eq!(contexts(&domain), [1, 1]);
    domain.ng(&with(delete("one"), json!({"to-tag": "b"})));
    assert_eq!(contexts(&domain), [0, 0]);
}

#[test]
fn an_offer_is_not_put_in_the_wrong_realms_while_its_call_may_be_elsewhere() {
    let (mut domain, locals) = stranded_call();
    domain.start_controller();
    domain.wait(3 * SECOND);
    let again = |id| in_dialogue(offer(id, &description(phone(0, 0), "")));
    assert_eq!(domain.ng(&again("one"))["result"], "error");
    domain.troubles[0] = Trouble::None;
    domain.wait(2 * SECOND);
    let taken = domain.ng(&again("one"));
    assert_eq!((target(&taken, 0).unwrap(), &taken["warning"]), (locals[1], &Value::Null));
    assert!(domain.ng(&again("other"))["warning"].as_str().unwrap().contains("default realms"));
}

#[test]
fn releases_without_the_gateway_say_so_and_keep_their_usage_records() {
    let (mut domain, _) = stranded_call();
    for request in [with(delete("one"), json!({"delete-delay": 5})), delete("one")] {
        assert!(domain.ng(&request)["warning"].as_str().unwrap().contains("has not confirmed"));
    }
    assert!(usage(&domain).is_empty());
    domain.controller.leave();
    domain.settle();
    assert_eq!(usage(&domain).len(), 1);
}

#[test]
fn stored_times_follow_a_step_of_the_wall_clock() {
    let mut domain = plain(1);
    let locals = call(&mut domain, "one", 0);
    let before = (domain.controller.sessions(0).next().unwrap().started, domain.disks[0].clone());
    let earlier = SystemTime::UNIX_EPOCH + Duration::from_millis(before.0 - 7_200_000);
    domain.nodes[0].as_mut().unwrap().gateway.set_wall_clock(domain.now, earlier);
    domain.settle();
    assert_ne!(domain.disks[0], before.1);
    domain.controller.set_wall_clock(domain.now, earlier);
    talk(&mut domain, locals, 1);
    domain.start_controller();
    domain.wait(SECOND);
    assert_eq!(domain.controller.sessions(0).next().unwrap().started, before.0 - 7_200_000);
}
