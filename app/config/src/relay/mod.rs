//! The configuration of `tidegate relay`: rtpengine's options, turned into a gateway's and a
//! controller's settings.
//!
//! `options` lists every option. `command_line` and `key_file` read them, and `given` merges the
//! two. `control` and `interfaces` interpret those for the controller and the realms, and this
//! module the rest. It may use the `gateway` and `controller` folders.

mod command_line;
mod control;
mod given;
mod host;
mod interfaces;
mod key_file;
mod options;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
pub use command_line::CommandLine;
use given::GivenOptions;
use tidegate_dataplane::internal::{AllSettings, SocketCalls};
use tidegate_dataplane::{BackendChoice, Settings};
use tidegate_process::Identity;
use tidegate_process::log::{self, Format, Level};

use crate::controller::ControllerConfig;
use crate::gateway::{GatewayConfig, StateConfig, StoreKeys};
use crate::security::{AdminConfig, MIN_TOKEN_LENGTH};

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// What the two halves call each other in H.248, and a policy's links call the gateway. No socket
/// has these addresses.
pub const GATEWAY: SocketAddr = SocketAddr::new(LOOPBACK, 2944);
pub const CONTROLLER: SocketAddr = SocketAddr::new(LOOPBACK, 2945);
/// Each worker has its own buffers, so a large host gets more only if it asks.
const DEFAULT_MAX_WORKERS: usize = 8;

pub struct RelayConfig {
    pub gateway: GatewayConfig,
    pub controller: ControllerConfig,
    pub log: log::Options,
    pub pidfile: Option<PathBuf>,
    /// The TOS octet of ng's replies.
    pub control_tos: u8,
    /// What was found out about the host or chosen by default, for the log.
    pub facts: Vec<String>,
    /// One for each option that is not acted on, and for each risky choice.
    pub warnings: Vec<String>,
}

/// Unless they are listed, the workers take the last cores, and leave one for the control thread.
fn cores(given: &mut GivenOptions) -> Result<Vec<usize>> {
    let usable = core_affinity::get_core_ids().context("cannot tell which cores there are")?;
    let usable = Vec::from_iter(usable.iter().map(|core| core.id));
    let threads = given.number::<usize>("num-threads", 0..=4096)?.filter(|&count| count > 0);
    let mut cores = Vec::new();
    for value in given.list("cores") {
        let core = value.number(0..=4095)?;
        if !usable.contains(&core) || cores.contains(&core) {
            return Err(value.error(format!("list each core once, out of {usable:?}")));
        }
        cores.push(core);
    }
    if !cores.is_empty() {
        given.ignore("num-threads", "--cores says which cores forward");
        return Ok(cores);
    }
    let default = usable.len().saturating_sub(1).clamp(1, DEFAULT_MAX_WORKERS);
    Ok(usable[usable.len().saturating_sub(threads.unwrap_or(default))..].to_vec())
}

fn dataplane(given: &mut GivenOptions) -> Result<AllSettings> {
    use BackendChoice::{AfXdp, IoUring};
    let backends = [
        ("auto", (IoUring, None)),
        ("io-uring", (IoUring, Some(SocketCalls::IoUring))),
        ("sockets", (IoUring, Some(SocketCalls::Plain))),
        ("af-xdp", (AfXdp, None)),
    ];
    let (backend, socket_calls) = given.choice("backend", &backends)?.unwrap_or((IoUring, None));
    if backend == AfXdp {
        let limit = "on af-xdp, media reaches only the peers behind each interface's own device, and none on this host";
        given.warnings.push(limit.into());
    }
    if given.number::<i64>("table", i32::MIN.into()..=i32::MAX.into())? >= Some(0) {
        given.ignore("table", "Tidegate uses no kernel module");
    }
    let mut settings = Settings::new(backend, cores(given)?);
    (settings.sleeps, settings.busy_poll) = (true, false);
    settings.may_hand_over = given.get("state-dir").is_some();
    let cores = Vec::from_iter(settings.cores.iter().map(ToString::to_string));
    given.facts.push(format!("cores that forward: {}", cores.join(", ")));
    Ok(AllSettings { released: settings, socket_calls, local_peers: Vec::new() })
}

fn admin(given: &GivenOptions) -> Result<AdminConfig> {
    let token = given.get("admin-token");
    if let Some(token) = token {
        ensure!(given.get("admin").is_some(), "{} needs --admin", token.origin);
        ensure!(
            token.text.len() >= MIN_TOKEN_LENGTH
                && token.text.bytes().all(|b| b.is_ascii_graphic()),
            "{}: a token is at least {MIN_TOKEN_LENGTH} ASCII characters without spaces; `openssl rand -hex 16` makes one",
            token.origin
        );
    }
    let Some(value) = given.get("admin") else { return Ok(AdminConfig::default()) };
    let listen = control::socket_addresses(value, LOOPBACK)?[0];
    Ok(AdminConfig { listen: Some(listen), token: token.map(|token| token.text.clone()) })
}

fn logging(given: &mut GivenOptions) -> Result<log::Options> {
    let log = match given.number::<i8>("log-level", -1..=127)?.unwrap_or(6) {
        ..=3 => Level::Error,
        4 | 5 => Level::Warn,
        6 => Level::Info,
        7.. => Level::Debug,
    };
    let formats = ["default", "text", "json", "parsable"].map(|format| (format, format));
    let format = given.choice("log-format", &formats)?;
    if format == Some("parsable") {
        given.ignore("log-format", "use json for a log that programs read");
    }
    let log_format = if format == Some("json") { Format::Json } else { Format::Text };
    Ok(log::Options {
        log,
        log_format,
        omits_time: given.switch("no-log-timestamps")? == Some(true),
    })
}

/// Warns if a switch turns off something that a relay always does.
fn check_constants(given: &mut GivenOptions) -> Result<()> {
    for (name, reason) in [
        ("foreground", "a relay always stays in the foreground"),
        ("log-stderr", "a relay always logs to standard error"),
        ("save-interface-ports", "a call takes ports only on the address that it uses"),
    ] {
        if given.switch(name)? == Some(false) {
            given.ignore(name, reason);
        }
    }
    Ok(())
}

fn store_keys(given: &GivenOptions) -> Result<StoreKeys> {
    let Some(path) = given.path("state-key-file") else { return Ok(StoreKeys::default()) };
    ensure!(
        given.get("state-dir").is_some(),
        "--state-key-file needs --state-dir, whose records it seals"
    );
    let text = std::fs::File::open(&path)
        .and_then(crate::text::read_text)
        .map_err(|error| error.to_string());
    let keys = text.and_then(|text| StoreKeys::parse(&text));
    keys.map_err(|why| anyhow::anyhow!("--state-key-file {}: {why}", path.display()))
}

fn gateway(given: &mut GivenOptions, controller: &ControllerConfig) -> Result<GatewayConfig> {
    let (dataplane, interfaces) = (dataplane(given)?, interfaces::read(given)?);
    let needs_devices = dataplane.backend == BackendChoice::AfXdp;
    let realms = interfaces.iter().map(|one| one.realm(needs_devices)).collect::<Result<_>>()?;
    let mut gateway = tidegate_gateway::Config::new(GATEWAY.into(), vec![CONTROLLER], realms);
    for (policy, interface) in gateway.policies.iter_mut().zip(&interfaces) {
        policy.advertised = interface.advertised();
    }
    let sessions = u32::try_from(controller.controller.max_sessions).unwrap_or(u32::MAX);
    gateway.max_contexts = gateway.max_contexts.max(sessions);
    let keys = store_keys(given)?;
    Ok(GatewayConfig {
        listen: GATEWAY,
        identity: Identity::Relay(controller.ng[0]),
        mid: Some(GATEWAY.into()),
        gateway,
        dataplane,
        state: given.path("state-dir").map(|directory| StateConfig {
            directory,
            redis: None,
            keys,
        }),
        admin: admin(given)?,
        usage: None,
        tls: None,
        user: None,
        fixed_part: toml::Table::new(),
    })
}

impl RelayConfig {
    pub fn load(command_line: &CommandLine) -> Result<Self> {
        let mut given = GivenOptions::read(command_line)?;
        ensure!(
            !command_line.has("take-over") || given.get("state-dir").is_some(),
            "--take-over needs --state-dir, through which the calls pass"
        );
        check_constants(&mut given)?;
        let controller = control::read(&mut given)?;
        Ok(Self {
            gateway: gateway(&mut given, &controller)?,
            controller,
            log: logging(&mut given)?,
            pidfile: given.path("pidfile"),
            control_tos: given.number("control-tos", 0..=255)?.unwrap_or(0),
            facts: given.facts,
            warnings: given.warnings,
        })
    }
}

/// The identity of the relay that runs with these options, whatever else is wrong with them.
pub fn identity_of(command_line: &CommandLine) -> Result<Identity> {
    Ok(Identity::Relay(control::ng_addresses(&GivenOptions::read(command_line)?)?[0]))
}
