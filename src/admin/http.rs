//! HTTP, on the admin port or the local socket: one request for each connection.

use std::io::{self, Read, Write};
use std::sync::PoisonError;
use std::time::Instant;

use clap::ValueEnum;
use socket2::Socket;
use subtle::ConstantTimeEq;

use super::{Answer, CLIENT_PATIENCE, Line, Order, Query, Recording, metrics};
use crate::log::{self, Level, Switch};

const LONGEST_HEAD: usize = 8192;
const LONGEST_BODY: usize = 65_536;
const TEXT: &str = "text/plain; charset=utf-8";

enum Response {
    /// Its status, its type and its body.
    Whole(&'static str, &'static str, String),
    Capture(Recording),
}

fn text(status: &'static str, text: impl Into<String>) -> Response {
    Response::Whole(status, TEXT, text.into() + "\n")
}

fn header<'a>(request: &httparse::Request<'_, 'a>, name: &str) -> Option<&'a [u8]> {
    request
        .headers
        .iter()
        .find(|header| header.name.eq_ignore_ascii_case(name))
        .map(|header| header.value)
}

fn has_token(request: &httparse::Request<'_, '_>, line: &Line) -> bool {
    let given = header(request, "authorization")
        .and_then(|value| value.split_at_checked(7))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
    let token = line.token.lock().unwrap_or_else(PoisonError::into_inner);
    token
        .as_ref()
        .zip(given)
        .is_some_and(|(token, (_, given))| token.as_bytes().ct_eq(given).into())
}

fn change_log(query: &Query) -> Result<String, String> {
    query.takes(&["level", "h248"])?;
    let level = query.read("level", |word| Level::from_str(word, true).ok())?;
    let said = log::set(level, query.read("h248", |word| Switch::from_str(word, true).ok())?);
    tracing::info!(target: log::ASKED, "the log has {said}");
    Ok(said)
}

fn respond(query: Query, line: &Line) -> Response {
    let (is_get, page) = (query.method == "GET", query.route().get(1).map(|page| page.to_string()));
    let answer = match query.route()[..] {
        ["GET", "healthz" | "status" | "metrics"] => line.put(Order::Status),
        ["GET", "log"] => Answer::Done(log::set(None, None)),
        ["POST", "log"] => change_log(&query).map_or_else(Answer::Invalid, Answer::Done),
        ["POST", "drain"] => line.put(Order::Drain),
        ["POST", "reload"] => line.put(Order::Reload),
        _ => line.put(Order::Query(query)),
    };
    let json = |written: serde_json::Result<String>| match written {
        Ok(value) => Response::Whole("200 OK", "application/json", value + "\n"),
        Err(error) => text("500 Internal Server Error", error.to_string()),
    };
    match answer {
        Answer::Status(status) => match page.as_deref() {
            Some("metrics") => {
                Response::Whole("200 OK", prometheus::TEXT_FORMAT, metrics::write(&status))
            }
            Some("status") => json(super::json::to_string(&status)),
            _ if status.problems.is_empty() => text("200 OK", status.role),
            _ => text("503 Service Unavailable", status.problems.join("\n")),
        },
        Answer::Json(write) => json(write()),
        Answer::Capture(recording) => Response::Capture(recording),
        Answer::Done(done) => text("200 OK", done),
        Answer::Invalid(why) => text("400 Bad Request", why),
        Answer::NotFound(what) => text("404 Not Found", what),
        Answer::Refused(why) => {
            text(if is_get { "503 Service Unavailable" } else { "409 Conflict" }, why)
        }
    }
}

fn read(mut socket: &Socket, line: &Line, is_trusted: bool) -> Option<Response> {
    let (mut bytes, mut part, deadline) =
        (Vec::new(), [0; LONGEST_HEAD], Instant::now() + CLIENT_PATIENCE);
    loop {
        socket.set_read_timeout(Some(deadline.checked_duration_since(Instant::now())?)).ok()?;
        let length = socket.read(&mut part).ok().filter(|&read| read > 0)?;
        bytes.extend(&part[..length]);
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        let head = match request.parse(&bytes[..bytes.len().min(LONGEST_HEAD)]) {
            Ok(httparse::Status::Complete(head)) => head,
            Ok(_) if bytes.len() < LONGEST_HEAD => continue,
            Ok(_) => {
                return Some(text(
                    "431 Request Header Fields Too Large",
                    format!("a request's head has at most {LONGEST_HEAD} bytes"),
                ));
            }
            Err(error) => return Some(text("400 Bad Request", error.to_string())),
        };
        let length = header(&request, "content-length")
            .map_or(Some(0), |value| str::from_utf8(value).ok()?.trim().parse().ok());
        let Some(length @ ..=LONGEST_BODY) =
            length.filter(|_| header(&request, "transfer-encoding").is_none())
        else {
            return Some(text(
                "413 Content Too Large",
                format!("a body needs a Content-Length of at most {LONGEST_BODY}"),
            ));
        };
        let Some(body) = bytes.get(head..head + length) else { continue };
        return Some(match request.method? == "GET" || is_trusted || has_token(&request, line) {
            true => respond(Query::new(request.method?, request.path?, body), line),
            false => text(
                "401 Unauthorized",
                "a change needs admin.token, as `Authorization: Bearer TOKEN`",
            ),
        });
    }
}

/// `is_trusted`: the client has shown local credentials, and needs no token.
pub(super) fn handle(mut socket: Socket, line: &Line, is_trusted: bool) -> io::Result<()> {
    let Some(response) = read(&socket, line, is_trusted) else { return Ok(()) };
    let head = |status: &str, kind: &str| {
        let challenge = if status.starts_with("401") { "WWW-Authenticate: Bearer\r\n" } else { "" };
        format!(
            "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nX-Content-Type-Options: nosniff\r\n{challenge}Connection: close\r\n"
        )
    };
    socket.set_write_timeout(Some(CLIENT_PATIENCE))?;
    match response {
        Response::Whole(status, kind, body) => socket.write_all(
            format!("{}Content-Length: {}\r\n\r\n{body}", head(status, kind), body.len())
                .as_bytes(),
        ),
        Response::Capture(recording) => {
            socket.write_all((head("200 OK", "application/x-pcapng") + "\r\n").as_bytes())?;
            recording.stream(&socket).map_err(io::Error::other)
        }
    }
}
