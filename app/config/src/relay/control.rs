//! Interprets the options for a relay's controller: where it listens, which proxies may use it, and
//! how it treats calls. It reads the policy and subscriber files that they name, and gives a
//! [`ControllerConfig`].

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use tidegate_controller::{Config, LatchPolicy, NgOptions};

use super::given::{GivenOptions, Value};
use super::{CONTROLLER, GATEWAY, host};
use crate::controller::ControllerConfig;
use crate::security::AdminConfig;
use crate::text::ConfigText;
use crate::values::Prefix;

const DEFAULT_LISTEN: &str = "127.0.0.1:2223";
/// Seconds. It is 30 days, as in the controller's own file.
const MAX_SECONDS: i64 = 2_592_000;
const OFFER_TIMEOUT: Duration = Duration::from_secs(3600);

/// Reads `[ADDRESS:]PORT`. A host name gives all its addresses that are this host's.
pub(super) fn socket_addresses(value: &Value, without_address: IpAddr) -> Result<Vec<SocketAddr>> {
    let (name, port) = value.text.rsplit_once(':').unwrap_or(("", &value.text));
    let Ok(port @ 1..) = port.parse::<u16>() else {
        return Err(value.error("write a port from 1 to 65535, alone or after an address, such as 127.0.0.1:2223 or [::1]:2223"));
    };
    let addresses = match host::numeric(name) {
        Some(address) => vec![address],
        None if name.is_empty() || name == "*" => vec![without_address],
        None => host::look_up(name).into_iter().filter(|&one| host::can_bind(one)).collect(),
    };
    if addresses.is_empty() {
        return Err(value.error("this is neither an address nor a name of this host"));
    }
    Ok(addresses.into_iter().map(|address| SocketAddr::new(address, port)).collect())
}

/// The addresses for ng, of which there is at least one. The first is the relay's identity on its
/// host.
pub(super) fn ng_addresses(given: &GivenOptions) -> Result<Vec<SocketAddr>> {
    let has_ipv6 = host::can_bind(Ipv6Addr::UNSPECIFIED.into());
    let wildcard =
        if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    let default = [Value::default_of("listen-ng", DEFAULT_LISTEN)];
    let mut all = Vec::new();
    for value in Some(given.list("listen-ng")).filter(|all| !all.is_empty()).unwrap_or(&default) {
        for address in socket_addresses(value, wildcard)? {
            if !all.contains(&address) {
                all.push(address);
            }
        }
    }
    Ok(all)
}

fn proxies(given: &mut GivenOptions, listening: &[SocketAddr]) -> Result<Vec<IpNet>> {
    let prefix =
        |value: &Value| Prefix::try_from(value.text.clone()).map_err(|why| value.error(why));
    if given.get("ng-proxies").is_some() {
        return given.list("ng-proxies").iter().map(|value| Ok(prefix(value)?.0)).collect();
    }
    if let Some(open) = listening.iter().find(|address| !address.ip().is_loopback()) {
        given.warnings.push(format!(
            "anyone who reaches {open} can set up and end calls; list the SIP proxies with --ng-proxies"
        ));
    }
    Ok(vec![IpNet::V4(Default::default()), IpNet::V6(Default::default())])
}

/// Reads an option in seconds. 0 gives `None` too, because rtpengine then keeps its default.
fn time(given: &GivenOptions, name: &str) -> Result<Option<Duration>> {
    let seconds = given.number::<i64>(name, -1..=MAX_SECONDS)?;
    Ok(seconds.filter(|&seconds| seconds > 0).map(|seconds| Duration::from_secs(seconds as u64)))
}

fn ng_options(given: &mut GivenOptions) -> Result<NgOptions> {
    use LatchPolicy::{Anyone, Nat, Signalled};
    let mut options = NgOptions::default();
    let policies = [("signalled", Signalled), ("nat", Nat), ("anyone", Anyone)];
    options.latch = given.choice("latch", &policies)?.unwrap_or(Nat);
    options.refuses_unsupported =
        given.choice("unsupported-flags", &[("warn", false), ("refuse", true)])? == Some(true);
    options.delete_delay = time(given, "delete-delay")?.unwrap_or_default();
    options.offer_timeout = time(given, "offer-timeout")?.or(Some(OFFER_TIMEOUT));
    options.final_timeout = time(given, "final-timeout")?;
    options.prefers_sip_source = given.switch("sip-source")? == Some(true);
    let ways = ["heuristic", "delayed", "immediate", "off"].map(|way| (way, way));
    match given.choice("endpoint-learning", &ways)? {
        None | Some("heuristic") => {}
        Some("off") => options.is_asymmetric = true,
        Some(_) => given.ignore("endpoint-learning", "Tidegate has one way to latch; see --latch"),
    }
    Ok(options)
}

/// A policy's own services have their own marks. Otherwise all media has that of `--tos`.
fn add_policy(config: &mut ControllerConfig, given: &mut GivenOptions) -> Result<()> {
    let tos = given.number::<u8>("tos", 0..=255)?.unwrap_or(0);
    if let Some(path) = given.path("policy") {
        let source = ConfigText::read(&path)?;
        config.set_policy(&source)?;
        if source.has("service") {
            given.ignore("tos", "each service of the policy has its own dscp");
            return Ok(());
        }
    }
    if tos % 4 != 0 {
        given.warnings.push(format!(
            "tos = {tos} is taken as {}, because the last two bits are each packet's own ECN",
            tos & !3
        ));
    }
    for service in &mut config.controller.policy.services {
        service.dscp = tos >> 2;
    }
    Ok(())
}

pub(super) fn read(given: &mut GivenOptions) -> Result<ControllerConfig> {
    let (ng, ng_options) = (ng_addresses(given)?, ng_options(given)?);
    let mut controller = Config::new(CONTROLLER, vec![GATEWAY]);
    let limit = given.number::<i64>("max-sessions", -1..=100_000_000)?;
    if let Some(limit) = limit.and_then(|limit| usize::try_from(limit).ok()) {
        controller.max_sessions = limit;
    }
    let settings = &mut controller.ng;
    settings.proxies = proxies(given, &ng)?;
    settings.latches_to_anyone = ng_options.latch == LatchPolicy::Anyone;
    settings.media_timeout = time(given, "timeout")?.unwrap_or(settings.media_timeout);
    settings.silent_timeout = time(given, "silent-timeout")?.unwrap_or(settings.silent_timeout);
    let mut config = ControllerConfig {
        listen: CONTROLLER,
        ng,
        ng_options,
        tcp_ports: Vec::new(),
        controller,
        subscribers: Vec::new(),
        tls: None,
        admin: AdminConfig::default(),
        usage: given.path("usage"),
        user: None,
        fixed_part: given.fixed_part(),
        reload_advice: "a running relay; use `tidegate upgrade`, or restart it",
    };
    add_policy(&mut config, given)?;
    if let Some(path) = given.path("subscribers") {
        config.set_subscribers(&ConfigText::read(&path)?)?;
    }
    Ok(config)
}
