//! Reads and writes the addresses in Gq' messages: the subscriber's, and the Binding-Information of
//! clause 9.2.1.1, in which a client gives the parties' addresses and gets the gateway's. These
//! functions keep no state.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;

use crate::diameter::codec::{Avp, Avps, Failure};
use crate::diameter::dictionary::*;
use crate::sides::{PerSide, Side};
use crate::spec::SessionSpec;

/// The Framed-IP-Address or the Framed-IPv6-Prefix among these AVPs.
pub(super) fn network(avps: &Avps) -> Result<Option<IpNet>, Failure> {
    // A reserved octet, a length in bits, and no more of the prefix than that needs (RFC 3162).
    let prefix = |avp: &Avp| match avp.data[..] {
        [_, length, ref octets @ ..] if octets.len() <= 16 => {
            let address: [u8; 16] = std::array::from_fn(|at| octets.get(at).copied().unwrap_or(0));
            IpNet::new(address.into(), length)
                .map_err(|_| avp.fails(INVALID_AVP_VALUE, "has at most 128 bits"))
        }
        _ => Err(avp.fails(INVALID_AVP_LENGTH, "must have 2 to 18 octets")),
    };
    Ok(avps
        .get(FRAMED_IP_ADDRESS, Avp::array::<4>)?
        .map(|octets| IpAddr::from(octets).into())
        .or(avps.get(FRAMED_IPV6_PREFIX, prefix)?))
}

fn transport_address(avp: &Avp) -> Result<SocketAddr, Failure> {
    let members = avp.members(&[FRAMED_IP_ADDRESS, FRAMED_IPV6_PREFIX, PORT_NUMBER])?;
    let port = members.need(PORT_NUMBER, |port| port.number_in(0..=65_535))?;
    let address = network(&members)?
        .map(|own| own.addr())
        .filter(|address| address.is_ipv6() == avp.is(V6_TRANSPORT_ADDRESS));
    Ok((
        address.ok_or_else(|| avp.fails(BINDING_FAILURE, "has no address of its family"))?,
        port as u16,
    )
        .into())
}

fn input_list(avps: &Avps) -> Result<Option<Avp>, Failure> {
    avps.get(BINDING_INFORMATION, |avp| {
        avp.members(&[BINDING_INPUT_LIST, BINDING_OUTPUT_LIST])?
            .need(BINDING_INPUT_LIST, |list| Ok(list.clone()))
    })
}

/// The parties' addresses for each of an AAR's `count` media components, in order. It is empty if
/// the AAR has no Binding-Information.
pub(super) fn read_bindings(
    avps: &Avps,
    count: usize,
) -> Result<Vec<PerSide<SocketAddr>>, Failure> {
    let Some(list) = input_list(avps)? else { return Ok(Vec::new()) };
    let members = list.members(&[V4_TRANSPORT_ADDRESS, V6_TRANSPORT_ADDRESS])?;
    let addresses =
        members.0.iter().filter(|avp| avp.is(V4_TRANSPORT_ADDRESS) || avp.is(V6_TRANSPORT_ADDRESS));
    let addresses = addresses.map(transport_address).collect::<Result<Vec<_>, _>>()?;
    if addresses.len() != 2 * count {
        return Err(BINDING_FAILURE.because(
            "the input list needs two addresses for each media component: the access side, then the core side",
        ));
    }
    Ok(addresses.as_chunks().0.iter().copied().map(PerSide::from).collect())
}

/// The answer's Binding-Information for the components with these numbers (clause 9.2.1.1, step 4).
/// A component that has been removed gets wildcards.
pub(crate) fn bindings(request: &Avps, spec: &SessionSpec, numbers: &[u16]) -> Option<Avp> {
    let write = |address: Option<SocketAddr>| {
        let address = address.unwrap_or(([0; 4], 0).into());
        let port = PORT_NUMBER.number(address.port().into());
        match address.ip() {
            IpAddr::V4(ip) => {
                V4_TRANSPORT_ADDRESS.group([FRAMED_IP_ADDRESS.bytes(ip.octets()), port])
            }
            IpAddr::V6(ip) => V6_TRANSPORT_ADDRESS.group([
                FRAMED_IPV6_PREFIX.bytes([&[0, Ipv6Addr::BITS as u8], &ip.octets()[..]].concat()),
                port,
            ]),
        }
    };
    let ends = || {
        numbers.iter().flat_map(|&number| {
            Side::BOTH.map(|side| spec.media(number).map(|media| &media.ends[side]))
        })
    };
    let input = input_list(request).ok().flatten().unwrap_or_else(|| {
        BINDING_INPUT_LIST.group(ends().map(|end| write(end.and_then(|end| end.remote))))
    });
    let output = BINDING_OUTPUT_LIST.group(ends().map(|end| write(end.and_then(|end| end.local))));
    (!numbers.is_empty()).then(|| BINDING_INFORMATION.group([input, output]))
}
