//! Asks the `netdev` family of generic netlink for a driver's XDP modes (Linux 6.3) and its NAPI
//! instances (Linux 6.8). It changes nothing on the host.

use std::io;

use netlink_packet_core::NlasIterator;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;

const CONTROLLER: u16 = 0x10;
const GET_FAMILY: u8 = 3;
const FAMILY_ID: u16 = 1;
const FAMILY_NAME: u16 = 2;
const GET_NAPI: u8 = 11;
const NAPI_INTERFACE: u16 = 1;
const NAPI_ID: u16 = 2;
const GET_DEVICE: u8 = 1;
const DEVICE_INTERFACE: u16 = 1;
const DEVICE_XDP_FEATURES: u16 = 3;
const XDP_REDIRECT: u64 = 1 << 1;
const XDP_ZERO_COPY: u64 = 1 << 3;
const XDP_MULTI_BUFFER: u64 = 1 << 5;
/// Netlink's header, and generic netlink's.
const HEADERS: usize = 16 + 4;

struct Attribute<'a> {
    kind: u16,
    value: &'a [u8],
}

/// Sends a command with one attribute. Gives the `wanted` attribute of each message in the first answer.
fn ask(
    family: u16,
    command: u8,
    flags: i32,
    attribute: Attribute<'_>,
    wanted: u16,
) -> io::Result<Vec<Vec<u8>>> {
    let Attribute { kind, value } = attribute;
    let attribute =
        [&(4 + value.len() as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat();
    let length = (HEADERS + attribute.len()) as u32;
    let flags = (libc::NLM_F_REQUEST | flags) as u16;
    let request = [
        &length.to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &[0; 8],
        &[command, 1, 0, 0],
        &attribute,
    ]
    .concat();
    let socket = Socket::new(NETLINK_GENERIC)?;
    socket.send(&request, 0)?;
    let (answer, _) = socket.recv_from_full()?;
    let (mut rest, mut values) = (&answer[..], Vec::new());
    while let Some(length) = rest.first_chunk().map(|&length| u32::from_ne_bytes(length) as usize)
        && let Some(attributes) =
            rest.get(HEADERS..length).filter(|_| rest[4..6] == family.to_ne_bytes())
    {
        let mut attributes = NlasIterator::new(attributes).map_while(Result::ok);
        values.extend(attributes.find(|one| one.kind() == wanted).map(|one| one.value().to_vec()));
        rest = &rest[length..];
    }
    Ok(values)
}

fn family() -> io::Result<u16> {
    let name = Attribute { kind: FAMILY_NAME, value: b"netdev\0\0" };
    let answers = ask(CONTROLLER, GET_FAMILY, 0, name, FAMILY_ID)?;
    let id = answers.first().and_then(|id| id.first_chunk()).ok_or(io::ErrorKind::Unsupported)?;
    Ok(u16::from_ne_bytes(*id))
}

/// What a driver can do.
#[derive(Clone, Copy)]
pub(crate) struct XdpModes {
    pub(crate) native: bool,
    pub(crate) zero_copy: bool,
    /// Native XDP can take a packet that fills several buffers.
    pub(crate) multi_buffer: bool,
}

/// `None` if the kernel does not say.
pub(crate) fn xdp_modes(interface: u32) -> Option<XdpModes> {
    let filter = Attribute { kind: DEVICE_INTERFACE, value: &interface.to_ne_bytes() };
    let answers = ask(family().ok()?, GET_DEVICE, 0, filter, DEVICE_XDP_FEATURES).ok()?;
    let features = u64::from_ne_bytes(*answers.first()?.first_chunk()?);
    Some(XdpModes {
        native: features & XDP_REDIRECT != 0,
        zero_copy: features & XDP_ZERO_COPY != 0,
        multi_buffer: features & XDP_MULTI_BUFFER != 0,
    })
}

/// An interface's NAPI ids, in the order in which the driver made them,
/// which is that of its queues.
pub fn napi_ids(interface: u32) -> io::Result<Vec<u32>> {
    let filter = Attribute { kind: NAPI_INTERFACE, value: &interface.to_ne_bytes() };
    let ids = ask(family()?, GET_NAPI, libc::NLM_F_DUMP, filter, NAPI_ID)?;
    let mut ids: Vec<_> =
        ids.iter().filter_map(|id| id.first_chunk().copied()).map(u32::from_ne_bytes).collect();
    ids.sort_unstable();
    Ok(ids)
}
