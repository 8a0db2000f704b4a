//! A gateway with the real pipeline, in memory and on a simulated clock, for the fuzz targets.

pub mod handshake;
pub mod policy;

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use tidegate_dataplane::memory::{self, MemoryWorker, NEXT_HOP_MAC, OWN_MAC};
use tidegate_dataplane::{Dataplane, TransitSettings};
use tidegate_gateway::{
    Config, Gateway, Interface, RestoreError, RsvpMode, StateIntegrity, Stored,
};
use tidegate_h248::ast::{Body, Parameter, Transaction, Value};
use tidegate_h248::parse;
use tidegate_lab::frame::Datagram;
use tidegate_lab::{Border, rtp};
use tidegate_shared::Realm;

pub type Records = Vec<(Vec<u8>, Vec<u8>)>;

/// The bytes that separate the steps of a sequence in an input.
pub const SEPARATOR: u8 = 0xff;

/// From IPv4 to IPv4 on port 10000, and from IPv6 to IPv4 with every option on port 10002.
pub const CALLS: &str = "C=${A=ip/1/access/${M{O{MO=SR},L{c=IN IP4 $\nm=audio 10000 RTP/AVP 18},R{c=IN IP4 192.0.2.2\nm=audio 5004 RTP/AVP 18}},E=1{rsvp/*}},\
    A=ip/1/core/${M{O{MO=SR},L{c=IN IP4 $\nm=audio 10000 RTP/AVP 18},R{c=IN IP4 198.51.100.2\nm=audio 5004 RTP/AVP 18}},E=1{rsvp/*}}},\
    C=${A=ip/1/access/${M{O{MO=SR,tgfw/mode=DEEP},L{c=IN IP6 $\nm=audio 10002 RTP/AVP 18\na=rtcp-mux}},SA{rtp/*},SG{ipnapt/latch{napt=LATCH}}},\
    A=ip/1/core/${M{O{MO=SR},L{c=IN IP4 $\nm=audio 10002 RTP/AVP 18},R{c=IN IP4 198.51.100.2\nm=audio 5006 RTP/AVP 18}}}}";

pub struct Rig {
    pub gateway: Gateway,
    pub plane: Dataplane,
    pub worker: MemoryWorker,
    pub elapsed: Duration,
    pub records: BTreeMap<Vec<u8>, Vec<u8>>,
    transactions: u32,
    is_forged: bool,
}

fn config() -> Config {
    let realm = |side: usize| Realm {
        name: ["access", "core"][side].into(),
        interface: Border::INTERFACES[side][0].into(),
        addresses: [false, true].map(|ipv6| Border::address(side, ipv6, 1)).into(),
        ports: 10_000..=10_999,
        vlan: None,
    };
    let controller = ([203, 0, 113, 1], 2944).into();
    let mut config =
        Config::new("gateway".parse().unwrap(), vec![controller], vec![realm(0), realm(1)]);
    for policy in &mut config.policies {
        policy.rsvp = Some(RsvpMode::Proxy);
    }
    config.policies[0].bandwidth = Some(1_000_000);
    let properties = vec![Parameter::new("tgfw/mode", Value::bare("STATIC"))];
    let interface = |name: &str| Interface {
        name: name.into(),
        termination: None,
        transit: true,
        properties: properties.clone(),
    };
    config.interfaces = vec![interface("g0"), interface("g1")];
    config
}

impl Rig {
    /// A gateway that is restored from these records, and has registered.
    pub fn new(records: Records, is_forged: bool) -> Result<Self, RestoreError> {
        let config = config();
        let transit = TransitSettings {
            interfaces: vec!["g0".into(), "g1".into()],
            diverted: vec![("g0".into(), 46)],
            max_connections: 64,
            ..TransitSettings::default()
        };
        let routes = [0, 1].into_iter().flat_map(|side| {
            [(false, 24), (true, 64)]
                .map(|(ipv6, length)| (Border::address(side, ipv6, 0), length, side as u16, 1300))
        });
        let (mut plane, mut workers) =
            memory::start_routing(&config.realms, &transit, &routes.collect::<Vec<_>>(), 1);
        let (moment, stored) = (
            (plane.origin(), SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000)),
            Stored { records, lineage: StateIntegrity::Whole },
        );
        let gateway = Gateway::restore(config, moment, 1, &stored, &mut plane)?;
        let (worker, records) = (workers.remove(0), stored.records.into_iter().collect());
        let mut rig = Self {
            gateway,
            plane,
            worker,
            elapsed: Duration::ZERO,
            records,
            transactions: 1 << 30,
            is_forged,
        };
        rig.settle();
        Ok(rig)
    }

    pub fn with_calls() -> Self {
        let mut rig = Self::new(Records::new(), false).unwrap();
        rig.transact(CALLS.as_bytes());
        assert_eq!(rig.gateway.contexts(), 2);
        rig
    }

    pub fn now(&self) -> Instant {
        self.plane.origin() + self.elapsed
    }

    fn hear(&mut self, text: &[u8]) {
        self.gateway.handle_datagram(
            self.now(),
            ([203, 0, 113, 1], 2944).into(),
            text,
            &mut self.plane,
        );
    }

    pub fn send(&mut self, text: &[u8]) {
        self.hear(text);
        self.settle();
    }

    pub fn transact(&mut self, actions: &[u8]) {
        self.transactions += 1;
        self.send(
            &[format!("!/3 mgc T={}{{", self.transactions).as_bytes(), actions, b"}"].concat(),
        );
    }

    /// Stores the changes and answers the gateway's requests. All that it says must be legal.
    pub fn settle(&mut self) {
        for _ in 0..3 {
            let now = self.now();
            self.plane
                .take_events()
                .into_iter()
                .for_each(|event| self.gateway.handle_event(now, event, &mut self.plane));
            self.gateway.advance(now, &mut self.plane);
            self.plane.maintain(now);
            for (key, value) in self.gateway.take_changes(now).unwrap_or_default() {
                match value {
                    Some(value) => self.records.insert(key, value),
                    None => self.records.remove(&key),
                };
            }
            self.gateway.handle_stored();
            while self.gateway.poll_rsvp().is_some() {}
            while let Some(sent) = self.gateway.poll_transmit() {
                let transactions = match parse(&sent.text) {
                    Ok(message) => {
                        if let Body::Transactions(all) = message.body {
                            all
                        } else {
                            Vec::new()
                        }
                    }
                    // A changed record can hold any name.
                    Err(_) if self.is_forged => Vec::new(),
                    Err(error) => panic!("{error}: {}", sent.text.escape_ascii()),
                };
                for transaction in transactions {
                    if let Transaction::Request(request) = transaction {
                        self.hear(format!("!/3 mgc P={}{{C=-{{SC=ROOT}}}}", request.id).as_bytes());
                    }
                }
            }
        }
    }

    pub fn wait(&mut self, length: Duration) {
        self.elapsed += length;
        self.worker.release(self.elapsed);
        self.settle();
    }

    pub fn send_media(&mut self, port: u16) {
        for (side, ipv6) in [(0, false), (0, true), (1, false)] {
            let [to, from] = [(1, port), (2, 5004)]
                .map(|(host, port)| (Border::address(side, ipv6, host), port).into());
            self.worker.receive(
                &Datagram::new(from, to, &rtp(1)).frame(OWN_MAC, NEXT_HOP_MAC),
                side as u16,
                self.elapsed,
            );
        }
        self.settle();
    }

    pub fn send_rsvp(&mut self, side: usize, payload: &[u8]) {
        let [to, from] = [1, 2].map(|host| Border::address(side, false, host));
        let datagram = tidegate_rsvp::Datagram { from, to, ttl: 64, payload: payload.into() };
        self.gateway.handle_rsvp(self.now(), (side as u16, None), &datagram, &mut self.plane);
        self.settle();
    }

    /// Restarts the gateway, which must be able to read what it has stored.
    pub fn restart(&mut self) {
        let contexts = self.gateway.contexts();
        *self = Self {
            transactions: self.transactions,
            ..Self::new(self.records.clone().into_iter().collect(), false).unwrap()
        };
        assert_eq!(self.gateway.contexts(), contexts);
    }

    /// Carries out a sequence of steps. Each step's first byte says what kind it is.
    pub fn play(&mut self, steps: &[u8]) {
        for step in steps.split(|&byte| byte == SEPARATOR).take(48) {
            match *step {
                [b'!', ..] => self.send(step),
                [b'w', seconds, ..] => self.wait(Duration::from_secs(seconds.into())),
                [b'm', port, ..] => self.send_media(10_000 + u16::from(port % 8)),
                [b'r', side, ref payload @ ..] => self.send_rsvp(usize::from(side % 2), payload),
                [b'l', state, ..] => {
                    let event = tidegate_shared::PlaneEvent::Link {
                        interface: u16::from(state % 2),
                        up: state & 2 != 0,
                    };
                    self.gateway.handle_event(self.now(), event, &mut self.plane);
                }
                [b'k'] => self.restart(),
                _ => self.transact(step),
            }
        }
    }

    /// Looks at everything, and takes it apart.
    pub fn wind_up(&mut self) {
        self.send_media(10_000);
        self.transact(b"C=*{CA{PR,TP},AV=*{AT{M,E,SG,SA}}}");
        self.wait(Duration::from_secs(40));
        self.transact(b"C=*{S=*}");
    }
}
