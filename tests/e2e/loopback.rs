//! The binary on io_uring over loopback, which needs no privilege.

use std::net::UdpSocket;

use tidegate_h248::ast::Verb;
use tidegate_lab::{Controller, Leg, Phone, Process, statistic};

use crate::support::binary;
use crate::support::rig::{IO_URING, OPEN, Setup, talk};

/// Below the kernel's ephemeral ports, and of this process alone.
pub(crate) fn own_address() -> std::net::IpAddr {
    let [_, a, b, c] = std::process::id().to_be_bytes();
    [127, a | 0x80, b, c].into()
}

/// The table of one realm, `a`.
pub(crate) fn realm(ports: &str) -> String {
    format!(
        "[[realm]]\nname = \"a\"\ninterface = \"lo\"\naddresses = [\"{}\"]\nports = \"{ports}\"\n",
        own_address()
    )
}

/// A registered gateway with that realm, and any further `tables`.
fn start(ports: &str, tables: &str) -> (Process, Controller) {
    let mut controller = Controller::new().unwrap();
    let config = Setup { realms: &(realm(ports) + tables), ..IO_URING }.config(&controller.table());
    let gateway = Process::start(binary(), &config).unwrap();
    controller.expect(Verb::ServiceChange).unwrap();
    (gateway, controller)
}

#[test]
fn a_small_pool_cycles_around_a_long_call_and_the_hosts_own_socket() {
    let address = own_address();
    let _hosts_own = UdpSocket::bind((address, 10_003)).unwrap();
    let (_gateway, mut controller) = start("10000-10011", "");
    let phones = [(); 4].map(|()| Phone::new(address, 0).unwrap());
    let legs = |first: usize| {
        [first, first + 1].map(|at| Leg { realm: "a", remote: phones[at].address, control: OPEN })
    };

    let long = controller.set_up(legs(0)).unwrap();
    for _ in 0..100 {
        let short = controller.set_up(legs(2)).unwrap();
        assert!(
            short.locals.iter().all(|local| !long.locals.contains(local) && local.port() != 10_002)
        );
        assert_eq!(talk(&phones[2], short.locals[0], &phones[3], 1).from, short.locals[1]);
        assert_eq!(talk(&phones[0], long.locals[0], &phones[1], 1).from, long.locals[1]);
        assert_eq!(statistic(&controller.release(&short).unwrap()[0], "rtp/pr"), Some(1));
    }
    assert_eq!(statistic(&controller.release(&long).unwrap()[1], "nt/os"), Some(100 * 32));
}

#[test]
fn a_transaction_stops_before_its_reply_or_its_work_grows_too_large() {
    let (mut gateway, mut controller) = start("11000-11001", "");
    // This profile has no segments over UDP.
    controller.transact("C=-{MF=ROOT{M{TS{prp/Prof_supp=threegIq/7}}}}").unwrap();
    let mut run = |action: &str, times: usize| {
        let reply = controller.0.exchange(&vec![action; times].join(",")).unwrap();
        (
            reply.error().unwrap().code.0,
            reply.commands().filter(|command| command.error().is_none()).count() as u64,
        )
    };
    let (code, added) = run("C=${A=${AT{SA}}}", 500);
    assert_eq!((code, added), (533, gateway.counters().unwrap()["contexts"]));
    // So few are not worth slices, and one message gets a limited number of passes over them.
    let surplus =
        Vec::from_iter((31..=added).map(|id| format!("C={id}{{S=*{{AT{{}}}}}}"))).join(",");
    assert_eq!(run(&format!("{surplus},C=31{{S=*}}"), 1), (411, added - 30));
    assert_eq!(run("C=*{W-MF=*}", 200), (510, 2 + 4096 / 30));
}

#[test]
fn static_groups_filter_an_interface_and_cannot_be_edited() {
    let address = own_address();
    let phones = [(); 3].map(|()| Phone::new(address, 0).unwrap());
    let tables = format!(
        "[[interface]]\nname = \"lo\"\ntermination = \"edge\"\ngroups = [\"Known\"]\n\
         [[group]]\nname = \"known\"\nfilters = [\n\
         {{ action = \"permit\", source = \"127.0.0.0/8\", source_ports = {}, destination_ports = \"12000-12011\", protocol = \"udp\" }},\n\
         {{ action = \"deny\" }}]\n",
        phones[0].address.port()
    );
    let (_gateway, mut controller) = start("12000-12011", &tables);
    let call = controller
        .set_up([0, 1].map(|at| Leg { realm: "a", remote: phones[at].address, control: OPEN }))
        .unwrap();
    phones[2].send(call.locals[0], b"stranger").unwrap();
    talk(&phones[0], call.locals[0], &phones[1], 3);

    let audit = controller
        .transact("C=*{CA{CT{filtgrp/fgid=known}},AV=*{AT{SA}}},C=-{AV=edge{AT{SA}}}")
        .unwrap();
    assert_eq!(
        audit.commands().map(|reply| statistic(reply, "gm/dp").unwrap()).collect::<Vec<_>>(),
        [0, 1, 1]
    );
    assert!(controller.transact("C=1{S=*}").unwrap_err().to_string().starts_with("error 542"));
    controller.transact("C=*{W-S=*}").unwrap();
    assert_eq!(controller.transact("C=*{AV=*}").unwrap().commands().count(), 2);
}

#[test]
fn the_group_past_the_limit_gets_510() {
    let (_gateway, mut controller) = start("13000-13001", "");
    let group = |number: u32| {
        format!("C=${{CT{{filtgrp/fgid=g{number}}},A=${{M{{TS{{filtgrp/rfo=1,ifb/fm=DENY}}}}}}}}")
    };
    for first in (0..10_000).step_by(100) {
        controller
            .transact(&(first..first + 100).map(group).collect::<Vec<_>>().join(","))
            .unwrap();
    }
    assert_eq!(
        controller.transact(&group(10_000)).unwrap_err().to_string(),
        "error 510: there can be 10000 filter groups"
    );
    controller.transact(&format!("C=1{{S=*}},{}", group(10_000))).unwrap();
}
