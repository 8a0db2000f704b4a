//! The service information of an AAR, as changes to a session's terms. What it leaves out stays.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;

use super::codec::{Avp, AvpCode, Avps, Failure};
use super::dictionary::*;
use crate::spec::{MAX_MEDIA, MediaComponent, Phase, Realm, SIDES, SessionSpec, SourceFilter};

const MEDIA_TYPES: [&str; 7] =
    ["audio", "video", "data", "application", "control", "text", "message"];
/// Flow-Status.
const ENABLED: u32 = 2;
const DISABLED: u32 = 3;
const REMOVED: u32 = 4;
/// By direction.
const BANDWIDTHS: [AvpCode; 2] = [MAX_REQUESTED_BANDWIDTH_UL, MAX_REQUESTED_BANDWIDTH_DL];

fn network(avps: &Avps) -> Result<Option<IpNet>, Failure> {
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

/// One Flow-Description: `permit in|out PROTOCOL from SOURCE [PORT] to DESTINATION [PORT]`.
struct Flow {
    direction: usize,
    source: SourceFilter,
    destination: Option<SocketAddr>,
}

fn flow(avp: &Avp) -> Result<Flow, Failure> {
    let end = |words: &[&str]| {
        let network = match *words.first()? {
            "any" => None,
            text => Some(
                text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok()?,
            ),
        };
        let port = words.get(1).map(|port| port.parse::<u16>()).transpose().ok()?;
        (words.len() <= 2).then_some((network, port.filter(|&port| port != 0)))
    };
    let text = avp.text()?;
    let read = || {
        let ["permit", direction @ ("in" | "out"), "17" | "udp" | "ip", "from", ref ends @ ..] =
            text.split_ascii_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let (from, to) = ends.split_at(ends.iter().position(|word| *word == "to")?);
        let (source, (network, port)) = (end(from)?, end(&to[1..])?);
        let host = network
            .filter(|network| network.prefix_len() == network.max_prefix_len())
            .map(|network| network.addr());
        Some(Flow {
            direction: usize::from(direction == "out"),
            source: SourceFilter::Given(source.0, source.1),
            destination: host.zip(port).map(Into::into),
        })
    };
    read().ok_or_else(|| {
        avp.fails(
            FILTER_RESTRICTIONS,
            "must be `permit in|out 17 from ADDRESS [PORT] to ADDRESS [PORT]`",
        )
    })
}

/// A wildcard gives only the family.
fn set_remote(media: &mut MediaComponent, side: usize, remote: SocketAddr) {
    let end = &mut media.ends[side];
    if end.local != Some(remote) {
        end.set_family(remote.is_ipv6());
        if remote.port() != 0
            && !remote.ip().is_unspecified()
            && let Some(old) = end.remote.replace(remote).filter(|old| *old != remote)
        {
            // A filter that named the old end moves with it.
            if let SourceFilter::Given(Some(network), port) = &mut end.source
                && *network == old.ip().into()
            {
                *network = remote.ip().into();
                port.iter_mut()
                    .filter(|port| **port == old.port())
                    .for_each(|port| *port = remote.port());
            }
            (end.remote_rtcp, end.relatch_count) = (None, end.relatch_count.saturating_add(1));
        }
    }
}

/// What an AAR says of all its components.
struct AarContext {
    is_preliminary: bool,
    /// SEVERAL_DIALOGUES: what any of them needs stays.
    is_forked: bool,
}

/// Returns whether it is removed.
fn component(
    avps: &Avps,
    media: &mut MediaComponent,
    bindings: Option<[SocketAddr; 2]>,
    all: &AarContext,
) -> Result<bool, Failure> {
    let is_new = media.protocol.is_empty();
    if let Some(kind) = avps.get(MEDIA_TYPE, Avp::number)?.or(is_new.then_some(u32::MAX)) {
        media.kind = (*MEDIA_TYPES.get(kind as usize).unwrap_or(&"other")).into();
    }
    media.protocol = "RTP/AVP".into();
    media.service_class =
        avps.get(AF_APPLICATION_IDENTIFIER, Avp::text)?.or(media.service_class.take());
    let bytes = |avp: &Avp| avp.number().map(|bits| bits.div_ceil(8));
    let shares = [avps.get(RS_BANDWIDTH, bytes)?, avps.get(RR_BANDWIDTH, bytes)?];
    media.rtcp_rate = shares.into_iter().flatten().reduce(u32::saturating_add).or(media.rtcp_rate);

    let status = |avps: &Avps| avps.get(FLOW_STATUS, |avp| avp.number_in(0..=REMOVED));
    let rates = |avps: &Avps| {
        Ok::<_, Failure>([avps.get(BANDWIDTHS[0], bytes)?, avps.get(BANDWIDTHS[1], bytes)?])
    };
    let (mut flow_status, mut asked, mut flows, mut rtcp_flows) =
        (status(avps)?, rates(avps)?, Vec::new(), Vec::new());
    for avp in avps.all(MEDIA_SUB_COMPONENT) {
        let sub = avp.members(&[
            FLOW_NUMBER,
            FLOW_DESCRIPTION,
            FLOW_STATUS,
            FLOW_USAGE,
            BANDWIDTHS[0],
            BANDWIDTHS[1],
        ])?;
        let (number, own_rates) = (sub.need(FLOW_NUMBER, Avp::number)?, rates(&sub)?);
        let described = sub.all(FLOW_DESCRIPTION).map(flow).collect::<Result<Vec<_>, _>>()?;
        if matches!(&described[..], [_, _, _, ..])
            || matches!(&described[..], [a, b] if a.direction == b.direction)
        {
            return Err(
                avp.fails(INVALID_SERVICE_INFORMATION, "has at most one Flow-Description each way")
            );
        } else if sub.get(FLOW_USAGE, Avp::number)? == Some(1)
            || media.flow.is_some_and(|rtp| rtp.checked_add(1) == Some(number))
        {
            (rtcp_flows, media.rtcp_rate) =
                (described, own_rates.into_iter().flatten().max().or(media.rtcp_rate));
        } else if *media.flow.get_or_insert(number) != number {
            return Err(avp.fails(
                INVALID_SERVICE_INFORMATION,
                "is a second flow; give each its own media component",
            ));
        } else {
            (flows, flow_status) = (described, status(&sub)?.or(flow_status));
            asked = SIDES.map(|direction| own_rates[direction].or(asked[direction]));
        }
    }

    // Without a binding, the flows say where the ends are, and the answer names the gateway's addresses.
    let remotes = SIDES.map(|side| {
        bindings
            .map(|both| both[side])
            .or(flows.iter().find(|flow| flow.direction != side).and_then(|flow| flow.destination))
    });
    for side in SIDES {
        let source = flows.iter().find(|flow| flow.direction == side).map(|flow| flow.source);
        let source_family = if let Some(SourceFilter::Given(Some(network), _)) = source {
            Some(network.addr().is_ipv6())
        } else {
            None
        };
        match remotes[side] {
            Some(remote) => set_remote(media, side, remote),
            None if is_new => media.ends[side].set_family(
                source_family.or(remotes[1 - side].map(|other| other.is_ipv6())).unwrap_or(false),
            ),
            None => {}
        }
        let end = &mut media.ends[side];
        if source_family.is_some_and(|is_ipv6| is_ipv6 != end.is_ipv6) {
            return Err(INVALID_SERVICE_INFORMATION
                .because("a flow's source is not of the address family of its side"));
        } else if !flows.is_empty() {
            (end.source, media.is_blocked[side]) = (source.unwrap_or_default(), source.is_none());
        }
        let rtcp =
            rtcp_flows.iter().find(|flow| flow.direction != side).and_then(|flow| flow.destination);
        end.remote_rtcp = rtcp
            .filter(|rtcp| end.remote.is_some_and(|remote| remote.ip() == rtcp.ip()))
            .or(end.remote_rtcp);
        media.rates[side] = if all.is_forked {
            asked[side].max(media.rates[side])
        } else {
            asked[side].or(media.rates[side])
        };
    }
    if let Some(status) = flow_status.or(is_new.then_some(ENABLED)) {
        let kept = media.gates.map(|is_open| is_open && all.is_forked);
        media.gates = SIDES.map(|direction| {
            kept[direction] || (status < DISABLED && [ENABLED, direction as u32].contains(&status))
        });
    }
    let wanted = if media.gates == [false; 2] { Phase::Reserved } else { Phase::Committed };
    media.phase = if all.is_preliminary { media.phase.min(wanted) } else { wanted };
    Ok(flow_status == Some(REMOVED))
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

/// Gives the numbers of the components that the answer is to have bindings for, in order.
pub(super) fn apply(avps: &Avps, spec: &mut SessionSpec) -> Result<Vec<u16>, Failure> {
    let is_first = spec.media.is_empty();
    spec.user = avps.get(USER_NAME, Avp::text)?.or(spec.user.take());
    let class =
        avps.get(SERVICE_CLASS, Avp::text)?.or(avps.get(AF_APPLICATION_IDENTIFIER, Avp::text)?);
    spec.service_class = class.or(spec.service_class.take());
    let urn = avps.get(SERVICE_URN, Avp::text)?.unwrap_or_default().to_ascii_lowercase();
    spec.is_emergency |= urn.trim_start_matches("urn:service:").split('.').next() == Some("sos");
    let user = avps
        .get(GLOBALLY_UNIQUE_ADDRESS, |avp| {
            avp.members(&[FRAMED_IP_ADDRESS, FRAMED_IPV6_PREFIX, ADDRESS_REALM])
        })?
        .unwrap_or_default();
    spec.user_address = network(&user)?.or(network(avps)?).or(spec.user_address);
    match user.get(ADDRESS_REALM, Avp::text)? {
        Some(realm) if is_first => spec.realms[0] = Realm::Named(realm),
        Some(realm) if !realm.eq_ignore_ascii_case(spec.realms[0].name()) => {
            return Err(MODIFICATION_FAILURE.because("a session keeps its Address-Realm"));
        }
        _ => {}
    }

    const MEMBERS: [AvpCode; 11] = [
        MEDIA_COMPONENT_NUMBER,
        MEDIA_SUB_COMPONENT,
        AF_APPLICATION_IDENTIFIER,
        MEDIA_TYPE,
        BANDWIDTHS[0],
        BANDWIDTHS[1],
        FLOW_STATUS,
        RS_BANDWIDTH,
        RR_BANDWIDTH,
        CODEC_DATA,
        RESERVATION_PRIORITY,
    ];
    let mut components = avps
        .all(MEDIA_COMPONENT_DESCRIPTION)
        .map(|avp| avp.members(&MEMBERS))
        .collect::<Result<Vec<_>, _>>()?;
    let priorities = components
        .iter()
        .chain([avps])
        .map(|avps| avps.get(RESERVATION_PRIORITY, |avp| avp.number_in(0..=15)));
    spec.priority = priorities
        .collect::<Result<Vec<_>, _>>()?
        .into_iter()
        .flatten()
        .max()
        .map_or(spec.priority, |priority| priority as u8);
    if components.is_empty() {
        components = spec
            .media
            .iter()
            .map(|media| Avps(vec![MEDIA_COMPONENT_NUMBER.number(media.number.into())]))
            .collect();
    }
    let listed = input_list(avps)?
        .map(|list| list.members(&[V4_TRANSPORT_ADDRESS, V6_TRANSPORT_ADDRESS]))
        .transpose()?;
    let addresses = listed
        .iter()
        .flat_map(|list| &list.0)
        .filter(|avp| avp.is(V4_TRANSPORT_ADDRESS) || avp.is(V6_TRANSPORT_ADDRESS));
    let addresses = addresses.map(transport_address).collect::<Result<Vec<_>, _>>()?;
    if listed.is_some() && addresses.len() != 2 * components.len() {
        return Err(BINDING_FAILURE.because("the input list needs two addresses for each media component: the access side, then the core side"));
    }
    let status = avps.get(SERVICE_INFO_STATUS, |avp| avp.number_in(0..=1))?;
    let is_described = avps.all(MEDIA_COMPONENT_DESCRIPTION).next().is_some();
    let all = AarContext {
        // A bare refresh leaves the phase alone.
        is_preliminary: status.map_or(!is_described, |status| status == 1),
        is_forked: avps.get(SIP_FORKING_INDICATION, |avp| avp.number_in(0..=1))? == Some(1),
    };
    let latching = avps.get(LATCHING_INDICATION, |avp| avp.number_in(0..=1))?;
    let mut numbers = Vec::new();
    for (at, avps) in components.iter().enumerate() {
        let number = avps.need(MEDIA_COMPONENT_NUMBER, |avp| avp.number_in(1..=65_535))? as u16;
        if numbers.contains(&number) {
            return Err(INVALID_SERVICE_INFORMATION
                .because(format!("media component {number} is described twice")));
        }
        numbers.push(number);
        let media = spec.media_mut(number);
        // Clause 9.2.2.2: the far-end NAT is on the access side.
        media.ends[0].latches |= latching.is_some();
        media.ends[0].relatch_count =
            media.ends[0].relatch_count.saturating_add(latching.unwrap_or(0));
        if component(avps, media, addresses.as_chunks().0.get(at).copied(), &all)? {
            spec.media.retain(|media| media.number != number);
        } else if spec.media.len() > MAX_MEDIA {
            return Err(RESOURCES_EXCEEDED
                .because(format!("a session has at most {MAX_MEDIA} media components")));
        }
    }
    // Behind a NAT, Remote is not where the media comes from.
    for end in spec
        .media
        .iter_mut()
        .map(|media| &mut media.ends[0])
        .filter(|end| end.latches && end.source == SourceFilter::Remote)
    {
        end.source = SourceFilter::Given(
            spec.user_address.filter(|own| own.addr().is_ipv6() == end.is_ipv6),
            None,
        );
    }
    Ok(numbers)
}

/// Clause 9.2.1.1, step 4. A component that is gone has wildcards.
pub(super) fn bindings(request: &Avps, spec: &SessionSpec, numbers: &[u16]) -> Option<Avp> {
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
        numbers
            .iter()
            .flat_map(|&number| SIDES.map(|side| spec.media(number).map(|media| &media.ends[side])))
    };
    let input = input_list(request).ok().flatten().unwrap_or_else(|| {
        BINDING_INPUT_LIST.group(ends().map(|end| write(end.and_then(|end| end.remote))))
    });
    let output = BINDING_OUTPUT_LIST.group(ends().map(|end| write(end.and_then(|end| end.local))));
    (!numbers.is_empty()).then(|| BINDING_INFORMATION.group([input, output]))
}
