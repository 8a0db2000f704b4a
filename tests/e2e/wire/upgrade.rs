//! A successor on the same interfaces, while packets flow.

use std::time::Duration;

use tidegate_h248::ast::Verb;
use tidegate_lab::{Border, Controller, Process, rtp};

use crate::support::binary;
use crate::support::rig::{AF_XDP, IO_URING, Rig, SOCKETS, Setup, hear};

#[test]
#[ignore = "needs root"]
fn upgrades_lose_no_packet_and_no_frame() {
    for setup in [
        AF_XDP,
        Setup { queues: 3, settings: "idle = \"sleep\"", workers: 2, ..AF_XDP },
        IO_URING,
        SOCKETS,
    ] {
        let (border, state) = (Border::new(setup.queues).unwrap(), tempfile::tempdir().unwrap());
        let mut controller = border.gateway.run(Controller::new).unwrap();
        let config = setup.config(&controller.table().replace(":0", ":2944"))
            + &format!("[state]\npath = {:?}\n", state.path());
        let gateway = border.gateway.run(|| Process::start(binary(), &config)).unwrap();
        controller.expect(Verb::ServiceChange).unwrap();
        let mut rig = Rig { gateway, controller, border };
        let (call, phones) = rig.call([false; 2]);
        let successor = |rig: &Rig, config: &str| {
            rig.border
                .gateway
                .run(|| Process::start_with(binary(), config, &["--take-over"]))
                .unwrap()
        };
        let mut sent = 0;
        let mut talk_until = |is_done: &mut dyn FnMut() -> bool| {
            for _ in (0..20_000).take_while(|_| !is_done()) {
                phones[0].send(call.locals[0], &rtp(sent)).unwrap();
                assert_eq!(hear(&phones[1]).payload, rtp(sent));
                sent += 1;
                std::thread::sleep(Duration::from_micros(200));
            }
        };
        let other = if setup.backend == "af-xdp" { "io-uring" } else { "af-xdp" };
        let unfit = successor(&rig, &config.replace(setup.backend, other));
        talk_until(&mut || {
            rig.gateway.log().contains("carrying on")
                && unfit.log().contains("the running gateway has no")
        });
        for _ in 0..3 {
            let new = successor(&rig, &config);
            talk_until(&mut || new.log().contains("has taken over"));
            assert!(std::mem::replace(&mut rig.gateway, new).wait().unwrap().success());
            rig.call([false, true]);
        }
        rig.gateway.signal(nix::sys::signal::SIGUSR2).unwrap();
        rig.controller.expect(Verb::ServiceChange).unwrap();
        rig.stop().unwrap();
    }
}
