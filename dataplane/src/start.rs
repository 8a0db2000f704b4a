//! Starts a data plane: it checks the host, chooses a back end, starts the workers and gives the
//! caller the [`Dataplane`]. This is the only module that names every back end in order to run one.

use std::net::{IpAddr, UdpSocket};

use tidegate_shared::Realm;

use crate::error::{no_netlink, unusable_core};
use crate::host::{InputFilter, Link, Monitor, NO_INTERFACE, Netlink, Vrfs};
use crate::publisher::RuleStore;
use crate::settings::{ANY_DEVICE, AllSettings, Role, SocketCalls};
use crate::worker::Workers;
use crate::{BackendChoice, Dataplane, InheritedFds, Settings, StartError, sockets, xdp};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Chosen {
    AfXdp,
    Sockets(SocketCalls),
}

/// What [`examine`] has found on a host that can run the data plane.
pub(crate) struct Findings {
    pub(crate) backend: Chosen,
    /// Names the back end, and why it was chosen.
    pub(crate) summary: String,
    pub(crate) warnings: Vec<StartError>,
    /// In the order of [`tidegate_shared::interfaces`].
    pub(crate) links: Vec<Link>,
}

/// Checks what a start needs of the host, and chooses the back end. It changes nothing.
/// `xdp_failure` is what rules AF_XDP out, if the caller knows more than a look at the host shows.
pub(crate) fn examine(
    settings: &AllSettings,
    realms: &[Realm],
    role: Role,
    is_successor: bool,
    xdp_failure: Option<StartError>,
) -> Result<Findings, StartError> {
    let cores = core_affinity::get_core_ids().unwrap_or_default();
    if let Some(&core) =
        settings.cores.iter().find(|&&core| !cores.iter().any(|usable| usable.id == core))
    {
        return Err(unusable_core(core));
    }
    let mut warnings = Vec::new();
    let mut links = links(realms, &settings.transit.interfaces, &mut warnings)?;
    let vrfs = Vrfs::read().map_err(no_netlink)?;
    realms.iter().try_for_each(|realm| vrfs.check_interface(realm))?;
    settings.transit.interfaces.iter().try_for_each(|name| vrfs.check_transit(name))?;
    if role == Role::Active {
        check_addresses(realms)?;
    }
    if is_successor {
        // The programs that are attached are the predecessor's, so they are no obstacle.
        for link in &mut links {
            link.xdp_program = None;
        }
    }
    let (backend, summary) = choose(settings, xdp_failure.or_else(|| xdp::obstacle(&links)))?;
    realms.iter().try_for_each(|realm| vrfs.check_addresses(realm, backend == Chosen::AfXdp))?;
    match backend {
        Chosen::AfXdp => xdp::check(settings, realms, &links, &mut warnings)?,
        _ if !settings.transit.interfaces.is_empty() => {
            let cause = format!("transit needs af-xdp, and the back end would be {summary}");
            return Err(StartError::new(
                cause,
                "make af-xdp possible and choose it, or remove `transit` from each [[interface]]",
            ));
        }
        _ if let Some(realm) = realms.iter().find(|realm| realm.vlan.is_some()) => {
            let cause = format!(
                "realm {} is tagged, which needs af-xdp, and the back end would be {summary}",
                realm.name
            );
            return Err(StartError::new(
                cause,
                "make af-xdp possible, or give the realm a VLAN interface of the host in place of `vlan`",
            ));
        }
        Chosen::Sockets(_) => {}
    }
    let untuned = Settings::new(settings.backend, Vec::new());
    if backend != Chosen::AfXdp && settings.ring_size != untuned.ring_size {
        let cause = format!("ring_size is for af-xdp, and the back end would be {summary}");
        return Err(StartError::new(cause, "remove it, or make af-xdp possible"));
    }
    warnings.extend(closed_ports(realms, backend));
    Ok(Findings { backend, summary, warnings, links })
}

/// Warns of each range of ports that the host's firewall may drop, if that can be read.
fn closed_ports(realms: &[Realm], backend: Chosen) -> Vec<StartError> {
    let lost = match backend {
        Chosen::AfXdp => "media that comes in fragments, under IPsec or from local peers",
        Chosen::Sockets(_) => "all media",
    };
    let (filters, mut warnings) = (InputFilter::read_all().unwrap_or_default(), Vec::new());
    for Realm { name, addresses, ports, .. } in
        realms.iter().filter(|realm| realm.vlan.is_none() && realm.interface != "lo")
    {
        let drops = |filter: &&InputFilter| {
            addresses.iter().any(|own| filter.may_drop(own.is_ipv6(), ports))
        };
        warnings.extend(filters.iter().find(drops).map(|InputFilter { table, chain, .. }| {
            StartError::new(
                format!(
                    "the host's firewall drops by default in chain {chain} of table {table}, so realm {name} may lose {lost}"
                ),
                format!("accept UDP to the ports {}-{} there", ports.start(), ports.end()),
            )
        }));
    }
    warnings
}

/// The best back end that the settings and the host allow, and a summary that says why.
fn choose(
    settings: &AllSettings,
    xdp_obstacle: Option<StartError>,
) -> Result<(Chosen, String), StartError> {
    let without_xdp = match (settings.backend, xdp_obstacle) {
        (BackendChoice::AfXdp, Some(problem)) => return Err(problem),
        (BackendChoice::AfXdp, None) => return Ok((Chosen::AfXdp, "af-xdp, as configured".into())),
        (BackendChoice::Auto, None) => {
            let summary = "af-xdp, because the privileges and interfaces allow it";
            return Ok((Chosen::AfXdp, summary.into()));
        }
        (BackendChoice::Auto, Some(problem)) => Some(problem.cause),
        (BackendChoice::IoUring, _) => None,
    };
    // A seccomp profile may kill a process that so much as tries io_uring.
    let (calls, without_io_uring) = match settings.socket_calls {
        Some(SocketCalls::Plain) => (SocketCalls::Plain, None),
        wanted => match sockets::io_uring_obstacle() {
            None => (SocketCalls::IoUring, None),
            Some(problem) if wanted.is_some() => return Err(problem),
            Some(problem) => (SocketCalls::Plain, Some(problem.cause)),
        },
    };
    let name = if calls == SocketCalls::Plain { "sockets" } else { "io-uring" };
    let causes = Vec::from_iter(without_xdp.into_iter().chain(without_io_uring));
    let summary = match causes.is_empty() {
        true => format!("{name}, as configured"),
        false => format!("{name}, because {}", causes.join(", and ")),
    };
    Ok((Chosen::Sockets(calls), summary))
}

/// Checks the host, chooses a back end and starts its workers.
pub fn start(settings: &Settings, realms: &[Realm]) -> Result<Dataplane, StartError> {
    launch(&settings.into(), realms, Role::Active, None)
}

/// Like [`start`], on a running gateway's sockets. It touches no packet until [`Dataplane::overlap`]
/// or [`Dataplane::resume`], and dropping it before then leaves that gateway as it was.
pub fn take_over(
    settings: &Settings,
    realms: &[Realm],
    inherited: InheritedFds,
) -> Result<Dataplane, StartError> {
    launch(&settings.into(), realms, Role::Active, Some(inherited))
}

pub(crate) fn launch(
    settings: &AllSettings,
    realms: &[Realm],
    role: Role,
    inherited: Option<InheritedFds>,
) -> Result<Dataplane, StartError> {
    let (is_auto, is_successor) = (settings.backend == BackendChoice::Auto, inherited.is_some());
    let stays_on_sockets = is_auto && inherited.as_ref().is_some_and(sockets::has_made);
    let no_xdp = stays_on_sockets
        .then(|| StartError::new("the running gateway does not use af-xdp", "restart it"));
    let findings = examine(settings, realms, role, is_successor, no_xdp)?;
    let may_step_down = is_auto && !is_successor && findings.backend == Chosen::AfXdp;
    match start_chosen(settings, realms, role, inherited, findings) {
        // Some drivers refuse AF_XDP only when it is tried.
        Err(failure) if may_step_down => {
            let cure = failure.cure.clone();
            let findings = examine(settings, realms, role, false, Some(failure.clone()));
            let mut findings = findings.map_err(|_| failure)?;
            findings.warnings.push(StartError::new("af-xdp would be faster", cure));
            start_chosen(settings, realms, role, None, findings)
        }
        started => started,
    }
}

fn start_chosen(
    settings: &AllSettings,
    realms: &[Realm],
    role: Role,
    inherited: Option<InheritedFds>,
    Findings { backend, summary, warnings, links }: Findings,
) -> Result<Dataplane, StartError> {
    tracing::info!("back end: {summary}");
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    let af_xdp = backend == Chosen::AfXdp;
    let monitor = Monitor::new(realms, af_xdp).map_err(no_netlink)?;
    let (store, contexts) = RuleStore::new(realms, &settings.transit, settings.cores.len());
    let mut workers = if inherited.is_some() { Workers::held() } else { Workers::default() };
    let backend = match backend {
        Chosen::AfXdp => xdp::start(
            settings,
            realms,
            store.interface_of.clone(),
            links.clone(),
            contexts,
            &mut workers,
            inherited,
        )?,
        Chosen::Sockets(calls) => {
            sockets::start(settings, calls, realms, &links, contexts, &mut workers, inherited)?
        }
    };
    Ok(Dataplane::new(store, backend, workers, Some(monitor), links, role))
}

fn links(
    realms: &[Realm],
    transit: &[String],
    warnings: &mut Vec<StartError>,
) -> Result<Vec<Link>, StartError> {
    let all = Netlink::new().and_then(|mut netlink| netlink.links()).map_err(no_netlink)?;
    let mut links = Vec::new();
    for interface in tidegate_shared::interfaces(realms, transit) {
        if interface == ANY_DEVICE {
            let (name, index) = (interface, NO_INTERFACE);
            links.push(Link { name, index, enabled: true, up: true, ..Link::default() });
            continue;
        }
        let Some(link) = all.iter().find(|link| link.name == interface) else {
            let names: Vec<_> =
                all.iter().map(|link| link.name.escape_debug().to_string()).collect();
            return Err(StartError::new(
                format!("there is no interface {interface}"),
                format!("name one of {}", names.join(", ")),
            ));
        };
        if let Some(master) = all.iter().find(|other| Some(other.index) == link.master)
            && realms.iter().any(|realm| realm.interface == interface && realm.vlan.is_none())
        {
            return Err(StartError::new(
                format!("{interface} is a port of {}, which takes its frames", master.name),
                format!("set interface = \"{}\"", master.name),
            ));
        }
        if !link.enabled {
            return Err(StartError::new(
                format!("{interface} is down"),
                format!("run `ip link set {interface} up`"),
            ));
        } else if !link.up {
            warnings.push(StartError::new(
                format!("{interface} has no carrier"),
                "check its cable or its peer",
            ));
        }
        links.push(link.clone());
    }
    Ok(links)
}

/// The host must own each untagged address, because the kernel answers ARP for it.
fn check_addresses(realms: &[Realm]) -> Result<(), StartError> {
    let assigned =
        Netlink::new().and_then(|mut netlink| netlink.addresses()).map_err(no_netlink)?;
    let is_foreign = |&&address: &&IpAddr| {
        !assigned.iter().any(|(_, own)| *own == address) && UdpSocket::bind((address, 0)).is_err()
    };
    for Realm { name, interface, addresses, .. } in
        realms.iter().filter(|realm| realm.vlan.is_none())
    {
        if let Some(address) = addresses.iter().find(is_foreign) {
            let interface = if interface == ANY_DEVICE { "DEVICE" } else { interface };
            return Err(StartError::new(
                format!("realm {name}: this host does not have the address {address}"),
                format!("correct it, or run `ip address add {address}/PREFIX dev {interface}`"),
            ));
        }
    }
    Ok(())
}
