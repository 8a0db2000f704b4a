//! The peers in `tests/peers`.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::{ChildStdin, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};

use anyhow::{Result, bail};
use tempfile::TempDir;
use tidegate_h248::ast::{Body, Descriptor, Reply, Request, Transaction, Verb};
use tidegate_lab::{Call, Controller, Owned, Stack};

use super::rsvp::expand;
use super::{PATIENCE, project};

/// Compiles a module, and gives the command that runs it.
pub(crate) fn command(module: &str) -> (Command, TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let source = project(&format!("tests/peers/{module}.erl"));
    assert!(
        Command::new("erlc")
            .arg("-o")
            .arg(directory.path())
            .arg(source)
            .status()
            .unwrap()
            .success()
    );
    let mut command = Command::new("erl");
    command
        .current_dir(&directory)
        .args(["-noshell", "+S", "1", "+sbwt", "none", "-run", module, "main"]);
    (command, directory)
}

pub(crate) struct Erlang {
    address: SocketAddr,
    input: ChildStdin,
    lines: Receiver<String>,
    requests: VecDeque<Request>,
    _process: (Owned, TempDir),
}

impl Erlang {
    pub(crate) fn start(version: u8, form: &str, transport: &str) -> Result<Self> {
        let (mut command, directory) = command("controller");
        let mut child = command
            .args([&version.to_string(), form, transport])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let (input, output) =
            (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()));
        let _process = (Owned(child), directory);
        let (sender, lines) = channel();
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        let port = lines.recv_timeout(PATIENCE)?.trim_start_matches("port ").parse()?;
        Ok(Self {
            address: ([127, 0, 0, 1], port).into(),
            input,
            lines,
            requests: VecDeque::new(),
            _process,
        })
    }

    fn read(&mut self) -> Result<Option<Reply>> {
        let line = self.lines.recv_timeout(PATIENCE)?.replace('\x0b', "\n");
        let Some(("reply" | "request", text)) = line.split_once(' ') else {
            let more: Vec<_> =
                std::iter::from_fn(|| self.lines.recv_timeout(PATIENCE / 20).ok()).collect();
            bail!("Erlang said: {line}\n{}", more.join("\n"))
        };
        let Body::Transactions(mut transactions) = tidegate_h248::parse(text.as_bytes())?.body
        else {
            bail!("{text}")
        };
        match transactions.remove(0) {
            Transaction::Reply(reply) => return Ok(Some(reply)),
            Transaction::Request(request) => self.requests.push_back(request),
            _ => bail!("{text}"),
        }
        Ok(None)
    }
}

impl Stack for Erlang {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn exchange(&mut self, actions: &str) -> Result<Reply> {
        writeln!(self.input, "{}", actions.replace('\n', "\x0b"))?;
        loop {
            if let Some(reply) = self.read()? {
                return Ok(reply);
            }
        }
    }

    fn next_request(&mut self) -> Result<Request> {
        loop {
            match self.requests.pop_front() {
                Some(request) => return Ok(request),
                None => self.read()?,
            };
        }
    }
}

pub(crate) fn modify(controller: &mut Controller, call: &Call, side: usize, descriptors: &str) {
    let action = format!(
        "Context={}{{Modify={}{{{}}}}}",
        call.context,
        call.names[side],
        expand(descriptors)
    );
    controller.transact(&action).unwrap();
}

/// The next Notify's events and parameters, in lower case.
pub(crate) fn notified(controller: &mut Controller) -> String {
    let notify = controller.expect(Verb::Notify).unwrap();
    let Descriptor::ObservedEvents(observed) = &notify.descriptors[0] else { panic!("{notify:?}") };
    let words = observed.events.iter().flat_map(|(_, event)| {
        let parameters = event
            .parameters
            .iter()
            .map(|one| format!("{}={}", one.name, one.value.values()[0].as_str()));
        std::iter::once(event.name.to_string()).chain(parameters)
    });
    words.collect::<Vec<_>>().join(" ").to_lowercase()
}
