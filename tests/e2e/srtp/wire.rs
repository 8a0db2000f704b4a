//! Access-edge security between namespaces, on every back end.

use super::libsrtp::Libsrtp;
use super::*;
use crate::support::rig::{AF_XDP, IO_URING, SOCKETS, Setup};

#[test]
#[ignore = "needs root, libsrtp2-dev and Erlang's megaco"]
fn erlang_secures_the_access_leg_of_a_phone_that_runs_libsrtp() {
    let directory = tempfile::tempdir().unwrap();
    let program = Libsrtp::compile(directory.path());
    for setup in [AF_XDP, IO_URING, SOCKETS] {
        let mut rig = Setup { erlang: Some((2, "pretty")), ..setup }.start();
        for (suite, ipv6) in [(USUAL, false), (Suite::AesGcm256, true)] {
            let (own, phones) = (crypto(suite, 1), [rig.phone(0, ipv6, 0), rig.phone(1, false, 0)]);
            let [near, far] = phones;
            let ends = [End::new(near, Some(own.clone())), End::new(far, None)];
            let mut call = SecureCall::set_up(&mut rig.controller, ["access", "core"], ends);
            [0, 1].into_iter().for_each(|side| _ = call.get_through(side));

            let Call { context, names, .. } = &call.call;
            let audit =
                rig.controller.transact(&format!("C={context}{{AV={}{{AT{{M}}}}}}", names[0]));
            let [mut sender, mut receiver] =
                [own, chosen_crypto(&audit.unwrap(), 0).unwrap()].map(|crypto| {
                    let key = BASE64_STANDARD.decode(crypto.rsplit(':').next().unwrap()).unwrap();
                    Libsrtp::start(&program, suite, std::iter::once(hex::encode(key)))
                });
            // The longest grow beyond the MTU when they are encrypted.
            for (sequence, length) in (65_533..65_539u32).zip([0, 160, 1200, 1420, 1460, 3000]) {
                let plain = rtp(7, sequence as u16, &vec![0xd5; length]);
                call.send(0, &sender.ask('p', 0, &plain).unwrap());
                assert_eq!(hear(&call.ends[1].phone).payload, plain, "{}", setup.backend);
                call.send(1, &plain);
                assert_eq!(receiver.ask('u', 0, &hear(&call.ends[0].phone).payload), Some(plain));
            }
        }
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root and two cores"]
fn packets_that_reach_two_workers_pass_once() {
    let mut rig = Setup { queues: 4, workers: 2, ..AF_XDP }.start();
    let ends =
        [0, 1].map(|side| End::new(rig.phone(side, false, 0), Some(crypto(USUAL, side as u8))));
    let mut call = SecureCall::set_up(&mut rig.controller, ["access", "core"], ends);
    call.get_through(0);
    let before = rig.gateway.counters().unwrap();
    // Each packet comes from two ports, and the sender's kernel picks a queue by the port.
    let phones = Vec::from_iter((0..16).map(|_| rig.phone(0, false, 0)));
    for round in 0..200 {
        let plain = call.ends[0].next();
        let wire = call.ends[0].seal(&plain);
        for phone in [round % 16, (round + 1 + round / 16) % 16].map(|at| &phones[at]) {
            phone.send(call.call.locals[0], &wire).unwrap();
        }
        assert_eq!(call.ends[1].hear(), plain);
    }
    let rise =
        |after: &std::collections::BTreeMap<String, u64>, name: &str| after[name] - before[name];
    let after = wait_for("the copies", || {
        Ok(Some(rig.gateway.counters()?).filter(|after| rise(after, "srtp_replayed") == 200))
    });
    let after = after.unwrap();
    assert!(
        rise(&after, "worker0") > 0
            && rise(&after, "worker1") > 0
            && rise(&after, "forwarded") == 200
    );
    rig.stop().unwrap();
}
