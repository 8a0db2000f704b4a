//! The admin port: one HTTP request for each connection.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::PoisonError;
use std::time::Instant;

use subtle::ConstantTimeEq;

use super::{Answer, CLIENT_PATIENCE, Line, Order};

const LONGEST_HEAD: usize = 8192;

/// Its status, and its body.
type Response = (&'static str, String);

fn is_authorised(request: &httparse::Request<'_, '_>, line: &Line) -> bool {
    let header =
        request.headers.iter().find(|header| header.name.eq_ignore_ascii_case("authorization"));
    let given = header
        .and_then(|header| header.value.split_at_checked(7))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
    let token = line.token.lock().unwrap_or_else(PoisonError::into_inner);
    token
        .as_ref()
        .zip(given)
        .is_some_and(|(token, (_, given))| token.as_bytes().ct_eq(given).into())
}

fn respond(request: &httparse::Request<'_, '_>, line: &Line) -> Response {
    let path = request.path.and_then(|target| target.split('?').next()).unwrap_or_default();
    let order = match (request.method, path) {
        (Some("GET"), "/healthz" | "/status") => Order::Status,
        (Some("POST"), "/drain" | "/reload") if !is_authorised(request, line) => {
            return (
                "401 Unauthorized",
                "send admin.token as `Authorization: Bearer TOKEN`".into(),
            );
        }
        (Some("POST"), "/drain") => Order::Drain,
        (Some("POST"), "/reload") => Order::Reload,
        _ => {
            return (
                "404 Not Found",
                "there are GET /healthz, GET /status, POST /drain and POST /reload".into(),
            );
        }
    };
    match line.put(order) {
        Answer::Status(status) if path == "/status" => {
            ("200 OK", serde_json::to_string(&status).unwrap_or_default())
        }
        Answer::Status(status) if status.problems.is_empty() => ("200 OK", status.role.into()),
        Answer::Status(status) => ("503 Service Unavailable", status.problems.join("\n")),
        Answer::Done(text) => ("200 OK", text),
        Answer::Refused(text) if request.method == Some("GET") => ("503 Service Unavailable", text),
        Answer::Refused(text) => ("409 Conflict", text),
    }
}

fn read(mut stream: &TcpStream, line: &Line) -> Option<Response> {
    let (mut head, mut length, deadline) = ([0; LONGEST_HEAD], 0, Instant::now() + CLIENT_PATIENCE);
    while length < LONGEST_HEAD {
        stream.set_read_timeout(Some(deadline.checked_duration_since(Instant::now())?)).ok()?;
        length += stream.read(&mut head[length..]).ok().filter(|&read| read > 0)?;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&head[..length]) {
            Ok(status) if status.is_complete() => return Some(respond(&request, line)),
            Ok(_) => {}
            Err(error) => return Some(("400 Bad Request", error.to_string())),
        }
    }
    Some((
        "431 Request Header Fields Too Large",
        format!("a request's head has at most {LONGEST_HEAD} bytes"),
    ))
}

pub(super) fn handle(mut stream: TcpStream, line: &Line) {
    let Some((status, body)) = read(&stream, line) else { return };
    let kind = if body.starts_with('{') { "application/json" } else { "text/plain; charset=utf-8" };
    let challenge = if status.starts_with("401") { "WWW-Authenticate: Bearer\r\n" } else { "" };
    let length = body.len() + 1;
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\nX-Content-Type-Options: nosniff\r\n{challenge}Connection: close\r\n\r\n{body}\n"
    );
    let _ = stream
        .set_write_timeout(Some(CLIENT_PATIENCE))
        .and_then(|()| stream.write_all(response.as_bytes()));
}
