//! No sequence of requests and failures overbooks a link or leaks a reservation. What is in use is
//! worked out from the gateways' own audits, and not from the controller's books.
//!
//! Only calls that a restarted controller takes over may exceed a link's capacity, and nothing is
//! admitted on top of them.

use serde_json::json;
use tidegate_h248::ast::{Body, Descriptor, Mode, Transaction};
use tidegate_lab::proxy::{delete, with};
use tidegate_lab::scf;

use super::*;

const CAPACITIES: [u64; 2] = [50_000, 70_000];
const SESSIONS: u8 = 6;

/// What a gateway polices at, up and down.
fn enforced(domain: &mut Domain, at: usize) -> [u64; 2] {
    let mut sums = [0; 2];
    for text in domain.ask_gateway(at, "C=*{AV=*{AT{M}}}") {
        let Body::Transactions(all) = tidegate_h248::parse(&text).unwrap().body else { panic!() };
        let [Transaction::Reply(reply)] = &all[..] else { panic!("{all:?}") };
        let media = reply
            .commands()
            .flat_map(|command| &command.descriptors)
            .filter_map(|one| if let Descriptor::Media(media) = one { Some(media) } else { None });
        for control in
            media.flat_map(|media| &media.streams).map(|stream| stream.control.as_ref().unwrap())
        {
            let get = |name| {
                control
                    .properties
                    .iter()
                    .find(|one| one.name.is(name))
                    .map(|one| one.value.values()[0].as_str())
            };
            let rate = get("tman/sdr").map_or(0, |rate| rate.parse().unwrap());
            assert!(
                rate <= 20_000
                    && (rate > 0
                        || !matches!(control.mode, Some(Mode::SendReceive | Mode::ReceiveOnly))),
                "{control:?}"
            );
            sums[usize::from(get("ipdc/realm") == Some("core"))] += rate;
        }
    }
    sums
}

/// What each link had reserved at the last look, and how many sessions had been taken over.
#[derive(Default)]
struct Books {
    reserved: Vec<u64>,
    adopted: u64,
}

fn check_books(domain: &Domain, books: &mut Books) {
    let counters = domain.controller.counters();
    let adopted = counters.iter().find(|(name, _)| *name == "sessions_adopted").unwrap().1;
    let links = domain.controller.links();
    books.reserved.resize(links.len(), 0);
    for (link, before) in links.iter().zip(&mut books.reserved) {
        let most = if adopted == books.adopted { link.capacity.max(*before) } else { u64::MAX };
        assert!(link.reserved <= if link.up { most } else { 0 }, "{link:?}");
        *before = link.reserved;
    }
    books.adopted = adopted;
    for media in domain.controller.sessions(0).flat_map(|session| session.media) {
        assert!(
            (0..2).all(|way| media.committed[way] <= media.reserved[way]
                && media.reserved[way] <= media.authorised[way]),
            "{media:?}"
        );
    }
}

/// Once all is quiet, the books, the sessions and the gateways agree. Gives the sum.
fn check_at_rest(domain: &mut Domain, books: &mut Books) -> u64 {
    domain.mishaps = 0;
    for at in 0..2 {
        domain.set_carrier(at, 0, true);
        if domain.nodes[at].is_none() {
            domain.start_gateway(at);
        }
    }
    domain.wait(6 * SECOND);
    // A lost session that its gateway has no room for keeps its reservation until it times out.
    for lost in Vec::from_iter(domain.controller.sessions(0).filter(|one| one.context.is_none())) {
        match lost.protocol {
            "ng" => _ = domain.ng(&delete(&lost.name)),
            _ => _ = domain.diameter(&scf::termination(&lost.name)),
        }
    }
    domain.wait(5 * SECOND);
    let [first, second] = [0, 1].map(|at| enforced(domain, at));
    assert_eq!([reserved(domain, "g0"), reserved(domain, "g1")], [first, second]);
    assert_eq!(reserved(domain, "last-mile"), [first[1] + second[1], first[0] + second[0]]);
    assert_eq!(contexts(domain).iter().sum::<usize>(), domain.controller.sessions(0).count());
    check_books(domain, books);
    first[0] + second[0]
}

fn step(domain: &mut Domain, books: &mut Books, random: &mut fastrand::Rng) {
    let (nth, at, bits) = (random.u8(..SESSIONS), random.usize(..2), 8000 * random.u32(1..23));
    let (id, is_emergency, serial) = (nth.to_string(), random.u8(..8) == 0, random.u64(..));
    let sdp = |side, more: &str| {
        description(phone(side, nth), &format!("b=AS:{}\r\n{more}", bits / 1000))
    };
    let mut ng =
        |request: serde_json::Value| domain.send_ng(format!("{serial} {request}").as_bytes());
    match random.u8(..100) {
        ..14 => ng(with(
            offer(&id, &sdp(0, if at == 0 { "" } else { "m=audio 6000 RTP/AVP 0\r\n" })),
            json!({"flags": &["emergency"][..is_emergency.into()]}),
        )),
        14..26 => ng(with(answer(&id, &sdp(1, "")), json!({"to-tag": at.to_string()}))),
        26..32 => ng(delete(&id)),
        32..56 => {
            let more = [
                scf::component(random.u32(1..3), random.u32(..5), bits),
                scf::bindings(&pair(nth)),
                scf::number(527, random.u32(..2)),
                scf::number(458, if is_emergency { 15 } else { 1 }),
            ];
            domain.controller.handle_diameter(domain.now, domain.connection, &scf::aar(&id, &more));
        }
        56..62 => {
            domain.controller.handle_diameter(domain.now, domain.connection, &scf::termination(&id))
        }
        62..67 => assert!(domain.controller.set_link(
            domain.now,
            ["g0", "g1", "last-mile"][random.usize(..3)],
            random.u8(..5) > 0
        )),
        67..70 => domain.set_carrier(at, 0, random.u8(..3) > 0),
        70..72 => domain.nodes[at] = None,
        72..75 => {
            random.bool().then(|| domain.disks[at].clear());
            domain.start_gateway(at);
        }
        75..77 => {
            domain.start_controller();
            *books = Books::default();
        }
        77..79 => domain.wait(11 * SECOND),
        79..83 => domain.mishaps = random.u8(..80),
        _ => domain.wait(SECOND / 4),
    }
    for _ in 0..random.u8(..3) {
        domain.exchange();
        check_books(domain, books);
    }
}

#[test]
fn nothing_overbooks_a_link_or_leaks_a_reservation() {
    let (seeds, mut busy) = (std::env::var("SEEDS").map_or(12, |count| count.parse().unwrap()), 0);
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut config = metered(2, CAPACITIES);
        config.policy.emergency_priority = Some(15);
        let (mut domain, mut random) = (Domain::new(config, seed), fastrand::Rng::with_seed(seed));
        let mut books = Books::default();
        // The gateways themselves refuse some, even half way through a transaction.
        domain.realm_bandwidth = Some(45_000);
        (0..2).for_each(|at| domain.start_gateway(at));
        for _ in 0..4 {
            (0..50).for_each(|_| step(&mut domain, &mut books, &mut random));
            busy += u64::from(check_at_rest(&mut domain, &mut books) > 0);
        }
        for id in (0..SESSIONS).map(|nth| nth.to_string()) {
            domain.ng(&delete(&id));
            domain.diameter(&scf::termination(&id));
        }
        assert_eq!((check_at_rest(&mut domain, &mut books), contexts(&domain)), (0, vec![0; 2]));
    }
    assert!(busy > seeds, "too few runs had anything reserved");
}
