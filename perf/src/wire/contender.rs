//! Starts each relay that the wire benchmark compares, between the source and the sink, and sets up
//! its calls.

use std::io::Write;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tempfile::TempDir;
use tidegate_dataplane::toolkit::napi_ids;
use tidegate_h248::ast::Verb;
use tidegate_lab::frame::Datagram;
use tidegate_lab::{Border, Controller, Leg, Native, Owned, rtp, statistic, wait_for};

use super::bench::{Bench, Remote};
use super::{Traffic, probe};
use crate::gateway::{Binary, WHOLE_JOB};
use crate::peers::{self, Rtpengine, on_core, output, sources};

#[derive(Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    /// An AF_XDP program that moves frames without reading them
    Bare,
    /// On AF_XDP
    Tidegate,
    /// Tidegate on io_uring
    IoUring,
    /// Tidegate on plain sockets
    Sockets,
    Nftables,
    Rtpengine,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        [
            "bare forwarder",
            "Tidegate",
            "Tidegate on io_uring",
            "Tidegate on sockets",
            "nftables",
            "rtpengine",
        ][self as usize]
    }

    pub(super) fn is_own(self) -> bool {
        matches!(self, Self::Tidegate | Self::IoUring | Self::Sockets)
    }
}

/// One call's packet, going in and coming out. Its RTP sequence number is the call's position.
pub(super) struct Path {
    pub(super) sent: Datagram,
    pub(super) expected: Datagram,
}

impl Path {
    /// `locals` are the relay's own ends.
    fn through(locals: [SocketAddr; 2], bench: &Bench, call: u16, traffic: &Traffic) -> Self {
        let ([caller, callee], mut payload) = (bench.phones(call), rtp(call).to_vec());
        // The size is that of the IPv4 frame, so that every family carries the same media.
        payload.resize(usize::from(traffic.frame) - 42, 0x55);
        probe::write(&mut payload, 0);
        let expected = Datagram {
            traffic_class: 46 << 2,
            hop_limit: 63,
            ..Datagram::new(locals[1], callee, &payload)
        };
        Self { sent: Datagram::new(caller, locals[0], &payload), expected }
    }
}

/// The network in which a contender is started, and the traffic that it is to carry.
#[derive(Clone, Copy)]
pub(super) struct Scenario<'a> {
    pub(super) border: &'a Border,
    pub(super) bench: &'a Bench,
    pub(super) traffic: &'a Traffic,
}

/// A running relay, with its calls set up.
#[derive(Default)]
pub(super) struct Contender {
    pub(super) paths: Vec<Path>,
    /// It sends through the kernel's sockets.
    pub(super) is_offloaded: bool,
    pub(super) controller: Option<Controller>,
    /// Ends its process when it is dropped.
    _process: Option<Box<dyn Send>>,
}

/// For a peer that is told its ports.
fn fixed_paths(bench: &Bench, traffic: &Traffic) -> Vec<Path> {
    let locals = |call: u16| {
        [0, 1].map(|side| {
            (Border::address(side, bench.ends[side].host.is_ipv6(), 1), 10_000 + 2 * call).into()
        })
    };
    (0..traffic.calls).map(|call| Path::through(locals(call), bench, call, traffic)).collect()
}

pub(super) fn build_bare_forwarder() -> Result<TempDir> {
    let script = "cc -O2 floor.c -lxdp -lbpf -o floor && clang -O2 -g -target bpf -I/usr/include/$(cc -print-multiarch) -c floor.bpf.c";
    peers::build(sources!("floor.c", "floor.bpf.c"), script, "clang, libbpf-dev and libxdp-dev")
}

impl Contender {
    pub(super) fn bare(
        program: &TempDir,
        Scenario { border, bench, traffic }: Scenario<'_>,
        core: usize,
    ) -> Result<Self> {
        let mut command = on_core(core, "./floor");
        command.args(["floor.bpf.o", "g0", "g1", "7200", "busy", "native"]).current_dir(program);
        let mut process = Owned(border.gateway.run(|| command.stdin(Stdio::piped()).spawn())?);
        // veth makes its NAPI instance when the program is attached.
        let interface = border.gateway.index("g0")?;
        let napi = wait_for("the bare forwarder", || {
            Ok(border
                .gateway
                .run(|| napi_ids(interface))
                .map_or(Some(0), |ids| ids.first().copied()))
        })?;
        if let Some(mut input) = process.0.stdin.take() {
            writeln!(input, "{napi}")?;
        }
        let mut paths = fixed_paths(bench, traffic);
        for path in &mut paths {
            path.expected = path.sent.clone();
        }
        Ok(Self { paths, _process: Some(Box::new(process)), ..Self::default() })
    }

    pub(super) fn tidegate(
        binary: &Binary,
        backend: &str,
        Scenario { border, bench, traffic }: Scenario<'_>,
        core: usize,
    ) -> Result<Self> {
        let dataplane = format!("backend = {backend:?}\ncores = [{core}]\n{}", Border::REALMS);
        let (process, controller) = border.gateway.run(|| binary.start(&dataplane))?;
        let calls = Self::under(controller, bench, traffic)?;
        Ok(Self { is_offloaded: backend != "af-xdp", _process: Some(Box::new(process)), ..calls })
    }

    pub(super) fn remote(remote: &Remote, bench: &Bench, traffic: &Traffic) -> Result<Self> {
        let native = Native::at(remote.listen, |_, _| ())
            .with_context(|| format!("cannot listen on {}", remote.listen))?;
        eprintln!("waiting 20 s for the gateway to register with {}", remote.listen);
        let mut controller = Controller(Box::new(native));
        controller.expect(Verb::ServiceChange)?;
        let in_use = controller.0.exchange("Context=*{W-AuditValue=*{Audit{}}}")?.error().is_none();
        ensure!(!in_use, "the gateway holds calls, and the benchmark would end them; restart it");
        Ok(Self { is_offloaded: true, ..Self::under(controller, bench, traffic)? })
    }

    fn under(mut controller: Controller, bench: &Bench, traffic: &Traffic) -> Result<Self> {
        crate::filters::load(&mut controller, traffic.filters, |_, _| Ok(()))?;
        let control =
            format!("{WHOLE_JOB}{}", if traffic.filters > 0 { ",filtgrp/fgid=big" } else { "" });
        let set_up = |call| {
            let [caller, callee] = bench.phones(call);
            let legs = [("access", caller), ("core", callee)].map(|(realm, remote)| Leg {
                realm,
                remote,
                control: &control,
            });
            Ok(Path::through(controller.set_up(legs)?.locals, bench, call, traffic))
        };
        let paths = (0..traffic.calls).map(set_up).collect::<Result<_>>()?;
        Ok(Self { paths, controller: Some(controller), ..Self::default() })
    }

    /// The same job in the kernel: translation by source and port, a policer for each call, one counter, marking.
    pub(super) fn nftables(Scenario { border, bench, traffic }: Scenario<'_>) -> Result<Self> {
        let paths = fixed_paths(bench, traffic);
        let list = |element: &dyn Fn(&Path) -> String| {
            paths.iter().map(element).collect::<Vec<_>>().join(",")
        };
        let pair = |end: SocketAddr| format!("{} . {}", end.ip(), end.port());
        let callees = list(&|Path { sent, expected }| {
            format!("{} . {} : {}", pair(sent.from), sent.to.port(), pair(expected.to))
        });
        let locals = list(&|Path { expected, .. }| {
            format!("{} : {}", expected.to.port(), pair(expected.from))
        });
        let rules = format!(
            "table ip relay {{
                map callees {{ type ipv4_addr . inet_service . inet_service : ipv4_addr . inet_service; elements = {{ {callees} }}; }}
                map locals {{ type inet_service : ipv4_addr . inet_service; elements = {{ {locals} }}; }}
                set policers {{ type inet_service; flags dynamic; size 65535; }}
                chain arrive {{ type nat hook prerouting priority dstnat; dnat ip to ip saddr . udp sport . udp dport map @callees; }}
                chain police {{ type filter hook forward priority filter;
                    update @policers {{ udp dport limit rate over 1000 mbytes/second }} drop
                    ip dscp set ef counter
                }}
                chain leave {{ type nat hook postrouting priority srcnat; snat ip to udp dport map @locals; }}
            }}\n"
        );
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, rules)?;
        border.gateway.run(|| {
            std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?;
            output(Command::new("nft").arg("-f").arg(file.path())).context("install nftables")
        })?;
        Ok(Self { paths, ..Self::default() })
    }

    pub(super) fn rtpengine(
        Scenario { border, bench, traffic }: Scenario<'_>,
        core: usize,
    ) -> Result<Self> {
        let mut peer = Rtpengine::start(border, core)?;
        let set_up = |call: u16| {
            let ports = peer.ng.set_up(&[(call.into(), bench.phones(call))])?[0];
            let locals = [0, 1].map(|side| (Border::address(side, false, 1), ports[side]).into());
            let mut path = Path::through(locals, bench, call, traffic);
            path.expected.hop_limit = 64;
            Ok(path)
        };
        let paths = (0..traffic.calls).map(set_up).collect::<Result<_>>()?;
        Ok(Self { paths, is_offloaded: true, controller: None, _process: Some(Box::new(peer)) })
    }

    /// Ends Tidegate's calls, and gives the packets that it has counted as sent.
    pub(super) fn release(&mut self) -> Result<Option<u64>> {
        let Some(controller) = &mut self.controller else { return Ok(None) };
        let reply = controller.transact("Context=*{W-Subtract=ip/*}")?;
        let sent = reply.commands().find_map(|command| statistic(command, "rtp/ps"));
        sent.context("the gateway gave no statistics").map(Some)
    }
}
