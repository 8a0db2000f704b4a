//! `tglatch` and `tgfw/handshake` on real back ends, and what `tidegate call` says of dropped packets.

use std::time::Duration;

use tidegate_lab::{Phone, wait_for};

use super::capture::rig;
use crate::support::rig::*;

fn assert_refused(rig: &Rig, phone: &Phone, reason: &str, advice: &str) {
    let refused = &rig.json("call 1")["paths"][0]["refused"];
    assert!(
        refused["source"] == phone.address.to_string() && refused["reason"] == reason,
        "{refused}"
    );
    let Rig { gateway, border, .. } = rig;
    let text = border.gateway.run(|| anyhow::Ok(super::ask(gateway, "call 1"))).unwrap().unwrap();
    let sentence = format!("Packets from {} were dropped, because", phone.address);
    assert!(text.contains(&sentence) && text.contains(advice), "{text}");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_call_follows_a_phone_and_names_the_source_that_it_drops() {
    for (setup, ipv6) in [(AF_XDP, false), (AF_XDP, true), (IO_URING, false)] {
        let rig = &mut rig(setup);
        let (call, [_, callee]) = rig.call([ipv6, false]);
        let ([first, second], port) = ([(); 2].map(|()| rig.phone(0, ipv6, 0)), call.locals[0]);
        let set = |rig: &mut Rig, side, control: &str| {
            rig.controller.modify(&call, side, &format!("LocalControl{{{control}}}")).unwrap()
        };
        let await_latch = |rig: &mut Rig, phone: &Phone| {
            wait_for("the latch", || {
                let latched = &rig.json("call 1")["terminations"][0]["streams"][0]["latched"];
                Ok((*latched == phone.address.to_string()).then_some(()))
            })
            .unwrap();
        };
        let explain =
            |rig: &Rig, phone: &Phone| rig.json(&format!("explain {} {port}", phone.address));

        set(rig, 0, "Mode=SendReceive,gm/saf=ON,gm/spf=ON");
        rig.counts("source_filtered", 1, || second.send(port, b"hi"));
        assert_refused(rig, &second, "FILTER", "gm/sam");

        // Explaining a packet latches nothing.
        set(rig, 0, "Mode=SendReceive,tglatch/mode=FOLLOW,tgfw/handshake=ON");
        assert!(explain(rig, &second).to_string().contains("would latch"));
        talk(&first, port, &callee, 3);
        await_latch(rig, &first);
        talk(&callee, call.locals[1], &first, 3);

        // The silence is measured from packets that took the usual path.
        std::thread::sleep(Duration::from_millis(1100));
        talk(&first, port, &callee, 1);
        rig.counts("not_latched", 1, || second.send(port, b"hi"));
        assert_refused(rig, &second, "BUSY", &format!("{} was still sending", first.address));

        wait_for("a silence", || Ok((explain(rig, &second)["fate"] == "forwarded").then_some(())))
            .unwrap();
        talk(&second, port, &callee, 2);
        await_latch(rig, &second);
        talk(&callee, call.locals[1], &second, 3);
        assert!(rig.json("call 1")["paths"][0]["refused"].is_null());

        set(rig, 1, "Mode=Inactive,tgfw/handshake=ON");
        rig.counts("no_destination", 1, || second.send(port, &[0x80; 12]));
        second.send(port, &[22, 0xfe, 0xfd]).unwrap();
        assert_eq!(hear(&callee).payload, [22, 0xfe, 0xfd]);
    }
}
