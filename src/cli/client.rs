//! A request to a running gateway or controller.

use std::io::{self, BufRead, BufReader, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use socket2::Socket;

pub(super) use super::target::Target;
use crate::admin::PATIENCE;

/// Bytes.
const LONGEST_HEAD: u64 = 8192;
const LONGEST_ANSWER: u64 = 256 << 20;
const STRANGER: &str = "what answers there is not Tidegate's admin port";

pub(super) fn encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// `start` is a method and a path. Arguments without a value are left out.
pub(super) fn request<'a>(
    start: &str,
    arguments: impl IntoIterator<Item = (&'a str, Option<String>)>,
) -> String {
    let pairs = arguments
        .into_iter()
        .filter_map(|(name, value)| Some(format!("{name}={}", encode(&value?))));
    format!("{start}?{}", Vec::from_iter(pairs).join("&"))
}

impl Target {
    /// Gives the body of a success, as it comes.
    pub(super) fn open(&self, request: &str) -> Result<BufReader<Socket>> {
        let token = std::env::var("TIDEGATE_TOKEN").ok().filter(|_| !request.starts_with("GET"));
        let token = token
            .map(|token| format!("Authorization: Bearer {}\r\n", token.trim()))
            .unwrap_or_default();
        let mut socket = self.connect()?;
        // The local socket needs no token, so it is shown none.
        let token = if socket.local_addr()?.is_unix() { "" } else { &token };
        socket.set_read_timeout(Some(2 * PATIENCE))?;
        socket
            .write_all(format!("{request} HTTP/1.1\r\nHost: tidegate\r\n{token}\r\n").as_bytes())?;
        let (mut response, mut head) = (BufReader::new(socket), Vec::new());
        let mut start = response.by_ref().take(LONGEST_HEAD);
        while start.read_until(b'\n', &mut head).context("it does not answer")? > 2 {}
        ensure!(!head.is_empty(), "it has closed the connection; it may have too many clients");
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut parsed = httparse::Response::new(&mut headers);
        match parsed.parse(&head).ok().and(parsed.code).context(STRANGER)? {
            200 => Ok(response),
            401 => bail!("this needs admin.token in TIDEGATE_TOKEN, or --config on its own host"),
            _ => bail!("{}", io::read_to_string(response.take(LONGEST_HEAD))?.trim_end()),
        }
    }

    pub(super) fn json(&self, request: &str) -> Result<Value> {
        serde_json::from_reader(self.open(request)?.take(LONGEST_ANSWER)).context(STRANGER)
    }

    /// Prints what became of it.
    pub(super) fn order(&self, request: &str) -> Result<()> {
        let answer = io::read_to_string(self.open(request)?.take(LONGEST_HEAD))?;
        Ok(write!(io::stdout(), "{}", super::printable_lines(&answer))?)
    }
}
