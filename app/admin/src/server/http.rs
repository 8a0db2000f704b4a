//! Serves one HTTP request on a client's thread, for the admin port and the local socket alike.
//!
//! It bounds the request's size and time, checks the token, and has `api` read the request. It
//! answers what concerns the log itself, and passes everything else to the event loop.

use std::io::{self, Read, Write};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use serde::Serialize;
use socket2::Socket;
use subtle::ConstantTimeEq;
use tidegate_process::{log, text};

use super::capture::CaptureStream;
use super::command::{AdminCommand, AdminHandle, Query, Reply};
use super::{CLIENT_TIMEOUT, metrics};
use crate::api::{Method, Request, RequestError, Route, Status};

/// Bytes.
const MAX_HEAD: usize = 8192;
const MAX_BODY: usize = 65_536;

const OK: &str = "200 OK";
const BAD_REQUEST: &str = "400 Bad Request";
const UNAUTHORIZED: &str = "401 Unauthorized";
const UNAVAILABLE: &str = "503 Service Unavailable";

/// `admin.token`, which a reload may change while clients are served.
#[derive(Default)]
pub(super) struct Token(Mutex<Option<String>>);

impl Token {
    pub(super) fn set(&self, token: Option<String>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = token;
    }

    /// Checks an `Authorization` header (RFC 6750, 2.1). The time taken does not betray the token.
    fn accepts(&self, authorization: &[u8]) -> bool {
        const SCHEME: &[u8] = b"Bearer ";
        let token = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        match (&*token, authorization.split_at_checked(SCHEME.len())) {
            (Some(token), Some((scheme, given))) if scheme.eq_ignore_ascii_case(SCHEME) => {
                token.as_bytes().ct_eq(given).into()
            }
            _ => false,
        }
    }
}

/// What a client may do.
#[derive(Clone, Copy)]
pub(super) enum Access<'a> {
    /// Anything, because the local socket has checked its user.
    Full,
    /// It may read, and needs this token to change anything.
    WithToken(&'a Token),
}

enum Response {
    Whole { status: &'static str, content_type: &'static str, body: String },
    Capture(CaptureStream),
}

impl Response {
    fn text(status: &'static str, line: impl ToString) -> Self {
        let body = line.to_string() + "\n";
        Self::Whole { status, content_type: "text/plain; charset=utf-8", body }
    }

    fn json(value: &impl Serialize) -> Self {
        match text::to_json(value) {
            Ok(json) => {
                Self::Whole { status: OK, content_type: "application/json", body: json + "\n" }
            }
            Err(error) => Self::text("500 Internal Server Error", error),
        }
    }

    /// The status in the form that `route` asks for.
    fn of_status(route: Option<Route>, status: &Status) -> Self {
        match route {
            Some(Route::Metrics) => Self::Whole {
                status: OK,
                content_type: prometheus::TEXT_FORMAT,
                body: metrics::write(status),
            },
            Some(Route::Health) if status.problems.is_empty() => Self::text(OK, &status.role),
            Some(Route::Health) => Self::text(UNAVAILABLE, status.problems.join("\n")),
            _ => Self::json(status),
        }
    }

    /// `route` is that of the request, if it could be read.
    fn of_reply(route: Option<Route>, reply: Reply) -> Self {
        let is_read = route.is_some_and(|route| route.method() == Method::Get);
        match reply {
            Reply::Status(status) => Self::of_status(route, &status),
            Reply::Document(document) => Self::json(&document),
            Reply::Capture(capture) => Self::Capture(capture),
            Reply::Done(done) => Self::text(OK, done),
            Reply::Invalid(why) => Self::text(BAD_REQUEST, why),
            Reply::NotFound(what) => Self::text("404 Not Found", what),
            Reply::Refused(why) if is_read => Self::text(UNAVAILABLE, why),
            Reply::Refused(why) => Self::text("409 Conflict", why),
        }
    }

    fn write(self, mut socket: &Socket) -> io::Result<()> {
        let head = |status: &str, content_type: &str| {
            let challenge =
                if status == UNAUTHORIZED { "WWW-Authenticate: Bearer\r\n" } else { "" };
            format!(
                "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nX-Content-Type-Options: nosniff\r\n{challenge}Connection: close\r\n"
            )
        };
        socket.set_write_timeout(Some(CLIENT_TIMEOUT))?;
        match self {
            Self::Whole { status, content_type, body } => {
                let (head, length) = (head(status, content_type), body.len());
                socket.write_all(format!("{head}Content-Length: {length}\r\n\r\n{body}").as_bytes())
            }
            Self::Capture(capture) => {
                socket.write_all((head(OK, "application/x-pcapng") + "\r\n").as_bytes())?;
                capture.write_to(socket).map_err(io::Error::other)
            }
        }
    }
}

fn header<'a>(head: &httparse::Request<'_, 'a>, name: &str) -> Option<&'a [u8]> {
    let found = head.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
    found.map(|header| header.value)
}

/// `None` if the body is too long, or its length is not given in advance.
fn body_length(head: &httparse::Request<'_, '_>) -> Option<usize> {
    let length = match header(head, "content-length") {
        Some(value) => str::from_utf8(value).ok()?.trim().parse().ok()?,
        None => 0,
    };
    (length <= MAX_BODY && header(head, "transfer-encoding").is_none()).then_some(length)
}

/// Carries out a request, on this thread or through the event loop.
fn execute(request: Request, handle: &AdminHandle) -> Reply {
    handle.call(match request {
        Request::Log => return Reply::Done(log::set(None, None)),
        Request::SetLog { level, h248 } => {
            let in_force = log::set(level, h248);
            tracing::info!(target: log::ALWAYS, "the log has {in_force}");
            return Reply::Done(in_force);
        }
        Request::Health | Request::Status | Request::Metrics => AdminCommand::Status,
        Request::Reload => AdminCommand::Reload,
        Request::Drain => AdminCommand::Drain,
        Request::Calls(search) => AdminCommand::Query(Query::Calls(search)),
        Request::Call { name } => AdminCommand::Query(Query::Call { name }),
        Request::Gateway(request) => AdminCommand::Query(Query::Gateway(request)),
        Request::Controller(request) => AdminCommand::Query(Query::Controller(request)),
    })
}

fn respond(
    head: &httparse::Request<'_, '_>,
    body: &[u8],
    handle: &AdminHandle,
    access: Access<'_>,
) -> Response {
    let method = head.method.and_then(Method::parse);
    // The token comes first, so that a client without it learns nothing from any other method.
    if let Access::WithToken(token) = access
        && method.is_none_or(Method::needs_token)
        && !header(head, "authorization").is_some_and(|value| token.accepts(value))
    {
        let why = "a change needs admin.token, as `Authorization: Bearer TOKEN`";
        return Response::text(UNAUTHORIZED, why);
    }
    let request = method.ok_or(RequestError::NoRoute).and_then(|method| {
        Request::parse(handle.kind, method, head.path.unwrap_or_default(), body)
    });
    match request {
        Ok(request) => Response::of_reply(Some(request.route()), execute(request, handle)),
        Err(RequestError::NoRoute) => Response::of_reply(None, Reply::no_route(handle.kind)),
        Err(RequestError::Invalid(why)) => Response::of_reply(None, Reply::Invalid(why)),
    }
}

/// Reads a request and gives its response. Gives `None` if the client is too slow, or has gone.
fn read_and_respond(
    mut socket: &Socket,
    handle: &AdminHandle,
    access: Access<'_>,
) -> Option<Response> {
    let deadline = Instant::now() + CLIENT_TIMEOUT;
    let (mut bytes, mut part) = (Vec::new(), [0; MAX_HEAD]);
    loop {
        socket.set_read_timeout(Some(deadline.checked_duration_since(Instant::now())?)).ok()?;
        let length = socket.read(&mut part).ok().filter(|&read| read > 0)?;
        bytes.extend(&part[..length]);
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut head = httparse::Request::new(&mut headers);
        let head_length = match head.parse(&bytes[..bytes.len().min(MAX_HEAD)]) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(_) if bytes.len() < MAX_HEAD => continue,
            Ok(_) => {
                let why = format!("a request's head has at most {MAX_HEAD} bytes");
                return Some(Response::text("431 Request Header Fields Too Large", why));
            }
            Err(error) => return Some(Response::text(BAD_REQUEST, error)),
        };
        let Some(body_length) = body_length(&head) else {
            let why = format!("a body needs a Content-Length of at most {MAX_BODY}");
            return Some(Response::text("413 Content Too Large", why));
        };
        if let Some(body) = bytes.get(head_length..head_length + body_length) {
            return Some(respond(&head, body, handle, access));
        }
    }
}

/// Serves one request, and closes the connection.
pub(super) fn serve(socket: Socket, handle: &AdminHandle, access: Access<'_>) -> io::Result<()> {
    read_and_respond(&socket, handle, access).map_or(Ok(()), |response| response.write(&socket))
}
