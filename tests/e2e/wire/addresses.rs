//! Realm addresses that leave the host and come back.

use std::net::IpAddr;

use tidegate_dataplane::internal::{Availability, start_standby};
use tidegate_dataplane::{BackendChoice, start};
use tidegate_lab::Border;
use tidegate_shared::{DropReason, Realm, Vlan};

use super::plane::*;

fn await_missing(control: &mut Control, missing: &[(u16, IpAddr)]) {
    control.until("a change of addresses", |control| control.plane.take_address_change());
    control.settle();
    assert_eq!(control.plane.missing_addresses(), missing);
    control.plane.take_address_change();
}

#[test]
#[ignore = "needs root and iproute2"]
fn calls_forward_again_when_their_address_is_back() {
    for (backend, ipv6) in BACKENDS.into_iter().flat_map(|one| [(one, false), (one, true)]) {
        on_border(1, |border| {
            let mut control = Control::new(start(&settings(backend), &realms()).unwrap());
            let call = Call::new(border, ipv6, 10_000);
            call.install(&mut control.plane);
            control.connect(&call);
            assert_eq!(control.plane.missing_addresses(), []);

            let address = Border::address(1, ipv6, 1);
            let (subnet, host) = if ipv6 { (64, 128) } else { (24, 32) };
            let remove = format!("ip address del {address}/{subnet} dev g1");
            border.gateway.command(&remove).unwrap();
            await_missing(&mut control, &[(1, address)]);
            // The control thread has no turn here, so the flows need nothing of it.
            border.gateway.add_address("g1", address, subnet).unwrap();
            call.assert_relays(0);
            await_missing(&mut control, &[]);
            control.connect(&call);

            // Routes are looked up again: this time the address comes without its subnet.
            border.gateway.command(&remove).unwrap();
            await_missing(&mut control, &[(1, address)]);
            border.gateway.add_address("g1", address, host).unwrap();
            await_missing(&mut control, &[]);
            call.send(0, b"lost");
            control.until("no_route", |control| {
                control.plane.counts().dropped(DropReason::NoRoute) == 1
            });
            let callee = call.phones[1].address.ip();
            border.gateway.command(&format!("ip route add {callee} dev g1")).unwrap();
            control.connect(&call);
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_address_counts_only_while_the_host_can_use_it() {
    on_border(1, |border| {
        let [local, duplicate, unique, twice]: [IpAddr; 4] =
            ["127.9.9.9", "2001:db8:a::2", "2001:db8:a::7", "192.0.2.7"]
                .map(|address| address.parse().unwrap());
        let untagged =
            Realm { addresses: vec![local, duplicate, unique, twice], ..realms().remove(0) };
        let tagged = Realm { vlan: Some(Vlan::new(10)), ..untagged.clone() };
        let plane = start_standby(&settings(BackendChoice::AfXdp), &[untagged, tagged]).unwrap();
        let mut control = Control::new(plane);
        assert_eq!(control.plane.missing_addresses(), [(0, duplicate), (0, unique), (0, twice)]);

        let ip = |line: String| border.gateway.command(&format!("ip {line}")).unwrap();
        ip(format!("address add {duplicate}/64 dev g0"));
        control.until("the duplicate", |_| ip("address show g0".into()).contains("dadfailed"));
        // Without a carrier, the check for duplicates cannot end.
        border.sides[1].command("ip link set b0 down").unwrap();
        control.until("the loss of carrier", |_| ip("link show g1".into()).contains("NO-CARRIER"));
        ip(format!("address add {unique}/128 dev g1"));
        control.settle();
        assert!(!control.plane.take_address_change());
        border.sides[1].command("ip link set b0 up").unwrap();
        await_missing(&mut control, &[(0, duplicate), (0, twice)]);

        ip(format!("address add {twice}/32 dev g0"));
        ip(format!("address add {twice}/32 dev lo"));
        await_missing(&mut control, &[(0, duplicate)]);
        ip(format!("address del {twice}/32 dev lo"));
        control.settle();
        assert!(!control.plane.take_address_change());
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_address_is_missed_even_if_its_announcement_is_lost() {
    on_border(1, |border| {
        let mut control =
            Control::new(start(&settings(BackendChoice::IoUring), &realms()).unwrap());
        overflow_announcements(border);
        border.gateway.command("ip address del 192.0.2.1/24 dev g0").unwrap();
        await_missing(&mut control, &[(0, Border::address(0, false, 1))]);
    });
}
