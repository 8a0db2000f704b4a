//! The command line's end: a request to a running gateway or controller.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use socket2::Socket;

use super::{PATIENCE, local};
use crate::config::{self, Source};

/// Bytes.
const LONGEST_ANSWER: u64 = 256 << 20;

/// Which process to ask.
#[derive(Clone, clap::Args)]
pub(crate) struct Target {
    /// Its admin port. A change needs its token in TIDEGATE_TOKEN
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9944")]
    admin: SocketAddr,
    /// Its configuration, instead. For root and its own user, on its host; needs no [admin]
    #[arg(long, value_name = "FILE", conflicts_with = "admin")]
    config: Option<PathBuf>,
}

impl Target {
    fn connect(&self) -> Result<Socket> {
        let Some(path) = &self.config else {
            let stream = TcpStream::connect_timeout(&self.admin, PATIENCE);
            let advice = || {
                format!(
                    "cannot reach {}; give the address of its [admin] with --admin, or its file with --config",
                    self.admin
                )
            };
            return Ok(stream.with_context(advice)?.into());
        };
        Ok(local::connect(config::listen_of(&Source::read(path)?)?, None, "http")?.into())
    }

    /// `request` is a method and a path. Gives the body of a success.
    pub(crate) fn ask(&self, request: &str) -> Result<Vec<u8>> {
        let (mut socket, mut response) = (self.connect()?, Vec::new());
        let token = std::env::var("TIDEGATE_TOKEN")
            .ok()
            .filter(|_| self.config.is_none() && !request.starts_with("GET"));
        let token = token
            .map(|token| format!("Authorization: Bearer {}\r\n", token.trim()))
            .unwrap_or_default();
        socket.set_read_timeout(Some(2 * PATIENCE))?;
        let sent = socket
            .write_all(format!("{request} HTTP/1.1\r\nHost: tidegate\r\n{token}\r\n").as_bytes());
        sent.and_then(|()| socket.take(LONGEST_ANSWER).read_to_end(&mut response))
            .map_err(|error| anyhow!("it does not answer: {error}"))?;
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut head = httparse::Response::new(&mut headers);
        let Ok(httparse::Status::Complete(length)) = head.parse(&response) else {
            bail!("what answers there is not Tidegate's admin port")
        };
        ensure!(
            head.code != Some(401),
            "a change needs admin.token in TIDEGATE_TOKEN, or --config on its own host"
        );
        ensure!(
            head.code == Some(200),
            "{}",
            String::from_utf8_lossy(&response[length..]).trim_end()
        );
        Ok(response.split_off(length))
    }

    /// Prints what became of it.
    pub(crate) fn order(&self, request: &str) -> Result<()> {
        let answer = self.ask(request)?;
        Ok(writeln!(
            std::io::stdout(),
            "{}",
            String::from_utf8_lossy(&answer).trim_end().escape_debug()
        )?)
    }
}
