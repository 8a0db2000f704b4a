//! Applies a Media descriptor to a termination's streams (clauses 7.1.4 to 7.1.8).
//!
//! First every stream is checked and built apart, then the ports are taken, and only then are the
//! streams swapped in. Taking a port is the one step that has to be undone if a later one fails.

use std::net::SocketAddr;
use std::sync::Arc;

use tidegate_h248::ast::{self, Descriptor, Media, Mode};
use tidegate_shared::internal::{IcePeer, Identity};
use tidegate_shared::{Direction, MediaPlane};

use super::descriptors::chosen_statistics;
use crate::config::{Config, LocalControlUpdate};
use crate::fault::{Fault, fault, refuse};
use crate::ids::PerFlow;
use crate::limits::MAX_STREAMS;
use crate::model::{
    GroupNames, Handshaking, PortPair, PortPools, PortRequest, ReleasedPorts, Remote, Stream,
    StreamSpec, Termination,
};
use crate::package::{PlanInput, Site};
use crate::sdp::{Choices, Contents, Description, Descriptors, Transport};

/// One stream as it will be.
pub(super) struct Staged<'c> {
    written: &'c ast::Stream,
    /// `None` deletes the stream.
    pub(super) spec: Option<StreamSpec>,
    /// The ports that the stream has now.
    held: Option<PortPair>,
    /// A new Local, whose `$` are still to be filled in.
    local: Option<Description<'c>>,
}

impl Staged<'_> {
    /// Clause 7.1.4: parameters outside any Stream descriptor are those of stream 1.
    pub(super) fn id(&self) -> u16 {
        self.written.id.unwrap_or(1)
    }

    pub(super) fn has_sdp(&self) -> bool {
        self.written.local.is_some() || self.written.remote.is_some()
    }

    /// What the gateway chose, for the reply (clause 7.1.8).
    pub(super) fn reply(&self) -> Option<ast::Stream> {
        let spec = self.spec.as_ref()?;
        let local = self.local.as_ref().and(spec.local.clone());
        let had_alternatives = |sdp: &&Vec<u8>| {
            sdp.windows(3).any(|at| matches!(at, [b'\n' | b'\r' | b' ', b'v', b'=']))
        };
        let remote =
            self.written.remote.as_ref().filter(had_alternatives).and(spec.remote.as_ref());
        let remote = remote.map(|remote| remote.sdp.clone());
        (local.is_some() || remote.is_some()).then(|| ast::Stream {
            id: self.written.id,
            local,
            remote,
            ..Default::default()
        })
    }
}

/// Adds the SDP that the gateway chose to a reply, whatever else was audited.
pub(super) fn add_choices(reply: &mut Vec<Descriptor>, choices: Vec<ast::Stream>) {
    if choices.is_empty() {
        return;
    }
    reply.retain(|descriptor| *descriptor != Descriptor::Empty(ast::DescriptorKind::Media));
    let Some(media) = reply
        .iter_mut()
        .find_map(|one| if let Descriptor::Media(media) = one { Some(media) } else { None })
    else {
        return reply.insert(0, Descriptor::Media(Media { state: None, streams: choices }));
    };
    for choice in choices {
        let id = choice.id.or(Some(1));
        match media.streams.iter_mut().find(|stream| stream.id == id) {
            Some(stream) => {
                (stream.local, stream.remote) =
                    (choice.local.or(stream.local.take()), choice.remote.or(stream.remote.take()))
            }
            None => media.streams.push(ast::Stream { id, ..choice }),
        }
    }
}

/// Checks every stream and takes its ports. On failure, all that was taken is put back.
pub(super) fn stage<'c>(
    media: Option<&'c Media>,
    termination: &Termination,
    config: &Config,
    groups: &GroupNames,
    ports: &mut PortPools,
    plane: &mut dyn MediaPlane,
) -> Result<Vec<Staged<'c>>, Fault> {
    let (existing, site) = (&termination.streams, termination.stream_site());
    let mut staged: Vec<Staged<'c>> = Vec::new();
    let mut count = existing.len();
    for written in media.map_or(&[][..], |media| &media.streams) {
        let id = written.id.unwrap_or(1);
        if staged.iter().any(|earlier| earlier.id() == id) {
            return refuse!(DESCRIPTOR_REPEATED, "stream {id} is described twice");
        }
        let current = existing.iter().find(|stream| stream.id == id).map(|stream| &stream.spec);
        count += usize::from(current.is_none());
        if site == Site::Gate && (count > 1 || written.local.is_some() || written.remote.is_some())
        {
            return refuse!(
                UNSUPPORTED_DESCRIPTOR,
                "a transit gate has one stream, and no Local or Remote"
            );
        } else if count > MAX_STREAMS {
            return refuse!(
                INSUFFICIENT_RESOURCES,
                "a termination has at most {MAX_STREAMS} streams"
            );
        }
        staged.push(
            check(written, current, termination, &staged, config, groups, plane)
                .map_err(|fault| in_stream(id, fault))?,
        );
    }

    let mut sibling =
        existing.iter().find_map(|stream| stream.spec.ports).map(|pair| pair.rtp.address);
    for position in 0..staged.len() {
        match take_ports(&mut staged[position], sibling, config, ports, plane) {
            Ok(pair) => sibling = pair.map(|pair| pair.rtp.address).or(sibling),
            Err(fault) => {
                unstage(&staged[..position], ports, plane);
                return Err(in_stream(staged[position].id(), fault));
            }
        }
    }
    Ok(staged)
}

/// Puts back the ports that staging took.
pub(super) fn unstage(staged: &[Staged<'_>], ports: &mut PortPools, plane: &mut dyn MediaPlane) {
    for Staged { spec, held, .. } in staged.iter().rev() {
        if let Some(taken) = spec.as_ref().and_then(|spec| spec.ports) {
            ports.release(taken, *held, false, plane);
        }
    }
}

/// A termination's streams, as they will be.
pub(super) fn streams_after<'a>(
    staged: &'a [Staged<'_>],
    existing: &'a [Stream],
) -> Vec<(u16, &'a StreamSpec)> {
    let untouched = existing.iter().filter(|stream| staged.iter().all(|one| one.id() != stream.id));
    let changed = staged.iter().filter_map(|one| Some((one.id(), one.spec.as_ref()?)));
    untouched.map(|stream| (stream.id, &stream.spec)).chain(changed).collect()
}

pub(super) fn in_stream(id: u16, fault: Fault) -> Fault {
    Fault::new(fault.code, format!("stream {id}: {}", fault.text.unwrap_or_default()))
}

/// Builds one stream as it will be, but for its ports.
fn check<'c>(
    written: &'c ast::Stream,
    current: Option<&StreamSpec>,
    termination: &Termination,
    staged: &[Staged<'_>],
    config: &Config,
    groups: &GroupNames,
    plane: &mut dyn MediaPlane,
) -> Result<Staged<'c>, Fault> {
    let (site, realm) = (termination.stream_site(), termination.realm);
    let held = current.and_then(|spec| spec.ports);
    let is_empty = |sdp: &Option<Vec<u8>>| sdp.as_ref().is_some_and(Vec::is_empty);
    let mut spec = current.cloned().unwrap_or_else(|| StreamSpec::new(realm));
    if let Some(control) = &written.control {
        // Left to their defaults, a gate's conditions would match everything.
        let update =
            if site == Site::Gate { LocalControlUpdate::Merge } else { config.local_control };
        spec.mode = control.mode.unwrap_or(spec.mode);
        spec.reserved_value = control.reserved_value.unwrap_or(spec.reserved_value);
        spec.reserved_group = control.reserved_group.unwrap_or(spec.reserved_group);
        spec.settings = spec.settings.updated(&control.properties, site, update)?;
        groups.check_known(&control.properties)?;
    }
    if let Some(statistics) = &written.statistics {
        spec.statistics = chosen_statistics(statistics)?;
    }
    let choose = |sdp: &'c Option<Vec<u8>>| {
        let sdp = sdp.as_deref().filter(|sdp| !sdp.is_empty());
        sdp.map(|sdp| Description::choose(sdp, spec.reserved_group)).transpose()
    };
    let (mut local, remote) = (choose(&written.local)?, choose(&written.remote)?);
    let attributes =
        |sdp: &Option<Description<'_>>| sdp.as_ref().map(Description::attributes).transpose();
    if written.local.is_some() {
        spec.attributes.local = attributes(&local)?.unwrap_or_default();
    }
    if written.remote.is_some() {
        spec.attributes.remote = attributes(&remote)?.unwrap_or_default();
    }
    if remote
        .as_ref()
        .is_some_and(|own| own.chooses_keys() || own.open_handshake_attributes().next().is_some())
    {
        return refuse!(
            UNSUPPORTED_VALUE,
            "the gateway cannot choose the peer's key in Remote, nor its ICE or DTLS"
        );
    }
    if written.remote.is_some() {
        let remote = remote.map(|new| {
            destinations(new.transport, config)
                .map(|addresses| Remote { sdp: new.text(), addresses })
        });
        spec.remote = remote.transpose()?;
    }
    let identity = identity(local.as_ref(), &spec, termination, staged, plane)?;
    if let Some(local) = &mut local {
        let earlier_remote = current.and_then(|old| old.descriptors().remote);
        local.choose_keys(&Choices {
            stream: spec.descriptors(),
            earlier_remote,
            identity: identity.as_ref(),
        })?;
    }
    // An empty Local releases the ports, and so does port 0.
    if is_empty(&written.local)
        || local.as_ref().is_some_and(|local| local.transport.port == Some(0))
    {
        (spec.local, spec.ports) = (None, None);
    }
    if written.local.is_some() || written.remote.is_some() {
        read_handshaking(&mut spec, local.as_ref(), identity.as_ref())?;
    }

    let remote = spec.remote_addresses();
    let remote_ipv6 = remote.rtp.map(|remote| remote.is_ipv6());
    let local_ipv6 = local
        .as_ref()
        .and_then(|local| local.transport.ipv6)
        .or(spec.ports.map(|pair| pair.rtp.address.is_ipv6()));
    if local_ipv6.zip(remote_ipv6).is_some_and(|(local, remote)| local != remote) {
        return refuse!(CONFLICTING_VALUES, "Local and Remote are of different address families");
    }
    let remote = (site == Site::Stream).then_some(remote);
    let input = PlanInput {
        settings: &spec.settings,
        config,
        groups,
        remote,
        ipv6: local_ipv6.or(remote_ipv6),
        bandwidth: spec.bandwidth(),
    };
    let plan = input.plan(realm)?;
    if site == Site::Gate && spec.mode == Mode::Loopback {
        return refuse!(UNSUPPORTED_MODE, "a transit gate cannot loop back");
    } else if site == Site::Gate
        && (plan.has_outgoing_items() || plan.action(Direction::Incoming) == Some(false))
    {
        return refuse!(
            UNSUPPORTED_VALUE,
            "a gate permits the incoming packets that it matches; put DENY, opf and ofb in a group"
        );
    }
    spec.formats = local.as_ref().map_or(spec.formats, Description::formats);
    if spec.ports.is_some_and(|pair| pair.rtp.realm != plan.realm) {
        return refuse!(UNSUPPORTED_VALUE, "ipdc/realm cannot change while the stream has ports");
    }
    if let Some(Description { transport, .. }) = &mut local {
        transport.ipv6 = input.ipv6;
        spec.is_rtp = transport.is_rtp;
    }
    spec.plan = plan;
    // Clause 7.1.6: an empty Local and Remote, with nothing reserved, delete the stream.
    let is_new_with_settings = current.is_none() && written.control.is_some();
    let deleted = !(spec.reserved_value || spec.reserved_group || is_new_with_settings)
        && is_empty(&written.local)
        && is_empty(&written.remote);
    Ok(Staged { written, spec: (!deleted).then_some(spec), held, local })
}

/// The certificate that a stream's Local may show. All streams of a termination have the same.
fn identity(
    local: Option<&Description<'_>>,
    spec: &StreamSpec,
    termination: &Termination,
    staged: &[Staged<'_>],
    plane: &mut dyn MediaPlane,
) -> Result<Option<Arc<Identity>>, Fault> {
    let open = Vec::from_iter(local.into_iter().flat_map(Description::open_handshake_attributes));
    if !open.is_empty() && !plane.has_handshakes() {
        return refuse!(NOT_IMPLEMENTED, "this data plane cannot end ICE or DTLS");
    }
    let siblings = termination.streams.iter().map(|stream| &stream.spec);
    let siblings = siblings.chain(staged.iter().flat_map(|one| &one.spec));
    let known = std::iter::once(spec).chain(siblings).find_map(StreamSpec::identity).cloned();
    Ok(known.or_else(|| open.contains(&"fingerprint").then(|| plane.dtls_identity()).flatten()))
}

/// `local` is a new Local, which is not in `spec` yet.
fn read_handshaking(
    spec: &mut StreamSpec,
    local: Option<&Description<'_>>,
    identity: Option<&Arc<Identity>>,
) -> Result<(), Fault> {
    let is_needed = match local {
        Some(local) => local.has_handshakes(),
        None => spec.contents.has_handshakes,
    };
    let (old, text) = (spec.handshaking.take(), local.filter(|_| is_needed).map(Description::text));
    if is_needed {
        let stream =
            Descriptors { local: text.as_deref().or(spec.local.as_deref()), ..spec.descriptors() };
        spec.handshaking = Handshaking::read(stream, identity, old.as_deref())?;
    }
    Ok(())
}

/// Where a Remote descriptor says that RTP and RTCP go.
fn destinations(remote: Transport, config: &Config) -> Result<PerFlow<Option<SocketAddr>>, Fault> {
    let (Some(address), Some(port), false) =
        (remote.address, remote.port, remote.rtcp_port == Some(None))
    else {
        return refuse!(UNSUPPORTED_VALUE, "the gateway cannot choose the Remote address or port");
    };
    let rtcp_address = remote.rtcp_address.unwrap_or(address);
    if rtcp_address.is_ipv6() != address.is_ipv6() {
        return refuse!(CONFLICTING_VALUES, "a=rtcp and c= are of different address families");
    }
    // A call to the gateway's advertised address is a hairpin, which the NAT need not turn round.
    let own_address = |to: SocketAddr| {
        let mut realms = config
            .realms
            .iter()
            .zip(&config.policies)
            .filter(|(realm, _)| realm.ports.contains(&to.port()));
        realms
            .find_map(|(_, policy)| Some(policy.own_address(to.ip())).filter(|&own| own != to.ip()))
            .map_or(to, |own| (own, to.port()).into())
    };
    let usable = |to: SocketAddr| {
        Some(own_address(to)).filter(|to| to.port() != 0 && !to.ip().is_unspecified())
    };
    let rtp = usable((address, port).into());
    let rtcp_port = remote.rtcp_port.flatten().unwrap_or(port.wrapping_add(1));
    Ok(PerFlow { rtp, rtcp: rtp.and(usable((rtcp_address, rtcp_port).into())) })
}

/// Keeps the pair in hand if it will do, so that a repeated `$` does not move a call.
fn take_ports(
    Staged { spec, local, held, .. }: &mut Staged<'_>,
    sibling: Option<std::net::IpAddr>,
    config: &Config,
    ports: &mut PortPools,
    plane: &mut dyn MediaPlane,
) -> Result<Option<PortPair>, Fault> {
    let Some(spec) = spec else { return Ok(None) };
    let realm = &config.realms[usize::from(spec.plan.realm)];
    let (policy, has_rtcp) = (config.policy(spec.plan.realm), spec.plan.rtcp && spec.is_rtp);
    let (rtcp, multiplexes) =
        (has_rtcp && !spec.is_multiplexed(), spec.attributes.local.multiplexes);
    let request = local.as_ref().map(|Description { transport, .. }| PortRequest {
        realm: spec.plan.realm,
        ipv6: transport.ipv6.unwrap_or(realm.addresses[0].is_ipv6()),
        address: transport.address.map(|shown| policy.own_address(shown)),
        port: transport.port,
        rtcp,
    });
    if let Some(Transport { rtcp_port: Some(rtcp_port), rtcp_address, address, port, .. }) =
        local.as_ref().map(|local| local.transport)
    {
        if !has_rtcp && !multiplexes {
            return refuse!(CONFLICTING_VALUES, "Local has a=rtcp, but the stream has no RTCP");
        } else if rtcp_port.is_some_and(|given| {
            port.map(|port| port | 1) != Some(given) && !(multiplexes && port == Some(given))
        }) || rtcp_address.is_some_and(|given| Some(given) != address)
        {
            return refuse!(UNSUPPORTED_VALUE, "local RTCP is on the address of RTP, one port up");
        }
    }
    spec.ports = match (request, spec.ports) {
        (Some(PortRequest { port: Some(0), .. }), _) | (None, None) => None,
        (_, Some(held)) if request.is_none_or(|request| request.is_met_by(held.rtp)) => {
            let pair = PortPair { rtcp, ..held };
            pair.open(Some(held), plane).map_err(|(pinhole, error)| {
                fault!(INSUFFICIENT_RESOURCES, "cannot open {pinhole}: {error}")
            })?;
            Some(pair)
        }
        (request, _) => {
            request.map(|request| ports.take(request, sibling, realm, plane)).transpose()?
        }
    };
    if let Some((local, request)) = local.as_mut().zip(request) {
        let unbound =
            || SocketAddr::new(if request.ipv6 { [0u8; 16].into() } else { [0u8; 4].into() }, 0);
        let shown = spec.ports.map_or_else(unbound, |pair| {
            (policy.advertised_address(pair.rtp.address), pair.rtp.port).into()
        });
        local.choose_candidates(shown, rtcp);
        spec.local = Some(local.filled(shown, shown.port() | u16::from(rtcp)));
    }
    // The handshakes of a port that the stream gives up say nothing about its next one. Only with
    // ICE does a DTLS association outlast its addresses (RFC 8842 section 6).
    let has_ice = spec.handshaking.as_ref().is_some_and(|own| own.attributes.ice.is_some());
    for (flow, results) in spec.handshaking.iter_mut().flat_map(|own| own.ports.iter_mut()) {
        let [old, new] = [*held, spec.ports].map(|pair| pair?.pinhole(flow));
        if old != new {
            results.peer = IcePeer::Unknown;
            results.keys.take_if(|_| !has_ice || new.is_none());
        }
    }
    spec.contents = Contents::of(spec.descriptors());
    Ok(spec.ports)
}

/// Swaps the staged streams into a termination. Gives each pair that it held, with its successor.
pub(super) fn swap_in(
    staged: Vec<Staged<'_>>,
    termination: &mut Termination,
) -> Vec<ReleasedPorts> {
    staged
        .into_iter()
        .filter_map(|staged| termination.replace_stream(staged.id(), staged.spec))
        .collect()
}
