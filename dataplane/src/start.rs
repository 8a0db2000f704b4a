//! Checks the host, chooses a back end and starts it.

use std::fmt;
use std::net::{IpAddr, UdpSocket};

use tidegate_shared::Realm;

use crate::host::{Link, Monitor, NO_INTERFACE, Netlink};
use crate::internal::ANY_DEVICE;
use crate::publisher::Core;
use crate::worker::Workers;
use crate::{Dataplane, Estate, TransitSettings, uring, xdp};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BackendChoice {
    /// AF_XDP where the privileges and interfaces allow it, otherwise io_uring.
    #[default]
    Auto,
    AfXdp,
    IoUring,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub backend: BackendChoice,
    /// One worker is pinned to each.
    pub cores: Vec<usize>,
    /// Let the worker's core do the driver's receive work.
    pub busy_poll: bool,
    /// AF_XDP: an idle worker sleeps, as those of io_uring always do.
    pub sleeps: bool,
    /// AF_XDP: entries in each ring. A power of two.
    pub ring_size: u32,
    /// AF_XDP only.
    pub transit: TransitSettings,
    /// AF_XDP: keep the frames in memory that a successor can map. It rarely gets huge pages.
    pub may_hand_over: bool,
}

impl Settings {
    pub fn new(backend: BackendChoice, cores: Vec<usize>) -> Self {
        Self {
            backend,
            cores,
            busy_poll: true,
            sleeps: false,
            ring_size: 2048,
            transit: TransitSettings::default(),
            may_hand_over: false,
        }
    }
}

/// Something wrong with the host, and what to do about it.
#[derive(Clone, Debug)]
pub struct Problem {
    pub cause: String,
    pub cure: String,
}

impl Problem {
    pub(crate) fn new(cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { cause: cause.into(), cure: cure.into() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.cause, self.cure)
    }
}

impl std::error::Error for Problem {}

pub(crate) struct Findings {
    /// Never `Auto`.
    pub(crate) backend: BackendChoice,
    /// Names the back end, and why it was chosen.
    pub(crate) summary: String,
    pub(crate) warnings: Vec<Problem>,
    /// In the order of [`tidegate_shared::interfaces`].
    pub(crate) links: Vec<Link>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Active,
    /// The host need not have the realms' addresses.
    Standby,
}

/// What a start needs of the host.
pub(crate) fn examine(
    settings: &Settings,
    realms: &[Realm],
    role: Role,
    is_successor: bool,
) -> Result<Findings, Problem> {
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
    links.iter_mut().for_each(|link| _ = link.xdp_program.take_if(|_| is_successor));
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
            return Err(Problem::new(
                cause,
                "make af-xdp possible and choose it, or remove `transit` from each [[interface]]",
            ));
        }
        _ if let Some(realm) = realms.iter().find(|realm| realm.vlan.is_some()) => {
            let cause = format!(
                "realm {} is tagged, which needs af-xdp, and the back end would be {summary}",
                realm.name
            );
            return Err(Problem::new(
                cause,
                "make af-xdp possible, or give the realm a VLAN interface of the host in place of `vlan`",
            ));
        }
        _ => uring::check()?,
    }
    let untuned = Settings::new(backend, Vec::new());
    if backend == BackendChoice::IoUring && settings.ring_size != untuned.ring_size {
        let cause = format!("ring_size is for af-xdp, and the back end would be {summary}");
        return Err(Problem::new(cause, "remove it, or make af-xdp possible"));
    }
    Ok(Findings { backend, summary, warnings, links })
}

pub fn start(settings: &Settings, realms: &[Realm]) -> Result<Dataplane, Problem> {
    launch(settings, realms, Role::Active, None)
}

/// Like [`start`], on a running gateway's sockets. It touches no packet until [`Dataplane::overlap`]
/// or [`Dataplane::succeed`], and dropping it before then leaves that gateway as it was.
pub fn take_over(
    settings: &Settings,
    realms: &[Realm],
    estate: Estate,
) -> Result<Dataplane, Problem> {
    launch(settings, realms, Role::Active, Some(estate))
}

pub(crate) fn launch(
    settings: &Settings,
    realms: &[Realm],
    role: Role,
    estate: Option<Estate>,
) -> Result<Dataplane, Problem> {
    let Findings { backend, summary, warnings, links } =
        examine(settings, realms, role, estate.is_some())?;
    tracing::info!("back end: {summary}");
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let af_xdp = backend == BackendChoice::AfXdp;
    let monitor = Monitor::new(realms, af_xdp).map_err(no_netlink)?;
    let (core, seats) = Core::new(realms, &settings.transit, settings.cores.len());
    let mut workers = if estate.is_some() { Workers::held() } else { Workers::default() };
    let backend = match af_xdp {
        true => xdp::start(
            settings,
            realms,
            core.interface_of.clone(),
            links.clone(),
            (seats, &mut workers),
            estate,
        )?,
        false => uring::start(settings, realms, &links, (seats, &mut workers), estate)?,
    };
    Ok(Dataplane::new(core, backend, workers, Some(monitor), links, role))
}

fn links(
    realms: &[Realm],
    transit: &[String],
    warnings: &mut Vec<Problem>,
) -> Result<Vec<Link>, Problem> {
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
            return Err(Problem::new(
                format!("there is no interface {interface}"),
                format!("name one of {}", names.join(", ")),
            ));
        };
        if !link.enabled {
            return Err(Problem::new(
                format!("{interface} is down"),
                format!("run `ip link set {interface} up`"),
            ));
        } else if !link.up {
            warnings.push(Problem::new(
                format!("{interface} has no carrier"),
                "check its cable or its peer",
            ));
        }
        links.push(link.clone());
    }
    Ok(links)
}

/// The host must own each untagged address, because the kernel answers ARP for it.
fn check_addresses(realms: &[Realm]) -> Result<(), Problem> {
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
            return Err(Problem::new(
                format!("realm {name}: this host does not have the address {address}"),
                format!("correct it, or run `ip address add {address}/PREFIX dev {interface}`"),
            ));
        }
    }
    Ok(())
}

pub(crate) fn no_netlink(error: std::io::Error) -> Problem {
    Problem::new(
        format!("cannot read the host's interfaces: {error}"),
        "allow this process AF_NETLINK sockets",
    )
}

pub(crate) fn unusable_core(core: usize) -> Problem {
    let usable = core_affinity::get_core_ids().unwrap_or_default();
    let usable: Vec<_> = usable.iter().map(|core| core.id.to_string()).collect();
    Problem::new(
        format!("this process may not run on core {core}"),
        format!("choose dataplane.cores from {}", usable.join(", ")),
    )
}
