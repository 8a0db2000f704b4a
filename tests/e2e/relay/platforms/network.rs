//! A server for the proxy and the relay, and the hosts around it, each in a namespace of its own.
//!
//! ```text
//!  host 10.0.N.2 ---- NAT 192.0.2.N ----+
//!                                       +---- 192.0.2.1 server 198.51.100.1 ---- host 198.51.100.2
//!                    host 192.0.2.N ----+
//! ```

use std::net::IpAddr;
use std::ops::RangeInclusive;

use tidegate_lab::{Border, Namespace, Phone};

/// The server's address in the access network.
pub(super) const SERVER: [u8; 4] = [192, 0, 2, 1];
/// The public ports that a NAT gives to media at first, and after it has rebound.
pub(super) const MEDIA_PORTS: [RangeInclusive<u16>; 2] = [20_000..=20_999, 21_000..=21_999];

pub(super) struct Network {
    pub(super) server: Namespace,
}

pub(super) struct Host {
    pub(super) namespace: Namespace,
    pub(super) address: IpAddr,
    /// The server's address on this host's side.
    pub(super) server: IpAddr,
    pub(super) router: IpAddr,
    nat: Option<Namespace>,
}

fn run(namespace: &Namespace, line: &str) {
    namespace.command(line).unwrap();
}

impl Network {
    pub(super) fn new() -> Self {
        let server = Namespace::new().unwrap();
        // Without an address of its own, a bridge would change it as ports are added.
        run(&server, "ip link add access address 02:00:00:00:0a:01 up type bridge");
        server.add_address("access", SERVER.into(), 24).unwrap();
        Self { server }
    }

    pub(super) fn on_server<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.server.run(|| anyhow::Ok(work())).unwrap()
    }

    /// A host in the access network, with the address 192.0.2.`number`.
    pub(super) fn public_host(&self, number: u8) -> Host {
        let (namespace, port) = (Namespace::new().unwrap(), format!("port{number}"));
        let far_end = ("eth0", Border::mac(0, number));
        self.server.veth((&port, Border::mac(2, number)), &namespace, far_end, 1).unwrap();
        run(&self.server, &format!("ip link set {port} master access"));
        let address = Border::address(0, false, number);
        namespace.add_address("eth0", address, 24).unwrap();
        Host { namespace, address, server: SERVER.into(), router: SERVER.into(), nat: None }
    }

    /// A host behind a NAT that has the address 192.0.2.`number`. The NAT changes every port, and
    /// lets in only what answers a packet that has left.
    pub(super) fn host_behind_nat(&self, number: u8) -> Host {
        let (nat, namespace) = (self.public_host(number).namespace, Namespace::new().unwrap());
        let [router, address] = [1, 2].map(|last| IpAddr::from([10, 0, number, last]));
        nat.veth(("lan", Border::mac(3, 1)), &namespace, ("eth0", Border::mac(3, 2)), 1).unwrap();
        nat.add_address("lan", router, 24).unwrap();
        namespace.add_address("eth0", address, 24).unwrap();
        run(&namespace, &format!("ip route add default via {router}"));
        run(&nat, "sysctl -w net.ipv4.ip_forward=1");
        run(
            &nat,
            "nft add table ip home ;
             add chain ip home input { type filter hook input priority filter ; policy drop ; } ;
             add chain ip home media ;
             add chain ip home out { type nat hook postrouting priority srcnat ; } ;
             add rule ip home out udp dport 5060 masquerade to :15000-15999 ;
             add rule ip home out ct mark set 1 jump media",
        );
        map_media(&nat, &MEDIA_PORTS[0]);
        Host { namespace, address, server: SERVER.into(), router, nat: Some(nat) }
    }

    /// The only host of the core network, which has no route to the access network.
    pub(super) fn core_host(&self) -> Host {
        let namespace = Namespace::new().unwrap();
        let [server, address] = [1, 2].map(|last| Border::address(1, false, last));
        let far_end = ("eth0", Border::mac(1, 2));
        self.server.veth(("core", Border::mac(1, 1)), &namespace, far_end, 1).unwrap();
        self.server.add_address("core", server, 24).unwrap();
        namespace.add_address("eth0", address, 24).unwrap();
        Host { namespace, address, server, router: server, nat: None }
    }
}

fn map_media(nat: &Namespace, ports: &RangeInclusive<u16>) {
    let rule = format!("meta l4proto udp masquerade to :{}-{}", ports.start(), ports.end());
    run(nat, &format!("nft flush chain ip home media ; add rule ip home media {rule}"));
}

impl Host {
    /// A UDP socket on `port`, or on any port if that is 0.
    pub(super) fn bind(&self, port: u16) -> Phone {
        self.namespace.run(|| Phone::new(self.address, port)).unwrap()
    }

    /// Makes the host's NAT forget its mappings for media, and give out other ports from now on.
    pub(super) fn rebind(&self) {
        let nat = self.nat.as_ref().expect("this host has no NAT");
        map_media(nat, &MEDIA_PORTS[1]);
        run(nat, "conntrack --delete --mark 1");
    }
}
