//! Generates rule sets in ClassBench's format. Prefixes are drawn from a few networks, so that they
//! nest and overlap as real ones do.

use std::net::Ipv4Addr;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Kind {
    /// An access list: long prefixes and single ports
    Acl,
    /// A firewall: many wildcards and port ranges
    Firewall,
    /// A chain: prefixes of every length
    Chain,
}

#[derive(clap::Args)]
pub(crate) struct Options {
    pub(crate) kind: Kind,
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub(crate) count: u32,
    #[arg(long, default_value_t = 1)]
    pub(crate) seed: u64,
}

/// The most specific rules come first, and the last matches all.
pub(crate) fn generate(&Options { kind, count, seed }: &Options) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    // With the percentages of source and destination ports that are left open.
    let (lengths, open): (&[u32], _) = match kind {
        Kind::Acl => (&[32, 32, 32, 32, 31, 28, 24, 23, 16], [98, 25]),
        Kind::Firewall => (&[0, 0, 0, 32, 32, 32, 28, 24, 16], [70, 40]),
        Kind::Chain => (&[0, 8, 16, 20, 24, 24, 28, 32, 32], [80, 50]),
    };
    let networks: Vec<u32> = (0..4 + count / 50).map(|_| random.u32(..) & !0xfff).collect();
    let rule = |_| {
        let lengths = [(); 2].map(|()| lengths[random.usize(..lengths.len())]);
        let [source, destination] = lengths.map(|length| {
            let address = networks[random.usize(..networks.len())] | random.u32(..0x1000);
            Ipv4Addr::from(address & !u32::MAX.checked_shr(length).unwrap_or(0))
        });
        let [from, to] = open.map(|open| {
            match (random.u8(..100) < open, random.u8(..10), random.u16(..60_000)) {
                (true, ..) => "0 : 65535".to_owned(),
                (_, 0, _) => "1024 : 65535".to_owned(),
                (_, 1, low) => format!("{low} : {}", low + random.u16(..2000)),
                (_, _, port) => format!("{0} : {0}", port % 1024),
            }
        });
        let protocol =
            ["0x06/0xFF", "0x06/0xFF", "0x11/0xFF", "0x11/0xFF", "0x00/0x00"][random.usize(..5)];
        let [first, second] = lengths;
        (
            64 - first - second,
            format!("@{source}/{first}\t{destination}/{second}\t{from}\t{to}\t{protocol}\n"),
        )
    };
    let mut rules: Vec<_> = (1..count).map(rule).collect();
    rules.sort_by_key(|(breadth, _)| *breadth);
    let all = "@0.0.0.0/0\t0.0.0.0/0\t0 : 65535\t0 : 65535\t0x00/0x00\n".to_owned();
    rules.into_iter().map(|(_, line)| line).chain([all]).collect()
}
