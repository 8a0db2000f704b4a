//! A real browser: headless Chromium with one page, driven over its debugging pipe.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, Stdio};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;
use tidegate_lab::wait_for;

use super::network::Host;

/// One end of a call. It sends a tone, and a moving picture if `video` is set.
const PAGE: &str = r"
const sound = new AudioContext(), ends = {};
function open(name, tone, video, bundlePolicy) {
  const peer = new RTCPeerConnection({bundlePolicy}), analyser = sound.createAnalyser();
  const source = new OscillatorNode(sound, {frequency: tone}), sink = sound.createMediaStreamDestination();
  source.connect(new GainNode(sound, {gain: 0.25})).connect(sink);
  source.start();
  peer.addTrack(sink.stream.getAudioTracks()[0], sink.stream);
  let timer;
  if (video) {
    const canvas = Object.assign(document.createElement('canvas'), {width: 160, height: 120});
    const pen = canvas.getContext('2d');
    timer = setInterval(() => { pen.fillStyle = `hsl(${Date.now() % 360} 80% 50%)`; pen.fillRect(0, 0, 160, 120); }, 100);
    peer.addTrack(canvas.captureStream().getVideoTracks()[0], sink.stream);
  }
  analyser.smoothingTimeConstant = 0;
  peer.ontrack = ({track}) => {
    const stream = new MediaStream([track]), player = document.createElement(track.kind);
    player.srcObject = stream;
    player.play();
    if (track.kind == 'audio') sound.createMediaStreamSource(stream).connect(analyser);
  };
  ends[name] = {peer, analyser, timer};
}
function close(name) {
  ends[name].peer.close();
  clearInterval(ends[name].timer);
}
async function offer(name, iceRestart) {
  const {peer} = ends[name];
  await peer.setLocalDescription(await peer.createOffer({iceRestart}));
  return peer.localDescription.sdp;
}
async function answer(name, sdp) {
  const {peer} = ends[name];
  await peer.setRemoteDescription({type: 'offer', sdp});
  await peer.setLocalDescription();
  return peer.localDescription.sdp;
}
function accept(name, sdp) {
  return ends[name].peer.setRemoteDescription({type: 'answer', sdp});
}
async function progress(name) {
  const {peer, analyser} = ends[name], levels = new Float32Array(analyser.frequencyBinCount);
  analyser.getFloatFrequencyData(levels);
  const loudest = Math.max(...levels), stats = [...(await peer.getStats()).values()];
  const sum = (type, kind, field) =>
    stats.filter(one => one.type == type && one.kind == kind).reduce((all, one) => all + (one[field] ?? 0), 0);
  return {
    state: peer.connectionState,
    tone: loudest > -50 ? levels.indexOf(loudest) * sound.sampleRate / analyser.fftSize : 0,
    packets: sum('inbound-rtp', 'audio', 'packetsReceived'),
    frames: sum('inbound-rtp', 'video', 'framesDecoded'),
    reports: stats.filter(one => one.type == 'remote-inbound-rtp').length,
    transports: new Set(peer.getSenders().map(sender => sender.transport)).size,
    username: stats.find(one => one.type == 'transport').iceLocalUsernameFragment,
  };
}
";

pub(super) struct Chromium {
    child: Child,
    replies: BufReader<ChildStdout>,
    directory: TempDir,
    session: Value,
    requests: u64,
}

impl Chromium {
    pub(super) fn start(host: &Host) -> Self {
        // Without a default route it finds no candidate. The server forwards nothing.
        host.namespace.command(&format!("ip route replace default via {}", host.router)).unwrap();
        let directory = tempfile::tempdir().unwrap();
        let mut command = Command::new("sh");
        // It reads its requests from descriptor 3, and replies on 4.
        command.args(["-c", "exec chromium \"$@\" 3<&0 4>&1 </dev/null >&2", "sh"]);
        command.args(["--headless", "--no-sandbox", "--disable-gpu", "--remote-debugging-pipe"]);
        command.args([
            "--disable-background-networking",
            "--disable-component-update",
            "--no-first-run",
        ]);
        command.args([
            "--autoplay-policy=no-user-gesture-required",
            "--disable-background-timer-throttling",
        ]);
        command
            .arg(format!("--user-data-dir={}", directory.path().display()))
            .env("HOME", directory.path());
        let log = File::create(directory.path().join("log")).unwrap();
        command
            .env("TMPDIR", directory.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(log)
            .process_group(0);
        let mut child = host.namespace.run(|| command.spawn()).unwrap();
        let replies = BufReader::new(child.stdout.take().unwrap());
        let mut browser = Self { child, replies, directory, session: Value::Null, requests: 0 };
        let page = browser.ask("Target.createTarget", json!({"url": "about:blank"}));
        let attach = json!({"targetId": page["targetId"], "flatten": true});
        browser.session = browser.ask("Target.attachToTarget", attach)["sessionId"].take();
        browser.evaluate(PAGE);
        browser
    }

    fn ask(&mut self, method: &str, parameters: Value) -> Value {
        self.requests += 1;
        let mut request = json!({"id": self.requests, "method": method, "params": parameters});
        if !self.session.is_null() {
            request["sessionId"] = self.session.clone();
        }
        write!(self.child.stdin.as_mut().unwrap(), "{request}\0").unwrap();
        loop {
            let mut text = Vec::new();
            self.replies.read_until(0, &mut text).unwrap();
            assert_eq!(text.pop(), Some(0), "Chromium has ended");
            let mut reply: Value = serde_json::from_slice(&text).unwrap();
            if reply["id"] == self.requests {
                assert!(reply["error"].is_null(), "{reply}");
                return reply["result"].take();
            }
        }
    }

    fn evaluate(&mut self, script: &str) -> Value {
        let request = json!({"expression": script, "awaitPromise": true, "returnByValue": true});
        let mut result = self.ask("Runtime.evaluate", request);
        let thrown = &result["exceptionDetails"]["exception"]["description"];
        assert!(
            result["exceptionDetails"].is_null(),
            "{thrown}\nin {}",
            script.replace("\\r\\n", "\n")
        );
        result["result"]["value"].take()
    }

    /// Calls a function of the page.
    pub(super) fn call(&mut self, function: &str, arguments: Value) -> Value {
        self.evaluate(&format!("{function}(...{arguments})"))
    }

    pub(super) fn sdp(&mut self, function: &str, arguments: Value) -> String {
        self.call(function, arguments).as_str().unwrap().into()
    }

    /// Waits until one end plays this tone from packets that arrive from now on, and decodes so many
    /// more pictures. Gives its statistics then.
    pub(super) fn check_hears(&mut self, name: &str, tone: u32, frames: u64) -> Value {
        let first = self.call("progress", json!([name]));
        let mut last = Value::Null;
        let hears = || {
            last = self.call("progress", json!([name]));
            let rise = |field: &str| last[field].as_u64().unwrap() - first[field].as_u64().unwrap();
            let is_tone = (last["tone"].as_f64().unwrap() - f64::from(tone)).abs() < 30.0;
            std::thread::sleep(std::time::Duration::from_millis(30));
            Ok((is_tone && rise("packets") >= 25 && rise("frames") >= frames).then_some(()))
        };
        let heard = wait_for("the tone", hears);
        assert!(heard.is_ok(), "{name} does not hear {tone} Hz: {last}");
        last
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.child.id() as i32), Signal::SIGKILL);
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = fs::read_to_string(self.directory.path().join("log")).unwrap_or_default();
            let lines = log.lines().filter(|line| !line.contains("dbus"));
            eprintln!("Chromium's log:\n{}", Vec::from_iter(lines).join("\n"));
        }
    }
}
