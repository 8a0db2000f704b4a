//! Measures the classifier alone, on a ClassBench rule file. It looks up 65,536 headers, each drawn
//! from inside a random rule, in bursts of 64. No verdict is cached. The best of 40 passes counts.

use std::fmt;
use std::hint::black_box;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tidegate_shared::rcu;
use tidegate_shared::{
    AddressMask, BURST, Classifier, Conditions, EndpointFilter, Filter, FiveTuple, Group, wide,
};

const HEADERS: usize = 1 << 16;
const PASSES: usize = 40;
const EDITS: usize = 2000;

#[derive(Serialize)]
pub(crate) struct Report {
    rules: usize,
    build_ms: f64,
    /// One filter replaced, the group published, and the old snapshot freed.
    pub(crate) update_us: f64,
    slowest_insertion_us: f64,
    pub(crate) ns_per_lookup: f64,
    /// In a burst of one packet.
    ns_alone: f64,
    nodes_per_lookup: f64,
    bytes_per_rule: usize,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            rules,
            build_ms,
            update_us,
            slowest_insertion_us,
            ns_per_lookup,
            ns_alone,
            nodes_per_lookup,
            bytes_per_rule,
        } = self;
        writeln!(
            f,
            "a lookup alone visits {nodes_per_lookup:.1} nodes in {ns_alone:.1} ns, {bytes_per_rule} bytes per rule, slowest insertion {slowest_insertion_us:.0} us"
        )?;
        write!(
            f,
            "{rules} rules: build {build_ms:.0} ms, update {update_us:.0} us, {ns_per_lookup:.1} ns per lookup"
        )
    }
}

/// A rule, and the prefixes that it was written with.
struct Line(Arc<Filter>, [(Ipv4Addr, u32); 2]);

/// `@source/length destination/length low : high low : high protocol/mask`, and flags that are not used.
fn parse(line: &str, order: u32) -> Option<Line> {
    let words: Vec<&str> = line
        .strip_prefix('@')?
        .split([' ', '\t', '/', ':'])
        .filter(|word| !word.is_empty())
        .collect();
    let words: &[&str; 10] = words.first_chunk()?;
    let prefix = |at: usize| words[at].parse::<Ipv4Addr>().ok().zip(words[at + 1].parse().ok());
    let prefixes = [prefix(0)?, prefix(2)?];
    let end = |side: usize| {
        let ports = [words[4 + 2 * side].parse().ok()?, words[5 + 2 * side].parse().ok()?];
        Some(EndpointFilter {
            address: AddressMask::prefix(prefixes[side].0.into(), prefixes[side].1)?,
            ports,
        })
    };
    let hex = |at: usize| u8::from_str_radix(words[at].strip_prefix("0x")?, 16).ok();
    let conditions = Conditions {
        source: end(0)?,
        destination: end(1)?,
        protocols: [hex(8)? & hex(9)?, hex(8)? | !hex(9)?],
    };
    let is_prefix = hex(9)?.leading_ones() == hex(9)?.count_ones();
    (is_prefix && conditions.covers(false)).then(|| {
        Line(Arc::new(Filter { order, conditions, permit: true, discards: None }), prefixes)
    })
}

fn header_inside(Line(rule, prefixes): &Line, random: &mut fastrand::Rng) -> FiveTuple {
    let [source, destination] = prefixes.map(|(address, length)| {
        let host = u32::MAX.checked_shr(length).unwrap_or(0);
        wide(Ipv4Addr::from(address.to_bits() & !host | random.u32(..) & host).into())
    });
    let Conditions { source: from, destination: to, protocols } = rule.conditions;
    let ports = [from, to].map(|end| random.u16(end.ports[0]..=end.ports[1]));
    FiveTuple {
        source,
        destination,
        ports,
        protocol: 17.clamp(protocols[0], protocols[1]),
        ipv6: false,
    }
}

pub(crate) fn run(path: &Path) -> Result<Report> {
    let text =
        std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    let lines = text
        .trim_start_matches('\u{feff}')
        .lines()
        .zip(1..)
        .filter(|(line, _)| !line.trim().is_empty());
    let lines = lines.map(|(line, number)| {
        parse(line, number).with_context(|| format!("line {number} is not a ClassBench rule"))
    });
    let lines: Vec<Line> = lines.collect::<Result<_>>()?;
    ensure!(!lines.is_empty(), "{} holds no rules", path.display());

    // One at a time, as a controller adds them.
    let (mut classifier, mut inserts) = (Classifier::default(), Vec::new());
    for Line(rule, _) in &lines {
        let started = Instant::now();
        classifier.insert(rule);
        inserts.push(started.elapsed().as_secs_f64());
    }

    let mut random = fastrand::Rng::with_seed(1);
    let (mut writer, _) = rcu::domain(1);
    let (group, started) = (Group::new(&writer), Instant::now());
    for _ in 0..EDITS {
        let Line(rule, _) = &lines[random.usize(..lines.len())];
        classifier.remove(rule);
        classifier.insert(rule);
        group.publish(&mut writer, Some([classifier.clone(), Classifier::default()]));
        writer.reclaim();
    }
    let update_us = started.elapsed().as_secs_f64() * 1e6 / EDITS as f64;

    let headers: Vec<_> = (0..HEADERS)
        .map(|_| header_inside(&lines[random.usize(..lines.len())], &mut random))
        .collect();
    let (classifiers, mut found) = ([&classifier; BURST], [None; BURST]);
    for burst in headers.chunks(BURST).take(16) {
        Classifier::classify_burst(&classifiers, burst, &mut found);
        for (header, found) in burst.iter().zip(found) {
            let scanned = lines
                .iter()
                .find(|Line(rule, _)| rule.conditions.matches(header))
                .map(|Line(rule, _)| rule.order);
            ensure!(
                scanned.is_some() && found.map(|rule| rule.order) == scanned,
                "a lookup came out wrong"
            );
        }
    }
    let mut time = |size: usize, passes: usize| {
        let pass = |_| {
            let started = Instant::now();
            for burst in headers.chunks(size) {
                Classifier::classify_burst(&classifiers, burst, &mut found);
                black_box(&found);
            }
            started.elapsed().as_secs_f64() * 1e9 / HEADERS as f64
        };
        (0..passes).map(pass).fold(f64::MAX, f64::min)
    };
    Ok(Report {
        rules: lines.len(),
        build_ms: inserts.iter().sum::<f64>() * 1e3,
        update_us,
        slowest_insertion_us: inserts.iter().copied().fold(0.0, f64::max) * 1e6,
        ns_per_lookup: time(BURST, PASSES),
        ns_alone: time(1, PASSES / 4),
        nodes_per_lookup: headers.iter().map(|header| classifier.effort(header)).sum::<usize>()
            as f64
            / HEADERS as f64,
        bytes_per_rule: classifier.memory() / lines.len(),
    })
}
