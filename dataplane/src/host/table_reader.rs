//! Reads routing tables from the kernel one datagram at a time, so that the control thread can do
//! other work in between, however large they are.

use std::io;

use netlink_packet_core::NLM_F_DUMP;

use super::Netlink;
use super::netlink::push_attribute;
use super::route_message::{IPV4, IPV6, ROUTE_HEADER, TableRoute};

#[derive(Clone, Copy)]
struct Dump {
    family: u8,
    /// `None` for all.
    table: Option<u32>,
    is_repeat: bool,
}

pub(super) struct TableReader {
    netlink: Netlink,
    /// Those that have not ended. The last one is next, or under way.
    dumps: Vec<Dump>,
    /// How many the one under way has given.
    datagrams: usize,
}

impl TableReader {
    /// With `None` it reads all tables.
    pub(super) fn new(tables: Option<&[u32]>) -> io::Result<Self> {
        let tables = tables.map_or(vec![None], |all| all.iter().copied().map(Some).collect());
        let dumps = |table| [IPV6, IPV4].map(|family| Dump { family, table, is_repeat: false });
        let mut netlink = Netlink::with_dump_filters()?;
        netlink.await_announced_changes();
        Ok(Self { netlink, dumps: tables.into_iter().flat_map(dumps).collect(), datagrams: 0 })
    }

    /// Call before the first `read_some`.
    pub(super) fn only_ipv6(mut self) -> Self {
        self.dumps.retain(|dump| dump.family == IPV6);
        self
    }

    /// Visits the next few hundred routes, and returns whether all have been read. A route may come
    /// twice. One that is added or deleted meanwhile may or may not come.
    pub(super) fn read_some(&mut self, mut visit: impl FnMut(TableRoute)) -> io::Result<bool> {
        let Some(&dump) = self.dumps.last() else { return Ok(true) };
        if self.datagrams == 0 {
            let mut request = vec![0; ROUTE_HEADER];
            request[0] = dump.family;
            if let Some(table) = dump.table {
                push_attribute(&mut request, libc::RTA_TABLE, &table.to_ne_bytes());
            }
            self.netlink.send_bytes(libc::RTM_GETROUTE, NLM_F_DUMP, &request)?;
        }
        self.datagrams += 1;
        let received = self.netlink.receive_bytes(|payload| {
            if let Some(route) = TableRoute::parse(payload) {
                visit(route);
            }
        });
        match received {
            Ok(false) => return Ok(false),
            // A table does not exist until it has had a route.
            Err(error) if error.raw_os_error() != Some(libc::ENOENT) => return Err(error),
            _ => self.dumps.pop(),
        };
        // When its table changes, an IPv6 dump finds its place again by counting, and so can pass
        // over a route that has not changed. It is very unlikely to miss the same one twice.
        if std::mem::take(&mut self.datagrams) > 1 && dump.family == IPV6 && !dump.is_repeat {
            self.dumps.push(Dump { is_repeat: true, ..dump });
        }
        Ok(self.dumps.is_empty())
    }
}
