//! Two stores and a real Redis, through outages that leave the terms in disorder.

use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tidegate_store::internal::ActiveRole;
use tidegate_store::{Follower, Publisher, Server, Store, internal};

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
    assert!(!serve(&server, &mut a, 1).1 && !serve(&server, &mut a, 2).1, "Redis is away");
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

/// Becomes active as [`serve`] does, on a Redis that runs, and lets `standby` copy the record.
fn serve_followed(
    server: &Server,
    active: &mut Store,
    standby: &mut Store,
) -> (Publisher, Follower) {
    let (mut publisher, mut follower) = (serve(server, active, 1).0, Follower::new(server.clone()));
    until(|| {
        publisher.publish(&[], active).unwrap();
        follower.follow(standby).unwrap();
        follower.is_current()
    });
    (publisher, follower)
}

fn acknowledge(publisher: &mut Publisher, store: &mut Store, key: u8) {
    let batch = [(vec![key], Some(vec![key]))];
    store.commit(&batch, Some(publisher.origin())).unwrap();
    publisher.publish(&batch, store).unwrap();
}

#[test]
#[ignore = "needs redis-server"]
fn a_store_with_the_last_write_is_whole_while_its_lease_runs() {
    let (directory, server, [mut a, mut b]) = pair();
    let _redis = Redis::start(&directory.path().join("redis"));
    let (mut active, follower) = serve_followed(&server, &mut a, &mut b);
    acknowledge(&mut active, &mut a, 2);
    let (mut active, is_whole) = follower.promote(&mut b).unwrap();
    assert!(is_whole, "a standby reads the rest after its claim");
    acknowledge(&mut active, &mut b, 3);
    assert!(serve(&server, &mut b, 4).1, "the active gateway starts again at once");
    assert!(serve(&server, &mut a, 5).1, "the first host returns, and copies the other's writes");
    assert_eq!(keys(&a), [1, 2, 3, 4, 5]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_standby_is_not_whole_if_redis_has_ended_with_a_write_that_it_had_not_read() {
    for returns_empty in [false, true] {
        let (directory, server, [mut a, mut b]) = pair();
        let socket = directory.path().join("redis");
        let redis = Redis::start(&socket);
        let (mut active, mut follower) = serve_followed(&server, &mut a, &mut b);
        acknowledge(&mut active, &mut a, 2);
        drop(redis);
        follower.follow(&mut b).unwrap();
        let _redis = returns_empty.then(|| Redis::start(&socket));
        assert!(!follower.promote(&mut b).unwrap().1);
        assert_eq!(keys(&b), [1]);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_host_that_was_active_is_not_whole_if_redis_has_forgotten_its_successor() {
    let (directory, server, [mut a, mut b]) = pair();
    let socket = directory.path().join("redis");
    let redis = Redis::start(&socket);
    serve(&server, &mut a, 1);
    serve(&server, &mut b, 2);
    drop(redis);
    let _redis = Redis::start(&socket);
    assert!(!serve(&server, &mut a, 3).1);
    assert_eq!(keys(&a), [1, 3]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_host_that_wrote_last_is_not_whole_once_the_other_could_have_served_without_redis() {
    let (directory, server, [mut a, mut b]) = pair();
    let [socket, hidden] = ["redis", "hidden"].map(|name| directory.path().join(name));
    let _redis = Redis::start(&socket);
    serve(&server, &mut a, 1);
    std::fs::rename(&socket, &hidden).unwrap();
    serve(&server, &mut b, 2);
    std::fs::rename(&hidden, &socket).unwrap();
    assert!(!serve(&server, &mut a, 3).1);
}

#[test]
#[ignore = "needs redis-server"]
fn a_store_that_has_lost_commits_gets_them_back_from_redis() {
    let (directory, server, [mut a, _]) = pair();
    let _redis = Redis::start(&directory.path().join("redis"));
    let (mut active, _) = serve(&server, &mut a, 1);
    acknowledge(&mut active, &mut a, 2);
    drop(a);
    std::fs::remove_file(directory.path().join("a/state.sqlite-wal")).unwrap();
    let mut a = Store::open(&directory.path().join("a")).unwrap();
    assert!(internal::loss(&a).is_some() && keys(&a).is_empty());
    assert!(serve(&server, &mut a, 3).1);
    assert_eq!((keys(&a), internal::loss(&a)), (vec![1, 2, 3], None));
}

#[test]
#[ignore = "needs redis-server"]
fn a_gateway_that_began_without_redis_does_not_displace_a_living_one() {
    let (directory, server, [mut a, mut b]) = pair();
    let [socket, hidden] = ["redis", "hidden"].map(|name| directory.path().join(name));
    let _redis = Redis::start(&socket);
    let (mut active, _) = serve(&server, &mut a, 1);
    Follower::new(server.clone()).follow(&mut b).unwrap();
    std::fs::rename(&socket, &hidden).unwrap();
    let (mut cut_off, _) = serve(&server, &mut b, 2);
    std::fs::rename(&hidden, &socket).unwrap();
    acknowledge(&mut active, &mut a, 3);
    cut_off.retry_now();
    assert!(cut_off.publish(&[], &b).is_err());

    // It gives up what it has acknowledged, and the active gateway hears of that once.
    let (mut follower, updates) = internal::follower(server, true);
    follower.follow(&mut b).unwrap();
    assert!(matches!(updates.try_recv(), Ok(internal::Update::All(records)) if records.len() == 2));
    assert_eq!([active.take_reported_loss(), active.take_reported_loss()], [true, false]);
    assert_eq!(keys(&b), [1, 3]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_gateway_that_resigns_is_succeeded_at_once_and_whole() {
    let (directory, server, [mut a, mut b]) = pair();
    let _redis = Redis::start(&directory.path().join("redis"));
    let (active, _) = serve(&server, &mut a, 1);
    let mut follower = Follower::new(server.clone());
    follower.follow(&mut b).unwrap();
    assert!(internal::has_active_peer(&follower));
    active.resign();
    follower.follow(&mut b).unwrap();
    assert!(!internal::has_active_peer(&follower));
    until(|| !follower.is_current());
    let (mut successor, is_whole) = follower.promote(&mut b).unwrap();
    assert!(is_whole);

    // It goes on from the records that Redis has.
    acknowledge(&mut successor, &mut b, 2);
    let mut follower = Follower::new(server);
    follower.follow(&mut a).unwrap();
    assert!(internal::has_active_peer(&follower));
    assert_eq!(keys(&a), [1, 2]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_standby_follows_an_upgrade_and_a_restart_without_a_whole_copy() {
    let (directory, server, [mut a, mut b]) = pair();
    let _redis = Redis::start(&directory.path().join("redis"));
    drop(serve(&server, &mut a, 1));
    let (mut follower, updates) = internal::follower(server.clone(), false);
    follower.follow(&mut b).unwrap();
    acknowledge(&mut Publisher::resume(server.clone(), &a).unwrap(), &mut a, 2);
    let mut restarted = Follower::new(server);
    restarted.follow(&mut a).unwrap();
    let (mut active, _) = restarted.promote(&mut a).unwrap();
    acknowledge(&mut active, &mut a, 3);
    follower.follow(&mut b).unwrap();
    let updates = Vec::from_iter(updates.try_iter());
    assert!(matches!(updates[..], [internal::Update::All(_), internal::Update::Changes(_)]));
    assert_eq!((keys(&b), b.origin().unwrap().term), (vec![1, 2, 3], active.origin().term));
}

#[test]
#[ignore = "needs redis-server"]
fn a_whole_copy_is_consistent_though_the_records_change_under_it() {
    let (directory, server, [mut a, mut b]) = pair();
    let _redis = Redis::start(&directory.path().join("redis"));
    let record = |key: u16, value: Option<u16>| {
        (key.to_be_bytes().into(), value.map(|value| value.to_be_bytes().into()))
    };
    a.commit(&Vec::from_iter((0..20_000).map(|key| record(key, Some(0)))), None).unwrap();
    let (mut active, _) = serve(&server, &mut a, 255);
    let mut follower = Follower::new(server);
    std::thread::scope(|scope| {
        let copying = scope.spawn(|| follower.follow(&mut b).unwrap());
        // Each batch moves one record, so every consistent copy has the same number.
        for step in (0..10_000).take_while(|_| !copying.is_finished()) {
            let batch = [record(step, None), record(30_000 + step, Some(step))];
            a.commit(&batch, Some(active.origin())).unwrap();
            active.publish(&batch, &a).unwrap();
        }
    });
    assert_eq!(b.records().unwrap().len(), 20_001);
    follower.follow(&mut b).unwrap();
    assert!(b.records().unwrap() == a.records().unwrap());
}
