//! `tidegate capture`, read by tshark.

use std::path::Path;
use std::process::{Command, Stdio};

use tidegate_lab::{Owned, Phone, rtp};

use super::{ask, command, outcome};
use crate::support::rig::*;

pub(super) fn rig(setup: Setup) -> Rig {
    Setup { port: 2944, ..setup }.start()
}

/// Runs `act` while a capture does, which must then end by itself. Gives tshark's lines.
fn capture(rig: &mut Rig, what: &str, file: &Path, act: impl FnOnce(&mut Rig)) -> Vec<String> {
    let earlier = rig.gateway.log().matches("a capture has started").count();
    let mut client =
        command(&rig.gateway, &format!("capture {what} --seconds 600 -o {}", file.display()));
    let mut client =
        Owned(rig.border.gateway.run(|| client.stderr(Stdio::null()).spawn()).unwrap());
    rig.gateway.wait_for_log("a capture has started", earlier).unwrap();
    act(rig);
    assert!(tidegate_lab::wait_for("the capture", || Ok(client.0.try_wait()?)).unwrap().success());
    let fields = "-T fields -E separator=, -e udp.srcport -e udp.dstport -e frame.packet_flags_direction -e frame.comment -e udp.payload";
    let lines =
        outcome(Command::new("tshark").arg("-r").arg(file).args(fields.split(' '))).unwrap();
    lines.lines().map(|line| line.replace("0x0000000", "")).collect()
}

#[test]
#[ignore = "needs root and tshark"]
fn a_capture_has_one_call_or_the_drops_and_nothing_else() {
    for (setup, ipv6) in [(AF_XDP, [false; 2]), (AF_XDP, [true, false]), (IO_URING, [false, true])]
    {
        let (mut rig, files) = (rig(setup), tempfile::tempdir().unwrap());
        let [(call, [caller, callee]), (other, others)] = [(); 2].map(|()| rig.call(ipv6));
        rig.controller
            .modify(&call, 0, "LocalControl{Mode=SendReceive,gm/saf=ON,gm/spf=ON}")
            .unwrap();
        let stranger: Phone = rig.phone(0, ipv6[0], 0);
        let [from, to, strange, near, far] =
            [caller.address, callee.address, stranger.address, call.locals[0], call.locals[1]]
                .map(|end| end.port());
        let (audio, refusal) =
            (hex::encode(rtp(0)), format!("{strange},{near},1,dropped: source_filtered,6e6f"));

        let lines = capture(
            &mut rig,
            "--dropped source_filtered --packets 1",
            &files.path().join("drops"),
            |rig| {
                talk(&caller, call.locals[0], &callee, 1);
                rig.controller.modify(&other, 0, "LocalControl{Mode=Inactive}").unwrap();
                rig.counts("gate_closed", 1, || others[0].send(other.locals[0], b"closed"));
                rig.controller.modify(&other, 0, "LocalControl{Mode=SendReceive}").unwrap();
                stranger.send(call.locals[0], b"no").unwrap();
            },
        );
        assert_eq!(lines, [&*refusal]);

        let lines = capture(
            &mut rig,
            &format!("--call {}", call.context),
            &files.path().join("call"),
            |rig| {
                let second = rig
                    .border
                    .gateway
                    .run(|| anyhow::Ok(ask(&rig.gateway, "capture --dropped -o -")));
                assert_eq!(second.unwrap().unwrap_err(), "error: another capture is running\n");
                talk(&others[0], other.locals[0], &others[1], 3);
                talk(&caller, call.locals[0], &callee, 1);
                rig.counts("source_filtered", 1, || stranger.send(call.locals[0], b"no"));
                talk(&callee, call.locals[1], &caller, 1);
                rig.controller.release(&call).unwrap();
            },
        );
        let passed = |from, to, way| format!("{from},{to},{way},,{audio}");
        assert_eq!(
            lines,
            [
                passed(from, near, 1),
                passed(far, to, 2),
                refusal,
                passed(to, far, 1),
                passed(near, from, 2)
            ]
        );
        rig.stop().unwrap();
    }
}
