//! Reads from nftables whether the host drops incoming UDP unless a rule accepts it. That covers
//! iptables too, where it is built on nftables. It changes no rule.
//!
//! It does not run the rules. It only looks for one that accepts a range of ports.

use std::io;
use std::ops::RangeInclusive;

use netlink_packet_core::NLM_F_DUMP;
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::Netlink;
use super::netlink::attributes;

// These are from linux/netfilter/nf_tables.h.
const GET_CHAIN: u16 = 10 << 8 | 4;
const GET_RULE: u16 = 10 << 8 | 7;
const TABLE: u16 = 1;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_POLICY: u16 = 5;
const RULE_CHAIN: u16 = 2;
const RULE_EXPRESSIONS: u16 = 4;
const EQUAL: u32 = 0;
const AT_MOST: u32 = 3;
const AT_LEAST: u32 = 5;
const INPUT: u32 = libc::NF_INET_LOCAL_IN as u32;
const DROP: u32 = libc::NF_DROP as u32;
const ACCEPT: u32 = libc::NF_ACCEPT as u32;

/// The attribute that a path of types leads to.
fn find<'b>(bytes: &'b [u8], path: &[u16]) -> Option<&'b [u8]> {
    path.iter().try_fold(bytes, |bytes, &wanted| {
        attributes(bytes).find(|&(kind, _)| kind == wanted).map(|(_, value)| value)
    })
}

fn number(bytes: &[u8], path: &[u16]) -> Option<u32> {
    find(bytes, path)?.try_into().ok().map(u32::from_be_bytes)
}

fn port(bytes: &[u8], path: &[u16]) -> Option<u16> {
    find(bytes, path)?.try_into().ok().map(u16::from_be_bytes)
}

fn name(bytes: &[u8], kind: u16) -> String {
    String::from_utf8_lossy(find(bytes, &[kind]).unwrap_or_default()).trim_end_matches('\0').into()
}

/// What matters here of one rule.
#[derive(Default)]
struct Rule {
    has_conditions: bool,
    first_port: Option<u16>,
    last_port: Option<u16>,
    verdict: Option<u32>,
}

impl Rule {
    fn parse(expressions: &[u8]) -> Self {
        let mut rule = Self::default();
        for (_, expression) in attributes(expressions) {
            let (kind, data) = (name(expression, 1), find(expression, &[2]).unwrap_or_default());
            match &*kind {
                "counter" | "log" => {}
                "immediate" => rule.verdict = number(data, &[2, 2, 1]),
                "reject" => rule.verdict = Some(DROP),
                "target" if name(data, 1) == "REJECT" => rule.verdict = Some(DROP),
                _ => rule.add_condition(&kind, data),
            }
        }
        rule
    }

    fn add_condition(&mut self, kind: &str, data: &[u8]) {
        self.has_conditions = true;
        match (kind, number(data, &[2])) {
            ("cmp", Some(AT_LEAST)) => self.first_port = port(data, &[3, 1]),
            ("cmp", Some(AT_MOST)) => self.last_port = port(data, &[3, 1]),
            ("range", Some(EQUAL)) => {
                (self.first_port, self.last_port) = (port(data, &[3, 1]), port(data, &[4, 1]))
            }
            ("match", _) => {
                let info = find(data, &[3]).unwrap_or_default();
                let at = |at: usize| info.get(at..)?.first_chunk().copied().map(u16::from_ne_bytes);
                // These are offsets in `xt_udp`, and of the first range in `xt_multiport_v1`.
                match &*name(data, 1) {
                    "udp" => (self.first_port, self.last_port) = (at(4), at(6)),
                    "multiport" => (self.first_port, self.last_port) = (at(2), at(4)),
                    _ => {}
                }
            }
            _ => {}
        }
    }
}

/// A chain on the input hook that drops what no rule has accepted.
pub(crate) struct InputFilter {
    family: u8,
    pub(crate) table: String,
    pub(crate) chain: String,
    /// What the rules of its table accept.
    accepted: Vec<RangeInclusive<u16>>,
}

impl InputFilter {
    /// It needs `CAP_NET_ADMIN`.
    pub(crate) fn read_all() -> io::Result<Vec<Self>> {
        let (mut netlink, mut chains) = (Netlink::with_protocol(NETLINK_NETFILTER)?, Vec::new());
        netlink.request_bytes(GET_CHAIN, NLM_F_DUMP, &[0; 4], |message| {
            if let Some((&[family, ..], rest)) = message.split_first_chunk::<4>()
                && number(rest, &[CHAIN_HOOK, 1]) == Some(INPUT)
            {
                let (table, chain) = (name(rest, TABLE), name(rest, CHAIN_NAME));
                let drops = number(rest, &[CHAIN_POLICY]) == Some(DROP);
                chains.push((Self { family, table, chain, accepted: Vec::new() }, drops));
            }
        })?;
        if chains.is_empty() {
            return Ok(Vec::new());
        }
        netlink.request_bytes(GET_RULE, NLM_F_DUMP, &[0; 4], |message| {
            let Some((&[family, ..], rest)) = message.split_first_chunk::<4>() else { return };
            let rule = Rule::parse(find(rest, &[RULE_EXPRESSIONS]).unwrap_or_default());
            let (table, chain) = (name(rest, TABLE), name(rest, RULE_CHAIN));
            for (filter, drops) in &mut chains {
                if (filter.family, &filter.table) != (family, &table) {
                    continue;
                }
                *drops |=
                    filter.chain == chain && !rule.has_conditions && rule.verdict == Some(DROP);
                if let (Some(first), Some(last), Some(ACCEPT)) =
                    (rule.first_port, rule.last_port, rule.verdict)
                {
                    filter.accepted.push(first..=last);
                }
            }
        })?;
        Ok(chains.into_iter().filter_map(|(filter, drops)| drops.then_some(filter)).collect())
    }

    pub(crate) fn may_drop(&self, ipv6: bool, ports: &RangeInclusive<u16>) -> bool {
        let family = if ipv6 { libc::NFPROTO_IPV6 } else { libc::NFPROTO_IPV4 };
        let has_all = |range: &RangeInclusive<u16>| {
            range.contains(ports.start()) && range.contains(ports.end())
        };
        [libc::NFPROTO_INET, family].contains(&self.family.into())
            && !self.accepted.iter().any(has_all)
    }
}
