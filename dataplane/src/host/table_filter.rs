//! Builds the socket filter with which the kernel drops its announcements about routes in tables
//! that are not in use. They then neither wake the control thread nor crowd out those that matter.

use libc::{BPF_ABS, BPF_H, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
use socket2::SockFilter;

use super::netlink::HEADER;
use super::route_message::ROUTE_HEADER;

/// A filter is charged to the socket's option memory, which is 20 KiB on older kernels.
const MAX_TABLES: usize = 256;
const MESSAGE_TYPE: usize = 4;
/// Both families put the table first among a route's attributes.
const FIRST_ATTRIBUTE: usize = HEADER + ROUTE_HEADER;

/// With `None`, or with very many tables, it passes everything.
pub(super) fn table_filter(tables: Option<&[u32]>) -> Vec<SockFilter> {
    let give = |bytes| SockFilter::new((BPF_RET | BPF_K) as u16, 0, 0, bytes);
    let load =
        |width, at: usize| SockFilter::new((BPF_LD | width | BPF_ABS) as u16, 0, 0, at as u32);
    let skip = |value, if_equal, otherwise| {
        SockFilter::new((BPF_JMP | BPF_JEQ | BPF_K) as u16, if_equal, otherwise, value)
    };
    let Some(tables) = tables.filter(|tables| tables.len() <= MAX_TABLES) else {
        return vec![give(u32::MAX)];
    };
    // A filter loads in network order, and netlink is in the host's.
    let mut program = vec![
        load(BPF_H, MESSAGE_TYPE),
        skip(libc::RTM_NEWROUTE.to_be().into(), 2, 0),
        skip(libc::RTM_DELROUTE.to_be().into(), 1, 0),
        give(u32::MAX),
        load(BPF_H, FIRST_ATTRIBUTE + 2),
        skip(libc::RTA_TABLE.to_be().into(), 1, 0),
        give(u32::MAX),
        load(BPF_W, FIRST_ATTRIBUTE + 4),
    ];
    program.extend(tables.iter().flat_map(|table| [skip(table.to_be(), 0, 1), give(u32::MAX)]));
    program.push(give(0));
    program
}
