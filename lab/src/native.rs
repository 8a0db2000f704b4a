//! The least H.248 stack that a controller needs, over one UDP socket. It repeats nothing, so it
//! suits only a transport that loses nothing, such as loopback.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tidegate_h248::ast::*;
use tidegate_h248::{Form, parse};

use crate::Stack;

/// Generous, because a busy test machine may keep the gateway waiting.
const TIMEOUT: Duration = Duration::from_secs(20);

pub struct Native {
    socket: UdpSocket,
    address: SocketAddr,
    gateway: Option<SocketAddr>,
    last_id: u32,
    buffer: Vec<u8>,
    /// The gateway's requests, already answered.
    requests: VecDeque<Request>,
    tap: fn(bool, &[u8]),
}

impl Native {
    /// Listens on a free loopback port. `tap` sees every message, and whether it was sent.
    pub fn new(tap: fn(bool, &[u8])) -> Result<Self> {
        Self::at(([127, 0, 0, 1], 0).into(), tap)
    }

    pub fn at(address: SocketAddr, tap: fn(bool, &[u8])) -> Result<Self> {
        let socket = UdpSocket::bind(address)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            gateway: None,
            last_id: 0,
            buffer: vec![0; 65_536],
            requests: VecDeque::new(),
            tap,
        })
    }

    fn send(&mut self, version: u8, transactions: Vec<Transaction>) -> Result<()> {
        let header = Header { authentication: None, version, mid: self.address.into() };
        let text = Message { header, body: Body::Transactions(transactions) }.to_text(Form::Pretty);
        (self.tap)(true, &text);
        self.socket.send_to(&text, self.gateway.context("no gateway has registered")?)?;
        Ok(())
    }

    /// Reads one message. Requests in it are answered and kept; replies are returned.
    fn receive(&mut self) -> Result<Vec<Reply>> {
        let text = &mut self.buffer;
        let started = Instant::now();
        let (length, from) = loop {
            match self.socket.recv_from(text) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error)
                    if error.kind() == ErrorKind::WouldBlock && started.elapsed() < TIMEOUT / 2 => {
                }
                received => break received.context("the gateway is silent")?,
            }
        };
        self.gateway = Some(from);
        (self.tap)(false, &text[..length]);
        let Message { header, body } = parse(&text[..length])?;
        let mut replies = Vec::new();
        for transaction in match body {
            Body::Transactions(transactions) => transactions,
            Body::Error(error) => return Err(error.into()),
        } {
            match transaction {
                Transaction::Reply(reply) => replies.push(reply),
                Transaction::Request(request) => {
                    let actions = request.actions.iter().map(|one| {
                        Action::new(one.context, one.commands.iter().map(accept).collect())
                    });
                    self.send(
                        header.version,
                        vec![Transaction::Reply(Reply::new(request.id, Ok(actions.collect())))],
                    )?;
                    self.requests.push_back(request);
                }
                _ => {}
            }
        }
        Ok(replies)
    }
}

impl Stack for Native {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn exchange(&mut self, actions: &str) -> Result<Reply> {
        self.last_id += 1;
        let Body::Transactions(request) =
            parse(format!("!/3 mgc T={}{{{actions}}}", self.last_id).as_bytes())?.body
        else {
            bail!("{actions} is no action");
        };
        self.send(3, request)?;
        loop {
            if let Some(reply) = self.receive()?.into_iter().find(|reply| reply.id == self.last_id)
            {
                return Ok(reply);
            }
        }
    }

    fn spin(&mut self) -> Result<()> {
        Ok(self.socket.set_nonblocking(true)?)
    }

    /// Each is a message of its own. The first also acknowledges all earlier replies.
    fn exchange_all(&mut self, all: &[String]) -> Result<Vec<Reply>> {
        let (first, gateway) =
            (self.last_id + 1, self.gateway.context("no gateway has registered")?);
        let mut ack = if first > 1 { format!("K{{1-{}}}", first - 1) } else { String::new() };
        for actions in all {
            self.last_id += 1;
            let text = format!(
                "!/3 [{}]:{} {}T={}{{{actions}}}",
                self.address.ip(),
                self.address.port(),
                std::mem::take(&mut ack),
                self.last_id
            );
            (self.tap)(true, text.as_bytes());
            self.socket.send_to(text.as_bytes(), gateway)?;
        }
        let mut replies = Vec::new();
        while replies.len() < all.len() {
            replies.extend(self.receive()?.into_iter().filter(|reply| reply.id >= first));
        }
        replies.sort_by_key(|reply| reply.id);
        Ok(replies)
    }

    fn next_request(&mut self) -> Result<Request> {
        loop {
            match self.requests.pop_front() {
                Some(request) => return Ok(request),
                None => self.receive()?,
            };
        }
    }
}

/// The reply that agrees to a command, and to the version that a registration offers.
fn accept(command: &Command) -> Command {
    let agreed = command.descriptors.iter().filter_map(|descriptor| match descriptor {
        Descriptor::Services(offer) if offer.version.is_some() => {
            Some(Descriptor::Services(Box::new(Services {
                version: offer.version,
                ..Services::default()
            })))
        }
        _ => None,
    });
    Command { descriptors: agreed.collect(), ..command.clone() }
}
