//! Starts a data plane: it checks the host, chooses a back end, starts the workers and gives the
//! caller the [`Dataplane`]. This is the only module that names both back ends in order to run one.

use std::net::{IpAddr, UdpSocket};

use tidegate_shared::Realm;

use crate::error::{no_netlink, unusable_core};
use crate::host::{Link, Monitor, NO_INTERFACE, Netlink};
use crate::publisher::RuleStore;
use crate::settings::{ANY_DEVICE, Role};
use crate::worker::Workers;
use crate::{BackendChoice, Dataplane, InheritedFds, Settings, StartError, uring, xdp};

/// What [`examine`] has found on a host that can run the data plane.
pub(crate) struct Findings {
    /// Never `Auto`.
    pub(crate) backend: BackendChoice,
    /// Names the back end, and why it was chosen.
    pub(crate) summary: String,
    pub(crate) warnings: Vec<StartError>,
    /// In the order of [`tidegate_shared::interfaces`].
    pub(crate) links: Vec<Link>,
}

/// Checks what a start needs of the host, and chooses the back end. It changes nothing.
pub(crate) fn examine(
    settings: &Settings,
    realms: &[Realm],
    role: Role,
    is_successor: bool,
) -> Result<Findings, StartError> {
    let cores = core_affinity::get_core_ids().unwrap_or_default();
    if let Some(&core) =
        settings.cores.iter().find(|&&core| !cores.iter().any(|usable| usable.id == core))
    {
        return Err(unusable_core(core));
    }
    let mut warnings = Vec::new();
    let mut links = links(realms, &settings.transit.interfaces, &mut warnings)?;
    if role == Role::Active {
        check_addresses(realms)?;
    }
    if is_successor {
        // The programs that are attached are the predecessor's, so they are no obstacle.
        for link in &mut links {
            link.xdp_program = None;
        }
    }
    let (backend, summary) = match (settings.backend, xdp::obstacle(&links)) {
        (BackendChoice::AfXdp, Some(problem)) => return Err(problem),
        (BackendChoice::AfXdp, None) => (BackendChoice::AfXdp, "af-xdp, as configured".to_owned()),
        (BackendChoice::IoUring, _) => {
            (BackendChoice::IoUring, "io-uring, as configured".to_owned())
        }
        (BackendChoice::Auto, None) => (
            BackendChoice::AfXdp,
            "af-xdp, because the privileges and interfaces allow it".to_owned(),
        ),
        (BackendChoice::Auto, Some(problem)) => {
            (BackendChoice::IoUring, format!("io-uring, because {}", problem.cause))
        }
    };
    match backend {
        BackendChoice::AfXdp => xdp::check(settings, realms, &links, &mut warnings)?,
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
        _ => uring::check()?,
    }
    let untuned = Settings::new(backend, Vec::new());
    if backend == BackendChoice::IoUring && settings.ring_size != untuned.ring_size {
        let cause = format!("ring_size is for af-xdp, and the back end would be {summary}");
        return Err(StartError::new(cause, "remove it, or make af-xdp possible"));
    }
    Ok(Findings { backend, summary, warnings, links })
}

/// Checks the host, chooses a back end and starts its workers.
pub fn start(settings: &Settings, realms: &[Realm]) -> Result<Dataplane, StartError> {
    launch(settings, realms, Role::Active, None)
}

/// Like [`start`], on a running gateway's sockets. It touches no packet until [`Dataplane::overlap`]
/// or [`Dataplane::resume`], and dropping it before then leaves that gateway as it was.
pub fn take_over(
    settings: &Settings,
    realms: &[Realm],
    inherited: InheritedFds,
) -> Result<Dataplane, StartError> {
    launch(settings, realms, Role::Active, Some(inherited))
}

pub(crate) fn launch(
    settings: &Settings,
    realms: &[Realm],
    role: Role,
    inherited: Option<InheritedFds>,
) -> Result<Dataplane, StartError> {
    let Findings { backend, summary, warnings, links } =
        examine(settings, realms, role, inherited.is_some())?;
    tracing::info!("back end: {summary}");
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    let af_xdp = backend == BackendChoice::AfXdp;
    let monitor = Monitor::new(realms, af_xdp).map_err(no_netlink)?;
    let (store, contexts) = RuleStore::new(realms, &settings.transit, settings.cores.len());
    let mut workers = if inherited.is_some() { Workers::held() } else { Workers::default() };
    let backend = match af_xdp {
        true => xdp::start(
            settings,
            realms,
            store.interface_of.clone(),
            links.clone(),
            contexts,
            &mut workers,
            inherited,
        )?,
        false => uring::start(settings, realms, &links, contexts, &mut workers, inherited)?,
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
