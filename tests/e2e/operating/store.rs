//! What the gateway says of a store that has lost state or cannot be written, and Redis over TLS.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use tidegate_lab::{Owned, wait_for};

use super::outcome;
use crate::security::certify;
use crate::support::binary;
use crate::support::node::Node;

const COLD: &str = "901 Cold Boot";
const KEPT: &str = "900 Service Restored";
const LOST: &str = "915 State Loss";

fn check(config: &str) -> Result<String, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, config).unwrap();
    outcome(Command::new(binary()).args(["check", "--config"]).arg(file.path()))
}

/// Checks that `tidegate check` and a start both fail, and name `cause`.
fn is_refused(node: &Node, cause: &str) {
    let mut gateway = node.launch();
    assert!(!gateway.wait().unwrap().success());
    for said in [gateway.log(), check(&node.config).unwrap_err()] {
        assert!(said.contains(cause), "{said}");
    }
}

#[test]
fn a_damaged_log_is_a_state_loss_until_the_controller_has_been_told() {
    let mut node = Node::new(18_000);
    let gateway = node.start(COLD);
    let first = node.call();
    let log = node.state.path().join("state.sqlite-wal");
    let sound = log.metadata().unwrap().len() as usize;
    (0..5).for_each(|_| _ = node.call());
    drop(gateway);
    let mut bytes = fs::read(&log).unwrap();
    bytes[sound + 100] ^= 1;
    fs::write(&log, bytes).unwrap();

    // This one ends before the controller has answered its registration.
    let mut gateway = node.launch();
    gateway.wait_for_log("has lost state: it holds", 0).unwrap();
    gateway.wait_for_log("registering", 0).unwrap();
    drop(gateway);
    let controller = tidegate_lab::Controller::new().unwrap();
    let address = |table: String| {
        table.lines().find(|line| line.starts_with("controllers")).unwrap().to_owned()
    };
    node.config =
        node.config.replace(&address(node.controller.table()), &address(controller.table()));
    node.controller = controller;

    let mut gateway = node.start(LOST);
    assert_eq!(gateway.counters().unwrap()["contexts"], 1);
    first.check(1);
    node.call();
    drop(gateway);
    assert!(!node.start(KEPT).log().contains("lost state"));
}

#[test]
fn a_state_directory_that_is_read_only_by_mode_is_named() {
    let mut node = Node::new(18_200);
    let directory = node.state.path().to_owned();
    let set_mode =
        |path: &Path, mode| fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    set_mode(&directory, 0o500);
    is_refused(&node, &format!("{} is read-only for user", directory.display()));
    set_mode(&directory, 0o700);
    let gateway = node.start(COLD);
    node.call();
    drop(gateway);
    for path in
        ["state.sqlite", "state.sqlite-wal", "state.acknowledged"].map(|name| directory.join(name))
    {
        set_mode(&path, 0o400);
        is_refused(&node, &format!("{} is read-only for user", path.display()));
        set_mode(&path, 0o600);
    }
    node.start(KEPT);
}

/// A small file system, for as long as this lives.
pub(super) struct SmallDisk<'a>(&'a Path);

impl<'a> SmallDisk<'a> {
    pub(super) fn mount(directory: &'a Path) -> Self {
        outcome(
            Command::new("mount")
                .args(["-t", "tmpfs", "-o", "size=1m,mode=700", "small"])
                .arg(directory),
        )
        .unwrap();
        Self(directory)
    }

    fn remount(&self, option: &str) {
        outcome(Command::new("mount").args(["-o", &format!("remount,{option}")]).arg(self.0))
            .unwrap();
    }

    pub(super) fn fill(&self) {
        fs::write(self.0.join("ballast"), vec![0; 2 << 20]).unwrap_err();
    }

    pub(super) fn make_room(&self) {
        fs::remove_file(self.0.join("ballast")).unwrap();
    }
}

impl Drop for SmallDisk<'_> {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.0).status();
    }
}

#[test]
#[ignore = "needs root, to mount a small file system"]
fn a_read_only_mount_a_full_disk_and_another_users_directory_are_named() {
    let mut node = Node::new(18_300);
    let directory = node.state.path().to_owned();
    let disk = SmallDisk::mount(&directory);
    disk.fill();
    is_refused(&node, "is full; free some space");
    disk.make_room();
    let gateway = node.start(COLD);
    let talk = node.call();
    drop(gateway);
    disk.remount("ro");
    is_refused(&node, "its file system is mounted read-only");
    disk.remount("rw");

    // Stored calls go on although the disk is full.
    disk.fill();
    assert!(check(&node.config).unwrap_err().contains("is full; free some space"));
    let mut gateway = node.launch();
    gateway.wait_for_log("is full; free some space", 0).unwrap();
    talk.check(1);
    drop(gateway);
    disk.make_room();

    node.config += "[security]\nuser = \"nobody\"\n";
    is_refused(&node, "is read-only for user 65534");
}

#[test]
#[ignore = "needs redis-server and openssl"]
fn redis_over_tls_needs_a_trusted_certificate_on_each_side() {
    let files = tempfile::tempdir().unwrap();
    let files = files.path();
    ["ours", "theirs"].iter().for_each(|authority| certify(files, authority, None, ""));
    certify(files, "redis", Some("ours"), "IP:127.0.0.1");
    certify(files, "gateway", Some("ours"), "DNS:gateway.example");
    certify(files, "impostor", Some("theirs"), "DNS:gateway.example");
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let arguments = format!(
        "--bind 127.0.0.1 127.0.0.2 --port 0 --tls-port {port} --tls-cert-file redis.pem --tls-key-file redis.key --tls-ca-cert-file ours.pem --requirepass hidden"
    );
    let mut redis = Command::new("redis-server");
    redis.args(arguments.split(' ')).args(["--save", ""]).current_dir(files).stdout(Stdio::null());
    let _redis = Owned(redis.spawn().unwrap());
    wait_for("Redis", || Ok(TcpStream::connect(("127.0.0.1", port)).ok())).unwrap();

    let settings = |host: &str, authority: &str, own: &str| {
        let files = files.display();
        let client = format!("certificate = \"{files}/{own}.pem\"\nkey = \"{files}/{own}.key\"\n");
        format!(
            "redis = \"rediss://:hidden@{host}:{port}\"\npair = \"p\"\n[state.tls]\nauthorities = \"{files}/{authority}.pem\"\n{}",
            if own.is_empty() { "" } else { &client }
        )
    };
    for (settings, advice) in [
        (settings("127.0.0.1", "theirs", "gateway"), "not from one of state.tls.authorities"),
        (settings("127.0.0.2", "ours", "gateway"), "does not show the host that state.redis names"),
        (settings("127.0.0.1", "ours", "impostor"), "state.tls.certificate"),
        (settings("127.0.0.1", "ours", ""), "state.tls.certificate"),
    ] {
        let mut node = Node::new(18_400);
        node.config += &settings;
        let mut gateway = node.launch();
        let line = gateway.wait_for_log("Redis: ", 0).unwrap();
        assert!(line.contains(advice) && !gateway.log().contains("hidden"), "{line}");
    }

    let sound = settings("127.0.0.1", "ours", "gateway");
    let [mut first, mut second] = [18_400, 18_500].map(Node::new);
    for (settings, complaint) in [
        (sound.replace("rediss", "redis"), "needs a rediss:// address"),
        (sound.replace("\"\npair", "/#insecure\"\npair"), "write redis as"),
        (sound.replace("gateway.key", "impostor.key"), "cannot be used together"),
        (sound.replace("key =", "# key ="), "both certificate and key"),
        (sound.replace("ours.pem", "ours.key"), "holds no certificate"),
    ] {
        let said = check(&(first.config.clone() + &settings)).unwrap_err();
        assert!(said.contains(complaint), "{said}");
    }
    first.config += &sound;
    second.config += &sound;
    let _active = first.start(COLD);
    first.controller.transact("Context=${Add=$}").unwrap();
    assert_eq!(second.start(KEPT).counters().unwrap()["contexts"], 1);
}
