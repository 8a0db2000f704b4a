//! The client's side of the admin API: it sends one [`Request`] over HTTP and reads the reply.
//!
//! The caller brings a socket that is connected to the admin port or the local socket. Whatever
//! answers there may be another program, so the size of every reply is bounded.

use std::io::{self, BufRead, BufReader, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use socket2::Socket;

use crate::api::{REPLY_TIMEOUT, Request};

/// Bytes of a reply's head, and of a body that is text.
const MAX_TEXT: u64 = 8192;
/// Bytes of a body that is JSON.
const MAX_JSON: u64 = 256 << 20;
const NOT_TIDEGATE: &str = "what answers there is not Tidegate's admin port";

/// JSON as the server sent it, with the keys that this version does not know.
#[derive(Serialize, Deserialize)]
pub struct Json(serde_json::Value);

impl Json {
    /// Reads it as one of the types of [`crate::api`].
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        T::deserialize(&self.0).context(NOT_TIDEGATE)
    }

    pub fn array(items: Vec<Self>) -> Self {
        Self(items.into_iter().map(|item| item.0).collect())
    }

    /// The JSON on indented lines, and safe to show on a terminal.
    pub fn pretty(&self) -> String {
        tidegate_process::text::escape_json(&format!("{:#}", self.0)).into_owned()
    }
}

/// The body of a reply with status 200, not yet read.
pub struct Response(BufReader<Socket>);

impl Response {
    pub fn json(self) -> Result<Json> {
        serde_json::from_reader(self.0.take(MAX_JSON)).context(NOT_TIDEGATE)
    }

    pub fn text(self) -> Result<String> {
        Ok(io::read_to_string(self.0.take(MAX_TEXT))?)
    }

    /// For a body that comes bit by bit, as a capture does.
    pub fn into_stream(self) -> BufReader<Socket> {
        self.0
    }
}

/// Sends a request. Any status but 200 becomes an error, with the server's words.
///
/// `token` is shown only where it is needed: for a change, over the admin port.
pub fn send(mut socket: Socket, request: &Request, token: Option<&str>) -> Result<Response> {
    let (method, body) = (request.route().method(), request.body());
    let mut head =
        format!("{} {} HTTP/1.1\r\nHost: tidegate\r\n", method.as_str(), request.target());
    if let Some(token) = token
        && method.needs_token()
        && !socket.local_addr()?.is_unix()
    {
        head += &format!("Authorization: Bearer {}\r\n", token.trim());
    }
    if !body.is_empty() {
        head += &format!("Content-Length: {}\r\n", body.len());
    }
    socket.set_read_timeout(Some(2 * REPLY_TIMEOUT))?;
    socket.write_all(&[head.as_bytes(), b"\r\n", body].concat())?;

    let mut reply = BufReader::new(socket);
    match read_status(&mut reply)? {
        200 => Ok(Response(reply)),
        401 => bail!("this needs admin.token in TIDEGATE_TOKEN, or --config on its own host"),
        _ => bail!("{}", Response(reply).text()?.trim_end()),
    }
}

/// Reads a reply's head, and gives its status code.
fn read_status(reply: &mut BufReader<Socket>) -> Result<u16> {
    let (mut lines, mut head) = (reply.take(MAX_TEXT), Vec::new());
    // The head ends with a line that is only CR LF.
    while lines.read_until(b'\n', &mut head).context("it does not answer")? > 2 {}
    ensure!(!head.is_empty(), "it has closed the connection; it may have too many clients");
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut parsed = httparse::Response::new(&mut headers);
    parsed.parse(&head).ok().and(parsed.code).context(NOT_TIDEGATE)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Page;

    #[test]
    fn the_items_of_a_page_keep_the_keys_that_this_version_does_not_know() {
        let reply = Json(serde_json::json!({"items": [{"newer": "\u{9b}"}], "next": null}));
        let page: Page<Json> = reply.decode().unwrap();
        assert_eq!(Json::array(page.items).pretty(), "[\n  {\n    \"newer\": \"\\u009b\"\n  }\n]");
    }

    #[test]
    fn another_programs_json_is_named_as_such() {
        let error = Json(serde_json::json!({"ok": true})).decode::<Page<Json>>().err().unwrap();
        assert_eq!(error.to_string(), NOT_TIDEGATE);
    }
}
