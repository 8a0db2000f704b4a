//! SIPp calls through stock Kamailio, with the sample configurations, the controller and two gateways.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::Signal;
use tidegate_lab::{Namespace, Owned, Process, Tap, wait_for};

use super::*;
use crate::support::kamailio::Kamailio;
use crate::support::rig::{AF_XDP, Setup};
use crate::support::{binary, project};

const CALLS: usize = 1000;
/// 20 ms of G.711 in each.
const PACKETS: usize = 10;

fn tone() -> Vec<u8> {
    (0..160 * PACKETS).map(|at| (at / 160 * 7 + at % 11) as u8).collect()
}

fn spawn(namespace: &Namespace, directory: &Path, line: &str) -> Owned {
    let words: Vec<_> = line.split(' ').collect();
    let log = File::options().append(true).create(true).open(directory.join("log")).unwrap();
    let mut command = Command::new(words[0]);
    command
        .args(&words[1..])
        .current_dir(directory)
        .stdin(Stdio::null())
        .stdout(log.try_clone().unwrap())
        .stderr(log);
    Owned(namespace.run(|| command.spawn()).unwrap())
}

/// By the gateway's address and port, the pieces of the tone that came from there, marked EF.
fn listen(tap: &Tap, is_over: &AtomicBool) -> BTreeMap<Vec<u8>, BTreeSet<usize>> {
    let (mut heard, tone) = (BTreeMap::<_, BTreeSet<_>>::new(), tone());
    loop {
        match tap.receive(SECOND / 10).unwrap() {
            Some(frame) if frame.len() == 54 + 160 && frame[15] == 46 << 2 => {
                let piece = tone
                    .chunks(160)
                    .position(|piece| *piece == frame[54..])
                    .expect("the audio has changed");
                heard.entry([&frame[26..30], &frame[34..36]].concat()).or_default().insert(piece);
            }
            None if is_over.load(Relaxed) => return heard,
            _ => {}
        }
    }
}

#[test]
#[ignore = "needs root, Kamailio and SIPp"]
fn a_thousand_sip_calls_have_audio_both_ways_and_leave_nothing() {
    let (border, files) = (Border::new(1).unwrap(), tempfile::tempdir().unwrap());
    let files = files.path();
    (0..2).for_each(|side| {
        border
            .gateway
            .add_address(Border::INTERFACES[side][0], Border::address(side, false, 11), 24)
            .unwrap()
    });
    let start = |config: &str| border.gateway.run(|| Process::start(binary(), config)).unwrap();
    let sample = fs::read_to_string(project("packaging/controller.toml")).unwrap();
    let mut controller = start(&format!(
        "{}[usage]\npath = {:?}\n",
        sample.replace("2944\"]", "2944\", \"127.0.0.1:2946\"]"),
        files.join("usage")
    ));
    controller.wait_for_log("listening", 0).unwrap();
    let second = Border::REALMS
        .replace(".1\", \"2001:db8:a::1", ".11")
        .replace(".1\", \"2001:db8:b::1", ".11");
    let gateways = [
        (2944, Setup { settings: "idle = \"sleep\"", ..AF_XDP }),
        (2946, Setup { backend: "io-uring", realms: &second, ..AF_XDP }),
    ];
    let mut gateways = gateways.map(|(port, setup)| {
        start(&setup.config(&format!(
            "[h248]\nlisten = \"127.0.0.1:{port}\"\ncontrollers = [\"127.0.0.1:2945\"]\n"
        )))
    });
    controller.wait_for_log("is up", 1).unwrap();

    for file in ["packaging/sipp/caller.xml", "packaging/sipp/callee.xml"] {
        fs::copy(project(file), files.join(Path::new(file).file_name().unwrap())).unwrap();
    }
    fs::write(files.join("tone.raw"), tone()).unwrap();
    let _kamailio = Kamailio::start(&border.gateway, &project("packaging/kamailio.cfg"), &[]);
    wait_for("Kamailio's ping", || Ok((controller.counters()?["ng_requests"] > 0).then_some(())))
        .unwrap();
    let (taps, is_over) = (
        [0, 1].map(|side| {
            border.sides[side].run(|| Tap::new(Border::INTERFACES[side][1], 0x0800)).unwrap()
        }),
        AtomicBool::new(false),
    );
    let (statuses, heard) = std::thread::scope(|scope| {
        let listeners = taps.each_ref().map(|tap| scope.spawn(|| listen(tap, &is_over)));
        let common =
            format!("-p 5060 -m {CALLS} -nostdin -timeout 100 -timeout_error -recv_timeout 20000");
        let mut callee = spawn(
            &border.sides[1],
            files,
            &format!("sipp -sf callee.xml -i 198.51.100.2 -rtp_echo {common}"),
        );
        let mut caller = spawn(
            &border.sides[0],
            files,
            &format!("sipp 192.0.2.1 -sf caller.xml -i 192.0.2.2 -r 50 {common}"),
        );
        let statuses = [caller.0.wait(), callee.0.wait()]
            .map(|status| status.is_ok_and(|status| status.success()));
        is_over.store(true, Relaxed);
        (statuses, listeners.map(|listener| listener.join().unwrap()))
    });
    assert_eq!(statuses, [true; 2], "{}", fs::read_to_string(files.join("log")).unwrap());
    for by_port in heard {
        assert_eq!(by_port.len(), CALLS);
        // The first packet may wait for ARP, or overtake the ACK.
        assert!(
            by_port.values().filter(|pieces| pieces.len() >= PACKETS - 2).count()
                >= CALLS * 99 / 100,
            "{by_port:?}"
        );
    }
    let counters = controller.counters().unwrap();
    assert_eq!(
        ["sessions", "sessions_opened", "ng_errors"].map(|name| counters[name]),
        [0, CALLS as u64, 0]
    );
    for gateway in &mut gateways {
        let counters = gateway.counters().unwrap();
        assert!(
            counters["contexts"] == 0 && counters["forwarded"] > (CALLS * PACKETS / 2) as u64,
            "{counters:?}"
        );
    }
    controller.signal(Signal::SIGTERM).and_then(|()| controller.wait()).unwrap();
    assert_eq!(
        fs::read_to_string(files.join("usage")).unwrap().matches("\"cause\":\"released\"").count(),
        CALLS
    );
}
