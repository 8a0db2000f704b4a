//! The procedures of Y.2111 clauses 9.1 and 9.2 on the wire, with Erlang's diameter application as the
//! SCF. tshark reads all that passes.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{ChildStdin, Stdio};
use std::sync::mpsc::{Receiver, channel};

use serde_json::{Value, json};
use tempfile::TempDir;
use tidegate_lab::frame::Datagram;
use tidegate_lab::{Owned, Phone, Process, Sender, rtp, scf, wait_for};
use tidegate_rsvp::{Kind, Message, Sockets};

use super::*;
use crate::security::certify;
use crate::support::node::{TOKEN, http};
use crate::support::rig::{AF_XDP, Setup, connect, talk};
use crate::support::rsvp::hex;
use crate::support::{PATIENCE, binary, erlang, project};

const POLICY: &str = r#"
grace = 0
service = [
  { name = "pulled", service_class = "pulled", class = "voice", dscp = 34, bandwidth = "80 kbit/s", mode = "pull-with-token" },
  { name = "voice", dscp = 46, bandwidth = "80 kbit/s" },
]
link = [{ name = "uplink", ends = ["127.0.0.1:2944", "exchange"], capacity = { voice = "200 kbit/s" } }]
network = [{ node = "exchange", addresses = ["192.0.2.0/24"] }]
"#;
const ADMIN: ([u8; 4], u16) = ([127, 0, 0, 1], 9944);

struct Scf {
    input: ChildStdin,
    lines: Receiver<String>,
    /// The controller's requests.
    asked: Vec<Value>,
    _process: (Owned, TempDir),
}

impl Scf {
    /// Gives whether it has connected.
    fn start(arguments: &[String]) -> (Self, bool) {
        let (mut command, directory) = erlang::command("scf");
        let mut child = command
            .arg(project("tests/peers/gq.dia"))
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (input, output, (sender, lines)) =
            (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()), channel());
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        let scf = Self { input, lines, asked: Vec::new(), _process: (Owned(child), directory) };
        let first = std::iter::repeat_with(|| scf.lines.recv_timeout(PATIENCE).unwrap())
            .find(|line| line.starts_with("{\""))
            .unwrap();
        (scf, first.contains("up"))
    }

    fn next(&mut self) -> Value {
        let line = self.lines.recv_timeout(PATIENCE).unwrap();
        serde_json::from_str(&line).unwrap_or_else(|_| panic!("{line}"))
    }

    fn send(&mut self, term: String) -> Value {
        writeln!(self.input, "{term}.").unwrap();
        loop {
            match self.next() {
                request if request["message"] == "RAR" || request["message"] == "ASR" => {
                    self.asked.push(request)
                }
                answer => return answer,
            }
        }
    }

    fn try_aar(&mut self, session: &str, avps: &str) -> Value {
        self.send(format!("{{'AAR', #{{'Session-Id' => \"{session}\", {avps}}}}}"))
    }

    fn aar(&mut self, session: &str, avps: &str) -> Value {
        let answer = self.try_aar(session, avps);
        assert_eq!(answer["Result-Code"], 2001, "{answer}");
        answer
    }

    fn release(&mut self, session: &str) -> Value {
        let answer = self.send(format!(
            "{{'STR', #{{'Session-Id' => \"{session}\", 'Termination-Cause' => 1}}}}"
        ));
        assert_eq!(answer["Result-Code"], 2001, "{answer}");
        answer
    }

    /// The next request: its name, and its Specific-Action or Abort-Cause.
    fn is_told(&mut self, name: &str, value: u64) {
        let request = if self.asked.is_empty() { self.next() } else { self.asked.remove(0) };
        assert_eq!(
            (
                &request["message"],
                &request[if name == "RAR" { "Specific-Action" } else { "Abort-Cause" }]
            ),
            (&json!(name), &json!(value))
        );
    }
}

fn audio(status: u32, kilobits: u32) -> String {
    format!(
        "'Media-Component-Description' => [#{{'Media-Component-Number' => 1, 'Media-Type' => [0], 'Flow-Status' => [{status}], \
         'Max-Requested-Bandwidth-UL' => [{kilobits}000], 'Max-Requested-Bandwidth-DL' => [{kilobits}000]}}]"
    )
}

fn bound(status: u32, ends: [SocketAddr; 2]) -> String {
    let one = |end: SocketAddr| {
        format!(
            "#{{'Framed-IP-Address' => <<{}>>, 'Port-Number' => {}}}",
            end.ip().to_string().replace('.', ","),
            end.port()
        )
    };
    format!(
        "{}, 'Binding-Information' => [#{{'Binding-Input-List' => #{{'V4-Transport-Address' => [{}]}}}}]",
        audio(status, 80),
        ends.map(one).join(",")
    )
}

fn locals(answer: &Value) -> [SocketAddr; 2] {
    [0, 1].map(|side| {
        let one =
            &answer["Binding-Information"]["Binding-Output-List"]["V4-Transport-Address"][side];
        (
            <[u8; 4]>::try_from(hex(one["Framed-IP-Address"].as_str().unwrap())).unwrap(),
            one["Port-Number"].as_u64().unwrap() as u16,
        )
            .into()
    })
}

fn uplink() -> u64 {
    serde_json::from_str::<Value>(&http(ADMIN.into(), "GET /links", None).unwrap().1).unwrap()[0]["reserved"].as_u64().unwrap()
}

fn change(request: &str) {
    assert_eq!(http(ADMIN.into(), request, Some(TOKEN)).unwrap().0, 200);
}

/// Passes one connection on to the controller, and copies each message.
fn relay() -> (u16, Receiver<Vec<u8>>) {
    let (listener, (copies, copied)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
    let (port, far) =
        (listener.local_addr().unwrap().port(), TcpStream::connect("127.0.0.1:3868").unwrap());
    std::thread::spawn(move || {
        let near = listener.accept().unwrap().0;
        for (from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
            let copies = copies.clone();
            std::thread::spawn(move || {
                while scf::read_message(&from).is_ok_and(|message| {
                    copies.send(message.clone()).is_ok() && to.write_all(&message).is_ok()
                }) {}
            });
        }
    });
    (port, copied)
}

fn new_phone(border: &Border, side: usize) -> Phone {
    border.sides[side].run(|| Phone::new(Border::address(side, false, 2), 0)).unwrap()
}

struct Bed<'a> {
    border: &'a Border,
    gateway: Process,
    phones: [Phone; 2],
    scf: Scf,
}

impl Bed<'_> {
    fn ends(&self) -> [SocketAddr; 2] {
        self.phones.each_ref().map(|phone| phone.address)
    }

    fn is_shut(&mut self, side: usize, locals: [SocketAddr; 2]) {
        let before = self.gateway.counters().unwrap()["gate_closed"];
        self.phones[side].send(locals[side], &rtp(0)).unwrap();
        wait_for("a closed gate", || {
            Ok((self.gateway.counters()?["gate_closed"] > before).then_some(()))
        })
        .unwrap();
    }

    fn is_open(&self, side: usize, locals: [SocketAddr; 2]) {
        connect(&self.phones[side], locals[side], &self.phones[1 - side]);
    }

    /// Clauses 9.1.1.1 and 9.2.1, in three phases.
    fn push(&mut self) {
        let unknown = SocketAddr::from(([0; 4], 0));
        let gates = locals(&self.scf.aar(
            "push",
            &(bound(scf::DISABLED, [self.ends()[0], unknown]) + ", 'Service-Info-Status' => [1]"),
        ));
        assert_eq!(uplink(), 0);
        assert_eq!(
            (locals(&self.scf.aar("push", &bound(scf::DISABLED, self.ends()))), uplink()),
            (gates, 10_000)
        );
        self.is_shut(0, gates);
        self.scf.aar("push", &audio(scf::ENABLED, 80));
        (0..2).for_each(|side| self.is_open(side, gates));
        assert_eq!(talk(&self.phones[0], gates[0], &self.phones[1], 5).traffic_class, 46 << 2);
        self.scf.aar("push", &audio(0, 160));
        self.is_shut(1, gates);
        assert_eq!((self.scf.try_aar("push", &audio(scf::ENABLED, 208))["Experimental-Result"]["Experimental-Result-Code"].clone(), uplink()), (json!(4041), 20_000));
        self.phones[1] = new_phone(self.border, 1);
        assert_eq!(locals(&self.scf.aar("push", &bound(scf::ENABLED, self.ends()))), gates);
        self.is_open(0, gates);
        self.scf.aar("push", &audio(scf::DISABLED, 80));
        self.is_shut(0, gates);
        self.scf.aar("push", &audio(4, 80));
        assert_eq!(uplink(), 0);
        let usage = self.scf.release("push");
        assert!(
            usage["Accounting-Input-Packets"].as_u64() >= Some(9)
                && usage["Accounting-Output-Octets"].as_u64() > Some(0)
                && usage["Acct-Session-Time"].as_u64() > Some(0),
            "{usage}"
        );
    }

    /// Clause 9.2.2.2, in one phase.
    fn latch(&mut self) {
        let hidden = bound(scf::ENABLED, ["10.0.0.7:4000".parse().unwrap(), self.ends()[1]]);
        let gates = locals(&self.scf.aar("nat", &(hidden + ", 'Latching-Indication' => [0], 'Globally-Unique-Address' => [#{'Framed-IP-Address' => [<<192,0,2,2>>], 'Address-Realm' => [\"access\"]}]")));
        (0..2).for_each(|side| self.is_open(side, gates));
        self.phones[0] = new_phone(self.border, 0);
        self.scf.aar("nat", "'Latching-Indication' => [1]");
        (0..2).for_each(|side| self.is_open(side, gates));
        self.scf.release("nat");
    }

    /// Clause 9.1.2.1.
    fn pull(&mut self) {
        let answer = self.scf.aar(
            "pull",
            &(bound(scf::DISABLED, self.ends())
                + ", 'Service-Class' => [\"pulled\"], 'Specific-Action' => [0, 4, 5]"),
        );
        let (gates, token) =
            (locals(&answer), hex(answer["Authorization-Token"].as_str().unwrap()));
        let (mut sockets, interface) = (
            self.border.sides[0].run(|| Sockets::open(false)).unwrap(),
            self.border.sides[0].index("a0").unwrap(),
        );
        let address = self.ends()[0];
        let mut ask = |kind, rate, token: &[u8], expected: Option<Kind>| {
            sockets
                .send(
                    interface,
                    &Sender { address, session: gates[0], rate, depth: 2000 }
                        .with_token(kind, 30_000, token)
                        .unwrap(),
                )
                .unwrap();
            let mut is_answered = |kind| {
                Ok(sockets.receive().ok().filter(|(_, datagram)| {
                    Message::decode(&datagram.payload).unwrap().kind == kind
                }))
            };
            expected.map(|kind| wait_for("RSVP", || is_answered(kind)).unwrap());
        };
        ask(Kind::Path, 12_000, &token, Some(Kind::PathErr));
        self.scf.is_told("RAR", 0);
        // This time the SCF's answer authorises more.
        self.scf.send(format!("{{'RAA', #{{{}}}}}", audio(scf::DISABLED, 120)));
        ask(Kind::Path, 12_001, &token, Some(Kind::Resv));
        [0, 5].into_iter().for_each(|action| self.scf.is_told("RAR", action));
        self.is_shut(0, gates);
        self.scf.aar("pull", &audio(scf::ENABLED, 120));
        self.is_open(0, gates);
        ask(Kind::Path, 14_000, &token, Some(Kind::Resv));
        assert_eq!(uplink(), 14_000);
        self.scf.aar("pull", &audio(scf::DISABLED, 120));
        self.is_shut(0, gates);
        self.scf.aar("pull", &audio(scf::ENABLED, 120));
        ask(Kind::PathTear, 14_000, &[], None);
        self.scf.is_told("RAR", 4);
        self.is_shut(0, gates);
        assert_eq!(uplink(), 0);
        self.scf.release("pull");
    }

    /// Clauses 9.1.1.2 and 9.1.2.2, and the other reasons to abort.
    fn fail(&mut self) {
        let watched = bound(scf::ENABLED, self.ends())
            + ", 'Specific-Action' => [2, 3, 6, 7], 'User-Name' => [\"home\"]";
        type Failure<S> = (fn(&mut S), u64, u64);
        let failures: [Failure<Self>; 4] = [
            (
                |_| {
                    ["down", "up"]
                        .into_iter()
                        .for_each(|state| change(&format!("POST /links/uplink/{state}")))
                },
                2,
                2,
            ),
            (|bed| _ = bed.scf.aar("doomed", "'Authorization-Lifetime' => [1]"), 7, 0),
            (|_| change("DELETE /subscribers/home"), 6, 0),
            (
                |bed| {
                    _ = (
                        bed.scf.aar(
                            "sos",
                            &(bound(scf::ENABLED, bed.ends()).replace("80000", "160000")
                                + ", 'Service-URN' => [\"sos\"]"),
                        ),
                        bed.scf.release("sos"),
                    )
                },
                2,
                2,
            ),
        ];
        for (failure, action, cause) in failures {
            assert_eq!(super::process::put(ADMIN.into(), "/subscribers/home", "{}"), "200");
            self.scf.aar("doomed", &watched);
            failure(self);
            self.scf.is_told("RAR", action);
            self.scf.is_told("ASR", cause);
            self.scf.release("doomed");
            assert_eq!((uplink(), self.gateway.counters().unwrap()["contexts"]), (0, 0));
        }

        // Clause 9.1.1.2.1: a lost carrier is reported, and so is its return. The session stays.
        self.scf.aar("interrupted", &watched);
        for (state, action) in [("down", 2), ("up", 3)] {
            self.border.sides[1].command(&format!("ip link set b0 {state}")).unwrap();
            self.scf.is_told("RAR", action);
            assert_eq!(self.gateway.counters().unwrap()["contexts"], 1);
        }
        self.scf.release("interrupted");
    }
}

fn controller(more: &str) -> Process {
    let config = format!(
        "[h248]\nlisten = \"127.0.0.1:2945\"\ngateways = [\"127.0.0.1:2944\"]\n[admin]\ntoken = \"{TOKEN}\"\n\
         [diameter]\nhost = \"racf.example\"\nrealm = \"example\"\npeer = [{{ host = \"scf.example\", addresses = [\"127.0.0.1\"] }}]\n{more}"
    );
    let mut controller = Process::start(binary(), &config).unwrap();
    controller.wait_for_log("listening", 0).unwrap();
    controller
}

#[test]
#[ignore = "needs root, Erlang's diameter and tshark"]
fn an_erlang_client_runs_each_procedure_and_tshark_reads_them() {
    let (border, policy) = (Border::new(1).unwrap(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&policy, POLICY).unwrap();
    let messages = border.gateway.run(|| {
        let mut controller =
            controller(&format!("listen = \"127.0.0.1\"\n[policy]\nfile = {:?}\n", policy.path()));
        let config = Setup { settings: "idle = \"sleep\"", ..AF_XDP }
            .config("[h248]\nlisten = \"127.0.0.1:2944\"\ncontrollers = [\"127.0.0.1:2945\"]\n");
        let gateway = Process::start(binary(), &config)?;
        controller.wait_for_log("is up", 0)?;
        let (port, messages) = relay();
        let phones = [0, 1].map(|side| new_phone(&border, side));
        let mut bed =
            Bed { border: &border, gateway, phones, scf: Scf::start(&[port.to_string()]).0 };
        [Bed::push, Bed::latch, Bed::pull, Bed::fail]
            .into_iter()
            .for_each(|procedures| procedures(&mut bed));
        assert_eq!(bed.scf.asked, [Value::Null; 0]);
        anyhow::Ok(Vec::from_iter(messages.try_iter()))
    });
    let frame = |message: &Vec<u8>| {
        Datagram::new(([203, 0, 113, 9], 3868).into(), ([203, 0, 113, 1], 3868).into(), message)
            .frame([2; 6], [4; 6])
    };
    let frames: Vec<_> = messages.unwrap().iter().map(frame).collect();
    let output = crate::peers::tshark(&frames, "-d udp.port==3868,diameter -V");
    assert_eq!(output.matches("Diameter Protocol").count(), frames.len());
    let complaint = output.lines().find(|line| {
        ["Malformed", "Expert Info", "Unknown"].iter().any(|word| line.contains(word))
    });
    assert_eq!(complaint, None);
}

#[test]
#[ignore = "needs root, Erlang's diameter and openssl"]
fn under_tls_a_peers_certificate_must_name_it() {
    let files = tempfile::tempdir().unwrap();
    let at = |name: &str| files.path().join(name).display().to_string();
    ["ours", "theirs"].iter().for_each(|authority| certify(files.path(), authority, None, ""));
    for (name, issuer, host) in [
        ("racf", "ours", "racf"),
        ("scf", "ours", "scf"),
        ("neighbour", "ours", "neighbour"),
        ("impostor", "theirs", "scf"),
    ] {
        certify(files.path(), name, Some(issuer), &format!("DNS:{host}.example"));
    }
    let tls = format!(
        "tls_listen = \"127.0.0.1\"\n[tls]\ncertificate = {:?}\nkey = {:?}\nauthorities = {:?}\n",
        at("racf.pem"),
        at("racf.key"),
        at("ours.pem")
    );
    let run = || {
        let mut controller = controller(&tls);
        for (name, refusal) in [
            ("impostor", "UnknownIssuer"),
            ("neighbour", "not a peer for this address and certificate"),
        ] {
            let mut command = std::process::Command::new("openssl");
            command.args(
                format!("s_client -quiet -connect 127.0.0.1:5868 -cert {name}.pem -key {name}.key")
                    .split(' '),
            );
            let mut client = Owned(
                command
                    .current_dir(&files)
                    .stdin(Stdio::piped())
                    .stdout(Stdio::null())
                    .stderr(Stdio::null())
                    .spawn()?,
            );
            client.0.stdin.as_mut().unwrap().write_all(&scf::cer())?;
            controller.wait_for_log(refusal, 0)?;
        }
        let (mut scf, is_up) = Scf::start(&["5868".into(), at("scf"), at("ours.pem")]);
        assert!(
            is_up
                && scf.try_aar("s", &audio(scf::ENABLED, 80))["Experimental-Result"]["Experimental-Result-Code"]
                    == 4041
        );
        anyhow::Ok(())
    };
    tidegate_lab::Namespace::new().unwrap().run(run).unwrap();
}
