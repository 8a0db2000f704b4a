//! A gateway on loopback that can be started again and again, at one address and from one store.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::process::Command;

use tempfile::TempDir;
use tidegate_h248::ast::{Descriptor, Verb};
use tidegate_lab::{Call, Controller, Leg, Phone, Process};

use super::binary;
use super::rig::{IO_URING, OPEN, Setup, talk};
use crate::loopback::{own_address, realm};

pub(crate) const TOKEN: &str = "0123456789abcdef-hidden";

pub(crate) struct Node {
    pub(crate) controller: Controller,
    pub(crate) config: String,
    pub(crate) state: TempDir,
    pub(crate) listen: SocketAddr,
}

/// Gives the status and the body.
pub(crate) fn http(
    address: SocketAddr,
    request: &str,
    token: Option<&str>,
) -> std::io::Result<(u16, String)> {
    let (mut stream, mut response) = (TcpStream::connect(address)?, String::new());
    let token = token.map(|token| format!("Authorization: Bearer {token}\r\n")).unwrap_or_default();
    stream.write_all(format!("{request} HTTP/1.1\r\nHost: gateway\r\n{token}\r\n").as_bytes())?;
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").ok_or(std::io::ErrorKind::UnexpectedEof)?;
    Ok((head[9..12].parse().unwrap(), body.into()))
}

/// Runs `tidegate drain` or `tidegate reload`. Gives what it printed.
pub(crate) fn order(command: &str, gateway: &Process) -> Result<String, String> {
    let output = Command::new(binary())
        .args([command, "--config"])
        .arg(gateway.config_file())
        .output()
        .unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    if output.status.success() { Ok(text) } else { Err(text) }
}

impl Node {
    /// It uses the 100 ports from `first` on. `[state]` is the last table.
    pub(crate) fn new(first: u16) -> Self {
        let (controller, state) = (Controller::new().unwrap(), tempfile::tempdir().unwrap());
        let listen = SocketAddr::new(own_address(), first);
        drop(UdpSocket::bind(listen).unwrap());
        let tables = format!(
            "{}[admin]\nlisten = \"{listen}\"\ntoken = \"{TOKEN}\"\n[state]\npath = {:?}\n",
            realm(&format!("{}-{}", first + 2, first + 99)),
            state.path()
        );
        let h248 = controller.table().replace("127.0.0.1:0", &listen.to_string());
        Self {
            config: Setup { realms: &tables, ..IO_URING }.config(&h248),
            controller,
            state,
            listen,
        }
    }

    pub(crate) fn launch(&self) -> Process {
        Process::start(binary(), &self.config).unwrap()
    }

    /// Checks the reason that its registration gives.
    pub(crate) fn start(&mut self, reason: &str) -> Process {
        let mut gateway = self.launch();
        gateway.wait_for_log("registering", 0).unwrap();
        let registration = self.controller.expect(Verb::ServiceChange).unwrap();
        let [Descriptor::Services(services)] = &registration.descriptors[..] else {
            panic!("{registration:?}")
        };
        assert_eq!(services.reason.as_ref().unwrap().as_str(), reason);
        gateway
    }

    pub(crate) fn call(&mut self) -> Talk {
        let phones = [(); 2].map(|()| Phone::new(own_address(), 0).unwrap());
        let legs = [0, 1].map(|at| Leg { realm: "a", remote: phones[at].address, control: OPEN });
        Talk { call: self.controller.set_up(legs).unwrap(), phones }
    }

    pub(crate) fn http(&self, request: &str, token: Option<&str>) -> (u16, String) {
        http(self.listen, request, token).unwrap()
    }
}

pub(crate) struct Talk {
    pub(crate) call: Call,
    pub(crate) phones: [Phone; 2],
}

impl Talk {
    pub(crate) fn check(&self, packets: u16) {
        assert_eq!(
            talk(&self.phones[0], self.call.locals[0], &self.phones[1], packets).from,
            self.call.locals[1]
        );
    }
}
