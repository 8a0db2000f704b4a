//! Takes a closer look at a host than a start needs, for `tidegate check`. It reports what will
//! hold the gateway back, with the command that cures each. It only reads the host.

use std::fs;

use hashbrown::HashMap;
use rustix::process::{Resource, getrlimit};
use rustix::thread::CapabilitySet;
use tidegate_shared::Realm;

use crate::host::{InputFilter, Link, Netlink, Reach, ethtool};
use crate::settings::{ANY_DEVICE, AllSettings, Role, SocketCalls};
use crate::start::{Chosen, examine};
use crate::{BackendChoice, Settings, StartError, xdp};

/// What [`survey`] found on a host that can run the gateway.
#[derive(Debug)]
pub struct Survey {
    /// A line for each thing that was looked at.
    pub facts: Vec<String>,
    pub warnings: Vec<StartError>,
}

/// Looks at the host and changes nothing. `is_running`: the XDP programs that are there are the gateway's.
pub fn survey(
    settings: &Settings,
    realms: &[Realm],
    is_running: bool,
) -> Result<Survey, StartError> {
    survey_all(&settings.into(), realms, is_running)
}

/// Like [`survey`], with the settings that have been added since the release.
pub fn survey_all(
    settings: &AllSettings,
    realms: &[Realm],
    is_running: bool,
) -> Result<Survey, StartError> {
    let found = examine(settings, realms, Role::Active, is_running, None)?;
    let mut survey = Survey { facts: Vec::new(), warnings: found.warnings };
    survey.kernel(settings);
    survey.facts.push(format!("back end: {}", found.summary));
    if InputFilter::read_all()
        .is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied)
    {
        let fact =
            "firewall: not read without CAP_NET_ADMIN; it must accept UDP to the realms' ports";
        survey.facts.push(fact.into());
    }
    if Reach::reaches_own_interface(settings, &found.links, found.backend != Chosen::AfXdp) {
        survey.own_services(settings, realms);
    }
    if found.backend == Chosen::AfXdp {
        survey.containers_on_bridges(&found.links);
        let queues = found.links.iter().map(|link| survey.link(link, &found.links, settings)).sum();
        survey.locked_memory(xdp::frame_memory(settings, &found.links, queues))?;
    } else {
        let could = settings.backend == BackendChoice::Auto
            && found.links.iter().all(|link| link.mac.is_some());
        let obstacle = xdp::obstacle(&found.links).filter(|_| could);
        survey.warnings.extend(
            obstacle.map(|problem| StartError::new("af-xdp would be faster", problem.cure)),
        );
        if found.backend == Chosen::Sockets(SocketCalls::Plain) && settings.socket_calls.is_none() {
            let cure = "allow it in the seccomp profile, and set kernel.io_uring_disabled to 0";
            survey.warn("io_uring would be faster".into(), cure.into());
        }
        survey.open_files(realms);
    }
    Ok(survey)
}

impl Survey {
    fn warn(&mut self, cause: String, cure: String) {
        self.warnings.push(StartError::new(cause, cure));
    }

    fn kernel(&mut self, settings: &Settings) {
        let release = rustix::system::uname().release().to_string_lossy().into_owned();
        let version = release.split(['.', '-']).map_while(|part| part.parse::<u32>().ok());
        let (minor, purpose) =
            if settings.may_hand_over { (4, "an upgrade on af-xdp") } else { (1, "the gateway") };
        if version.lt([6, minor]) {
            self.warn(format!("{purpose} needs Linux 6.{minor}"), "install a newer kernel".into());
        }
        self.facts.push(format!("kernel: Linux {release}"));
    }

    /// For where a realm without `local_peers` reaches the host's addresses on its interface.
    fn own_services(&mut self, settings: &AllSettings, realms: &[Realm]) {
        for (realm, peers) in realms.iter().zip(&settings.local_peers) {
            let Realm { name, interface, vlan, .. } = realm;
            if peers.is_none() && vlan.is_none() && !["lo", ANY_DEVICE].contains(&&**interface) {
                self.warn(
                    format!("an SDP in realm {name} can have media sent to any UDP service of this host on {interface}"),
                    "set `local_peers = []` in that realm, or list its media servers there".into(),
                );
            }
        }
    }

    /// veth carries a batch of datagrams as one packet, and only the kernel's UDP parts them again.
    fn containers_on_bridges(&mut self, links: &[Link]) {
        let all = Netlink::new().and_then(|mut netlink| netlink.links()).unwrap_or_default();
        for bridge in links.iter().filter(|link| link.kind.as_deref() == Some("bridge")) {
            let is_port = |link: &Link| {
                link.master == Some(bridge.index) && link.kind.as_deref() == Some("veth")
            };
            if all.iter().any(is_port) {
                self.warn(
                    format!("datagrams that a container on {} sends in one batch (UDP GSO) arrive merged", bridge.name),
                    "turn tx-udp-segmentation off with ethtool in the container, or choose io-uring".into(),
                );
            }
        }
    }

    /// Looks at one interface, and gives the number of its receive queues.
    fn link(&mut self, link: &Link, all: &[Link], settings: &Settings) -> usize {
        let Link { name, mtu, .. } = link;
        let (queues, workers) = (ethtool::receive_queues(link) as usize, settings.cores.len());
        let xdp::Forecast { mut mode, warning, is_stacked } = xdp::forecast(link, all);
        if xdp::is_multi_buffer(all) {
            let has_zero_copy = mode.contains("with zero-copy");
            mode += ", multi-buffer";
            if has_zero_copy {
                mode += " (copy mode if a driver has no zero-copy for that)";
            }
        }
        self.facts.push(format!("interface {name}: {mode}, {queues} queue(s), MTU {mtu}"));
        self.warnings.extend(warning);
        if is_stacked {
            return queues;
        }
        if queues % workers != 0 {
            self.warn(
                format!("{workers} workers cannot share the {queues} queues of {name} evenly"),
                format!("run `ethtool -L {name} combined {workers}`"),
            );
        }
        let timeout = if settings.sleeps { 200_000 } else { 2_000_000 };
        for (file, value) in [("napi_defer_hard_irqs", 2), ("gro_flush_timeout", timeout)] {
            let path = format!("/sys/class/net/{name}/{file}");
            if settings.busy_poll && fs::read_to_string(&path).is_ok_and(|text| text.trim() == "0")
            {
                self.warn(
                    format!("interrupts of {name} compete with busy polling"),
                    format!("run `echo {value} > {path}`"),
                );
            }
        }
        queues
    }

    /// Checks that the frames, which need so many bytes, may be locked in memory.
    fn locked_memory(&mut self, needed: u64) -> Result<(), StartError> {
        let limit =
            getrlimit(Resource::Memlock).current.filter(|_| !xdp::has(CapabilitySet::IPC_LOCK));
        self.facts.push(format!("locked memory: {} MiB for frames", needed.div_ceil(1 << 20)));
        match limit {
            Some(limit) if limit < needed => Err(StartError::new(
                format!(
                    "the frames need {} KiB of locked memory, and the limit is {}",
                    needed >> 10,
                    limit >> 10
                ),
                format!("run `ulimit -l {}`, or grant CAP_IPC_LOCK", (2 * needed) >> 10),
            )),
            _ => Ok(()),
        }
    }

    /// Checks that every port can have a socket. The gateway raises its limit on files to the hard
    /// one.
    fn open_files(&mut self, realms: &[Realm]) {
        // Realms may share a range on an address.
        let mut ranges = HashMap::new();
        for realm in realms {
            for address in &realm.addresses {
                ranges.insert((address, &realm.ports), 2 * realm.pairs().count());
            }
        }
        let ports: usize = ranges.values().sum();
        let needed = ports as u64 + 256;
        if let Some(limit) = getrlimit(Resource::Nofile).maximum.filter(|&limit| limit < needed) {
            self.warn(
                format!("the realms have {ports} ports, and only {limit} files may be open"),
                format!("run `ulimit -n {needed}`"),
            );
        }
    }
}
