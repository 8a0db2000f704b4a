//! Measures the cost of refreshing RSVP sessions, on a simulated clock and without sockets. Each
//! session belongs to a call: its sender refreshes a Path, and the gateway refreshes a Resv and
//! polices the flow.

use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use tidegate_dataplane::{Dataplane, memory};
use tidegate_gateway::{Config, Gateway, RsvpMode};
use tidegate_h248::ast::{Body, Transaction};
use tidegate_lab::{Call, Leg, Sender};
use tidegate_rsvp::Kind;
use tidegate_shared::Realm;

const CONTROLLER: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 2945);
/// Longer than state lasts without a refresh, at the default period.
const SPAN: Duration = Duration::from_secs(600);
const TICK: Duration = Duration::from_millis(1);

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=500_000))]
    sessions: u32,
    /// The refresh period, in seconds
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..=300))]
    period: u32,
}

#[derive(Serialize)]
pub(crate) struct Report {
    sessions: u32,
    refreshes: u64,
    ns_per_refresh: f64,
    ns_per_idle_turn: f64,
    /// How much of one core the refreshes would take in real time.
    load_percent: f64,
    bytes_per_session: u64,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            sessions,
            refreshes,
            ns_per_refresh,
            ns_per_idle_turn,
            load_percent,
            bytes_per_session,
        } = self;
        writeln!(
            f,
            "{sessions} sessions, {bytes_per_session} bytes each; {refreshes} refreshes in and out"
        )?;
        write!(
            f,
            "{ns_per_refresh:.0} ns a refresh, {ns_per_idle_turn:.0} ns a turn with none due, {load_percent:.3} % of a core"
        )
    }
}

struct Bench {
    gateway: Gateway,
    plane: Dataplane,
    now: Instant,
    last_id: u32,
}

impl Bench {
    fn new(sessions: u32) -> Result<Self> {
        let realm = |network: u8| Realm {
            name: format!("r{network}"),
            interface: format!("r{network}"),
            addresses: (1..=sessions.div_ceil(25_000) as u8)
                .map(|host| [198, 18, network, host].into())
                .collect(),
            ports: 10_000..=60_000,
            vlan: None,
        };
        let mut config = Config::new(CONTROLLER.into(), vec![CONTROLLER], vec![realm(0), realm(1)]);
        config.policies[0].rsvp = Some(RsvpMode::Termination);
        let (mut plane, now) = (memory::start(&config.realms, 1).0, Instant::now());
        let mut gateway = Gateway::new(config, now, SystemTime::now(), 1, &mut plane)?;
        let registration =
            tidegate_h248::parse(&gateway.poll_transmit().context("no registration")?.text)?;
        let Body::Transactions(all) = registration.body else { bail!("no registration") };
        let [Transaction::Request(request)] = &all[..] else { bail!("no registration") };
        gateway.handle_datagram(
            now,
            CONTROLLER,
            format!("!/3 mgc P={}{{C=-{{SC=ROOT}}}}", request.id).as_bytes(),
            &mut plane,
        );
        Ok(Self { gateway, plane, now, last_id: 0 })
    }

    fn transact(&mut self, actions: &str) -> Result<tidegate_h248::ast::Reply> {
        self.last_id += 1;
        let text = format!("!/3 mgc K{{{}}}T={}{{{actions}}}", self.last_id - 1, self.last_id);
        self.gateway.handle_datagram(self.now, CONTROLLER, text.as_bytes(), &mut self.plane);
        self.gateway.advance(self.now, &mut self.plane);
        self.plane.maintain(self.now);
        let Body::Transactions(mut all) =
            tidegate_h248::parse(&self.gateway.poll_transmit().context("no reply")?.text)?.body
        else {
            bail!("an error")
        };
        match all.pop() {
            Some(Transaction::Reply(reply)) if reply.error().is_none() => Ok(reply),
            other => bail!("{actions} gave {other:?}"),
        }
    }

    /// Gives the Resvs that were sent.
    fn turn(&mut self) -> Result<u64> {
        self.gateway.advance(self.now, &mut self.plane);
        let mut sent = 0;
        while let Some((_, datagram)) = self.gateway.poll_rsvp() {
            ensure!(
                datagram.payload[1] == Kind::Resv as u8,
                "the gateway sent something other than a Resv"
            );
            sent += 1;
        }
        Ok(sent)
    }
}

fn resident_bytes() -> Result<u64> {
    let pages = std::fs::read_to_string("/proc/self/statm")?;
    Ok(pages.split(' ').nth(1).context("no resident size")?.parse::<u64>()? * 4096)
}

pub(crate) fn run(&Options { sessions, period }: &Options) -> Result<Report> {
    let (mut bench, mut calls) = (Bench::new(sessions)?, Vec::new());
    for number in 0..sessions {
        let remote = |network: u8| {
            SocketAddr::from((
                [198, 19, network + (number / 250 % 100) as u8, 1 + (number % 250) as u8],
                5004,
            ))
        };
        let legs = [("r0", remote(0)), ("r1", remote(100))].map(|(realm, remote)| Leg {
            realm,
            remote,
            control: "Mode=SendReceive",
        });
        let call = Call::from_reply(&bench.transact(&Call::request(legs))?)?;
        let sender =
            Sender { address: remote(0), session: call.locals[0], rate: 12_000, depth: 1_500 };
        calls.push((sender.datagram(Kind::Path, period * 1000)?, sender, call));
    }
    // In random order, as senders that know nothing of each other would be.
    fastrand::Rng::with_seed(1).shuffle(&mut calls);
    let (before, spacing) = (resident_bytes()?, Duration::from_secs(period.into()) / sessions);
    for (path, sender, Call { context, names, .. }) in &calls {
        bench.now += spacing;
        bench.gateway.handle_rsvp(bench.now, (0, None), path, &mut bench.plane);
        bench.transact(&format!(
            "C={context}{{MF={}{{SG{{rsvp/resv{{session={},time={period}000}}}}}}}}",
            names[0],
            sender.session_in_hex()
        ))?;
        bench.turn()?;
    }
    let bytes_per_session = resident_bytes()?.saturating_sub(before) / u64::from(sessions);

    let (end, mut next_path, mut paths) =
        (bench.now + SPAN, bench.now + spacing, calls.iter().cycle());
    let (mut received, mut sent, started) = (0, 0, Instant::now());
    // As the real loop does, it sleeps until something is due, though for a millisecond at least.
    while bench.now < end {
        bench.now = bench
            .gateway
            .poll_timeout()
            .map_or(next_path, |due| due.min(next_path))
            .max(bench.now + TICK);
        while next_path <= bench.now
            && let Some((path, ..)) = paths.next()
        {
            bench.gateway.handle_rsvp(bench.now, (0, None), path, &mut bench.plane);
            (received, next_path) = (received + 1, next_path + spacing);
        }
        sent += bench.turn()?;
    }
    let busy = started.elapsed();
    let promised =
        bench.gateway.counters().into_iter().find(|(name, _)| *name == "promised_bytes_per_second");
    ensure!(
        promised.map(|(_, rate)| rate) == Some(12_000 * u64::from(sessions)),
        "reservations were lost"
    );
    ensure!(
        sent.abs_diff(received) <= received / 10 + 10,
        "{sent} Resvs were sent for {received} Paths"
    );

    let started = Instant::now();
    (0..100_000).try_for_each(|_| bench.turn().map(drop))?;
    Ok(Report {
        sessions,
        refreshes: received + sent,
        ns_per_refresh: busy.as_nanos() as f64 / (received + sent) as f64,
        ns_per_idle_turn: started.elapsed().as_nanos() as f64 / 100_000.0,
        load_percent: 100.0 * busy.as_secs_f64() / SPAN.as_secs_f64(),
        bytes_per_session,
    })
}
