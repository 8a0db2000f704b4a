//! Two stores and a real Redis, through outages that leave the terms in disorder.

use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tidegate_store::{Follower, Publisher, Server, Store};

struct Redis(Child);

impl Redis {
    fn start(socket: &Path) -> Self {
        let arguments = ["--port", "0", "--save", "", "--logfile", "/dev/null", "--unixsocket"];
        let redis = Self(Command::new("redis-server").args(arguments).arg(socket).spawn().unwrap());
        until(|| std::os::unix::net::UnixStream::connect(socket).is_ok());
        redis
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn until(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(20));
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn pair() -> (TempDir, Server, [Store; 2]) {
    let directory = tempfile::tempdir().unwrap();
    let server = Server::new(&format!("unix://{}/redis", directory.path().display()), "p").unwrap();
    let stores = ["a", "b"].map(|name| Store::open(&directory.path().join(name)).unwrap());
    (directory, server, stores)
}

/// Becomes active, and acknowledges one record.
fn serve(server: &Server, store: &mut Store, key: u8) -> (Publisher, bool) {
    let (mut publisher, is_whole) = Follower::new(server.clone()).promote(store).unwrap();
    let batch = [(vec![key], Some(vec![key]))];
    store.commit(&batch, Some(publisher.origin())).unwrap();
    publisher.publish(&batch, store).unwrap();
    (publisher, is_whole)
}

fn keys(store: &Store) -> Vec<u8> {
    store.records().unwrap().iter().map(|(key, _)| key[0]).collect()
}

#[test]
#[ignore = "needs redis-server"]
fn a_standby_follows_the_living_gateway_whatever_its_own_term() {
    let (directory, server, [mut a, mut b]) = pair();
    assert!(serve(&server, &mut a, 1).1 && serve(&server, &mut a, 2).1);
    let mut follower = Follower::new(server.clone());
    follower.follow(&mut a).unwrap();
    assert!(
        !Follower::new(server.clone()).promote(&mut a).unwrap().1,
        "it has stood by, and heard nothing"
    );
    let (mut active, _) = serve(&server, &mut b, 3);
    let _redis = Redis::start(&directory.path().join("redis"));
    until(|| {
        active.publish(&[], &b).unwrap();
        follower.follow(&mut a).unwrap();
        follower.is_current()
    });
    assert_eq!(keys(&a), [3]);
    let _successor = follower.promote(&mut a).unwrap();
    assert!(active.publish(&[], &b).is_err());
}

#[test]
#[ignore = "needs redis-server"]
fn a_dead_gateways_term_does_not_shut_out_one_that_began_without_redis() {
    let (directory, server, [mut a, mut b]) = pair();
    let [socket, hidden] = ["redis", "hidden"].map(|name| directory.path().join(name));
    let _redis = Redis::start(&socket);
    (1..=2).for_each(|key| drop(serve(&server, &mut a, key)));
    std::fs::rename(&socket, &hidden).unwrap();
    let (mut active, _) = serve(&server, &mut b, 3);
    std::fs::rename(&hidden, &socket).unwrap();
    until(|| active.publish(&[], &b).map(|()| active.is_protected()).unwrap());
    Follower::new(server).follow(&mut a).unwrap();
    assert_eq!([keys(&a), keys(&b)], [[3]; 2]);
}
