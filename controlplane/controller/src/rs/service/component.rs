//! Applies one Media-Component-Description to a session's media component: its type, its rates,
//! where its two ends are, and which of its gates are open. It touches that component alone.

use std::net::SocketAddr;

use super::flow::FlowDescription;
use crate::diameter::codec::{Avp, Avps, Failure};
use crate::diameter::dictionary::*;
use crate::sides::{Direction, PerDirection, PerSide, Side};
use crate::spec::{MediaComponent, MediaEnd, Phase, SourceFilter};

/// The members of a Media-Component-Description that may be marked as mandatory.
pub(super) const MEMBERS: [AvpCode; 11] = [
    MEDIA_COMPONENT_NUMBER,
    MEDIA_SUB_COMPONENT,
    AF_APPLICATION_IDENTIFIER,
    MEDIA_TYPE,
    MAX_REQUESTED_BANDWIDTH_UL,
    MAX_REQUESTED_BANDWIDTH_DL,
    FLOW_STATUS,
    RS_BANDWIDTH,
    RR_BANDWIDTH,
    CODEC_DATA,
    RESERVATION_PRIORITY,
];
/// The same for a Media-Sub-Component.
const SUB_MEMBERS: [AvpCode; 6] = [
    FLOW_NUMBER,
    FLOW_DESCRIPTION,
    FLOW_STATUS,
    FLOW_USAGE,
    MAX_REQUESTED_BANDWIDTH_UL,
    MAX_REQUESTED_BANDWIDTH_DL,
];
/// SDP's names for the values of Media-Type.
const MEDIA_TYPES: [&str; 7] =
    ["audio", "video", "data", "application", "control", "text", "message"];
/// Values of Flow-Status.
const ENABLED_UPLINK: u32 = 0;
const ENABLED_DOWNLINK: u32 = 1;
const ENABLED: u32 = 2;
const REMOVED: u32 = 4;
/// The value of Flow-Usage for RTCP.
const RTCP: u32 = 1;

/// What an AAR says of all its components.
pub(super) struct AarContext {
    /// The service information is not final, so no component goes on to a later phase.
    pub(super) is_preliminary: bool,
    /// The call has several early dialogues (SEVERAL_DIALOGUES), so what any of them needs stays.
    pub(super) is_forked: bool,
}

/// What a component and its sub-components ask for together.
struct Requested {
    status: Option<u32>,
    rates: PerDirection<Option<u32>>,
    rtp_flows: Vec<FlowDescription>,
    rtcp_flows: Vec<FlowDescription>,
}

/// Diameter's bandwidths are in bits per second.
fn bytes_per_second(avp: &Avp) -> Result<u32, Failure> {
    avp.number().map(|bits| bits.div_ceil(8))
}

fn read_rates(avps: &Avps) -> Result<PerDirection<Option<u32>>, Failure> {
    let uplink = avps.get(MAX_REQUESTED_BANDWIDTH_UL, bytes_per_second)?;
    Ok([uplink, avps.get(MAX_REQUESTED_BANDWIDTH_DL, bytes_per_second)?].into())
}

fn read_status(avps: &Avps) -> Result<Option<u32>, Failure> {
    avps.get(FLOW_STATUS, |avp| avp.number_in(0..=REMOVED))
}

fn flow_in(flows: &[FlowDescription], direction: Direction) -> Option<&FlowDescription> {
    flows.iter().find(|flow| flow.direction == direction)
}

/// Applies a description, with the parties' addresses from the AAR's Binding-Information if it has
/// that. Returns whether the component is to be removed.
pub(super) fn apply(
    avps: &Avps,
    media: &mut MediaComponent,
    bindings: Option<PerSide<SocketAddr>>,
    aar: &AarContext,
) -> Result<bool, Failure> {
    let is_new = media.protocol.is_empty();
    if let Some(kind) = avps.get(MEDIA_TYPE, Avp::number)?.or(is_new.then_some(u32::MAX)) {
        media.kind = (*MEDIA_TYPES.get(kind as usize).unwrap_or(&"other")).into();
    }
    media.protocol = "RTP/AVP".into();
    media.service_class =
        avps.get(AF_APPLICATION_IDENTIFIER, Avp::text)?.or(media.service_class.take());
    let shares =
        [avps.get(RS_BANDWIDTH, bytes_per_second)?, avps.get(RR_BANDWIDTH, bytes_per_second)?];
    media.rtcp_rate = shares.into_iter().flatten().reduce(u32::saturating_add).or(media.rtcp_rate);

    let requested = read_sub_components(avps, media)?;
    apply_ends(media, &requested, bindings, is_new)?;
    let status = requested.status.or(is_new.then_some(ENABLED));
    for (direction, one_way) in
        [(Direction::AToB, ENABLED_UPLINK), (Direction::BToA, ENABLED_DOWNLINK)]
    {
        let (asked, earlier) = (requested.rates[direction], media.rates[direction]);
        media.rates[direction] = if aar.is_forked { asked.max(earlier) } else { asked.or(earlier) };
        if let Some(status) = status {
            let stays_open = media.gates[direction] && aar.is_forked;
            media.gates[direction] = stays_open || status == ENABLED || status == one_way;
        }
    }
    let wanted =
        if media.gates == PerDirection::both(false) { Phase::Reserved } else { Phase::Committed };
    media.phase = if aar.is_preliminary { media.phase.min(wanted) } else { wanted };
    Ok(requested.status == Some(REMOVED))
}

/// Reads the RTP flow and the RTCP flow. What the RTP flow says overrides what its component says.
/// It also sets the component's flow number and RTCP rate.
fn read_sub_components(avps: &Avps, media: &mut MediaComponent) -> Result<Requested, Failure> {
    let mut requested = Requested {
        status: read_status(avps)?,
        rates: read_rates(avps)?,
        rtp_flows: Vec::new(),
        rtcp_flows: Vec::new(),
    };
    for avp in avps.all(MEDIA_SUB_COMPONENT) {
        let sub = avp.members(&SUB_MEMBERS)?;
        let (number, rates) = (sub.need(FLOW_NUMBER, Avp::number)?, read_rates(&sub)?);
        let flows =
            sub.all(FLOW_DESCRIPTION).map(FlowDescription::read).collect::<Result<Vec<_>, _>>()?;
        if flows.len() > 2 || matches!(&flows[..], [a, b] if a.direction == b.direction) {
            return Err(
                avp.fails(INVALID_SERVICE_INFORMATION, "has at most one Flow-Description each way")
            );
        }
        // Without Flow-Usage, the flow that is numbered after the RTP flow is its RTCP.
        let follows_rtp = media.flow.is_some_and(|rtp| rtp.checked_add(1) == Some(number));
        if sub.get(FLOW_USAGE, Avp::number)? == Some(RTCP) || follows_rtp {
            requested.rtcp_flows = flows;
            media.rtcp_rate = rates.iter().flatten().copied().max().or(media.rtcp_rate);
        } else if *media.flow.get_or_insert(number) != number {
            return Err(avp.fails(
                INVALID_SERVICE_INFORMATION,
                "is a second flow; give each its own media component",
            ));
        } else {
            requested.rtp_flows = flows;
            requested.status = read_status(&sub)?.or(requested.status);
            requested.rates = PerDirection::from_fn(|way| rates[way].or(requested.rates[way]));
        }
    }
    Ok(requested)
}

/// Sets where each party receives and who may send for it. Without `bindings`, the flows say where
/// the parties are.
fn apply_ends(
    media: &mut MediaComponent,
    requested: &Requested,
    bindings: Option<PerSide<SocketAddr>>,
    is_new: bool,
) -> Result<(), Failure> {
    let destination = |flows, side: Side| flow_in(flows, side.outbound())?.destination;
    let remotes = PerSide::from_fn(|side| {
        bindings.map(|both| both[side]).or(destination(&requested.rtp_flows, side))
    });
    for side in Side::BOTH {
        let end = &mut media.ends[side];
        let source = flow_in(&requested.rtp_flows, side.inbound()).map(|flow| flow.source);
        let source_is_ipv6 = match source {
            Some(SourceFilter::Given(Some(network), _)) => Some(network.addr().is_ipv6()),
            _ => None,
        };
        match remotes[side] {
            Some(remote) => set_remote(end, remote),
            None if is_new => {
                let other_is_ipv6 = remotes[side.other()].map(|other| other.is_ipv6());
                end.set_family(source_is_ipv6.or(other_is_ipv6).unwrap_or(false));
            }
            None => {}
        }
        if source_is_ipv6.is_some_and(|is_ipv6| is_ipv6 != end.is_ipv6) {
            return Err(INVALID_SERVICE_INFORMATION
                .because("a flow's source is not of the address family of its side"));
        } else if !requested.rtp_flows.is_empty() {
            end.source = source.unwrap_or_default();
            media.is_blocked[side.inbound()] = source.is_none();
        }
        end.remote_rtcp = destination(&requested.rtcp_flows, side)
            .filter(|rtcp| end.remote.is_some_and(|remote| remote.ip() == rtcp.ip()))
            .or(end.remote_rtcp);
    }
    Ok(())
}

/// Sets where a party receives. A wildcard gives only the address family, and the gateway's own
/// address changes nothing.
fn set_remote(end: &mut MediaEnd, remote: SocketAddr) {
    if end.local == Some(remote) {
        return;
    }
    end.set_family(remote.is_ipv6());
    if remote.port() == 0 || remote.ip().is_unspecified() {
        return;
    }
    let Some(old) = end.remote.replace(remote).filter(|old| *old != remote) else { return };
    // A source filter that named the party's old address moves with the party.
    if let SourceFilter::Given(Some(network), port) = &mut end.source
        && *network == old.ip().into()
    {
        *network = remote.ip().into();
        if *port == Some(old.port()) {
            *port = Some(remote.port());
        }
    }
    (end.remote_rtcp, end.relatch_count) = (None, end.relatch_count.saturating_add(1));
}
