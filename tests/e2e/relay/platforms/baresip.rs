//! A real phone: baresip, driven over its control socket.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;
use tidegate_lab::{Owned, wait_for};

use super::audio::{Speaker, tone_file};
use super::network::Host;
use crate::support::PATIENCE;

/// A phone hears a tone when it has played so many frames of it.
const TONE_FRAMES: usize = 10;
/// It hears nothing when it has played so many silent frames in a row.
const SILENT_FRAMES: usize = 25;

pub(super) struct Baresip {
    _child: Owned,
    speaker: Speaker,
    /// Holds its configuration and its log.
    directory: TempDir,
    control: BufReader<TcpStream>,
    pub(super) uri: String,
    /// The frequency that it sends, in Hz.
    tone: u32,
}

impl Baresip {
    /// Returns when it has registered. It answers every call at once.
    pub(super) fn start(host: &Host, user: &str, tone: u32) -> Self {
        Self::with_account(host, user, tone, "")
    }

    /// `more` are further parameters of its account, each after a semicolon.
    pub(super) fn with_account(host: &Host, user: &str, tone: u32, more: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let (path, uri) = (directory.path(), format!("sip:{user}@{}", host.server));
        let config = format!(
            "module_path /usr/lib/baresip/modules
             sip_listen {address}:5060
             net_interface eth0
             rtp_ports 10000-10999
             audio_source aufile,{path}/tone.wav
             audio_player alsa,speaker
             audio_alert aubridge,bell
             statmode_default off
             ctrl_tcp_listen 127.0.0.1:4444
             module g711.so
             module srtp.so
             module aufile.so
             module aubridge.so
             module alsa.so
             module_app menu.so
             module_app ctrl_tcp.so\n",
            address = host.address,
            path = path.display()
        );
        fs::write(path.join("config"), config).unwrap();
        fs::write(path.join("tone.wav"), tone_file(tone)).unwrap();
        // baresip's own recorder, the module sndfile, stops for good when a call is put on hold.
        let speaker = Speaker::new(&path.join("speaker"));
        let device = r#"pcm.speaker { type file; file "speaker"; slave.pcm { type null } }"#;
        fs::write(path.join("alsa.conf"), device).unwrap();
        let log = File::create(path.join("log")).unwrap();
        let mut command = Command::new("baresip");
        command.args(["-4", "-s", "-f"]).arg(path).current_dir(path);
        command.env("ALSA_CONFIG_PATH", path.join("alsa.conf"));
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        let child = Owned(host.namespace.run(|| command.spawn()).unwrap());
        let connect = || Ok(TcpStream::connect("127.0.0.1:4444").ok());
        let control = host.namespace.run(|| wait_for("baresip's control socket", connect)).unwrap();
        control.set_read_timeout(Some(PATIENCE)).unwrap();

        let control = BufReader::new(control);
        let mut phone = Self { _child: child, speaker, directory, control, uri, tone };
        // The account is added only now, so that the event of its registration is not missed.
        phone.command("uanew", &format!("<{}>;regint=600;answermode=auto{more}", phone.uri));
        phone.wait_for_event("REGISTER_OK");
        phone
    }

    pub(super) fn command(&mut self, command: &str, parameters: &str) {
        let text = json!({"command": command, "params": parameters}).to_string();
        self.control.get_mut().write_all(format!("{}:{text},", text.len()).as_bytes()).unwrap();
    }

    /// Each message is JSON in a netstring.
    fn next_message(&mut self) -> anyhow::Result<Value> {
        let mut length = Vec::new();
        self.control.read_until(b':', &mut length)?;
        let length: usize = str::from_utf8(&length)?.trim_end_matches(':').parse()?;
        let mut text = vec![0; length + 1];
        self.control.read_exact(&mut text)?;
        Ok(serde_json::from_slice(&text[..length])?)
    }

    /// Skips other events, and gives the next of this type.
    pub(super) fn wait_for_event(&mut self, kind: &str) -> Value {
        let uri = self.uri.clone();
        let next = || {
            let message = self.next_message()?;
            assert_ne!(message["ok"], false, "{uri} refuses a command: {message}");
            Ok((message["type"] == kind).then_some(message))
        };
        wait_for(kind, next).unwrap_or_else(|error| panic!("{uri} reports no {kind}: {error}"))
    }

    /// It has every SIP message.
    fn log(&self) -> String {
        let log = fs::read(self.directory.path().join("log")).unwrap_or_default();
        String::from_utf8_lossy(&log).into()
    }

    /// How many ACKs it has sent and received. No event tells when a re-INVITE is complete.
    pub(super) fn acknowledgements(&self) -> usize {
        self.log().matches("\nACK sip:").count()
    }

    /// Waits until each phone plays the other's tone, from audio that arrives from now on.
    pub(super) fn check_conversation(&self, other: &Self) {
        let firsts = [self, other].map(|phone| phone.speaker.first_fresh_frame());
        for ([listener, talker], first) in [[self, other], [other, self]].into_iter().zip(firsts) {
            let hears = || {
                let frames = listener.speaker.frames_from(first);
                let tones = frames.iter().filter(|frame| frame.is_tone(talker.tone));
                Ok((tones.count() >= TONE_FRAMES).then_some(()))
            };
            wait_for(&format!("{} to hear {}", listener.uri, talker.uri), hears).unwrap();
        }
    }

    pub(super) fn check_hears(&self, tone: u32) {
        let first = self.speaker.first_fresh_frame();
        let hears = || {
            let frames = self.speaker.frames_from(first);
            Ok((frames.iter().filter(|frame| frame.is_tone(tone)).count() >= TONE_FRAMES)
                .then_some(()))
        };
        wait_for(&format!("{} to hear {tone} Hz", self.uri), hears).unwrap();
    }

    pub(super) fn check_hears_nothing(&self) {
        let first = self.speaker.first_fresh_frame();
        let is_silent = || {
            let frames = self.speaker.frames_from(first);
            let silent = frames.iter().rev().take_while(|frame| frame.is_silent());
            Ok((silent.count() >= SILENT_FRAMES).then_some(()))
        };
        wait_for(&format!("{} to hear nothing", self.uri), is_silent).unwrap();
    }
}

impl Drop for Baresip {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The log of {}:\n{}", self.uri, self.log());
        }
    }
}
