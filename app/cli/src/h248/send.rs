//! `tidegate h248 send`: stands in for a gateway's controller for the length of one message.
//!
//! It binds the controller's UDP port, accepts the gateway's registration, repeats the requests
//! until each is answered, and prints the replies. It keeps nothing between two runs.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tidegate_config::GatewayConfig;
use tidegate_h248::ast::{
    Action, Body, Command, Descriptor, ErrorDescriptor, Header, Message, Reply, Request, Services,
    Transaction, TransactionId,
};
use tidegate_h248::{ErrorCode, Form, parse};
use tidegate_process::text::printable_lines;
use tidegate_process::udp::{self, MAX_DATAGRAM};

use super::convert::{print, read_message};

const RETRANSMIT: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Options {
    /// The message; standard input if left out, or -
    file: Option<PathBuf>,
    /// The gateway's configuration, which gives --to and --from
    #[arg(long, value_name = "FILE", required_unless_present_all = ["to", "from"])]
    config: Option<PathBuf>,
    /// The gateway's h248.listen
    #[arg(long, value_name = "ADDRESS")]
    to: Option<SocketAddr>,
    /// The one of its h248.controllers to stand in for
    #[arg(long, value_name = "ADDRESS")]
    from: Option<SocketAddr>,
    /// Send the file's TransactionIDs. A gateway takes one that it has just seen for a repetition
    #[arg(long)]
    keep_ids: bool,
    /// How long to wait for the gateway to register and reply
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
}

/// The two ends of the exchange.
struct Ends {
    /// The controller's address, which this command takes.
    from: SocketAddr,
    to: SocketAddr,
}

impl Options {
    fn ends(&self) -> Result<Ends> {
        let config = self.config.as_deref().map(GatewayConfig::load).transpose()?;
        ensure!(
            config.as_ref().is_none_or(|config| !config.gateway.is_reliable),
            "this command speaks only UDP, and the gateway does not"
        );
        let from = self.from.or(config.as_ref().map(|config| config.gateway.controllers[0]));
        let (from, to) = from
            .zip(self.to.or(config.map(|config| config.listen)))
            .context("give --config, or --to and --from")?;
        let to = if to.ip().is_unspecified() { (from.ip(), to.port()).into() } else { to };
        Ok(Ends { from, to })
    }
}

/// The reply that agrees to a command, and to the version that a registration offers.
fn accept(Request { id, actions }: &Request) -> Transaction {
    let agree = |command: &Command| {
        let offers = command.descriptors.iter().filter_map(|descriptor| {
            if let Descriptor::Services(offer) = descriptor { offer.version } else { None }
        });
        let agreed = offers.map(|version| {
            Descriptor::Services(Box::new(Services {
                version: Some(version),
                ..Services::default()
            }))
        });
        Command { descriptors: agreed.collect(), ..command.clone() }
    };
    let actions = actions
        .iter()
        .map(|action| Action::new(action.context, action.commands.iter().map(agree).collect()));
    Transaction::Reply(Reply::new(*id, Ok(actions.collect())))
}

/// A request that is not yet answered in full.
struct OpenRequest {
    request: Request,
    segments: BTreeSet<u16>,
    last_segment: Option<u16>,
}

struct Exchange {
    socket: UdpSocket,
    header: Header,
    open: BTreeMap<TransactionId, OpenRequest>,
    failure: Option<ErrorDescriptor>,
    is_unregistered: bool,
}

impl Exchange {
    fn send(&self, version: u8, transactions: Vec<Transaction>) -> Result<()> {
        let message = Message {
            header: Header { version, ..self.header.clone() },
            body: Body::Transactions(transactions),
        };
        match self.socket.send(&message.to_text(Form::Compact)) {
            // The gateway may be starting.
            Err(error) if error.kind() != std::io::ErrorKind::ConnectionRefused => {
                Err(error).context("cannot send the message")
            }
            _ => Ok(()),
        }
    }

    fn handle_reply(&mut self, header: &Header, reply: Reply) -> Result<()> {
        let (id, Some(open)) = (reply.id, self.open.get_mut(&reply.id)) else { return Ok(()) };
        self.is_unregistered =
            reply.error().is_some_and(|error| error.code == ErrorCode::NOT_YET_REGISTERED);
        if self.is_unregistered
            || reply.segment.is_some_and(|segment| !open.segments.insert(segment.number))
        {
            return Ok(());
        }
        open.last_segment = open
            .last_segment
            .or(reply.segment.filter(|segment| segment.last).map(|segment| segment.number));
        if reply.segment.is_none()
            || open.last_segment.is_some_and(|last| open.segments.len() >= last.into())
        {
            self.open.remove(&id);
        }
        self.failure = self.failure.take().or(reply.error().cloned());
        print(
            &Message {
                header: header.clone(),
                body: Body::Transactions(vec![Transaction::Reply(reply)]),
            },
            Form::Pretty,
        )
    }

    fn handle_message(&mut self, Message { header, body }: Message) -> Result<()> {
        let transactions = match body {
            Body::Transactions(transactions) => transactions,
            Body::Error(error) => bail!("the gateway refuses the message: {error}"),
        };
        for transaction in transactions {
            match transaction {
                Transaction::Request(request) => {
                    self.send(header.version, vec![accept(&request)])?;
                    let own = Message {
                        header: header.clone(),
                        body: Body::Transactions(vec![Transaction::Request(request)]),
                    };
                    let text =
                        printable_lines(&String::from_utf8_lossy(&own.to_text(Form::Compact)));
                    eprintln!("Accepted from the gateway: {}", text.trim_end().replace('\n', " "));
                }
                Transaction::Reply(reply) => {
                    let receipt =
                        reply.segment.map(|segment| Transaction::SegmentReply(reply.id, segment));
                    let receipt = receipt.or(reply
                        .immediate_ack
                        .then(|| Transaction::ResponseAck(vec![reply.id..=reply.id])));
                    if let Some(receipt) = receipt {
                        self.send(header.version, vec![receipt])?;
                    }
                    self.handle_reply(&header, reply)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

pub fn run(options: &Options) -> Result<()> {
    let Message { header, body } = read_message(options.file.as_deref())?;
    let Ends { from, to } = options.ends()?;
    let Body::Transactions(transactions) = body else { bail!("the message has no request") };
    let mut open = BTreeMap::new();
    for (transaction, fresh) in transactions.into_iter().zip(fastrand::u32(1 << 30..1 << 31)..) {
        let Transaction::Request(mut request) = transaction else {
            bail!("the message may hold only requests")
        };
        request.id = if options.keep_ids { request.id } else { fresh };
        let earlier = open.insert(
            request.id,
            OpenRequest { request, segments: BTreeSet::new(), last_segment: None },
        );
        ensure!(earlier.is_none(), "two requests have one TransactionID");
    }
    let socket = udp::listen(from, "H.248", "--from")?;
    socket.connect(to).with_context(|| format!("cannot send to {to}"))?;
    let mut exchange = Exchange { socket, header, open, failure: None, is_unregistered: false };
    let mut due = Instant::now();
    let deadline = due + Duration::from_secs(options.seconds);
    let mut buffer = vec![0; MAX_DATAGRAM];
    while !exchange.open.is_empty() {
        let now = Instant::now();
        match exchange.is_unregistered {
            _ if now < deadline => {}
            true => bail!(
                "the gateway has not registered with {from} in time; it may be trying another controller"
            ),
            false => bail!(
                "{to} does not reply; it obeys only the addresses and ports in its h248.controllers"
            ),
        }
        if now >= due {
            due = now + RETRANSMIT;
            exchange.send(
                exchange.header.version,
                exchange
                    .open
                    .values()
                    .map(|open| Transaction::Request(open.request.clone()))
                    .collect(),
            )?;
        }
        exchange.socket.set_read_timeout(Some(due - now))?;
        if let Ok(length) = exchange.socket.recv(&mut buffer) {
            exchange.handle_message(parse(&buffer[..length]).context("the gateway's message")?)?;
        }
    }
    exchange.failure.map_or(Ok(()), |error| bail!("the reply has {error}"))
}
