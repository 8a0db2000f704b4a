//! Every suite against libsrtp, both ways, across rollover, loss, reordering and damage.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use fastrand::Rng;
use tidegate_srtp::{Receiver, State, Suite};

use super::packets::*;

pub(super) struct Libsrtp(Child, BufReader<ChildStdout>);

impl Libsrtp {
    pub(super) fn compile(directory: &Path) -> PathBuf {
        let program = directory.join("libsrtp");
        let compiled = Command::new("cc")
            .args(["tests/peers/libsrtp.c", "-lsrtp2", "-o"])
            .arg(&program)
            .status();
        assert!(compiled.unwrap().success());
        program
    }

    pub(super) fn start(program: &Path, suite: Suite, keys: impl Iterator<Item = String>) -> Self {
        let mut command = Command::new(program);
        command.arg(suite.name()).args(keys).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        Self(child, output)
    }

    pub(super) fn ask(&mut self, verb: char, key: usize, packet: &[u8]) -> Option<Vec<u8>> {
        let mut line = format!("{verb} {key} {}\n", hex::encode(packet));
        self.0.stdin.as_ref().unwrap().write_all(line.as_bytes()).unwrap();
        line.clear();
        assert!(self.1.read_line(&mut line).unwrap() > 0, "libsrtp has ended");
        hex::decode(line.trim()).ok()
    }
}

impl Drop for Libsrtp {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// With or without contributing sources, an extension and a payload.
fn any_rtp(random: &mut Rng, ssrc: u32, sequence: u16) -> Vec<u8> {
    let (mut packet, sources) = (rtp(ssrc, sequence, &[]), random.u8(..3));
    packet[0] |= sources;
    packet.extend(std::iter::repeat_n(7, 4 * usize::from(sources)));
    if random.bool() {
        packet[0] |= 0x10;
        packet.extend([0xbe, 0xde, 0, 1, 0x10, 9, 0, 0]);
    }
    packet.extend((0..random.usize(..200)).map(|_| random.u8(..)));
    packet
}

fn compare(program: &Path, suite: Suite, has_mki: bool, random: &mut Rng) {
    const FIRST_LIFETIME: usize = 300;
    let mut master = |rest: String| {
        (Vec::from_iter((0..suite.key_length() + suite.salt_length()).map(|_| random.u8(..))), rest)
    };
    let masters = match has_mki {
        true => vec![master(format!("|{FIRST_LIFETIME}|1:4")), master("|2:4".into())],
        false => vec![master(String::new())],
    };
    let mki = |number: u32| if has_mki { format!(":{number:08x}") } else { String::new() };
    let arguments =
        masters.iter().zip(1..).map(|((key, _), number)| hex::encode(key) + &mki(number));
    let (mut peer, keys) = (Libsrtp::start(program, suite, arguments), keys(suite, &masters));
    let (sender, receiver) = (unstored_sender(&keys), Receiver::new(&keys, State::on_heap()));

    let (mut indexes, mut sent, mut under_way) = ([65_500u32, 0, 40_000], 0, Vec::new());
    for step in 0..900 {
        let (source, key) = (step % indexes.len(), usize::from(has_mki && sent >= FIRST_LIFETIME));
        // libsrtp numbers each source's SRTCP apart, so the two agree only while one sends it.
        // It also looks for the MKI of SRTCP at the place where SRTP's tag ends.
        let has_rtcp = source == 0 && step > 60 && !(has_mki && suite.name().ends_with("_32"));
        let plain = if has_rtcp && random.u8(..8) == 0 {
            rtcp(0)
        } else {
            indexes[source] +=
                if step > 60 && random.u8(..12) == 0 { random.u32(3000..9000) } else { 1 };
            sent += 1;
            any_rtp(random, source as u32, indexes[source] as u16)
        };
        let protected = protect(&sender, &plain, 0).unwrap();
        assert_eq!(Some(&protected), peer.ask('p', key, &plain).as_ref(), "{suite:?}, step {step}");

        under_way.push((plain, protected));
        let late = if step < 60 { 0 } else { 5 };
        while under_way.len() > late {
            let at = random.usize(..under_way.len().min(3));
            let (plain, mut protected) = under_way[at].clone();
            match random.u8(..10) {
                0 if step > 60 => _ = under_way.remove(at),
                1 if step > 60 => *protected.last_mut().unwrap() ^= 1,
                // It is left in the list, and so comes again.
                2 => {}
                _ => _ = under_way.remove(at),
            }
            let ours = unprotect(&receiver, &protected, 0).ok();
            assert_eq!(ours, peer.ask('u', 0, &protected), "{suite:?}, step {step}");
            assert!(ours.is_none_or(|ours| ours == plain));
        }
    }
    let sources = receiver.sources();
    assert!(sources.len() == 3 && sources.iter().all(|source| source.highest_rtp > Some(1 << 16)));
}

#[test]
#[ignore = "needs libsrtp2-dev"]
fn every_suite_agrees_with_libsrtp() {
    let directory = tempfile::tempdir().unwrap();
    let program = Libsrtp::compile(directory.path());
    let random = &mut Rng::with_seed(3711);
    for suite in Suite::ALL {
        compare(&program, suite, false, random);
        compare(&program, suite, true, random);
    }
}
