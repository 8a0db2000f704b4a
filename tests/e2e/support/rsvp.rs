//! RSVP in the notation of the call flows, such as `session(192.0.2.1:5004)`. It shares no code
//! with the gateway's codec.

use std::net::{IpAddr, SocketAddr};

use tidegate_dataplane::memory::{NEXT_HOP_MAC, OWN_MAC};
use tidegate_lab::frame::{seal_ipv4, sum};
use tidegate_rsvp::Datagram;

const KINDS: [&str; 8] =
    ["", "Path", "Resv", "PathErr", "ResvErr", "PathTear", "ResvTear", "ResvConf"];
const STYLES: [(&str, u32); 3] = [("FF", 0x0a), ("SE", 0x12), ("WF", 0x11)];

pub(crate) fn hex(text: &str) -> Vec<u8> {
    (0..text.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap())
        .collect()
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect()
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn object(text: &str) -> Vec<u8> {
    let (name, inside) = text.trim_end_matches(')').split_once('(').unwrap();
    let parts: Vec<&str> = inside.split('/').collect();
    let number = |at: usize| parts.get(at).map_or(0, |part| part.parse::<u32>().unwrap());
    let addressed = |class, address: IpAddr, rest: &[u32]| {
        (class, 1 + u8::from(address.is_ipv6()), [octets(address), words(rest)].concat())
    };
    let ported = |class, high: u32| {
        let at: SocketAddr = parts[0].parse().unwrap();
        addressed(class, at.ip(), &[high << 24 | u32::from(at.port())])
    };
    let float = |at| (number(at) as f32).to_bits();
    let bucket = || [0x7f00_0005, float(0), float(1), f32::INFINITY.to_bits(), 40, 1500];
    let (class, c_type, contents) = match name {
        "session" => ported(1, 17),
        "hop" => addressed(3, parts[0].parse().unwrap(), &[number(1)]),
        "time" => (5, 1, words(&[number(0)])),
        "error" => addressed(
            6,
            parts[0].parse().unwrap(),
            &[number(3) << 24 | number(1) << 16 | number(2)],
        ),
        "style" => (8, 1, words(&[STYLES.iter().find(|style| style.0 == inside).unwrap().1])),
        "cl" => (9, 2, [words(&[7, 0x0500_0006]), words(&bucket())].concat()),
        "gs" => (
            9,
            2,
            [words(&[10, 0x0200_0009]), words(&bucket()), words(&[0x8200_0002, float(2), 0])]
                .concat(),
        ),
        "filter" => ported(10, 0),
        "sender" => ported(11, 0),
        "tspec" => (12, 2, [words(&[7, 0x0100_0006]), words(&bucket())].concat()),
        "adspec" => (
            13,
            2,
            words(&[
                5,
                0x0100_0004 | number(2) << 23,
                0x0400_0001,
                number(0),
                0x0600_0001,
                float(1),
            ]),
        ),
        "policy" => (14, 1, hex(inside)),
        "confirm" => addressed(15, parts[0].parse().unwrap(), &[]),
        "raw" => (number(0) as u8, number(1) as u8, hex(parts[2])),
        _ => panic!("unknown object {text}"),
    };
    [&(contents.len() as u16 + 4).to_be_bytes()[..], &[class, c_type], &contents].concat()
}

fn describe(whole: &[u8]) -> String {
    let (class, c_type, contents) = (whole[2], whole[3], &whole[4..]);
    let word = |at: usize| {
        contents
            .get(4 * at..)
            .and_then(<[u8]>::first_chunk)
            .map_or(0, |&word| u32::from_be_bytes(word))
    };
    let float = |at| f32::from_bits(word(at));
    let (address, last): (IpAddr, u32) = match contents.first_chunk::<16>() {
        Some(&wide) if c_type == 2 => (wide.into(), word(4)),
        _ => (word(0).to_be_bytes().into(), word(1)),
    };
    let ported = SocketAddr::new(address, last as u16);
    let text = match class {
        1 => format!("session({ported})"),
        3 => format!("hop({address}/{last})"),
        5 => format!("time({})", word(0)),
        6 => format!("error({address}/{}/{}/{})", last >> 16 & 0xff, last & 0xffff, last >> 24),
        8 if let Some((name, _)) = STYLES.iter().find(|style| style.1 == word(0)) => {
            format!("style({name})")
        }
        9 if word(1) >> 24 == 2 => format!("gs({}/{}/{})", float(3), float(4), float(9)),
        9 => format!("cl({}/{})", float(3), float(4)),
        10 => format!("filter({ported})"),
        11 => format!("sender({ported})"),
        12 => format!("tspec({}/{})", float(3), float(4)),
        13 => format!("adspec({}/{}/{})", word(3), float(5), word(1) >> 23 & 1),
        14 => format!("policy({})", to_hex(contents)),
        15 => format!("confirm({address})"),
        _ => String::new(),
    };
    // The short form stands only for exactly the bytes that it would give.
    if !text.is_empty() && object(&text) == whole {
        text
    } else {
        format!("raw({class}/{c_type}/{})", to_hex(contents))
    }
}

/// Replaces each `%object(...)` by its hexadecimal.
pub(crate) fn expand(text: &str) -> String {
    let mut parts = text.split('%');
    let first = parts.next().unwrap().to_owned();
    parts.fold(first, |all, part| {
        let (name, rest) = part.split_at(part.find(')').unwrap() + 1);
        all + &to_hex(&object(name)) + rest
    })
}

/// `FROM TO KIND OBJECT...`. The hop is FROM and the period 30 s unless they are given.
pub(crate) fn datagram(text: &str) -> Datagram {
    let words: Vec<&str> = text.split_whitespace().collect();
    let [from, to] = [0, 1].map(|at| words[at].parse().unwrap());
    if words[2] == "bytes" {
        return Datagram { from, to, ttl: 64, payload: hex(words[3]) };
    }
    let kind = KINDS.iter().position(|kind| *kind == words[2]).unwrap() as u8;
    let mut objects: Vec<String> = words[3..].iter().map(|word| word.to_string()).collect();
    let ttl = objects
        .pop_if(|last| last.starts_with("ttl="))
        .map_or(64, |last| last[4..].parse().unwrap());
    for (kinds, name, default) in
        [(&[1, 2][..], "time(", "30000".into()), (&[1, 2, 4, 5, 6], "hop(", format!("{from}/7"))]
    {
        if kinds.contains(&kind) && !text.contains(name) {
            objects.insert(1, format!("{name}{default})"));
        }
    }
    let body: Vec<u8> = objects.iter().flat_map(|one| object(one)).collect();
    let mut payload =
        [&[0x10, kind, 0, 0, 64, 0][..], &(body.len() as u16 + 8).to_be_bytes(), &body].concat();
    let checksum = !sum(&payload);
    payload[2..4].copy_from_slice(&checksum.to_be_bytes());
    Datagram { from, to, ttl, payload }
}

/// The same form, with every object, and the TTL unless it is 64.
pub(crate) fn text(Datagram { from, to, ttl, payload }: &Datagram) -> String {
    assert_eq!(sum(payload), 0xffff);
    let (mut text, mut rest) =
        (format!("{from} {to} {}", KINDS[usize::from(payload[1])]), &payload[8..]);
    while let Some(&length) = rest.first_chunk() {
        let whole;
        (whole, rest) = rest.split_at(u16::from_be_bytes(length).into());
        text = text + " " + &describe(whole);
    }
    if *ttl == 64 { text } else { format!("{text} ttl={ttl}") }
}

/// With Router Alert.
pub(crate) fn frame(Datagram { from, to, ttl, payload }: &Datagram) -> Vec<u8> {
    let [high, low] = (payload.len() as u16 + if to.is_ipv6() { 8 } else { 24 }).to_be_bytes();
    let (header, alert): (&[u8], &[u8]) = match to {
        IpAddr::V4(_) => {
            (&[0x08, 0, 0x46, 0, high, low, 0, 0, 0, 0, *ttl, 46, 0, 0], &[0x94, 4, 0, 0])
        }
        IpAddr::V6(_) => {
            (&[0x86, 0xdd, 0x60, 0, 0, 0, high, low, 0, *ttl], &[46, 0, 5, 2, 0, 1, 1, 0])
        }
    };
    let mut frame =
        [&OWN_MAC[..], &NEXT_HOP_MAC, header, &octets(*from), &octets(*to), alert, payload]
            .concat();
    if to.is_ipv4() {
        seal_ipv4(&mut frame);
    }
    frame
}
