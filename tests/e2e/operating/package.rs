//! The Debian package, and what systemd is told.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tidegate_h248::ast::Verb;
use tidegate_lab::{Namespace, Owned, Process};

use super::{json, outcome};
use crate::support::node::Node;
use crate::support::{PATIENCE, binary};

#[test]
fn the_service_manager_hears_of_readiness_and_then_of_life() {
    let (mut node, files) = (Node::new(16_700), tempfile::tempdir().unwrap());
    let manager = UnixDatagram::bind(files.path().join("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    fs::write(files.path().join("config"), &node.config).unwrap();
    let start = format!(
        "WATCHDOG_PID=$$ WATCHDOG_USEC=2000000 NOTIFY_SOCKET=$PWD/notify exec {} run --config config",
        binary().display()
    );
    let _gateway = Owned(
        Command::new("sh")
            .args(["-c", &start])
            .current_dir(&files)
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    for expected in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
        let mut heard = [0; 64];
        let length = manager.recv(&mut heard).unwrap();
        assert_eq!(heard[..length].trim_ascii(), expected.as_bytes());
        assert_eq!(node.http("GET /healthz", None).0, 200);
    }
    node.controller.expect(Verb::ServiceChange).unwrap();
}

#[test]
fn upgrade_starts_a_successor_only_if_a_reload_will_not_do() {
    let (mut node, files) = (Node::new(16_800), tempfile::tempdir().unwrap());
    let program = files.path().join("tidegate");
    let install = || outcome(Command::new("install").arg(binary()).arg(&program)).unwrap();
    install();
    let gateway = Process::start(&program, &node.config).unwrap();
    node.controller.expect(Verb::ServiceChange).unwrap();
    let (talk, mut pids) = (node.call(), Successors(vec![gateway.id()]));
    let mut upgrade = |config: &str| {
        fs::write(gateway.config_file(), config).unwrap();
        let mut command = Command::new(&program);
        command.args(["upgrade", "--if-needed", "--config"]).arg(gateway.config_file());
        let succeeded =
            command.stdout(Stdio::null()).stderr(Stdio::null()).status().unwrap().success();
        pids.0.push(json(&gateway, "status")["pid"].as_u64().unwrap() as u32);
        pids.0.dedup();
        talk.check(2);
        (succeeded, pids.0.len())
    };
    assert_eq!(upgrade(&node.config), (true, 1));
    assert_eq!(upgrade(&node.config.replace("[admin]", "[admit]")), (false, 1));
    let more_ports = node.config.replace("16899", "16999");
    assert_eq!(upgrade(&more_ports), (true, 2));
    install();
    assert_eq!(upgrade(&more_ports), (true, 3));
}

/// The last is the one that runs.
struct Successors(Vec<u32>);

impl Drop for Successors {
    fn drop(&mut self) {
        self.0.last().map(|&pid| kill(Pid::from_raw(pid as i32), Signal::SIGKILL));
    }
}

/// It is installed over a copy-on-write view of this host, which ends with the test.
const INSTALL: &str = r#"
mount -t tmpfs tmpfs /run
for part in etc usr var; do
  mkdir -p /run/$part/upper /run/$part/work
  mount -t overlay overlay -o lowerdir=/$part,upperdir=/run/$part/upper,workdir=/run/$part/work /$part
done
dpkg --path-include='*' --install package.deb
stat -c 'the configuration is %U:%G %a' /etc/tidegate
grep -A1 '^\[state\]' /etc/tidegate/tidegate.toml
tidegate demo
setpriv --reuid tidegate --regid tidegate --clear-groups sh -c 'tidegate demo && tidegate check --config /etc/tidegate/controller.toml'
zcat /usr/share/man/man1/tidegate-h248-send.1.gz
bash -c '. /usr/share/bash-completion/completions/tidegate; COMP_WORDS=(tidegate expl) COMP_CWORD=1
  _tidegate tidegate expl tidegate; echo "completes to $COMPREPLY"'
for unit in /lib/systemd/system/tidegate*.service; do
  test -z "$(systemd-analyze verify --man=no --recursive-errors=no "$unit" 2>&1 | tee /dev/stderr)"
  systemd-analyze security --offline=true --threshold=25 "$unit"
done
dpkg --purge tidegate
test ! -e /etc/tidegate
"#;

#[test]
#[ignore = "needs root, systemd's tools, and TIDEGATE_PACKAGE from packaging/build-deb"]
fn installed_outside_the_checkout_it_runs_the_demo() {
    let files = tempfile::tempdir().unwrap();
    fs::set_permissions(&files, fs::Permissions::from_mode(0o755)).unwrap();
    fs::copy(std::env::var("TIDEGATE_PACKAGE").unwrap(), files.path().join("package.deb")).unwrap();
    let mut shell = Command::new("unshare");
    shell
        .args(["--mount", "bash", "-exc", INSTALL])
        .current_dir(&files)
        .env_clear()
        .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
    let said = Namespace::new()
        .unwrap()
        .run(|| anyhow::Ok(outcome(&mut shell)))
        .unwrap()
        .unwrap_or_else(|said| panic!("{said}"));
    for text in [
        "is root:tidegate 750",
        "path = \"/var/lib/tidegate\"",
        "Back end: af-xdp",
        "Back end: io-uring",
        "ok: the configuration",
        "keep\\-ids",
        "completes to explain",
    ] {
        assert!(said.contains(text), "no {text} in\n{said}");
    }
}
