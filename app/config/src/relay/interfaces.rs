//! Turns rtpengine's interfaces into realms. Each name is a realm, and the first is the default.
//!
//! It reads `--interface`, the file's interface sections and the port range, and asks `host` for
//! the addresses behind a device or a host name.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use anyhow::{Result, bail, ensure};
use tidegate_dataplane::internal::ANY_DEVICE;
use tidegate_shared::Realm;

use super::given::{GivenOptions, Value};
use super::host::{self, HostAddress};
use crate::gateway::MAX_ADDRESSES;

const DEFAULT_NAME: &str = "default";
const DEFAULT_PORTS: RangeInclusive<u16> = 30_000..=40_000;

/// One `--interface`, or one section of the file.
struct Declaration {
    name: String,
    local: String,
    advertised: Option<String>,
    /// `local` may be another interface's name.
    may_be_alias: bool,
    ports: RangeInclusive<u16>,
    written: Value,
}

#[derive(Clone, Copy, PartialEq)]
struct Address {
    local: IpAddr,
    advertised: IpAddr,
}

#[derive(Clone)]
pub(super) struct Interface {
    name: String,
    addresses: Vec<Address>,
    ports: RangeInclusive<u16>,
}

fn port_range(
    lowest: Option<&Value>,
    highest: Option<&Value>,
    default: &RangeInclusive<u16>,
) -> Result<RangeInclusive<u16>> {
    let port =
        |value: Option<&Value>, default| value.map_or(Ok(default), |own| own.number(1..=65_535));
    let (first, last) = (port(lowest, *default.start())?, port(highest, *default.end())?);
    match highest.or(lowest) {
        Some(value) if u32::from(first).next_multiple_of(2) >= u32::from(last) => {
            Err(value.error(format!(
                "the ports from port-min {first} to port-max {last} must hold an even port and the next"
            )))
        }
        _ => Ok(first..=last),
    }
}

fn from_option(value: &Value, ports: &RangeInclusive<u16>) -> Declaration {
    let (name, rest) = value.text.split_once(['/', '=']).unwrap_or((DEFAULT_NAME, &value.text));
    let (local, advertised) = rest.split_once('!').unzip();
    Declaration {
        name: name.into(),
        local: local.unwrap_or(rest).into(),
        advertised: advertised.map(Into::into),
        may_be_alias: value.text.contains('='),
        ports: ports.clone(),
        written: value.clone(),
    }
}

fn from_sections(
    given: &mut GivenOptions,
    ports: &RangeInclusive<u16>,
) -> Result<Vec<Declaration>> {
    const KEYS: [&str; 6] = ["name", "address", "advertised", "alias", "port-min", "port-max"];
    let Some(prefix) = given.get("interfaces-config").cloned() else { return Ok(Vec::new()) };
    let (start, mut declarations) = (format!("{}-", prefix.text), Vec::new());
    for (section, entries) in &given.file.sections {
        let Some(suffix) = section.strip_prefix(&start) else { continue };
        let get = |key| entries.iter().rfind(|entry| entry.key == key).map(Value::from_entry);
        let [name, address, advertised, alias, lowest, highest] = KEYS.map(get);
        for entry in entries.iter().filter(|entry| !KEYS.contains(&&*entry.key)).take(100) {
            let (origin, keys) = (Value::from_entry(entry).origin, KEYS.join(", "));
            given.warnings.push(format!("{origin} is ignored: an interface has only {keys}"));
        }
        let may_be_alias = alias.is_some();
        let ((Some(written), None) | (None, Some(written))) = (address, alias) else {
            return Err(prefix.error(format!("[{section:.60}] needs either address or alias")));
        };
        declarations.push(Declaration {
            name: name.map_or(suffix.into(), |name| name.text),
            local: written.text.clone(),
            advertised: advertised.map(|advertised| advertised.text),
            may_be_alias,
            ports: port_range(lowest.as_ref(), highest.as_ref(), ports)?,
            written,
        });
    }
    if declarations.is_empty() && given.list("interface").is_empty() {
        return Err(prefix.error(format!("the file has no section [{start}NAME]")));
    } else if declarations.is_empty() {
        given.ignore("interfaces-config", "the file has no such section");
    }
    Ok(declarations)
}

impl Declaration {
    fn local_addresses(&self, assigned: &[HostAddress]) -> Result<Vec<IpAddr>> {
        let Self { local, written, .. } = self;
        if let Some(address) = host::numeric(local) {
            let problem = "SDP cannot show this address; give a unicast address of this host";
            return host::is_usable(address)
                .then(|| vec![address])
                .ok_or_else(|| written.error(problem));
        }
        let is_meant =
            |one: &&HostAddress| if local == "any" { one.is_external } else { one.label == *local };
        let mut found = Vec::from_iter(assigned.iter().filter(is_meant).map(|one| one.address));
        let problem = if local == "any" {
            "no device but loopback is up and has an address; name an address, such as 127.0.0.1"
        } else if !found.is_empty() || nix::net::if_::if_nametoindex(local.as_str()).is_ok() {
            "this device has no address that SDP can show"
        } else {
            found = host::look_up(local);
            found.retain(|&address| host::is_usable(address) && host::can_bind(address));
            "this host has no such address, device or name; write [NAME/]ADDRESS[!ADVERTISED]"
        };
        if found.is_empty() { Err(written.error(problem)) } else { Ok(found) }
    }

    /// An advertised address stands for the local ones of its own family.
    fn addresses(&self, assigned: &[HostAddress]) -> Result<Vec<Address>> {
        let locals = self.local_addresses(assigned)?;
        let mut shown = match &self.advertised {
            Some(text) => host::numeric(text).map_or_else(|| host::look_up(text), |one| vec![one]),
            None => Vec::new(),
        };
        shown.retain(|&address| host::is_usable(address));
        let shown_for = |local: &IpAddr| shown.iter().find(|one| one.is_ipv6() == local.is_ipv6());
        if self.advertised.is_some() && locals.iter().all(|local| shown_for(local).is_none()) {
            let problem = "advertise a unicast address of the local address's family, or a host name that has one";
            return Err(self.written.error(problem));
        }
        let address = |local| Address { local, advertised: *shown_for(&local).unwrap_or(&local) };
        Ok(locals.into_iter().map(address).collect())
    }
}

/// The position of the interface that a declaration adds to.
fn position(all: &mut Vec<Interface>, name: &str, declaration: &Declaration) -> Result<usize> {
    let Declaration { ports, written, .. } = declaration;
    let is_fit = |byte: u8| byte.is_ascii_graphic() && byte != b'"';
    if !(1..=255).contains(&name.len()) || !name.bytes().all(is_fit) {
        return Err(written.error("a name has 1 to 255 ASCII characters, without spaces or quotes"));
    }
    match all.iter().position(|one| one.name.eq_ignore_ascii_case(name)) {
        Some(at) if all[at].name != name => {
            Err(written.error(format!("this name differs from {} only in case", all[at].name)))
        }
        Some(at) if all[at].ports != *ports => {
            Err(written.error(format!("all addresses of {name} need the same range of ports")))
        }
        Some(at) => Ok(at),
        None => {
            all.push(Interface { name: name.into(), addresses: Vec::new(), ports: ports.clone() });
            Ok(all.len() - 1)
        }
    }
}

/// Realms can share a range on an address, but not a part of one.
fn check_ranges(all: &[Interface]) -> Result<()> {
    let total: usize = all.iter().map(|one| one.addresses.len()).sum();
    ensure!(total <= MAX_ADDRESSES, "the interfaces can have {MAX_ADDRESSES} addresses in all");
    for (at, one) in all.iter().enumerate() {
        for other in all[..at].iter().filter(|other| other.ports != one.ports) {
            let overlap =
                one.ports.start() <= other.ports.end() && other.ports.start() <= one.ports.end();
            let is_shared = |own: &Address| other.addresses.iter().any(|a| a.local == own.local);
            ensure!(
                !overlap || !one.addresses.iter().any(is_shared),
                "the interfaces {} and {} share an address, so their port ranges must be the same or apart",
                other.name,
                one.name
            );
        }
    }
    Ok(())
}

/// Without ICE a peer learns only one address, so a name uses the first of each family.
/// `BASE:SUFFIX` also adds that address to `BASE`, whose calls are spread over all that it has.
pub(super) fn read(given: &mut GivenOptions) -> Result<Vec<Interface>> {
    let ports = port_range(given.get("port-min"), given.get("port-max"), &DEFAULT_PORTS)?;
    let options = given.list("interface").iter().map(|value| from_option(value, &ports));
    let mut declarations = Vec::from_iter(options);
    declarations.extend(from_sections(given, &ports)?);
    if declarations.is_empty() {
        declarations.push(from_option(&Value::default_of("interface", "any"), &ports));
    }
    ensure!(declarations.len() <= MAX_ADDRESSES, "there can be {MAX_ADDRESSES} interfaces");
    let is_alias = |one: &&Declaration| {
        let has_name = |other: &Declaration| {
            other.name != one.name
                && (other.name == one.local || other.name.split(':').next() == Some(&one.local))
        };
        one.may_be_alias && one.advertised.is_none() && declarations.iter().any(has_name)
    };
    let (aliases, plain): (Vec<_>, Vec<_>) = declarations.iter().partition(is_alias);
    let (assigned, mut all) = (host::assigned()?, Vec::new());
    for declaration in plain {
        let Declaration { name, written, .. } = declaration;
        let base = name.split_once(':').map(|(base, _)| position(&mut all, base, declaration));
        let (base, own) = (base.transpose()?, position(&mut all, name, declaration)?);
        for address @ Address { local, advertised } in declaration.addresses(&assigned)? {
            let mut earlier = all[own].addresses.iter();
            if let Some(first) = earlier.find(|one| one.local.is_ipv6() == local.is_ipv6()) {
                given.warnings.extend((*first != address).then(|| {
                    format!(
                        "{}: {local} is not used, because {name} already has {} of that family",
                        written.origin, first.local
                    )
                }));
                continue;
            }
            all[own].addresses.push(address);
            let is_new = |one: &Address| one.local != local && one.advertised != advertised;
            if let Some(base) = base.filter(|&base| all[base].addresses.iter().all(is_new)) {
                all[base].addresses.push(address);
            }
        }
    }
    for Declaration { name, local, written, .. } in aliases {
        let is_taken = all.iter().any(|one| one.name.eq_ignore_ascii_case(name));
        let Some(original) = all.iter().find(|one| one.name == *local && !is_taken).cloned() else {
            return Err(written.error("an alias is a new name for an interface that has addresses"));
        };
        let declaration =
            Declaration { name: name.clone(), ..from_option(written, &original.ports) };
        let at = position(&mut all, name, &declaration)?;
        all[at].addresses = original.addresses;
    }
    check_ranges(&all)?;
    given.facts.extend(all.iter().map(Interface::describe));
    Ok(all)
}

impl Interface {
    fn describe(&self) -> String {
        let addresses = self.addresses.iter().map(|Address { local, advertised }| {
            if local == advertised { local.to_string() } else { format!("{local} as {advertised}") }
        });
        let (addresses, Self { name, ports, .. }) = (Vec::from_iter(addresses).join(", "), self);
        format!("interface {name}: {addresses}, ports {} to {}", ports.start(), ports.end())
    }

    /// AF_XDP works on a device, so all the addresses must be on one.
    fn device(&self) -> Result<String> {
        let assigned = host::assigned()?;
        let mut devices = Vec::new();
        for Address { local, .. } in &self.addresses {
            match assigned.iter().find(|one| one.address == *local) {
                Some(one) => devices.push(one.device()),
                None => bail!("interface {}: no device of this host has {local}", self.name),
            }
        }
        devices.dedup();
        match devices[..] {
            [device] => Ok(device.into()),
            _ => bail!(
                "interface {} has addresses on {}, and af-xdp needs one device for each name; split it, or leave out --backend",
                self.name,
                devices.join(" and ")
            ),
        }
    }

    pub(super) fn realm(&self, needs_device: bool) -> Result<Realm> {
        Ok(Realm {
            name: self.name.clone(),
            interface: if needs_device { self.device()? } else { ANY_DEVICE.into() },
            addresses: self.addresses.iter().map(|address| address.local).collect(),
            ports: self.ports.clone(),
            vlan: None,
        })
    }

    /// Each local address that SDP shows as another, with that one.
    pub(super) fn advertised(&self) -> Vec<(IpAddr, IpAddr)> {
        let pairs = self.addresses.iter().map(|address| (address.local, address.advertised));
        pairs.filter(|(local, advertised)| local != advertised).collect()
    }
}
