//! Every request of the admin API, with its parameters as typed values.
//!
//! [`Request::parse`] is how the server reads one, and [`Request::target`] how a client writes it.
//! The ranges of values are checked when a request is read. Whether a call, a group or an interface
//! exists is left to the event loop that answers.

use std::net::SocketAddr;

use clap::ValueEnum;
use tidegate_process::log::{Level, Switch, spelling};
use tidegate_shared::DropCause;

use super::page::Paging;
use super::parameters::{AddressFilter, InvalidRequest, Parameters, check_count};
use super::route::{Method, ProcessKind, Route};

/// Bytes of payload in the packet that is explained. It allows for jumbo frames.
const MAX_PROBE_SIZE: usize = 9000;

#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    /// The role in one word, or the problems with status 503.
    Health,
    Status,
    /// The status for Prometheus.
    Metrics,
    /// What is being logged.
    Log,
    SetLog {
        level: Option<Level>,
        h248: Option<Switch>,
    },
    Reload,
    Drain,
    /// A gateway's contexts, or a controller's or a relay's sessions.
    Calls(Search),
    /// One call, by a context's number, a termination's name, a Call-ID or a Session-Id.
    Call {
        name: String,
    },
    Gateway(GatewayRequest),
    Controller(ControllerRequest),
}

/// A request that a gateway or a relay answers.
#[derive(Clone, Debug, PartialEq)]
pub enum GatewayRequest {
    Groups(Paging),
    Filters { group: String, paging: Paging },
    Reservations(Search),
    Explain(ExplainRequest),
    Capture(CaptureRequest),
}

/// A request that a controller or a relay answers. Those about subscribers are Y.2111's Ru.
#[derive(Clone, Debug, PartialEq)]
pub enum ControllerRequest {
    Gateways,
    Links,
    SetLink {
        name: String,
        is_up: bool,
    },
    Subscriber {
        name: String,
    },
    /// `profile` is JSON, with the keys of a table in the subscribers' file.
    PutSubscriber {
        name: String,
        profile: Vec<u8>,
    },
    DeleteSubscriber {
        name: String,
    },
}

/// A page of a list that can be narrowed to one address.
#[derive(Clone, Debug, PartialEq)]
pub struct Search {
    pub paging: Paging,
    pub address: Option<AddressFilter>,
}

/// The kind of packet that is explained. `tcp` is a SYN, and `tcp-ack` a later segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum ProbeProtocol {
    #[default]
    Udp,
    Tcp,
    TcpAck,
}

/// A packet whose way through the gateway is to be traced, without sending it.
#[derive(Clone, Debug, PartialEq)]
pub struct ExplainRequest {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub protocol: ProbeProtocol,
    pub vlan: Option<u16>,
    /// The interface on which it arrives, if not that of its realm or its source's route.
    pub interface: Option<String>,
    /// Bytes of payload. By default it is the length of `payload`, or that of a voice packet.
    pub size: Option<usize>,
    /// The start of the payload, for deep inspection.
    pub payload: Option<Vec<u8>>,
}

/// Which packets to copy, and when to stop. Without `call`, those that are dropped are copied.
#[derive(Clone, Debug, PartialEq)]
pub struct CaptureRequest {
    pub call: Option<String>,
    /// Only the packets that are dropped for this reason.
    pub reason: Option<DropCause>,
    pub packets: usize,
    pub seconds: usize,
    /// Bytes that are kept of each frame.
    pub snap: usize,
}

/// Why an HTTP request is not a [`Request`].
#[derive(Debug, PartialEq, Eq)]
pub enum RequestError {
    /// This kind of process has no such route.
    NoRoute,
    Invalid(InvalidRequest),
}

impl Search {
    fn read(parameters: &Parameters) -> Result<Self, InvalidRequest> {
        Ok(Self { address: parameters.get("address")?, paging: Paging::read(parameters)? })
    }

    fn write(&self, parameters: &mut Parameters) {
        self.paging.write(parameters);
        parameters.set_if_some("address", self.address);
    }

    /// Whether an entry with these addresses belongs in the list.
    pub fn matches<'a>(&self, mut addresses: impl Iterator<Item = &'a SocketAddr>) -> bool {
        self.address.is_none_or(|wanted| addresses.any(|address| wanted.matches(address)))
    }
}

impl ExplainRequest {
    fn read(parameters: &Parameters) -> Result<Self, InvalidRequest> {
        let (from, to) = match (parameters.get::<SocketAddr>("from")?, parameters.get("to")?) {
            (Some(from), Some(to)) if from.is_ipv6() == SocketAddr::is_ipv6(&to) => (from, to),
            _ => {
                let why = "give a source and a destination of one address family";
                return Err(InvalidRequest(why.into()));
            }
        };
        let protocol =
            parameters.get_with("protocol", |word| ProbeProtocol::from_str(word, false).ok())?;
        let request = Self {
            from,
            to,
            protocol: protocol.unwrap_or_default(),
            vlan: parameters.get("vlan")?,
            payload: parameters.get_with("payload", |text| hex::decode(text).ok())?,
            interface: parameters.get("interface")?,
            size: parameters.get("size")?,
        };
        if let Some(size) = request.payload_size() {
            check_count("size", size, MAX_PROBE_SIZE)?;
        }
        Ok(request)
    }

    fn write(&self, parameters: &mut Parameters) {
        parameters.set("from", self.from);
        parameters.set("to", self.to);
        parameters.set("protocol", spelling(self.protocol));
        parameters.set_if_some("vlan", self.vlan);
        parameters.set_if_some("interface", self.interface.as_ref());
        parameters.set_if_some("size", self.size);
        parameters.set_if_some("payload", self.payload.as_ref().map(hex::encode));
    }

    /// Bytes of payload, if the request says or implies how many.
    pub fn payload_size(&self) -> Option<usize> {
        self.size.or(self.payload.as_ref().map(Vec::len))
    }
}

impl CaptureRequest {
    /// A `snap` that keeps every frame whole.
    pub const WHOLE_FRAME: usize = 65_535;

    /// The reason whose counter has this name.
    pub fn reason_named(name: &str) -> Option<DropCause> {
        DropCause::ALL.iter().copied().find(|reason| reason.name() == name)
    }

    fn read(parameters: &Parameters) -> Result<Self, InvalidRequest> {
        let reason = parameters.get_with("reason", Self::reason_named)?;
        if let Some(reason @ (DropCause::RxOverrun | DropCause::WrongInterface)) = reason {
            let why = format!("the workers never get the packets of {}", reason.name());
            return Err(InvalidRequest(why));
        }
        Ok(Self {
            call: parameters.get("call")?,
            reason,
            packets: parameters.count("packets", 10_000, 1_000_000)?,
            seconds: parameters.count("seconds", 30, 3600)?,
            snap: parameters.count("snap", Self::WHOLE_FRAME, Self::WHOLE_FRAME)?,
        })
    }

    fn write(&self, parameters: &mut Parameters) {
        parameters.set_if_some("call", self.call.as_ref());
        parameters.set_if_some("reason", self.reason.map(DropCause::name));
        parameters.set("packets", self.packets);
        parameters.set("seconds", self.seconds);
        parameters.set("snap", self.snap);
    }
}

impl Request {
    /// Reads an HTTP request for a process of this kind. `target` is its path and query string.
    pub fn parse(
        kind: ProcessKind,
        method: Method,
        target: &str,
        body: &[u8],
    ) -> Result<Self, RequestError> {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let found = Route::find(method, path).filter(|(route, _)| kind.has(route.component()));
        let (route, name) = found.ok_or(RequestError::NoRoute)?;
        Self::read(route, name, &Parameters::parse(query), body).map_err(RequestError::Invalid)
    }

    fn read(
        route: Route,
        name: String,
        parameters: &Parameters,
        body: &[u8],
    ) -> Result<Self, InvalidRequest> {
        use {ControllerRequest as C, GatewayRequest as G};
        if !route.parameters().is_empty() {
            parameters.refuse_unknown(route.parameters())?;
        }
        Ok(match route {
            Route::Health => Self::Health,
            Route::Status => Self::Status,
            Route::Metrics => Self::Metrics,
            Route::Log => Self::Log,
            Route::SetLog => Self::SetLog {
                level: parameters.get_with("level", |word| Level::from_str(word, true).ok())?,
                h248: parameters.get_with("h248", |word| Switch::from_str(word, true).ok())?,
            },
            Route::Reload => Self::Reload,
            Route::Drain => Self::Drain,
            Route::Calls => Self::Calls(Search::read(parameters)?),
            Route::Call => Self::Call { name },
            Route::Groups => Self::Gateway(G::Groups(Paging::read(parameters)?)),
            Route::Filters => {
                Self::Gateway(G::Filters { group: name, paging: Paging::read(parameters)? })
            }
            Route::Reservations => Self::Gateway(G::Reservations(Search::read(parameters)?)),
            Route::Explain => Self::Gateway(G::Explain(ExplainRequest::read(parameters)?)),
            Route::Capture => Self::Gateway(G::Capture(CaptureRequest::read(parameters)?)),
            Route::Gateways => Self::Controller(C::Gateways),
            Route::Links => Self::Controller(C::Links),
            Route::LinkUp => Self::Controller(C::SetLink { name, is_up: true }),
            Route::LinkDown => Self::Controller(C::SetLink { name, is_up: false }),
            Route::Subscriber => Self::Controller(C::Subscriber { name }),
            Route::PutSubscriber => {
                Self::Controller(C::PutSubscriber { name, profile: body.into() })
            }
            Route::DeleteSubscriber => Self::Controller(C::DeleteSubscriber { name }),
        })
    }

    pub fn route(&self) -> Route {
        self.route_and_name().0
    }

    /// The name is the one in the path, and empty if the route has none.
    fn route_and_name(&self) -> (Route, &str) {
        use {ControllerRequest as C, GatewayRequest as G};
        match self {
            Self::Health => (Route::Health, ""),
            Self::Status => (Route::Status, ""),
            Self::Metrics => (Route::Metrics, ""),
            Self::Log => (Route::Log, ""),
            Self::SetLog { .. } => (Route::SetLog, ""),
            Self::Reload => (Route::Reload, ""),
            Self::Drain => (Route::Drain, ""),
            Self::Calls(_) => (Route::Calls, ""),
            Self::Call { name } => (Route::Call, name),
            Self::Gateway(G::Groups(_)) => (Route::Groups, ""),
            Self::Gateway(G::Filters { group, .. }) => (Route::Filters, group),
            Self::Gateway(G::Reservations(_)) => (Route::Reservations, ""),
            Self::Gateway(G::Explain(_)) => (Route::Explain, ""),
            Self::Gateway(G::Capture(_)) => (Route::Capture, ""),
            Self::Controller(C::Gateways) => (Route::Gateways, ""),
            Self::Controller(C::Links) => (Route::Links, ""),
            Self::Controller(C::SetLink { name, is_up: true }) => (Route::LinkUp, name),
            Self::Controller(C::SetLink { name, is_up: false }) => (Route::LinkDown, name),
            Self::Controller(C::Subscriber { name }) => (Route::Subscriber, name),
            Self::Controller(C::PutSubscriber { name, .. }) => (Route::PutSubscriber, name),
            Self::Controller(C::DeleteSubscriber { name }) => (Route::DeleteSubscriber, name),
        }
    }

    /// The path and the query string.
    pub fn target(&self) -> String {
        use GatewayRequest as G;
        let mut parameters = Parameters::default();
        match self {
            Self::SetLog { level, h248 } => {
                parameters.set_if_some("level", level.map(spelling));
                parameters.set_if_some("h248", h248.map(spelling));
            }
            Self::Calls(search) | Self::Gateway(G::Reservations(search)) => {
                search.write(&mut parameters)
            }
            Self::Gateway(G::Groups(paging) | G::Filters { paging, .. }) => {
                paging.write(&mut parameters)
            }
            Self::Gateway(G::Explain(request)) => request.write(&mut parameters),
            Self::Gateway(G::Capture(request)) => request.write(&mut parameters),
            Self::Health
            | Self::Status
            | Self::Metrics
            | Self::Log
            | Self::Reload
            | Self::Drain
            | Self::Call { .. }
            | Self::Controller(_) => {}
        }
        let (route, name) = self.route_and_name();
        format!("{}{parameters}", route.path(name))
    }

    pub fn body(&self) -> &[u8] {
        match self {
            Self::Controller(ControllerRequest::PutSubscriber { profile, .. }) => profile,
            _ => &[],
        }
    }
}
