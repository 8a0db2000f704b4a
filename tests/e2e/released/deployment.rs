//! A gateway under the policy controller, each from a binary of the test's choice, with calls over
//! ng and Diameter. The configurations use only what the release understands.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::Value;
use socket2::{Domain, Protocol, Socket, Type};
use tempfile::TempDir;
use tidegate_lab::proxy::{Proxy, answer, delete, description, offer, target};
use tidegate_lab::scf::{self, Scf};
use tidegate_lab::{Border, Phone, Process, wait_for};
use tidegate_rsvp::{Hop, Kind, Message, SenderDescriptor, Session, TokenBucket};

use crate::loopback::own_address;
use crate::support::node::{TOKEN, http};
use crate::support::rig::{IO_URING, Setup, connect, talk};

pub(super) struct Deployment {
    /// Without it, everything is on loopback.
    pub(super) border: Option<Border>,
    /// Of H.248 over UDP, and of the admin port over TCP.
    pub(super) gateway: SocketAddr,
    pub(super) controller: SocketAddr,
    /// Of ng over UDP, and of Diameter over TCP.
    signalling: SocketAddr,
    pub(super) gateway_config: String,
    controller_config: String,
    files: TempDir,
}

pub(super) struct Call {
    name: String,
    pub(super) phones: [Phone; 2],
    pub(super) locals: [SocketAddr; 2],
}

/// The clients that ask the controller for calls.
pub(super) struct Signalling {
    proxy: Proxy,
    scf: Scf,
}

impl Deployment {
    /// It uses the 100 ports from `first` on.
    pub(super) fn on_loopback(first: u16) -> Self {
        let realms = [("access", first + 4), ("core", first + 50)].map(|(name, port)| {
            let (address, last) = (own_address(), port + 39);
            format!("[[realm]]\nname = '{name}'\ninterface = 'lo'\naddresses = ['{address}']\nports = '{port}-{last}'\n")
        });
        Self::new(
            None,
            (own_address(), first).into(),
            Setup { realms: &realms.concat(), ..IO_URING },
        )
    }

    /// The realms have the addresses and ports of the gateways that other tests run in memory.
    pub(super) fn in_namespaces(setup: Setup) -> Self {
        let realms = Border::REALMS.replace("10000-30000", "10000-10999");
        let border = Border::new(setup.queues).unwrap();
        Self::new(
            Some(border),
            (Ipv4Addr::LOCALHOST, 2944).into(),
            Setup { realms: &realms, ..setup },
        )
    }

    fn new(border: Option<Border>, gateway: SocketAddr, setup: Setup) -> Self {
        let [controller, signalling] =
            [1, 2].map(|more| SocketAddr::new(gateway.ip(), gateway.port() + more));
        let files = tempfile::tempdir().unwrap();
        let directory = files.path().display();
        let common = |role: &str, listen: SocketAddr| {
            format!(
                "[admin]\nlisten = '{listen}'\ntoken = '{TOKEN}'\n[usage]\npath = '{directory}/{role}.jsonl'\n"
            )
        };
        let gateway_config = setup
            .config(&format!("[h248]\nlisten = '{gateway}'\ncontrollers = ['{controller}']\n"))
            + &common("gateway", gateway)
            + &format!("[state]\npath = '{directory}/state'\n");
        let controller_config = format!(
            "[h248]\nlisten = '{controller}'\ngateways = ['{gateway}']\n\
             [ng]\nlisten = '{signalling}'\n\
             [diameter]\nlisten = '{signalling}'\nhost = 'racf.example'\nrealm = 'example'\n\
             peer = [{{ host = '{}', addresses = ['127.0.0.0/8'] }}]\n\
             [policy]\nfile = '{directory}/policy.toml'\n{}",
            scf::HOST,
            common("controller", controller)
        );
        let policy = format!(
            "[[service]]\nname = 'voice'\ndscp = 46\nbandwidth = '10 Mbit/s'\n\
             [[link]]\nname = 'uplink'\nends = ['{gateway}', 'exchange']\ncapacity = {{ voice = '1 Gbit/s' }}\n\
             [[network]]\nnode = 'exchange'\naddresses = ['192.0.2.0/24']\n"
        );
        fs::write(files.path().join("policy.toml"), policy).unwrap();
        Self { border, gateway, controller, signalling, gateway_config, controller_config, files }
    }

    /// `state` is the gateway's store. `gateway.jsonl` and `controller.jsonl` have the usage records.
    pub(super) fn file(&self, name: &str) -> PathBuf {
        self.files.path().join(name)
    }

    /// Runs `work` on the gateway's host.
    pub(super) fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> T {
        match &self.border {
            Some(border) => border.gateway.run(work).unwrap(),
            None => work().unwrap(),
        }
    }

    /// Starts both, and waits until the controller takes calls.
    pub(super) fn start(&self, gateway: &Path, controller: &Path) -> [Process; 2] {
        let controller = self.start_controller(controller);
        let gateway = self.start_gateway(gateway, &[]);
        self.wait_for_sessions(0);
        [gateway, controller]
    }

    pub(super) fn start_gateway(&self, binary: &Path, arguments: &[&str]) -> Process {
        self.run(|| Process::start_with(binary, &self.gateway_config, arguments))
    }

    pub(super) fn start_controller(&self, binary: &Path) -> Process {
        let mut controller = self.run(|| Process::start(binary, &self.controller_config));
        controller.wait_for_log("listening", 0).unwrap();
        controller
    }

    /// Waits until the controller takes calls on the gateway, and has so many sessions there.
    pub(super) fn wait_for_sessions(&self, count: u64) {
        wait_for("the controller's sessions", || {
            let gateway = &self.get(self.controller, "/gateways")[0];
            Ok((gateway["state"] == "up" && gateway["sessions"] == count).then_some(()))
        })
        .unwrap()
    }

    pub(super) fn get(&self, admin: SocketAddr, path: &str) -> Value {
        let (status, body) = self.run(|| Ok(http(admin, &format!("GET {path}"), None)?));
        assert_eq!(status, 200, "{path}: {body}");
        serde_json::from_str(&body).unwrap()
    }

    pub(super) fn signalling(&self) -> Signalling {
        self.run(|| {
            Ok(Signalling {
                proxy: Proxy::new(self.signalling)?,
                scf: Scf::connect(self.signalling)?,
            })
        })
    }

    pub(super) fn phones(&self) -> [Phone; 2] {
        [0, 1].map(|side| {
            match &self.border {
                Some(border) => {
                    border.sides[side].run(|| Phone::new(Border::address(side, false, 2), 0))
                }
                None => Phone::new(own_address(), 0),
            }
            .unwrap()
        })
    }

    /// A call over ng and one over Diameter, which have both carried media. They are named
    /// `ng-{name}` and `diameter-{name}`.
    pub(super) fn place_calls(&self, signalling: &mut Signalling, name: &str) -> [Call; 2] {
        let calls = [
            signalling.ng_call(format!("ng-{name}"), self.phones()),
            signalling.diameter_call(format!("diameter-{name}"), self.phones()),
        ];
        for Call { phones, locals, .. } in &calls {
            connect(&phones[0], locals[0], &phones[1]);
            connect(&phones[1], locals[1], &phones[0]);
        }
        calls
    }

    /// Sends the gateway an RSVP Path from `sender` in the access realm, and gives the list of
    /// reservations once it has one.
    pub(super) fn send_path(&self, sender: SocketAddr, destination: SocketAddr) -> Value {
        let tspec = TokenBucket {
            rate: 8000.0,
            depth: 1500.0,
            peak_rate: f32::INFINITY,
            minimum_policed_unit: 40,
            maximum_packet_size: 1500,
        };
        let path = Message {
            hop: Some(Hop { address: sender.ip(), interface_handle: 0 }),
            refresh: Some(30_000),
            sender: Some(SenderDescriptor { template: sender, tspec: Some(tspec), adspec: None }),
            ..Message::new(
                Kind::Path,
                64,
                Session { destination, protocol: 17, entry_police: false },
            )
        };
        let protocol = Protocol::from(i32::from(tidegate_rsvp::PROTOCOL));
        let access = &self.border.as_ref().unwrap().sides[0];
        let socket = access.run(|| Socket::new(Domain::IPV4, Type::RAW, Some(protocol))).unwrap();
        let to = SocketAddr::new(destination.ip(), 0);
        socket.send_to(&path.encode().unwrap(), &to.into()).unwrap();
        wait_for("the reservation", || {
            Ok(Some(self.get(self.gateway, "/reservations"))
                .filter(|page| page["items"][0].is_object()))
        })
        .unwrap()
    }
}

impl Signalling {
    fn ng_call(&mut self, name: String, phones: [Phone; 2]) -> Call {
        let offered = self.proxy.ask(&offer(&name, &description(phones[0].address, ""))).unwrap();
        let answered = self.proxy.ask(&answer(&name, &description(phones[1].address, ""))).unwrap();
        Call { name, phones, locals: [answered, offered].map(|reply| target(&reply, 0).unwrap()) }
    }

    fn diameter_call(&mut self, name: String, phones: [Phone; 2]) -> Call {
        let bindings = scf::bindings(&phones.each_ref().map(|phone| phone.address));
        let request = scf::aar(&name, &[scf::component(1, scf::ENABLED, 10_000_000), bindings]);
        let outputs = scf::outputs(&self.scf.succeed(&request).unwrap());
        Call { name, phones, locals: outputs.try_into().unwrap() }
    }

    pub(super) fn release(&mut self, [ng, diameter]: &[Call; 2]) {
        let reply = self.proxy.ask(&delete(&ng.name)).unwrap();
        assert!(reply["totals"]["RTP"]["packets"].as_u64() > Some(0), "{reply}");
        self.scf.succeed(&scf::termination(&diameter.name)).unwrap();
    }
}

impl Call {
    /// Checks that a packet passes each way, and comes from the port that the listener was given.
    pub(super) fn check(&self) {
        let Self { phones, locals, .. } = self;
        for (from, to) in [(0, 1), (1, 0)] {
            assert_eq!(talk(&phones[from], locals[from], &phones[to], 1).from, locals[to]);
        }
    }
}
