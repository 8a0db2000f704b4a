//! Reads from the host's policy rules (`ip rule`) which tables are in use, and which destinations
//! the rules single out. It does not apply the rules: the kernel does.

use std::io;

use netlink_packet_core::NLM_F_DUMP;

use super::Netlink;
use super::netlink::{address, attributes, number};
use super::prefix::{Prefix, around};
use super::route_message::{IPV4, IPV6, LOCAL_TABLE, MAIN_TABLE, ROUTE_HEADER};

const FRA_DST: u16 = 1;
const FRA_TABLE: u16 = 15;
const FRA_L3MDEV: u16 = 19;

pub(super) struct PolicyRules {
    /// The main and local tables, and those that a rule names. `None` if any table may be in use,
    /// because a rule leaves the choice to a VRF.
    pub(super) tables: Option<Vec<u32>>,
    pub(super) destinations: Vec<Prefix>,
}

impl PolicyRules {
    pub(super) fn read(netlink: &mut Netlink) -> io::Result<Self> {
        let (mut tables, mut destinations) = (vec![MAIN_TABLE, LOCAL_TABLE], Vec::new());
        let mut has_vrf = false;
        let visit = |rule: &[u8]| {
            let Some((&[IPV4 | IPV6, length, ..], rest)) = rule.split_first_chunk::<ROUTE_HEADER>()
            else {
                return;
            };
            for (attribute, value) in attributes(rest) {
                match attribute {
                    FRA_DST => destinations.extend(address(value).map(|to| around(to, length))),
                    FRA_TABLE => tables.extend(number(value).filter(|&table| table != 0)),
                    FRA_L3MDEV => has_vrf = true,
                    _ => {}
                }
            }
        };
        match netlink.request_bytes(libc::RTM_GETRULE, NLM_F_DUMP, &[0; ROUTE_HEADER], visit) {
            // The kernel may be built without policy routing.
            Err(error) if error.raw_os_error() != Some(libc::EOPNOTSUPP) => return Err(error),
            _ => {}
        }
        tables.sort_unstable();
        tables.dedup();
        Ok(Self { tables: (!has_vrf).then_some(tables), destinations })
    }
}
