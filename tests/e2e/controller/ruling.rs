//! A call ends only by its signalling, its media time-out, pre-emption or an operator's order.
//! Here nothing is pre-empted or ordered, and the phones keep talking, while a seeded sequence of
//! pauses, losses and restarts runs on the simulated clock. `SEEDS` sets how many sequences.

use std::collections::BTreeMap;
use std::time::Instant;

use tidegate_controller::{Output, Subscriber};
use tidegate_lab::proxy::delete;
use tidegate_lab::{Trouble, scf};

use super::*;

const GATEWAYS: usize = 2;
const PHONES: u8 = 8;
const LIFETIME: u32 = 20;
const REFRESH: Duration = Duration::from_secs(8);
/// Faults stop a gateway's media for at most so long in a row. The media time-out is 60 s.
const LONGEST_SILENCE: Duration = Duration::from_secs(40);

struct Call {
    name: String,
    is_diameter: bool,
    locals: [SocketAddr; 2],
    refreshed: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum DiameterLink {
    Up,
    Closed,
    /// Still connected, and nothing gets through.
    Silent,
}

struct World {
    domain: Domain,
    random: fastrand::Rng,
    /// By the number of their phones.
    calls: BTreeMap<u8, Call>,
    link: DiameterLink,
    has_carrier: [bool; GATEWAYS],
    last_media: [Instant; GATEWAYS],
    /// Calls that were set up, and packets that were heard while something was wrong.
    made: u32,
    heard_in_trouble: u32,
}

fn gateway_of(call: &Call) -> usize {
    (0..GATEWAYS)
        .find(|&at| Border::address(0, false, 1 + at as u8) == call.locals[0].ip())
        .unwrap()
}

impl World {
    fn new(seed: u64) -> Self {
        let mut config = Domain::config(GATEWAYS);
        config.ng.silent_timeout = 90 * SECOND;
        let domain = Domain::new(config, seed);
        Self {
            last_media: [domain.now; GATEWAYS],
            domain,
            random: fastrand::Rng::with_seed(seed),
            calls: BTreeMap::new(),
            link: DiameterLink::Up,
            has_carrier: [true; GATEWAYS],
            made: 0,
            heard_in_trouble: 0,
        }
    }

    fn can_signal(&self, is_diameter: bool) -> bool {
        self.domain.controller_trouble != Trouble::Paused
            && (!is_diameter || self.link == DiameterLink::Up)
    }

    fn release(&mut self, name: &str, is_diameter: bool) {
        if is_diameter {
            self.domain.diameter(&scf::termination(name));
        } else {
            self.domain.ng(&delete(name));
        }
    }

    /// A set-up that is refused, or not answered at once, is given up as a proxy would.
    fn set_up(&mut self, nth: u8, is_diameter: bool) {
        let (name, domain) = (format!("call-{}", self.random.u64(..)), &mut self.domain);
        let locals = if is_diameter {
            let media = [scf::component(1, scf::ENABLED, 80_000), scf::bindings(&pair(nth))];
            let request = scf::aar(&name, &[media.concat(), scf::number(291, LIFETIME)]);
            let answer = domain.diameter(&request);
            let is_own = scf::find(&answer, &[263]) == Some(name.as_bytes());
            scf::outputs(&answer).try_into().ok().filter(|_| is_own)
        } else {
            target(&domain.ng(&offer(&name, &description(phone(0, nth), ""))), 0).ok().and_then(
                |core| {
                    let answered = domain.ng(&answer(&name, &description(phone(1, nth), "")));
                    Some([target(&answered, 0).ok()?, core])
                },
            )
        };
        match locals {
            Some(locals) => {
                self.made += 1;
                self.calls.insert(nth, Call { name, is_diameter, locals, refreshed: domain.now });
            }
            None => self.release(&name, is_diameter),
        }
    }

    fn signal(&mut self) {
        let (nth, is_diameter) = (self.random.u8(..PHONES), self.random.bool());
        match self.calls.get(&nth).map(|call| call.is_diameter) {
            None if self.can_signal(is_diameter) => self.set_up(nth, is_diameter),
            Some(is_diameter) if self.can_signal(is_diameter) && self.random.u8(..4) == 0 => {
                let call = self.calls.remove(&nth).unwrap();
                self.release(&call.name, is_diameter);
            }
            _ => {}
        }
    }

    fn forwards(&self, at: usize) -> bool {
        self.domain.nodes[at].is_some()
            && self.domain.troubles[at] != Trouble::Paused
            && self.has_carrier[at]
    }

    fn set_carrier(&mut self, at: usize, is_up: bool) {
        self.has_carrier[at] = is_up;
        self.domain.set_carrier(at, 0, is_up);
    }

    fn start_gateway(&mut self, at: usize) {
        (self.domain.troubles[at], self.has_carrier[at]) = (Trouble::None, true);
        self.domain.start_gateway(at);
    }

    fn mend_gateway(&mut self, at: usize) {
        self.domain.troubles[at] = Trouble::None;
        self.set_carrier(at, true);
        if self.domain.nodes[at].is_none() {
            self.start_gateway(at);
        }
    }

    fn set_link(&mut self, link: DiameterLink) {
        match (std::mem::replace(&mut self.link, link), link) {
            (_, DiameterLink::Closed) => {
                self.domain.controller.handle_disconnect(self.domain.connection)
            }
            (DiameterLink::Closed, _) | (DiameterLink::Silent, DiameterLink::Up) => {
                self.domain.connect()
            }
            _ => {}
        }
        self.domain.answers_watchdog = link == DiameterLink::Up;
    }

    fn fault(&mut self) {
        let at = self.random.usize(..GATEWAYS);
        let troubles = [Trouble::Paused, Trouble::CutOff, Trouble::SlowDisk, Trouble::FullDisk];
        match self.random.u8(..16) {
            0..=3 => self.domain.troubles[at] = troubles[self.random.usize(..4)],
            4 => self.domain.nodes[at] = None,
            5 => self.start_gateway(at),
            6 => self.set_carrier(at, false),
            7 | 8 => self.mend_gateway(at),
            9 => self.domain.controller_trouble = troubles[self.random.usize(..2)],
            10 | 11 => self.domain.controller_trouble = Trouble::None,
            12 => {
                self.domain.controller_trouble = Trouble::None;
                self.domain.start_controller();
                (self.link, self.domain.answers_watchdog) = (DiameterLink::Up, true);
            }
            13 => self.domain.mishaps = self.random.u8(..100),
            14 if self.domain.controller_trouble != Trouble::Paused => {
                let links = [DiameterLink::Up, DiameterLink::Closed, DiameterLink::Silent];
                let link = links[self.random.usize(..3)];
                self.set_link(link);
            }
            _ => self.reload(),
        }
    }

    /// The one profile gets another name, and the policy may lose all its services.
    fn reload(&mut self) {
        let controller = &mut self.domain.controller;
        let old = controller.subscribers().keys().next().cloned();
        controller.put_subscriber(Subscriber {
            name: self.random.u32(..).to_string().into(),
            addresses: vec!["192.0.2.0/24".parse().unwrap()],
            uplink: None,
            downlink: None,
            max_priority: 15,
            classes: None,
        });
        controller.retire_subscriber(&old.unwrap_or_default());
        let mut policy = self.domain.config.policy.clone();
        policy.services.retain(|_| self.random.u8(..4) > 0);
        controller.set_policy(policy);
    }

    /// A second in which the phones talk, and the Diameter client refreshes what it can.
    fn talk(&mut self) {
        for at in 0..GATEWAYS {
            if self.forwards(at) {
                self.last_media[at] = self.domain.now;
            } else if self.domain.now - self.last_media[at] >= LONGEST_SILENCE {
                self.mend_gateway(at);
                self.last_media[at] = self.domain.now;
            }
        }
        let (can_refresh, forwards) = (self.can_signal(true), [0, 1].map(|at| self.forwards(at)));
        let domain = &mut self.domain;
        let is_troubled = domain.controller_trouble != Trouble::None
            || domain.troubles.iter().any(|trouble| *trouble != Trouble::None);
        for (&nth, call) in &mut self.calls {
            if forwards[gateway_of(call)] {
                assert_eq!(heard(domain, pair(nth), call.locals), [true; 2], "{}", call.name);
                self.heard_in_trouble += u32::from(is_troubled);
            }
            if call.is_diameter && can_refresh && domain.now >= call.refreshed + REFRESH {
                // Anything else, such as an unknown session, would make the client end the call.
                let answer = domain.diameter(&scf::aar(&call.name, &[]));
                if scf::find(&answer, &[263]) == Some(call.name.as_bytes()) {
                    assert!(matches!(scf::result(&answer), Some(2001 | 3004)), "{}", call.name);
                }
                call.refreshed = domain.now;
            }
        }
        self.domain.wait(SECOND);
        self.check_outputs();
    }

    fn check_outputs(&mut self) {
        for output in std::mem::take(&mut self.domain.outputs) {
            let ended = match &output {
                Output::Usage(report) => report.name.as_bytes(),
                Output::Diameter(_, message) if scf::command(message) == 274 => {
                    scf::find(message, &[263]).unwrap()
                }
                _ => continue,
            };
            assert!(self.calls.values().all(|call| call.name.as_bytes() != ended), "{output:?}");
        }
    }

    /// Ends every fault, and waits until only the calls that stand are left. A release that a
    /// controller took with it when it restarted is left to the time-outs.
    fn rest(&mut self) {
        (self.domain.mishaps, self.domain.controller_trouble) = (0, Trouble::None);
        self.domain.controller.set_policy(self.domain.config.policy.clone());
        self.set_link(DiameterLink::Up);
        (0..GATEWAYS).for_each(|at| self.mend_gateway(at));
        let is_at_rest = |world: &Self| {
            let controller = &world.domain.controller;
            controller.gateways().iter().all(|gateway| gateway.state == "up")
                && contexts(&world.domain).iter().sum::<usize>() == world.calls.len()
                && controller.sessions(0).count() == world.calls.len()
        };
        let waited = (0..150).find(|_| {
            self.talk();
            is_at_rest(self)
        });
        assert!(waited.is_some(), "{:?} for {} calls", contexts(&self.domain), self.calls.len());
    }
}

#[test]
fn no_pause_loss_or_restart_ends_a_call() {
    let seeds = std::env::var("SEEDS").map_or(6, |count| count.parse().unwrap());
    let (mut made, mut heard_in_trouble) = (0, 0);
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut world = World::new(seed);
        for _ in 0..2 {
            (0..PHONES).for_each(|_| world.signal());
            for _ in 0..25 {
                world.fault();
                world.signal();
                let seconds = [0, 1, 3, 12, 35][world.random.usize(..5)];
                (0..seconds).for_each(|_| world.talk());
            }
            world.rest();
            // With the controller at hand, a gateway may even lose its disk.
            let at = world.random.usize(..GATEWAYS);
            world.domain.disks[at].clear();
            world.start_gateway(at);
            world.domain.wait(SECOND);
            world.rest();
        }
        (made, heard_in_trouble) = (made + world.made, heard_in_trouble + world.heard_in_trouble);
    }
    assert!(u64::from(made) > 5 * seeds && u64::from(heard_in_trouble) > 100 * seeds);
}
