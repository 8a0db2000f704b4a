//! Checks that the host has what AF_XDP needs: privileges, Ethernet interfaces, queues, a fitting
//! MTU and harmless offloads. Each failure comes with its cure.

use std::collections::BTreeSet;
use std::fs;

use rustix::thread::{CapabilitySet, capabilities};
use tidegate_shared::Realm;

use super::bpf::Map;
use super::driver::Driver;
use super::frame_format::FrameFormat;
use super::socket;
use crate::error::no_netlink;
use crate::host::{Link, Netlink, ethtool};
use crate::packet::LONGEST_PAYLOAD;
use crate::sys::ethtool::Feature;
use crate::{Settings, StartError};

/// It bounds the memory that a driver's answer can cost.
const MAX_NIC_FRAMES: u32 = 16_384;

pub(super) const NEED_PRIVILEGE: &str = "run as root, or run `setcap cap_net_admin,cap_net_raw,cap_bpf,cap_perfmon,cap_ipc_lock+ep $(command -v tidegate)`, or set backend = \"io-uring\"";

/// A reason why AF_XDP cannot serve these interfaces at all.
pub(crate) fn obstacle(links: &[Link]) -> Option<StartError> {
    if let Some(problem) = links.iter().find_map(not_ethernet) {
        return Some(problem);
    }
    if let Err(error) = socket::unbound() {
        return Some(StartError::new(
            format!("this process cannot open AF_XDP sockets: {error}"),
            NEED_PRIVILEGE,
        ));
    }
    if let Err(error) = Map::sockets(1) {
        return Some(StartError::new(
            format!("this process cannot use BPF: {error}"),
            NEED_PRIVILEGE,
        ));
    }
    if !has(CapabilitySet::NET_ADMIN) {
        return Some(StartError::new("this process lacks CAP_NET_ADMIN", NEED_PRIVILEGE));
    }
    None
}

pub(super) fn not_ethernet(Link { name, mac, .. }: &Link) -> Option<StartError> {
    mac.is_none().then(|| {
        StartError::new(
            format!("{name} is not an Ethernet interface"),
            "set backend = \"io-uring\"",
        )
    })
}

pub(super) fn no_packet_socket(error: std::io::Error) -> StartError {
    StartError::new(
        format!("cannot open a packet socket for the tagged realms: {error}"),
        NEED_PRIVILEGE,
    )
}

/// The kinds of traffic on an interface for which the kernel cannot stand in.
#[derive(Clone, Copy)]
pub(super) struct Traffic {
    has_transit: bool,
    has_tagged_realm: bool,
}

impl Traffic {
    pub(super) fn on(link: &Link, settings: &Settings, realms: &[Realm]) -> Self {
        let is_tagged = |realm: &Realm| realm.interface == link.name && realm.vlan.is_some();
        Self {
            has_transit: settings.transit.interfaces.contains(&link.name),
            has_tagged_realm: realms.iter().any(is_tagged),
        }
    }
}

/// Says what becomes of an interface's longest packets, if no AF_XDP socket can take them.
pub(super) fn long_packets(
    link @ Link { name, mtu, .. }: &Link,
    traffic: Traffic,
) -> Option<StartError> {
    let format = FrameFormat::for_links([link]);
    let most = Some(format.largest_mtu()).filter(|most| most < mtu)?;
    let fate = match (traffic.has_transit, traffic.has_tagged_realm) {
        _ if most as usize > LONGEST_PAYLOAD => "are dropped as `oversize`",
        (false, false) => "take the slow path through the kernel",
        (true, false) => "are dropped as `oversize` if they are transit",
        (false, true) => "are dropped as `oversize` if they are for a tagged realm",
        (true, true) => "are dropped as `oversize` if they are transit or for a tagged realm",
    };
    let upgrade =
        if format == FrameFormat::MultiBuffer { "" } else { "install Linux 6.6 or later, or " };
    Some(StartError::new(
        format!("the MTU of {name} is {mtu}, and packets of over {most} bytes {fate}"),
        format!("{upgrade}lower the MTU of that network to {most}"),
    ))
}

/// Whether the sockets on these interfaces will let a packet take several frames.
pub(crate) fn is_multi_buffer(links: &[Link]) -> bool {
    FrameFormat::for_links(links) == FrameFormat::MultiBuffer
}

/// If the kernel does not say, the answer is yes, and trying will tell.
pub(crate) fn has(capability: CapabilitySet) -> bool {
    capabilities(None).ok().is_none_or(|own| own.effective.contains(capability))
}

/// Bytes, for all workers. `queues` are those of all `links`.
pub(crate) fn frame_memory(settings: &Settings, links: &[Link], queues: usize) -> u64 {
    let rings = queues + settings.cores.len() * links.len();
    let frames =
        rings as u64 * u64::from(settings.ring_size) + queues as u64 * u64::from(nic_frames(links));
    frames * u64::from(FrameFormat::for_drivers(links).frame_size())
}

/// The frames that a NIC keeps on its own ring for each queue, if zero-copy is possible.
pub(super) fn nic_frames<'l>(links: impl IntoIterator<Item = &'l Link>) -> u32 {
    let mut most = 0;
    for link in links {
        if !Driver::of(link).may_have_zero_copy() {
            return 0;
        }
        most = most.max(ethtool::receive_ring(&link.name).unwrap_or(0));
    }
    most.min(MAX_NIC_FRAMES)
}

pub(crate) fn check(
    settings: &Settings,
    realms: &[Realm],
    links: &[Link],
    warnings: &mut Vec<StartError>,
) -> Result<(), StartError> {
    let all = Netlink::new().and_then(|mut netlink| netlink.links()).map_err(no_netlink)?;
    for link in links {
        if let Some(program) = link.xdp_program {
            return Err(busy(link, &format!("XDP program {program} is attached to it")));
        }
        enough_queues(link, ethtool::receive_queues(link), settings.cores.len())?;
        if let Some(realm) =
            realms.iter().find(|realm| realm.interface == link.name && realm.vlan.is_some())
        {
            tags_are_visible(link, realm)?;
        }
        match Driver::of(link).stacking() {
            Some(_) => warnings.extend(vlan_above(link, &all)),
            None => warnings.extend(offloads(&link.name)),
        }
        let traffic @ Traffic { has_transit, .. } = Traffic::on(link, settings, realms);
        warnings.extend(long_packets(link, traffic));
        for lower in link.lower_devices(&all) {
            warnings.extend(merging_below(link, lower, has_transit));
        }
        warnings.extend(has_transit.then(|| kernel_forwards(&link.name)).flatten());
    }
    warnings.extend(ephemeral_overlap(realms));
    Ok(())
}

pub(super) fn busy(Link { name, .. }: &Link, why: &str) -> StartError {
    StartError::new(
        format!("{name} is busy: {why}"),
        format!(
            "stop the other gateway or program that uses it, or run `ip link set {name} xdp off`"
        ),
    )
}

/// A queue belongs to one worker, and every worker sends on every interface.
pub(super) fn enough_queues(
    link @ Link { name, .. }: &Link,
    queues: u32,
    workers: usize,
) -> Result<(), StartError> {
    if queues as usize >= workers {
        return Ok(());
    }
    let cure = match link.kind.is_some() && Driver::of(link).stacking().is_some() {
        true => format!(
            "make it again with `numrxqueues {workers} numtxqueues {workers}` in `ip link add`"
        ),
        false => format!(
            "run `ethtool -L {name} combined {workers}` (veth: `rx {workers} tx {workers}`)"
        ),
    };
    Err(StartError::new(
        format!("{name} has {queues} queue(s), and each of the {workers} workers needs one"),
        format!("{cure}, or list fewer cores"),
    ))
}

/// The program finds a tagged realm's frames by the tag in them, so the realm is silent wherever
/// the tag is taken out first.
fn tags_are_visible(link @ Link { name, .. }: &Link, realm: &Realm) -> Result<(), StartError> {
    let cause = format!(
        "realm {} is tagged, and {name} takes the tags out before XDP sees them",
        realm.name
    );
    let use_device = format!(
        "give the realm a VLAN interface of the host in place of `vlan`: `ip link add link {name} name vlan{id} type vlan id {id}`",
        id = realm.vlan_id()
    );
    if Driver::of(link).stacking().is_some() {
        return Err(StartError::new(cause, use_device));
    }
    let active = ethtool::active_features(name).unwrap_or_default();
    match active.iter().find(|feature| feature.name == "rx-vlan-hw-parse") {
        // veth shows the offload, but leaves a frame as its peer sent it.
        Some(_) if link.kind.as_deref() == Some("veth") => Ok(()),
        Some(Feature { is_changeable: true, .. }) => {
            Err(StartError::new(cause, format!("run `ethtool -K {name} rx-vlan-hw-parse off`")))
        }
        Some(_) => Err(StartError::new(cause, use_device)),
        None => Ok(()),
    }
}

/// No offload setting makes a bond or a bridge leave the tags in its frames.
fn vlan_above(Link { name, index, .. }: &Link, all: &[Link]) -> Option<StartError> {
    let vlan = all
        .iter()
        .find(|link| link.parent == Some(*index) && link.kind.as_deref() == Some("vlan"))?;
    Some(StartError::new(
        format!("{name} strips VLAN tags, so frames of {} would pass for untagged ones", vlan.name),
        format!("move the untagged traffic of {name} to a VLAN device of its own"),
    ))
}

/// The kernel stops merging packets only on the device that has the program.
fn merging_below(upper: &Link, Link { name, .. }: &Link, has_transit: bool) -> Option<StartError> {
    let active = ethtool::active_features(name).ok()?;
    let is_on = |wanted: &str| active.iter().any(|feature| feature.name == wanted);
    let merges =
        is_on("rx-gro") && (has_transit || is_on("rx-udp-gro-forwarding") || is_on("rx-gro-list"));
    merges.then(|| {
        StartError::new(
            format!("{name} merges packets, which generic XDP on {} would see as one", upper.name),
            format!("run `ethtool -K {name} rx-gro off`"),
        )
    })
}

fn offloads(interface: &str) -> impl Iterator<Item = StartError> {
    let active = ethtool::active_features(interface).unwrap_or_default();
    active.into_iter().filter_map(move |Feature { name: feature, is_changeable, .. }| {
        let harm = match feature.as_str() {
            "rx-vlan-hw-parse" => "strips VLAN tags, so tagged frames would pass for untagged ones",
            "rx-vlan-filter" => {
                "drops frames of VLANs that the host does not know, before any counter"
            }
            "rx-udp-gro-forwarding" | "rx-gro-list" => {
                "merges UDP packets, which generic XDP would see as one"
            }
            _ => return None,
        };
        let cure = format!("run `ethtool -K {interface} {feature} off`");
        is_changeable.then(|| StartError::new(format!("{interface} {harm}"), cure))
    })
}

/// The kernel does not know which ports calls hold, so it may give one to a client of the host.
fn ephemeral_overlap(realms: &[Realm]) -> Option<StartError> {
    let ranges = |name: &str| -> Option<Vec<(u16, u16)>> {
        let text = fs::read_to_string(format!("/proc/sys/net/ipv4/{name}")).ok()?;
        let range = |part: &str| {
            let (low, high) = part.split_once(['-', '\t']).unwrap_or((part, part));
            low.parse().ok().zip(high.parse().ok())
        };
        Some(text.trim().split(',').filter_map(range).collect())
    };
    let ((low, high), reserved) =
        (*ranges("ip_local_port_range")?.first()?, ranges("ip_local_reserved_ports")?);
    let exposed = |port: &u16| {
        (low..=high).contains(port) && !reserved.iter().any(|&(a, b)| (a..=b).contains(port))
    };
    let at_risk: Vec<_> = realms
        .iter()
        .filter(|realm| realm.vlan.is_none() && realm.ports.clone().any(|port| exposed(&port)))
        .collect();
    let all = reserved
        .iter()
        .copied()
        .chain(at_risk.iter().map(|realm| (*realm.ports.start(), *realm.ports.end())));
    let all = Vec::from_iter(
        BTreeSet::from_iter(all).into_iter().map(|(first, last)| format!("{first}-{last}")),
    );
    Some(StartError::new(
        format!(
            "the host picks its own clients' ports from {low}-{high}, and may pick one that a call in realm {} holds",
            at_risk.first()?.name
        ),
        format!("run `sysctl net.ipv4.ip_local_reserved_ports={}`", all.join(",")),
    ))
}

/// The kernel would pass everything, unfiltered, whenever the gateway is not running.
fn kernel_forwards(interface: &str) -> Option<StartError> {
    let switches =
        [format!("net/ipv4/conf/{interface}/forwarding"), "net/ipv6/conf/all/forwarding".into()];
    let on = switches.into_iter().find(|switch| {
        fs::read_to_string(format!("/proc/sys/{switch}")).is_ok_and(|value| value.trim() != "0")
    })?;
    Some(StartError::new(
        format!(
            "the kernel also routes on {interface}, so the firewall is open while the gateway is stopped"
        ),
        format!("run `sysctl {on}=0`"),
    ))
}
