//! One interface's XDP program, and the maps that tell it which ports are the workers'.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use tidegate_shared::{Pinhole, Realm};

use super::bpf::{Hook, Map, PrefixSet, Program, Words};
use super::checks::{NEED_PRIVILEGE, busy};
use super::program::{self, IN_RANGE, Maps, OPEN, PORTS_PER_WORD, WORDS_PER_ADDRESS};
use super::worker::Queue;
use crate::host::Link;
use crate::{Estate, Problem};

/// The map is made before the queues can be counted.
const MAX_QUEUES: u32 = 4096;

pub(super) struct Steering {
    addresses: Vec<IpAddr>,
    /// What `maps.ports` holds.
    ports: Words,
    maps: Maps,
    hook: Hook,
    interface: String,
    link: Arc<OwnedFd>,
    /// Ours, while the link still runs the predecessor's.
    waiting: Option<Program>,
}

fn link_name(interface: &str, hook: Hook) -> String {
    format!("{} XDP link on {interface}", mode(hook))
}

fn mode(hook: Hook) -> &'static str {
    if hook == Hook::Native { "native" } else { "generic" }
}

/// The element for a port of the address at `position`, and the shift of the port's two bits.
fn locate(position: usize, port: u16) -> (usize, usize) {
    let port = usize::from(port);
    (position * WORDS_PER_ADDRESS + port / PORTS_PER_WORD, port % PORTS_PER_WORD * 2)
}

impl Steering {
    pub(super) fn attach(
        link: &Link,
        realms: &[Realm],
        own: Option<&PrefixSet>,
        estate: Option<&mut Estate>,
    ) -> Result<Self, Problem> {
        let name = &link.name;
        let here = realms.iter().filter(|realm| realm.interface == *name);
        let tagged: Vec<_> = here.clone().filter(|realm| realm.vlan.is_some()).collect();
        let realms = || here.clone().filter(|realm| realm.vlan.is_none());
        let mut addresses: Vec<IpAddr> =
            realms().flat_map(|realm| realm.addresses.clone()).collect();
        addresses.sort_unstable();
        addresses.dedup();
        let mut ports = vec![0; addresses.len() * WORDS_PER_ADDRESS];
        for (position, address) in addresses.iter().enumerate() {
            for port in realms()
                .filter(|realm| realm.addresses.contains(address))
                .flat_map(|realm| realm.ports.clone())
            {
                let (word, shift) = locate(position, port);
                ports[word] |= IN_RANGE << shift;
            }
        }

        let load = || -> io::Result<(Maps, Words, Program)> {
            let (map, words) = Words::new(ports.len().max(1) as u32)?;
            words.iter().zip(&ports).for_each(|(word, &value)| word.store(value, Relaxed));
            let maps = Maps {
                ports: map,
                sockets: Map::sockets(MAX_QUEUES)?,
                later_fragments: Map::array(1)?,
            };
            let program =
                Program::load(&program::assemble(&addresses, &tagged, &maps, own), Hook::Native)?;
            Ok((maps, words, program))
        };
        let (maps, ports, program) = load().map_err(|error| {
            Problem::new(format!("cannot load the XDP program: {error}"), NEED_PRIVILEGE)
        })?;

        if let Some(estate) = estate {
            let mut claim =
                |hook| estate.claim(&link_name(name, hook)).map(|link| (hook, Arc::new(link)));
            let (hook, link) = claim(Hook::Generic).or_else(|_| claim(Hook::Native))?;
            return Ok(Self {
                addresses,
                ports,
                maps,
                hook,
                interface: name.clone(),
                link,
                waiting: Some(program),
            });
        }
        let attach = |hook| program.attach(link.index, hook).map(|attached| (hook, attached));
        let attached = attach(Hook::Native).or_else(|error| match error.raw_os_error() {
            Some(libc::EOPNOTSUPP) => attach(Hook::Generic),
            _ => Err(error),
        });
        let (hook, attached) = attached.map_err(|error| match error.raw_os_error() {
            Some(libc::EBUSY | libc::EEXIST) => busy(link, "another XDP program is attached to it"),
            Some(libc::EPERM) => Problem::new(format!("cannot attach to {name}: {error}"), NEED_PRIVILEGE),
            _ => Problem::new(
                format!("the driver of {name} refused XDP at an MTU of {}: {error}", link.mtu),
                "lower the MTU at both ends of the link, look for the driver's reason in `dmesg`, or set backend = \"io-uring\"",
            ),
        })?;
        Ok(Self {
            addresses,
            ports,
            maps,
            hook,
            interface: name.clone(),
            link: Arc::new(attached),
            waiting: None,
        })
    }

    pub(super) fn bequeath(&self) -> (String, Arc<dyn AsFd>) {
        (link_name(&self.interface, self.hook), self.link.clone())
    }

    pub(super) fn succeed(&mut self) -> io::Result<()> {
        self.waiting.take().map_or(Ok(()), |program| program.replace_on(&self.link))
    }

    pub(super) fn mode(&self) -> &'static str {
        mode(self.hook)
    }

    pub(super) fn enter(&self, queue: &Queue, socket: &OwnedFd) -> Result<(), Problem> {
        self.maps.sockets.set_socket(queue.id, socket).map_err(|error| {
            let cause = format!("cannot steer queue {} of {}: {error}", queue.id, queue.link.name);
            Problem::new(cause, format!("use at most {MAX_QUEUES} queues"))
        })
    }

    pub(super) fn set_open(&mut self, pinhole: Pinhole, open: bool) {
        if let Ok(position) = self.addresses.binary_search(&pinhole.address) {
            let (word, shift) = locate(position, pinhole.port);
            let others = self.ports[word].load(Relaxed) & !(OPEN << shift);
            self.ports[word].store(others | if open { OPEN << shift } else { 0 }, Release);
        }
    }

    pub(super) fn later_fragments(&self) -> u64 {
        self.maps.later_fragments.get(0).unwrap_or(0)
    }
}
