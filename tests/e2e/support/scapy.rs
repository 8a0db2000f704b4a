//! The RSVP endpoint in `tests/peers`.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use tidegate_lab::{Border, Owned};

use super::{project, rsvp};

pub(crate) struct Endpoint {
    input: ChildStdin,
    output: Lines<BufReader<ChildStdout>>,
    /// Every frame that it has received.
    pub(crate) frames: Vec<Vec<u8>>,
    _process: Owned,
}

impl Endpoint {
    pub(crate) fn start(border: &Border, side: usize, ipv6: bool, secret: Option<&str>) -> Self {
        let mut command = Command::new("/usr/bin/python3");
        command.arg(project("tests/peers/endpoint.py"));
        command
            .args([Border::INTERFACES[side][1], &Border::address(side, ipv6, 2).to_string()])
            .args(secret);
        let mut child = border.sides[side]
            .run(|| command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn())
            .unwrap();
        let (input, mut output) =
            (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
        let _process = Owned(child);
        assert_eq!(output.next().unwrap().unwrap(), "ready");
        Self { input, output, frames: Vec::new(), _process }
    }

    pub(crate) fn send(&mut self, line: &str) {
        writeln!(self.input, "{line}").unwrap();
    }

    pub(crate) fn receive(&mut self) -> String {
        self.send("receive");
        let line = self.output.next().expect("no RSVP came").unwrap();
        let (frame, description) = line.split_once(' ').unwrap();
        self.frames.push(rsvp::hex(frame));
        description.into()
    }
}
