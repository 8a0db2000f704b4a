//! The functions of a border gateway under the Erlang controller: on UDP and TCP, in each version.

use std::net::SocketAddr;
use std::time::Duration;

use nix::sys::signal::Signal;
use tidegate_h248::ast::{Command, Descriptor, Extensible, Method, Verb};
use tidegate_lab::{Border, Call, Phone, rtp, sdp, statistic, wait_for};

use crate::support::erlang::{modify, notified};
use crate::support::rig::*;

fn audit(rig: &mut Rig, actions: &str) -> String {
    let reply = tidegate_h248::ast::Transaction::Reply(rig.controller.transact(actions).unwrap());
    let mut text = Vec::new();
    reply.write(tidegate_h248::Form::Compact, &mut text);
    String::from_utf8(text).unwrap().to_lowercase()
}

fn refusal(rig: &mut Rig, actions: &str) -> u16 {
    rig.controller.0.exchange(actions).unwrap().error().unwrap().code.0
}

fn method(change: &Command) -> Method {
    match &change.descriptors[0] {
        Descriptor::Services(services) if let Some(Extensible::Known(method)) = services.method => {
            method
        }
        other => panic!("{other:?}"),
    }
}

fn profiles_and_capabilities(rig: &mut Rig) {
    // Events are left out: megaco reads a range in their parameters, but cannot print it.
    assert!(audit(rig, "C=-{AC=ROOT{AT{M,SA}}}").contains("etsi_bgf/1"));
    assert_eq!(refusal(rig, "C=-{MF=ROOT{M{TS{prp/Prof_supp=[koala/1]}}}}"), 459);
    rig.controller.transact("C=-{MF=ROOT{M{TS{prp/Prof_supp=[threegIq/7]}}}}").unwrap();
    assert!(audit(rig, "C=-{AV=ROOT{AT{M}}}").contains("prof_supp=[threegiq/7]"));
    assert_eq!(refusal(rig, "C=-{MF=ROOT{E=1{nt/netfail}}}"), 440);
    rig.controller.transact("C=-{MF=ROOT{M{TS{prp/Prof_supp=[NoProfile/1]}}}}").unwrap();
}

fn latching(rig: &mut Rig) {
    let (call, [caller, callee]) = rig.call([false, true]);
    let [first, second] = [(); 2].map(|()| rig.phone(0, false, 0));
    let latch_to = |rig: &mut Rig, napt: &str, phone: &Phone, late: Option<&Phone>| {
        modify(
            &mut rig.controller,
            &call,
            0,
            &format!("E=1{{adr/rtac,g/sc}},SG{{ipnapt/latch{{napt={napt},NC={{TO}}}}}}"),
        );
        late.into_iter().for_each(|late| _ = talk(late, call.locals[0], &callee, 3));
        talk(phone, call.locals[0], &callee, 3);
        let mut events = notified(&mut rig.controller);
        if !events.contains("g/sc") {
            events = format!("{events} {}", notified(&mut rig.controller));
        }
        assert_eq!(
            events,
            format!(
                "adr/rtac nrta=[192.0.2.2]:{} g/sc sigid=ipnapt/latch meth=to",
                phone.address.port()
            )
        );
        // A reply leaves only when the workers have seen all that came before it.
        rig.controller.transact("C=-{AV=ROOT{AT{}}}").unwrap();
        talk(&callee, call.locals[1], phone, 3);
    };
    latch_to(rig, "LATCH", &first, None);
    rig.counts("not_latched", 1, || caller.send(call.locals[0], &rtp(0)));
    latch_to(rig, "RELATCH", &second, Some(&first));
    rig.counts("not_latched", 1, || first.send(call.locals[0], &rtp(0)));
    assert_eq!(statistic(&rig.controller.release(&call).unwrap()[0], "lstat/dp"), Some(2));
}

fn media_handling(rig: &mut Rig) {
    let (call, [caller, callee]) = rig.call([false; 2]);
    let (access, core) = (call.locals[0], call.locals[1]);
    for sequence in [1, 2, 5] {
        caller.send(access, &rtp(sequence)).unwrap();
        hear(&callee);
    }
    // SRTP, DTLS, STUN and T.38 are all just bytes.
    for payload in
        [&[0x16, 0xfe, 0xfd, 0, 0][..], &[0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42], &[0, 7, 1, 6, 0, 0]]
    {
        caller.send(access, payload).unwrap();
        assert_eq!(hear(&callee).payload, payload);
    }
    rig.controller.modify(&call, 0, "LocalControl{pacs/m=60,mgcinfo/db=0abc}").unwrap();
    rig.counts("too_large", 1, || caller.send(access, &[0; 33]));
    assert!(
        audit(rig, &format!("C={}{{AV=*{{AT{{M}}}}}}", call.context)).contains("mgcinfo/db=0abc")
    );

    rig.controller
        .modify(
            &call,
            1,
            "LocalControl{gm/esas=ON,gm/lsa=\"198.51.100.77\",gm/esps=ON,gm/lsp=4000}",
        )
        .unwrap();
    caller.send(access, b"from elsewhere").unwrap();
    assert_eq!(hear(&callee).from.to_string(), "198.51.100.77:4000");

    let mux = |address| format!("{}a=rtcp-mux\n", sdp(false, address));
    rig.controller
        .modify(
            &call,
            0,
            &format!("Local{{{}}},Remote{{{}}}", mux(None), mux(Some(caller.address))),
        )
        .unwrap();
    let reporter = rig.phone(1, false, 0);
    let remote =
        format!("{}a=rtcp:{}\n", sdp(false, Some(callee.address)), reporter.address.port());
    rig.controller
        .modify(&call, 1, &format!("LocalControl{{Mode=SendReceive}},Remote{{{remote}}}"))
        .unwrap();
    caller.send(access, &[0x80, 200, 0, 6]).unwrap();
    assert_eq!(hear(&reporter).from, SocketAddr::new(core.ip(), core.port() + 1));
    assert_eq!(
        talk(&reporter, SocketAddr::new(core.ip(), core.port() + 1), &caller, 1).from,
        access
    );

    // Twenty packets at once into a bucket of one: all arrive, in order.
    rig.controller
        .modify(&call, 0, "LocalControl{tman/pol=ON,tman/sdr=12000,tman/mbs=60,tgsh/delay=1000}")
        .unwrap();
    (6..26).for_each(|sequence| caller.send(access, &rtp(sequence)).unwrap());
    (6..26).for_each(|sequence| assert_eq!(hear(&callee).payload, rtp(sequence)));

    assert_eq!(
        refusal(
            rig,
            &format!("C={}{{MF={}{{M{{O{{tman/sdr=2000000}}}}}}}}", call.context, call.names[0])
        ),
        526
    );
    let last = &rig.controller.release(&call).unwrap()[0];
    assert_eq!(
        ["rtp/cpl", "pacs/dp", "tmanr/dp"].map(|name| statistic(last, name)),
        [Some(2), Some(1), Some(0)]
    );
    let [packets, octets, payload] =
        ["ippcs/ippr", "ipocs/ipor", "nt/or"].map(|name| statistic(last, name).unwrap());
    assert_eq!(octets, payload + 28 * packets);
}

fn one_way_copy(rig: &mut Rig, version: u8) {
    let (call, [caller, callee]) = rig.call([false; 2]);
    let (Call { context, names, .. }, listener) = (&call, rig.phone(1, true, 0));
    let stream =
        format!("O{{MO=SR}},L{{{}}},R{{{}}}", sdp(true, None), sdp(true, Some(listener.address)));
    // One triple at a time: megaco's parser for version 2 takes no more.
    let added = format!("C={context}{{TP{{{},$,IS}},A=ip/0/core/${{M{{{stream}}}}}}}", names[1]);
    let added = rig.controller.transact(&added).unwrap();
    let third = &added.commands().next().unwrap().target.ids()[0];
    rig.controller.transact(&format!("C={context}{{TP{{{},{third},OW}}}}", names[0])).unwrap();
    connect(&caller, call.locals[0], &listener);
    while hear(&callee).payload != b"ready" {}
    talk(&callee, call.locals[1], &caller, 3);
    talk(&caller, call.locals[0], &callee, 1);
    assert_eq!(hear(&listener).payload, rtp(0));
    assert_eq!(listener.hear(Duration::from_millis(1)).unwrap(), None);
    // megaco's own parser fails on this exchange before version 3.
    assert!(version < 3 || audit(rig, &format!("C={context}{{CA{{TP}}}}")).contains(",ow"));
    rig.controller.release(&call).unwrap();
}

fn supervision(rig: &mut Rig) {
    let (call, _) = rig.call([false; 2]);
    modify(&mut rig.controller, &call, 0, "E=1{hangterm/thb{timerx=1}}");
    modify(&mut rig.controller, &call, 1, "E=1{adid/ipstop{dt=1,dir=IN}}");
    let mut both = [(); 2].map(|()| notified(&mut rig.controller));
    both.sort();
    assert_eq!(both, ["adid/ipstop", "hangterm/thb"]);
    rig.controller.release(&call).unwrap();

    let until = |rig: &mut Rig, wanted: &str| {
        assert!((0..100).any(|_| notified(&mut rig.controller).contains(wanted)))
    };
    rig.controller.transact("C=-{MF=ROOT{E=2{it/ito{mit=20}}}}").unwrap();
    until(rig, "it/ito");
    rig.controller.transact("C=-{MF=ROOT{E=3{ipra/arc,g/cause}}}").unwrap();
    rig.border.sides[1].command("ip link set b0 down").unwrap();
    until(rig, "ipra/arc nur=core");
    rig.border.sides[1].command("ip link set b0 up").unwrap();
    assert_eq!(method(&rig.controller.expect(Verb::ServiceChange).unwrap()), Method::Restart);
    until(rig, "ipra/arc nar=core");

    rig.controller.transact("C=-{MF=ROOT{E=4{ocp/mg_overload,chp/mgcon}}}").unwrap();
    let calls = vec!["C=${A=$}"; 150].join(",");
    assert_eq!(refusal(rig, &calls), 511);
    rig.controller.transact("C=${EG,A=$}").unwrap();
    until(rig, "ocp/mg_overload");
    until(rig, "chp/mgcon reduction=");
    rig.controller.transact("C=*{W-S=*},C=-{MF=ROOT{E}}").unwrap();
}

fn long_replies(rig: &mut Rig, version: u8) {
    for _ in 0..10 {
        rig.controller.transact(&vec!["C=${PR=1,A=$}"; 100].join(",")).unwrap();
    }
    let everything = "C=*{AV=*{AT{M,SA}}}";
    match version {
        3 => assert_eq!(rig.controller.transact(everything).unwrap().commands().count(), 1000),
        _ => assert_eq!(refusal(rig, everything), 533),
    }
    rig.controller.transact("C=*{W-S=*}").unwrap();
}

fn hand_off_and_shut_down(mut rig: Rig) {
    let call = rig.controller.transact("C=${PR=1,A=$}").unwrap().result.unwrap()[0].context;
    let own = rig.controller.0.address();
    rig.controller
        .transact(&format!(
            "C=-{{SC=ROOT{{SV{{MT=HO,RE=\"903\",MG=[{}]:{}}}}}}}",
            own.ip(),
            own.port()
        ))
        .unwrap();
    assert_eq!(method(&rig.controller.expect(Verb::ServiceChange).unwrap()), Method::HandOff);
    rig.gateway.wait_for_log("registered controller=", 1).unwrap();
    rig.gateway.signal(Signal::SIGUSR2).unwrap();
    assert_eq!(method(&rig.controller.expect(Verb::ServiceChange).unwrap()), Method::Graceful);
    assert_eq!(refusal(&mut rig, "C=${PR=1,A=$}"), 503);
    rig.controller.transact(&format!("C={call}{{S=*}}")).unwrap();
    assert_eq!(method(&rig.controller.expect(Verb::ServiceChange).unwrap()), Method::Forced);
    assert!(rig.gateway.wait().unwrap().success());
}

fn drive(transport: &str) {
    let realms = Border::REALMS.replace("ports =", "bandwidth = \"10 Mbit/s\"\nports =");
    let h248 = format!("transport = \"{transport}\"\nmeasure_rtp = true\nmax_call_rate = 50\n");
    for version in 1..=3 {
        let backend = if (version == 2) == (transport == "udp") { "io-uring" } else { "af-xdp" };
        let form = if transport == "udp" { "pretty" } else { "compact" };
        let mut rig = Setup {
            backend,
            realms: &realms,
            h248: &h248,
            erlang: Some((version, form)),
            ..AF_XDP
        }
        .start();
        profiles_and_capabilities(&mut rig);
        latching(&mut rig);
        media_handling(&mut rig);
        one_way_copy(&mut rig, version);
        supervision(&mut rig);
        long_replies(&mut rig, version);
        wait_for("nothing to be left", || {
            Ok((rig.counter("contexts") + rig.counter("promised_bytes_per_second") == 0)
                .then_some(()))
        })
        .unwrap();
        hand_off_and_shut_down(rig);
    }
}

#[test]
#[ignore = "needs root, iproute2 and Erlang's megaco"]
fn erlang_drives_every_function_over_udp() {
    drive("udp");
}

#[test]
#[ignore = "needs root, iproute2 and Erlang's megaco"]
fn erlang_drives_every_function_over_tcp() {
    drive("tcp");
}
