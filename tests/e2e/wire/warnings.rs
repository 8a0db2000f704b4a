//! What `check` and the log say of hosts on which media may be lost, or may reach too far.

use std::fs;

use tidegate_lab::Border;

use crate::support::binary;
use crate::support::rig::*;

fn check(border: &Border, setup: Setup) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    let h248 = "[h248]\nlisten = \"127.0.0.1:2944\"\ncontrollers = [\"127.0.0.1:2945\"]\n";
    fs::write(&file, setup.config(h248)).unwrap();
    let line = format!("{} check --config {}", binary().display(), file.path().display());
    border.gateway.command(&line).unwrap()
}

#[test]
#[ignore = "needs root and nftables"]
fn a_firewall_that_drops_by_default_draws_a_warning_until_the_ports_are_open() {
    const WARNING: &str = "drops by default in chain in of table host, so realm core may lose";
    let border = Border::new(1).unwrap();
    let nft = |line: &str| border.gateway.command(&format!("nft {line}")).unwrap();
    let warns = || [AF_XDP, SOCKETS].map(|setup| check(&border, setup).contains(WARNING));
    nft("add table inet host");
    nft("add chain inet host in { type filter hook input priority 0 ; }");
    nft("add rule inet host in tcp dport 23 drop");
    assert_eq!(warns(), [false; 2]);
    nft("add rule inet host in counter reject");
    assert_eq!(warns(), [true; 2]);
    nft("insert rule inet host in udp dport 10000-30000 accept");
    assert_eq!(warns(), [false; 2]);
    nft("flush chain inet host in");
    nft("add chain inet host in { policy drop ; }");
    nft("add rule inet host in iif lo accept");
    nft("add rule inet host in udp dport 10000-20000 accept");
    assert_eq!(warns(), [true; 2]);
    assert!(SOCKETS.start_on(border).gateway.log().contains(WARNING));
}

#[test]
#[ignore = "needs root"]
fn check_warns_of_a_realm_that_reaches_the_services_of_the_host() {
    let (border, realms) =
        (Border::new(1).unwrap(), Border::REALMS.to_owned() + "local_peers = []\n");
    let said = check(&border, Setup { realms: &realms, ..SOCKETS });
    assert!(said.contains("an SDP in realm access") && !said.contains("in realm core"), "{said}");
    assert!(!check(&border, AF_XDP).contains("an SDP in realm"));
}

#[test]
#[ignore = "needs root and iproute2"]
fn check_warns_that_a_bridge_merges_the_batches_of_its_containers() {
    let border = Border::new(1).unwrap();
    for line in ["link add br0 up type bridge", "link set g1 master br0", "address flush dev g1"] {
        border.gateway.command(&format!("ip {line}")).unwrap();
    }
    for (ipv6, length) in [(false, 24), (true, 64)] {
        border.gateway.add_address("br0", Border::address(1, ipv6, 1), length).unwrap();
    }
    let realms = Border::REALMS.replace("g1", "br0");
    let said = check(&border, Setup { realms: &realms, ..AF_XDP });
    assert!(said.contains("a container on br0 sends in one batch"), "{said}");
}
