//! The release's own binary beside today's. `tests/run --all` builds it, and plain `tests/run` skips
//! this module.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use tidegate_h248::ast::Verb;
use tidegate_lab::{Controller, Leg, rtp, wait_for};

use super::deployment::{Call, Deployment};
use super::stores;
use crate::support::rig::{AF_XDP, IO_URING, OPEN, Setup, connect, hear, talk};
use crate::support::{binary, project};

fn old_binary() -> PathBuf {
    let path = std::env::var_os("TIDEGATE_RELEASED")
        .map_or(project("target/released/332aa75/target/release/tidegate"), PathBuf::from);
    assert!(path.exists(), "{} is missing; `tests/run --all` builds it", path.display());
    path
}

/// Sends on every call in both directions until `is_done`, and fails if one packet is lost.
fn talk_until(calls: &[Call], what: &str, mut is_done: impl FnMut() -> bool) {
    let mut sequence = 0u16;
    wait_for(what, || {
        let was_done = is_done();
        for Call { phones, locals, .. } in calls {
            for (from, to) in [(0, 1), (1, 0)] {
                phones[from].send(locals[from], &rtp(sequence))?;
                assert_eq!(hear(&phones[to]).payload, rtp(sequence));
            }
        }
        sequence = sequence.wrapping_add(1);
        Ok(was_done.then_some(()))
    })
    .unwrap()
}

/// The controller can place new calls, and can end them and the standing ones.
fn check_control(deployment: &Deployment, standing: &[Call; 2]) {
    let mut signalling = deployment.signalling();
    let new = deployment.place_calls(&mut signalling, "new");
    standing.iter().chain(&new).for_each(Call::check);
    signalling.release(standing);
    signalling.release(&new);
    deployment.wait_for_sessions(0);
    assert_eq!(deployment.get(deployment.gateway, "/status")["counters"]["contexts"], 0);
}

fn upgrade_under_media(setup: Setup) {
    let deployment = Deployment::in_namespaces(setup);
    let [mut old, _controller] = deployment.start(&old_binary(), &old_binary());
    let calls = deployment.place_calls(&mut deployment.signalling(), "standing");
    let mut new = deployment.start_gateway(binary(), &["--take-over"]);
    talk_until(&calls, "the successor", || new.log().contains("has taken over"));
    assert!(old.wait().unwrap().success());
    check_control(&deployment, &calls);
    assert!(!new.log().contains("registering"));

    new.signal(Signal::SIGUSR2).unwrap();
    assert!(new.wait().unwrap().success());
    assert_eq!(new.log().contains("frames_unaccounted=0\n"), setup.backend == "af-xdp");
    assert!(!deployment.border.unwrap().gateway.command("ip link").unwrap().contains("xdp"));
}

#[test]
#[ignore = "needs root and the released binary"]
fn an_upgrade_on_io_uring_loses_no_packet() {
    upgrade_under_media(IO_URING);
}

#[test]
#[ignore = "needs root and the released binary"]
fn an_upgrade_on_af_xdp_loses_no_packet_and_no_frame() {
    upgrade_under_media(AF_XDP);
}

#[test]
#[ignore = "needs root and the released binary"]
fn going_back_to_the_release_and_forward_again_on_af_xdp_raises_no_alarm() {
    let deployment = Deployment::in_namespaces(AF_XDP);
    let [mut gateway, _controller] = deployment.start(binary(), &old_binary());
    let calls = deployment.place_calls(&mut deployment.signalling(), "standing");
    for successor in [&old_binary(), binary()] {
        let new = deployment.start_gateway(successor, &["--take-over"]);
        talk_until(&calls, "the successor", || new.log().contains("has taken over"));
        assert!(std::mem::replace(&mut gateway, new).wait().unwrap().success());
    }
    // Loss is counted within three looks, which are half a second apart.
    let began = Instant::now();
    talk_until(&calls, "several looks", || began.elapsed() > Duration::from_secs(2));
    let counters = &deployment.get(deployment.gateway, "/status")["counters"];
    assert_eq!([&counters["rx_lost"], &counters["deaf_interfaces"]], [0, 0]);
}

/// Calls are placed and carry media, and they outlive a kill of either process.
fn work_together(gateway_binary: &Path, controller_binary: &Path) {
    let deployment = Deployment::in_namespaces(IO_URING);
    let [gateway, controller] = deployment.start(gateway_binary, controller_binary);
    let calls = deployment.place_calls(&mut deployment.signalling(), "standing");

    drop(controller);
    let _controller = deployment.start_controller(controller_binary);
    deployment.wait_for_sessions(2);
    calls.iter().for_each(Call::check);

    drop(gateway);
    let mut gateway = deployment.start_gateway(gateway_binary, &[]);
    gateway.wait_for_log("registered", 0).unwrap();
    deployment.wait_for_sessions(2);
    check_control(&deployment, &calls);
}

#[test]
#[ignore = "needs root and the released binary"]
fn the_old_controller_drives_the_new_gateway() {
    work_together(binary(), &old_binary());
}

#[test]
#[ignore = "needs root and the released binary"]
fn the_new_controller_drives_the_old_gateway() {
    work_together(&old_binary(), binary());
}

#[test]
#[ignore = "needs root and the released binary"]
fn the_new_controller_takes_the_calls_of_the_old_one() {
    for gateway_binary in [&old_binary(), binary()] {
        let deployment = Deployment::in_namespaces(IO_URING);
        let [_gateway, mut old] = deployment.start(gateway_binary, &old_binary());
        let calls = deployment.place_calls(&mut deployment.signalling(), "standing");
        old.signal(Signal::SIGTERM).unwrap();
        assert!(old.wait().unwrap().success());
        let _new = deployment.start_controller(binary());
        talk_until(&calls, "the sessions", || {
            deployment.get(deployment.controller, "/status")["counters"]["sessions_adopted"] == 2
        });
        deployment.wait_for_sessions(2);
        check_control(&deployment, &calls);
    }
}

/// With `NEW_STATE_SAMPLES`, copies a store and the files about it to `tests/state`, unless it is there.
fn keep_as_sample(store: &Path, name: &str, files: &[&str]) {
    let sample = project(&format!("tests/state/332aa75/{name}"));
    if std::env::var_os("NEW_STATE_SAMPLES").is_some() && !sample.exists() {
        fs::create_dir_all(&sample).unwrap();
        stores::copy_store(store, &sample);
        for file in files {
            fs::copy(store.join(file), sample.join(file)).unwrap();
        }
    }
}

#[test]
#[ignore = "needs root and the released binary"]
fn a_store_that_the_old_gateway_leaves_when_it_stops_opens_whole() {
    let mut deployment = Deployment::in_namespaces(IO_URING);
    let mut controller = deployment.run(Controller::new);
    let address = controller.0.address().to_string();
    deployment.gateway_config =
        deployment.gateway_config.replace(&deployment.controller.to_string(), &address);
    let mut gateway = deployment.start_gateway(&old_binary(), &[]);
    controller.expect(Verb::ServiceChange).unwrap();

    let phones = deployment.phones();
    let call = controller.set_up([
        Leg { realm: "access", remote: phones[0].address, control: OPEN },
        Leg { realm: "core", remote: phones[1].address, control: "Mode=SendReceive,ds/dscp=2E" },
    ]);
    let call = call.unwrap();
    let [access, core] = &call.names;
    for actions in [
        "C=-{MF=ROOT{M{TS{root/MGCOriginatedPendingLimit=7}},E=1{ipra/arc}}}",
        "C=${CT{filtgrp/fc=FILT,filtgrp/fgid=\"edge\"},A=deny{M{O{gm/saf=ON,gm/sam=192.0.2.10-14,ifb/fm=DENY,filtgrp/rfo=1}}}}",
        &format!(
            "C=1{{PR=5,EG,MF={access}{{M{{TS{{filtgrp/fgid=[\"edge\"]}}}},E=2{{plm/rdrr,rsvp/pathr}}}}}}"
        ),
        &format!("C=1{{MF={core}{{SG{{ipnapt/latch{{napt=LATCH}}}}}}}}"),
    ] {
        controller.transact(actions).unwrap();
    }
    connect(&phones[1], call.locals[1], &phones[0]);
    connect(&phones[0], call.locals[0], &phones[1]);
    talk(&phones[0], call.locals[0], &phones[1], 5);
    deployment.send_path(phones[0].address, call.locals[0]);
    controller.expect(Verb::Notify).unwrap();
    controller.transact(&format!("C=1{{TP{{{access},{core},OW}}}}")).unwrap();
    let audit = stores::reply_text(controller.transact(stores::AUDIT).unwrap());
    gateway.signal(Signal::SIGTERM).unwrap();
    assert!(gateway.wait().unwrap().success());

    let store = deployment.file("state");
    fs::write(store.join("audit.txt"), audit).unwrap();
    fs::write(store.join("controller.txt"), address).unwrap();
    keep_as_sample(&store, "h248", &["audit.txt", "controller.txt"]);
    stores::check_h248_store(&store);
}

#[test]
#[ignore = "needs root and the released binary"]
fn a_store_that_the_old_gateway_and_controller_leave_when_they_are_killed_is_taken_over() {
    let deployment = Deployment::in_namespaces(IO_URING);
    let processes = deployment.start(&old_binary(), &old_binary());
    deployment.place_calls(&mut deployment.signalling(), "standing");
    let calls = deployment.get(deployment.controller, "/calls");
    drop(processes);

    let store = deployment.file("state");
    fs::write(store.join("calls.json"), format!("{:#}\n", calls["items"])).unwrap();
    keep_as_sample(&store, "controller", &["calls.json"]);
    stores::check_controller_store(&store);
}
