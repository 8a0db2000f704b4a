//! Plays a file of `tests/flows` against the gateway and the in-memory data plane, on a simulated
//! clock. `tests/flows/README.md` describes the format.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use tidegate_dataplane::memory::{self, MemoryWorker};
use tidegate_dataplane::{Dataplane, TransitSettings};
use tidegate_gateway::internal::{StandbyRole, new_standby};
use tidegate_gateway::{Config, Gateway, StateIntegrity, Stored, Transmit};
use tidegate_h248::{Form, parse};
use tidegate_rsvp::Datagram;
use tidegate_shared::PlaneEvent;

use super::media::side_of;
use super::rsvp;
use super::scene::{PEERS, configure};

/// All that the gateway sent.
#[derive(Default)]
pub(crate) struct Sent {
    pub(crate) h248: Vec<Vec<u8>>,
    pub(crate) rsvp: Vec<Datagram>,
    /// What was stored, at each restart.
    pub(crate) states: Vec<Records>,
}

pub(crate) type Records = BTreeMap<Vec<u8>, Vec<u8>>;

const WALL_CLOCK: Duration = Duration::from_secs(1_800_000_000);

pub(crate) fn plane(config: &Config) -> (Dataplane, Vec<MemoryWorker>) {
    let interfaces = config.interfaces.iter().map(|interface| interface.name.clone()).collect();
    let diverted = ["g0", "g1"]
        .iter()
        .filter(|_| config.speaks_rsvp())
        .map(|name| (name.to_string(), 46))
        .collect();
    let transit = TransitSettings {
        interfaces,
        diverted,
        max_connections: 1024,
        ..TransitSettings::default()
    };
    memory::start_routing(&config.realms, &transit, &super::media::routes(1500), 2)
}

/// Who takes over before each `ok` and `error`, except in a `steady` scene.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Successor {
    None,
    /// A new gateway, from the store.
    Restored,
    /// The other gateway of a pair, which has followed since it last was the active one.
    Standby,
}

struct Standby {
    gateway: Gateway,
    plane: Dataplane,
    worker: MemoryWorker,
    /// The records that it has been given.
    followed: Records,
}

struct Player {
    config: Config,
    /// `None` for a gateway without a store.
    records: Option<Records>,
    /// `Some` while the store takes nothing, with the batch that waits.
    stuck: Option<Option<Vec<tidegate_gateway::Change>>>,
    standby: Option<Standby>,

    gateway: Gateway,
    plane: Dataplane,
    worker: MemoryWorker,
    start: Instant,
    elapsed: Duration,
    peer: SocketAddr,
    version: u8,
    /// The id of the last transaction that `ok` or `error` sent.
    transactions: u32,
    variables: BTreeMap<String, String>,
    unread: VecDeque<Transmit>,
    unread_rsvp: VecDeque<String>,
    sent: Sent,
}

/// White space is dropped, so that expectations can be laid out freely.
fn squeeze(text: &str) -> String {
    text.split_whitespace().collect()
}

/// `@x` stands for a number, and keeps its value; `...` stands for any text.
fn matches(pattern: &str, text: &str, variables: &mut BTreeMap<String, String>) -> bool {
    if let Some(rest) = pattern.strip_prefix("...") {
        return (0..=text.len()).any(|skip| matches(rest, &text[skip..], variables));
    }
    if let Some(rest) = pattern.strip_prefix('@') {
        let (name, digits) = (&rest[..1], text.bytes().take_while(u8::is_ascii_digit).count());
        let mut bound = variables.clone();
        let agrees = digits > 0
            && *bound.entry(name.into()).or_insert(text[..digits].into()) == text[..digits];
        return agrees && matches(&rest[1..], &text[digits..], &mut bound) && {
            *variables = bound;
            true
        };
    }
    let literal =
        pattern.find('@').into_iter().chain(pattern.find("...")).min().unwrap_or(pattern.len());
    match text.strip_prefix(&pattern[..literal]) {
        Some(rest) if literal == pattern.len() => rest.is_empty(),
        Some(rest) => matches(&pattern[literal..], rest, variables),
        None => false,
    }
}

fn apply(records: &mut Records, batch: Vec<tidegate_gateway::Change>) {
    for (key, value) in batch {
        match value {
            Some(value) => records.insert(key, value),
            None => records.remove(&key),
        };
    }
}

impl Player {
    /// Also gives a second worker, which handles no packets but can stall.
    fn new(settings: &[&str], form: Form, is_stored: bool) -> (Self, MemoryWorker) {
        let config = configure(settings, form);
        let (mut plane, mut workers) = plane(&config);
        let (start, wall_clock) = (plane.origin(), SystemTime::UNIX_EPOCH + WALL_CLOCK);
        let gateway = match is_stored {
            true => Gateway::restore(
                config.clone(),
                (start, wall_clock),
                1,
                &Stored::default(),
                &mut plane,
            )
            .unwrap(),
            false => Gateway::new(config.clone(), start, wall_clock, 1, &mut plane).unwrap(),
        };
        let (elapsed, peer, worker) =
            (Duration::ZERO, PEERS[0].parse().unwrap(), workers.remove(0));
        let (variables, unread, unread_rsvp, sent) = Default::default();
        (
            Self {
                config,
                records: is_stored.then(Records::new),
                stuck: None,
                standby: None,
                gateway,
                plane,
                worker,
                start,
                elapsed,
                peer,
                version: 3,
                transactions: 10_000,
                variables,
                unread,
                unread_rsvp,
                sent,
            },
            workers.remove(0),
        )
    }

    fn advance(&mut self) {
        for event in self.plane.take_events() {
            self.gateway.handle_event(self.start + self.elapsed, event, &mut self.plane);
        }
        self.gateway.advance(self.start + self.elapsed, &mut self.plane);
        self.plane.maintain(self.start + self.elapsed);
        self.store();
        while let Some(transmit) = self.gateway.poll_transmit() {
            self.sent.h248.push(transmit.text.clone());
            self.unread.push_back(transmit);
        }
        while let Some((interface, datagram)) = self.gateway.poll_rsvp() {
            assert_eq!(interface, side_of(datagram.to), "{datagram:?}");
            self.unread_rsvp.push_back(rsvp::text(&datagram));
            self.sent.rsvp.push(datagram);
        }
    }

    fn store(&mut self) {
        let (now, Some(records)) = (self.start + self.elapsed, &mut self.records) else { return };
        if let Some(waiting) = &mut self.stuck {
            *waiting = waiting.take().or_else(|| self.gateway.take_changes(now));
            return;
        }
        while let Some(batch) = self.gateway.take_changes(now) {
            apply(records, batch);
            self.gateway.handle_stored();
        }
    }

    /// A new gateway and data plane, from the stored records alone.
    fn restart(&mut self, lineage: StateIntegrity) {
        let records = self.records.clone().expect("the flow has no store");
        let stored = Stored { records: records.clone().into_iter().collect(), lineage };
        self.sent.states.push(records);
        let (mut plane, mut workers) = plane(&self.config);
        let moment =
            (plane.origin() + self.elapsed, SystemTime::UNIX_EPOCH + WALL_CLOCK + self.elapsed);
        let seed = self.sent.states.len() as u64;
        self.gateway =
            Gateway::restore(self.config.clone(), moment, seed, &stored, &mut plane).unwrap();
        (self.start, self.plane, self.worker, self.stuck) =
            (plane.origin(), plane, workers.remove(0), None);
    }

    /// The standby gets what has changed and takes over, and the active gateway stands by.
    fn fail_over(&mut self) {
        let records = self.records.clone().expect("the flow has no store");
        let wall_clock = SystemTime::UNIX_EPOCH + WALL_CLOCK + self.elapsed;
        let mut other = self.standby.take().unwrap_or_else(|| {
            let (mut plane, mut workers) = plane(&self.config);
            let now = plane.origin() + self.elapsed;
            let gateway = new_standby(self.config.clone(), now, wall_clock, 2, &mut plane).unwrap();
            Standby { gateway, plane, worker: workers.remove(0), followed: Records::new() }
        });
        let keys = records.keys().chain(other.followed.keys());
        let changed = keys.filter(|key| records.get(*key) != other.followed.get(*key));
        other.gateway.follow(changed.map(|key| (key.clone(), records.get(key).cloned())).collect());
        let now = other.plane.origin() + self.elapsed;
        while !other.gateway.take_over(now, StateIntegrity::HandedOver, &mut other.plane).unwrap() {
        }

        // What its shaper holds leaves in time, and not when it is next the active one.
        self.worker.release(self.elapsed + Duration::from_secs(10));
        self.gateway.stand_by(self.start + self.elapsed);
        self.gateway.follow_all(records.clone().into_iter().collect());
        while self.gateway.catch_up(self.start + self.elapsed, &mut self.plane) > 0 {}
        assert_eq!(self.gateway.standby_fault(), None);
        std::mem::swap(&mut self.gateway, &mut other.gateway);
        std::mem::swap(&mut self.plane, &mut other.plane);
        std::mem::swap(&mut self.worker, &mut other.worker);
        (self.start, other.followed) = (self.plane.origin(), records.clone());
        self.standby = Some(other);
        self.sent.states.push(records);
    }

    /// `@x+1` is the RTCP port of `@x`.
    fn substitute(&self, text: &str) -> String {
        self.variables.iter().fold(text.into(), |text: String, (name, value)| {
            text.replace(&format!("@{name}+1"), &(value.parse::<u64>().unwrap() + 1).to_string())
                .replace(&format!("@{name}"), value)
        })
    }

    fn send(&mut self, text: &str) {
        let header = if text.starts_with(['!', '?']) || text.starts_with("AU=") {
            String::new()
        } else {
            format!("!/{} mgc\n", self.version)
        };
        let text = header + &rsvp::expand(&self.substitute(text)).replace(" | ", "\n");
        self.gateway.handle_datagram(
            self.start + self.elapsed,
            self.peer,
            text.as_bytes(),
            &mut self.plane,
        );
    }

    fn expect(&mut self, pattern: &str) -> Result<(), String> {
        let Transmit { to, text } = self.unread.pop_front().ok_or("nothing was sent")?;
        let message = parse(&text).map_err(|error| error.to_string())?;
        let compact = String::from_utf8(message.to_text(Form::Compact)).unwrap();
        let got = format!("v{} {}", message.header.version, compact.split_once('\n').unwrap().1);
        let version =
            if pattern.starts_with('v') { String::new() } else { format!("v{}", self.version) };
        let pattern =
            squeeze(&(version + &rsvp::expand(&self.substitute(pattern)).replace(" | ", "")));
        let right = to == self.peer && matches(&pattern, &squeeze(&got), &mut self.variables);
        right.then_some(()).ok_or(format!("sent to {to}: {got}"))
    }

    /// Expects a Notify with these events, whatever their time stamps, and answers it.
    fn notify(&mut self, step: &str, answer: &str) -> Result<(), String> {
        let (name, events) = step.split_once(' ').unwrap();
        let events: Vec<_> =
            events.split_whitespace().map(|event| format!("@0T@1:{event}")).collect();
        self.expect(&format!("T=@2{{C=...{{N={name}{{OE=@3{{{}}}}}}}}}", events.join(",")))?;
        self.send(&format!("P=@2{{C=-{{N={name}{answer}}}}}"));
        self.variables.retain(|name, _| !"0123".contains(name.as_str()));
        Ok(())
    }

    /// What is not for the gateway's own address comes through a worker.
    fn send_rsvp(&mut self, text: &str) {
        let (datagram, now) = (rsvp::datagram(&self.substitute(text)), self.start + self.elapsed);
        let side = side_of(datagram.from);
        if datagram.to == tidegate_lab::Border::address(side.into(), datagram.to.is_ipv6(), 1) {
            return self.gateway.handle_rsvp(now, (side, None), &datagram, &mut self.plane);
        }
        assert!(self.worker.receive(&rsvp::frame(&datagram), side, self.elapsed).is_empty());
        for packet in self.plane.take_diverted(1) {
            let datagram = Datagram {
                from: packet.from,
                to: packet.to,
                ttl: packet.hop_limit,
                payload: packet.payload().into(),
            };
            self.gateway.handle_rsvp(
                now,
                (packet.interfaces[0], Some(packet.interfaces[1])),
                &datagram,
                &mut self.plane,
            );
        }
    }

    fn expect_rsvp(&mut self, pattern: &str) -> Result<(), String> {
        let got = self.unread_rsvp.pop_front().ok_or("no RSVP was sent")?;
        matches(&squeeze(&self.substitute(pattern)), &squeeze(&got), &mut self.variables)
            .then_some(())
            .ok_or(got)
    }

    fn expect_refreshes(&mut self, step: &str) -> Result<(), String> {
        let [least, most, pattern] = step.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            panic!("{step}")
        };
        let (pattern, before) = (squeeze(&self.substitute(pattern)), self.unread_rsvp.len());
        self.unread_rsvp
            .retain(|got| !matches(&pattern, &squeeze(got), &mut self.variables.clone()));
        let count = before - self.unread_rsvp.len();
        (least.parse().unwrap()..=most.parse().unwrap())
            .contains(&count)
            .then_some(())
            .ok_or(format!("{count} were sent, and then {:?}", self.unread_rsvp))
    }

    fn expect_counters(&self, step: &str) -> Result<(), String> {
        let all: Vec<_> =
            self.gateway.counters().iter().map(|(name, value)| format!("{name}={value}")).collect();
        step.split_whitespace()
            .all(|one| all.iter().any(|own| own == one))
            .then_some(())
            .ok_or(all.join(" "))
    }

    fn wait(&mut self, length: Duration) {
        let end = self.elapsed + length;
        while let Some(due) =
            self.gateway.poll_timeout().map(|due| due - self.start).filter(|&due| due <= end)
        {
            self.elapsed = self.elapsed.max(due);
            self.advance();
        }
        self.elapsed = end;
    }

    fn step(&mut self, verb: &str, rest: &str) -> Result<(), String> {
        let unread =
            self.unread.front().map(|unread| String::from_utf8_lossy(&unread.text).into_owned());
        let reads = ["<", "repeats", "peer", "notify", "notify!", "rsvp<", "rsvp*"].contains(&verb);
        if let Some(unread) = unread.or(self.unread_rsvp.front().cloned()).filter(|_| !reads) {
            return Err(format!("before this, it sent {unread}"));
        }
        match verb {
            ">" => self.send(rest),
            "<" => self.expect(rest)?,
            "ok" => {
                self.transactions += 1;
                self.send(&format!("T={}{{{rest}}}", self.transactions));
                self.advance();
                if let Some(refusal) = self
                    .unread
                    .front()
                    .map(|reply| String::from_utf8_lossy(&reply.text))
                    .filter(|text| text.contains("ER=") || text.contains("Error ="))
                {
                    return Err(refusal.into());
                }
                self.expect(&format!("P={}{{...}}", self.transactions))?
            }
            "error" => {
                let (code, actions) = rest.split_once(' ').unwrap();
                self.transactions += 1;
                self.send(&format!("T={}{{{actions}}}", self.transactions));
                self.advance();
                self.expect(&format!("P={}{{...ER={code}{{...}}", self.transactions))?
            }
            "notify" => self.notify(rest, "")?,
            "notify!" => self.notify(rest, "{ER=500{}}")?,
            "rsvp>" => self.send_rsvp(rest),
            "rsvp<" => self.expect_rsvp(rest)?,
            "rsvp*" => self.expect_refreshes(rest)?,
            "released" => {
                let got = super::media::describe(&self.worker.release(self.elapsed), None);
                (got == self.substitute(rest)).then_some(()).ok_or(got)?
            }
            "late" => self.gateway.note_delay(
                self.start + self.elapsed,
                Duration::from_millis(rest.parse().unwrap()),
            ),
            "drain" => self.gateway.drain(self.start + self.elapsed),
            "counters" => self.expect_counters(rest)?,
            "repeats" => {
                let first = self.unread.front().ok_or("nothing was repeated")?.text.clone();
                let copies = self.unread.iter().take_while(|one| one.text == first).count();
                self.expect(rest)?;
                self.unread.drain(..copies - 1);
            }
            "rtp" => {
                let step = self.substitute(rest);
                super::media::offer(&step, &self.plane, &mut self.worker, self.elapsed)?
            }
            "wait" => self.wait(Duration::from_millis(rest.parse().unwrap())),
            "until" => {
                for _ in 0..rest.parse::<u32>().unwrap() {
                    if self.unread.is_empty() {
                        self.wait(Duration::from_millis(1));
                    }
                }
            }
            "peer" => self.peer = PEERS[rest.parse::<usize>().unwrap() - 1].parse().unwrap(),
            "version" => self.version = rest.parse().unwrap(),
            "link" => {
                let (realm, state) = rest.split_once(' ').unwrap();
                self.gateway.handle_event(
                    self.start + self.elapsed,
                    PlaneEvent::Link { interface: (realm == "core").into(), up: state == "up" },
                    &mut self.plane,
                );
            }
            "stall" | "resume" => {}
            "restart" => {
                let lineage = match rest {
                    "" => StateIntegrity::Whole,
                    "doubtful" => StateIntegrity::Doubtful,
                    _ => StateIntegrity::HandedOver,
                };
                self.restart(lineage);
            }
            "store" => match rest {
                "waits" => self.stuck = Some(None),
                "fails" => self.gateway.handle_store_failure("the disk is full".into()),
                _ => {
                    if let Some(batch) = self.stuck.take().flatten() {
                        apply(self.records.as_mut().unwrap(), batch);
                        self.gateway.handle_stored();
                    }
                }
            },
            "leave" => self.gateway.leave(self.start + self.elapsed),
            "forget" => self.variables.retain(|name, _| !rest.contains(name.as_str())),
            _ => panic!("unknown step {verb}"),
        }
        self.advance();
        Ok(())
    }
}

pub(crate) fn play(path: &Path, form: Form) -> Sent {
    play_scenes(path, form, Successor::None, usize::MAX)
}

pub(crate) fn play_first_scene(path: &Path) -> Sent {
    play_scenes(path, Form::Compact, Successor::Restored, 1)
}

pub(crate) fn play_scenes(path: &Path, form: Form, successor: Successor, most: usize) -> Sent {
    let is_restless = successor != Successor::None;
    let file = std::fs::read_to_string(path).unwrap();
    let mut steps: Vec<(usize, String)> = Vec::new();
    for (line, number) in
        file.lines().zip(1..).filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
    {
        match steps.last_mut() {
            Some((_, step)) if line.starts_with(' ') => *step += line,
            _ => steps.push((number, line.into())),
        }
    }
    let mut sent = Sent::default();
    for scene in steps
        .chunk_by(|_, (_, step)| !step.starts_with("start") && !step.starts_with("boot"))
        .take(most)
    {
        let words: Vec<&str> = scene[0].1.split_whitespace().collect();
        let settings: Vec<_> = words[1..]
            .iter()
            .copied()
            .filter(|word| !["steady", "stored"].contains(word))
            .collect();
        let (mut player, mut spare) =
            Player::new(&settings, form, is_restless || words.contains(&"stored"));
        let is_restless = is_restless
            && !words.contains(&"steady")
            && scene.iter().all(|(_, step)| step != "stall");
        player.advance();
        if words[0] == "start" {
            player
                .step("<", "v1 T=@z{...}")
                .and_then(|()| player.step(">", "P=@z{C=-{SC=ROOT{SV{V=3}}}}"))
                .unwrap();
        }
        // Steps between `stall` and `resume` run while a worker is in the middle of a burst.
        for part in scene[1..].chunk_by(|_, (_, step)| step != "stall" && step != "resume") {
            let _burst = (part[0].1 == "stall").then(|| spare.stall());
            for (number, step) in part {
                let (verb, rest) = step.split_once(' ').unwrap_or((step, ""));
                if is_restless && ["ok", "error"].contains(&verb) {
                    player.gateway.save_counters();
                    player.store();
                    match successor {
                        Successor::Standby => player.fail_over(),
                        _ => player.restart(StateIntegrity::HandedOver),
                    }
                    player.advance();
                }
                player.step(verb, rest).unwrap_or_else(|got| {
                    panic!("{}:{number}: {step}\n  but {got}", path.display())
                });
            }
        }
        player
            .step("wait", "0")
            .unwrap_or_else(|got| panic!("{}: at the end of a scene: {got}", path.display()));
        sent.h248.append(&mut player.sent.h248);
        sent.rsvp.append(&mut player.sent.rsvp);
        sent.states.append(&mut player.sent.states);
        sent.states.extend(player.records);
    }
    sent
}
