//! Builds a border for a gateway to stand on: three network namespaces in a row, joined by veth
//! pairs. It needs root, and changes nothing outside those namespaces.
//!
//! ```text
//!  caller                       gateway                         callee
//!  a0  192.0.2.2     ---- g0  192.0.2.1
//!      2001:db8:a::2          2001:db8:a::1
//!                         g1  198.51.100.1   ----  b0  198.51.100.2
//!                             2001:db8:b::1            2001:db8:b::2
//! ```

use std::io;
use std::net::{IpAddr, Ipv6Addr};

use crate::Namespace;

pub struct Border {
    pub gateway: Namespace,
    /// The caller's namespace, and then the callee's.
    pub sides: [Namespace; 2],
}

impl Border {
    /// By side: the gateway's interface and the far one.
    pub const INTERFACES: [[&str; 2]; 2] = [["g0", "a0"], ["g1", "b0"]];

    /// The `[[realm]]` tables of a gateway on this border.
    pub const REALMS: &str = r#"
[[realm]]
name = "access"
interface = "g0"
addresses = ["192.0.2.1", "2001:db8:a::1"]
ports = "10000-30000"

[[realm]]
name = "core"
interface = "g1"
addresses = ["198.51.100.1", "2001:db8:b::1"]
ports = "10000-30000"
"#;

    pub fn new(queues: u32) -> io::Result<Self> {
        let border =
            Self { gateway: Namespace::new()?, sides: [Namespace::new()?, Namespace::new()?] };
        for (side, [near, far]) in Self::INTERFACES.into_iter().enumerate() {
            border.gateway.veth(
                (near, Self::mac(side, 1)),
                &border.sides[side],
                (far, Self::mac(side, 2)),
                queues,
            )?;
            for (ipv6, prefix) in [(false, 24), (true, 64)] {
                border.gateway.add_address(near, Self::address(side, ipv6, 1), prefix)?;
                border.sides[side].add_address(far, Self::address(side, ipv6, 2), prefix)?;
            }
        }
        Ok(border)
    }

    /// An address in the network of one side. Host 1 is the gateway, and host 2 the far end.
    pub fn address(side: usize, ipv6: bool, host: u8) -> IpAddr {
        match (ipv6, side) {
            (true, _) => {
                Ipv6Addr::new(0x2001, 0xdb8, 0xa + side as u16, 0, 0, 0, 0, host.into()).into()
            }
            (false, 0) => [192, 0, 2, host].into(),
            (false, _) => [198, 51, 100, host].into(),
        }
    }

    pub fn mac(side: usize, host: u8) -> [u8; 6] {
        [2, 0, 0, 0, 0xa + side as u8, host]
    }
}
