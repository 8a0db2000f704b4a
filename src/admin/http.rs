//! HTTP, on the admin port or the local socket: one request for each connection.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::sync::PoisonError;
use std::time::Instant;

use percent_encoding::percent_decode_str;
use socket2::Socket;
use subtle::ConstantTimeEq;

use super::{Answer, CLIENT_PATIENCE, Line, Order, Query};

const LONGEST_HEAD: usize = 8192;
const LONGEST_BODY: usize = 65_536;
const TEXT: &str = "text/plain; charset=utf-8";

/// Its status, its type and its body.
type Response = (&'static str, &'static str, Vec<u8>);

fn text(status: &'static str, text: impl Into<String>) -> Response {
    (status, TEXT, (text.into() + "\n").into())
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

fn query(method: &str, target: &str, body: &[u8]) -> Query {
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let (path, arguments) = target.split_once('?').unwrap_or((target, ""));
    let arguments = arguments
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    Query {
        method: method.into(),
        path: path.split('/').skip(1).map(decode).collect(),
        arguments: arguments
            .map(|(name, value)| (decode(name), decode(value)))
            .collect::<BTreeMap<_, _>>(),
        body: body.into(),
    }
}

fn respond(query: Query, line: &Line) -> Response {
    let (is_get, is_health) = (query.method == "GET", query.path == ["healthz"]);
    let order = match query.route()[..] {
        ["GET", "healthz" | "status"] => Order::Status,
        ["POST", "drain"] => Order::Drain,
        ["POST", "reload"] => Order::Reload,
        _ => Order::Query(query),
    };
    let json = |value: String| ("200 OK", "application/json", (value + "\n").into());
    match line.put(order) {
        Answer::Status(status) if !is_health => {
            json(serde_json::to_string(&status).unwrap_or_default())
        }
        Answer::Status(status) if status.problems.is_empty() => text("200 OK", status.role),
        Answer::Status(status) => text("503 Service Unavailable", status.problems.join("\n")),
        Answer::Json(value) => json(value.to_string()),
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
            true => respond(query(request.method?, request.path?, body), line),
            false => text(
                "401 Unauthorized",
                "a change needs admin.token, as `Authorization: Bearer TOKEN`",
            ),
        });
    }
}

/// `is_trusted`: the client has shown local credentials, and needs no token.
pub(super) fn handle(mut socket: Socket, line: &Line, is_trusted: bool) -> io::Result<()> {
    let Some((status, kind, body)) = read(&socket, line, is_trusted) else { return Ok(()) };
    let challenge = if status.starts_with("401") { "WWW-Authenticate: Bearer\r\n" } else { "" };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nX-Content-Type-Options: nosniff\r\n{challenge}Connection: close\r\n\r\n",
        body.len()
    );
    socket.set_write_timeout(Some(CLIENT_PATIENCE))?;
    socket.write_all(&[head.into_bytes(), body].concat())
}
