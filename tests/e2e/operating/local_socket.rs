//! Another user of the host can neither stand in for the local socket nor keep root out of it.

use std::io::Read;
use std::net::TcpStream;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use rustix::thread::{Uid, set_thread_res_uid};
use socket2::{Domain, SockAddr, Socket, Type};
use tidegate_lab::Process;

use super::{ask, json};
use crate::support::binary;
use crate::support::node::Node;

const COLD: &str = "901 Cold Boot";

/// The kernel notes the user of the thread that listens or connects.
fn as_another_user<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let user = Uid::from_raw(65_533);
    let work = || set_thread_res_uid(user, user, user).map(|()| work()).unwrap();
    std::thread::scope(|scope| scope.spawn(work).join().unwrap())
}

fn address(node: &Node, suffix: &str) -> SocketAddr {
    SocketAddr::from_abstract_name(format!("tidegate {}{suffix}", node.listen)).unwrap()
}

#[test]
#[ignore = "needs root, to be another user"]
fn commands_and_upgrades_pass_by_another_user_who_has_the_name() {
    let mut node = Node::new(19_300);
    let (listen, names) = (node.listen, ["", " 0"].map(|suffix| address(&node, suffix)));
    let (impostors, _blocked) = as_another_user(|| {
        // One more has a queue that is full, so a client that waited for it would hang.
        let name = SockAddr::unix(format!("\0tidegate {listen} 00")).unwrap();
        let [full, waiting] =
            [(); 2].map(|()| Socket::new(Domain::UNIX, Type::STREAM, None).unwrap());
        full.bind(&name)
            .and_then(|()| full.listen(0))
            .and_then(|()| waiting.connect(&name))
            .unwrap();
        (names.each_ref().map(|name| UnixListener::bind_addr(name).unwrap()), [full, waiting])
    });
    let mut old = node.start(COLD);
    old.wait_for_log("another process has the local socket's name", 0).unwrap();
    let talk = node.call();
    assert_eq!(json(&old, "status")["pid"], old.id());
    let mut new = Process::start_with(binary(), &node.config, &["--take-over"]).unwrap();
    assert!(old.wait().unwrap().success());
    assert_eq!(json(&new, "status")["pid"], new.id());
    talk.check(1);

    new.signal(nix::sys::signal::Signal::SIGTERM).unwrap();
    new.wait().unwrap();
    assert!(ask(&new, "drain").unwrap_err().contains("belongs to another user, 65533"));
    for impostor in impostors {
        impostor.set_nonblocking(true).unwrap();
        let clients = impostor.incoming().map_while(Result::ok);
        let heard = Vec::from_iter(clients.map(|mut client| client.read(&mut [0]).unwrap()));
        assert!(!heard.is_empty() && heard.iter().all(|&bytes| bytes == 0), "{heard:?}");
    }
}

#[test]
#[ignore = "needs root, to be another user"]
fn other_users_and_clients_of_the_admin_port_hold_none_of_its_slots() {
    let mut node = Node::new(19_400);
    let mut gateway = node.start(COLD);
    gateway.wait_for_log("admin port", 0).unwrap();
    let name = address(&node, "");
    let local = as_another_user(|| [(); 64].map(|()| UnixStream::connect_addr(&name).unwrap()));
    let _remote = [(); 64].map(|()| TcpStream::connect(node.listen).unwrap());
    assert_eq!(json(&gateway, "status")["pid"], gateway.id());
    for client in local {
        assert!(std::io::read_to_string(client).unwrap().starts_with("-only root"));
    }
}

#[test]
#[ignore = "needs root, to be another user"]
fn root_finds_a_gateway_by_its_user_its_state_or_its_h248_socket() {
    let mut node = Node::new(19_500);
    std::os::unix::fs::chown(node.state.path(), Some(65_534), None).unwrap();
    let (with_state, user) = (node.config.clone(), "[security]\nuser = \"nobody\"\n");
    let plain = with_state.split("[state]").next().unwrap();
    node.config += user;
    let gateway = node.start(COLD);
    // As where a service manager has chosen the user, the file no longer names it.
    for config in [&format!("{plain}{user}"), &with_state, plain] {
        std::fs::write(gateway.config_file(), config).unwrap();
        assert_eq!(json(&gateway, "status")["pid"], gateway.id());
    }
}
