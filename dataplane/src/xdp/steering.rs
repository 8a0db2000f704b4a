//! Loads one interface's XDP program, and owns the maps that tell the program which ports are the
//! workers'. Opening or closing a pinhole is one store into such a map.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::atomic::Ordering::{Relaxed, Release};

use tidegate_shared::{Pinhole, Realm};

use super::attachment::{Attachment, MAX_QUEUES};
use super::bpf::{Map, PerCpuCounters, PrefixSet, Program, Words};
use super::checks::NEED_PRIVILEGE;
use super::program::{self, Counters, IN_RANGE, Maps, OPEN, PORTS_PER_WORD, WORDS_PER_ADDRESS};
use super::protected_sources::ProtectedSources;
use crate::host::Link;
use crate::{InheritedFds, StartError};

pub(super) struct Steering {
    /// As the realms name it.
    pub(super) interface: String,
    addresses: Vec<IpAddr>,
    /// What the program's map of ports holds.
    ports: Words,
    counters: Counters,
    ports_map: Map,
    pub(super) protected: ProtectedSources,
}

/// The element for a port of the address at `position`, and the shift of the port's two bits.
fn locate(position: usize, port: u16) -> (usize, usize) {
    let port = usize::from(port);
    (position * WORDS_PER_ADDRESS + port / PORTS_PER_WORD, port % PORTS_PER_WORD * 2)
}

/// Runs `attach` for each of `links`, and gives the results in their order. A NIC goes before its
/// VLAN devices, because the kernel attaches nothing under a device that has a program.
pub(super) fn attach_all<'l>(
    links: &'l [Link],
    mut attach: impl FnMut(&'l Link) -> Result<(Steering, Attachment), StartError>,
) -> Result<(Vec<Steering>, Vec<Attachment>), StartError> {
    let mut order = Vec::from_iter(0..links.len());
    order.sort_by_key(|&position| links[position].lower_devices(links).len());
    let attached = order.into_iter().map(|position| Ok((position, attach(&links[position])?)));
    Ok(attached.collect::<Result<BTreeMap<_, _>, StartError>>()?.into_values().unzip())
}

impl Steering {
    pub(super) fn attach(
        link: &Link,
        realms: &[Realm],
        own: Option<&PrefixSet>,
        inherited: Option<&mut InheritedFds>,
    ) -> Result<(Self, Attachment), StartError> {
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
                longest_packet: Map::array(1)?,
                protected: ProtectedSources::new()?,
                counters: Counters {
                    redirected: PerCpuCounters::new(MAX_QUEUES)?,
                    without_socket: Map::array(1)?,
                    oversize: Map::array(1)?,
                },
            };
            let program =
                Program::load_multi_buffer(&program::assemble(&addresses, &tagged, &maps, own))?;
            Ok((maps, words, program))
        };
        let (maps, ports, program) = load().map_err(|error| {
            StartError::new(format!("cannot load the XDP program: {error}"), NEED_PRIVILEGE)
        })?;

        let Maps { sockets, longest_packet, counters, ports: ports_map, protected } = maps;
        let mut attachment = Attachment::new(name, program, sockets, longest_packet);
        match inherited {
            Some(inherited) => attachment.inherit(link, inherited)?,
            None => attachment.attach(link)?,
        }
        Ok((
            Self { interface: name.clone(), addresses, ports, counters, ports_map, protected },
            attachment,
        ))
    }

    pub(super) fn set_open(&mut self, pinhole: Pinhole, open: bool) {
        if let Ok(position) = self.addresses.binary_search(&pinhole.address) {
            let (word, shift) = locate(position, pinhole.port);
            let others = self.ports[word].load(Relaxed) & !(OPEN << shift);
            self.ports[word].store(others | if open { OPEN << shift } else { 0 }, Release);
        }
    }

    /// The frames that the program has handed to the socket of a queue.
    pub(super) fn redirected(&self, queue: u32) -> Option<u64> {
        self.counters.redirected.get(queue).ok()
    }

    /// The frames that the program has dropped because their queue had no socket.
    pub(super) fn without_socket(&self) -> u64 {
        self.counters.without_socket.get(0).unwrap_or(0)
    }

    /// The frames that the program has dropped because they were too long for the sockets.
    pub(super) fn oversize(&self) -> u64 {
        self.counters.oversize.get(0).unwrap_or(0)
    }

    pub(super) fn is_open(&self, pinhole: Pinhole) -> bool {
        self.addresses.binary_search(&pinhole.address).is_ok_and(|position| {
            let (word, shift) = locate(position, pinhole.port);
            self.ports[word].load(Relaxed) & OPEN << shift != 0
        })
    }

    /// The untagged addresses, and the map that has their ports in the same order.
    pub(super) fn ports(&self) -> (&[IpAddr], &Map) {
        (&self.addresses, &self.ports_map)
    }
}
