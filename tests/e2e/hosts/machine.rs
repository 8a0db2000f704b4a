//! Boots a machine under QEMU's software emulation, and runs commands on it. Its cards lead only to
//! each other, and to taps in a network namespace of the test's own.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tidegate_lab::{Namespace, Owned};

use super::image::{build_initramfs, fetch};

/// How long a boot or a command may take. Emulation is slow, and slower on a busy machine.
const PATIENCE: Duration = Duration::from_secs(300);

pub(super) enum Model {
    Igb,
    Virtio,
}

pub(super) enum Wire {
    /// To a tap of this name in [`Machine::outside`].
    Tap(&'static str),
    /// To the other card that has this number.
    Cable(u8),
}

/// A network card, with the name that the machine gives it.
pub(super) struct Card(pub(super) &'static str, pub(super) Model, pub(super) Wire);

pub(super) struct Machine {
    _qemu: Owned,
    shell: BufReader<UnixStream>,
    pub(super) outside: Namespace,
    folder: TempDir,
}

fn mac(position: usize) -> String {
    format!("02:00:00:00:01:{position:02x}")
}

fn card_options(position: usize, Card(name, model, wire): &Card) -> String {
    let wire = match wire {
        Wire::Tap(tap) => format!("tap,ifname={tap},script=no,downscript=no,vnet_hdr=off"),
        Wire::Cable(number) => format!("hubport,hubid={number}"),
    };
    let device = match model {
        Model::Igb => format!(
            "pcie-root-port,id=slot{position},chassis={position} -device igb,bus=slot{position}"
        ),
        // 802.3ad takes no port of unknown speed.
        Model::Virtio => "virtio-net-pci,speed=1000,duplex=full".into(),
    };
    format!(
        "-netdev {wire},id=wire-{name} -device {device},id={name},netdev=wire-{name},mac={},romfile= ",
        mac(position)
    )
}

impl Machine {
    pub(super) fn boot(kernel: &str, cards: &[Card], more_programs: &[&str]) -> Self {
        let (tools, kernel, folder) = (fetch("tools"), fetch(kernel), tempfile::tempdir().unwrap());
        build_initramfs(folder.path(), &tools, &kernel, more_programs);
        let (shell, far_end) = UnixStream::pair().unwrap();
        shell.set_read_timeout(Some(PATIENCE)).unwrap();
        let options = "-M q35 -accel tcg -cpu max -smp 2 -m 1024 -nodefaults -display none -no-reboot \
            -initrd initramfs -serial file:console -serial stdio -monitor unix:monitor,server=on,wait=off";
        let all_cards =
            String::from_iter(cards.iter().enumerate().map(|(at, card)| card_options(at, card)));
        let mut qemu = Command::new(tools.join("usr/bin/qemu-system-x86_64"));
        qemu.args(options.split_whitespace().chain(all_cards.split_whitespace()))
            .args([
                "-append",
                "console=ttyS0 quiet panic=-1 mitigations=off no_timer_check cryptomgr.notests",
            ])
            .arg("-kernel")
            .arg(kernel.join("vmlinuz"))
            .args(
                ["qemu", "seabios"]
                    .iter()
                    .flat_map(|data| ["-L".into(), tools.join("usr/share").join(data)]),
            )
            .env("LD_LIBRARY_PATH", tools.join("usr/lib/x86_64-linux-gnu"))
            // It must not load the modules of another QEMU that is installed.
            .env("QEMU_MODULE_DIR", folder.path())
            .current_dir(&folder)
            .stdin(OwnedFd::from(far_end.try_clone().unwrap()))
            .stdout(OwnedFd::from(far_end))
            .stderr(File::create(folder.path().join("errors")).unwrap());
        let outside = Namespace::new().unwrap();
        let _qemu = Owned(outside.run(move || qemu.spawn()).unwrap());
        let mut machine = Self { _qemu, shell: BufReader::new(shell), outside, folder };
        machine.answer();
        let names = cards.iter().enumerate().map(|(at, card)| format!(" {} {}", card.0, mac(at)));
        machine.run(&format!("ip link set lo up; nameif{}", String::from_iter(names)));
        machine
    }

    fn answer(&mut self) -> (bool, String) {
        let mut output = String::new();
        loop {
            let mut line = String::new();
            if !matches!(self.shell.read_line(&mut line), Ok(1..)) {
                let errors = fs::read_to_string(self.folder.path().join("errors")).unwrap();
                panic!("the machine does not answer:\n{output}{errors}{}", self.console());
            }
            match line.strip_prefix("@status ") {
                Some(status) => return (status.trim() == "0", output),
                None => output += &line,
            }
        }
    }

    /// Runs a shell script up to its first failure. Gives whether it had none, and its output.
    pub(super) fn try_run(&mut self, script: &str) -> (bool, String) {
        writeln!(self.shell.get_mut(), "{}", script.replace('\\', r"\\").replace('\n', r"\n"))
            .unwrap();
        self.answer()
    }

    pub(super) fn run(&mut self, script: &str) -> String {
        let (has_succeeded, output) = self.try_run(script);
        assert!(has_succeeded, "{script}\nhas failed:\n{output}");
        output
    }

    /// All that the kernel and the programs have written to the console.
    pub(super) fn console(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join("console")).unwrap_or_default())
            .replace('\r', "")
    }

    /// Waits until the console has `text` somewhere after its first `start` bytes.
    pub(super) fn wait_for_console(&self, start: usize, text: &str) {
        let deadline = Instant::now() + Duration::from_secs(120);
        loop {
            let said = self.console().split_off(start);
            if said.contains(text) {
                return;
            }
            let is_hopeless = said.contains("a gateway has failed") || Instant::now() > deadline;
            assert!(!is_hopeless, "the log does not say {text:?}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Plugs a card's cable in, or pulls it.
    pub(super) fn set_carrier(&self, card: &str, is_on: bool) {
        let mut monitor = UnixStream::connect(self.folder.path().join("monitor")).unwrap();
        monitor.set_read_timeout(Some(PATIENCE)).unwrap();
        writeln!(monitor, "set_link {card} {}", if is_on { "on" } else { "off" }).unwrap();
        // It prompts once for the command, and again when that is done.
        let (mut said, mut byte) = (String::new(), [0]);
        while said.matches("(qemu)").count() < 2 {
            monitor.read_exact(&mut byte).unwrap();
            said.push(byte[0].into());
        }
    }
}
