//! Reads a Flow-Description, which is an IPFilterRule (RFC 6733 section 4.3.1) of the form `permit
//! in|out PROTOCOL from SOURCE [PORT] to DESTINATION [PORT]`. It keeps no state.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use crate::diameter::codec::{Avp, Failure};
use crate::diameter::dictionary::FILTER_RESTRICTIONS;
use crate::sides::Direction;
use crate::spec::SourceFilter;

/// One direction of a flow.
#[derive(Debug, PartialEq)]
pub(super) struct FlowDescription {
    pub(super) direction: Direction,
    pub(super) source: SourceFilter,
    /// `None` unless the rule names one host and its port.
    pub(super) destination: Option<SocketAddr>,
}

/// The words after `from` or `to`. `None` stands for any.
struct RuleEnd {
    network: Option<IpNet>,
    port: Option<u16>,
}

fn parse_end(words: &[&str]) -> Option<RuleEnd> {
    let network = match *words.first()? {
        "any" => None,
        text => {
            Some(text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok()?)
        }
    };
    let port = words.get(1).map(|port| port.parse::<u16>()).transpose().ok()?;
    (words.len() <= 2).then_some(RuleEnd { network, port: port.filter(|&port| port != 0) })
}

impl FlowDescription {
    pub(super) fn read(avp: &Avp) -> Result<Self, Failure> {
        Self::parse(&avp.text()?).ok_or_else(|| {
            avp.fails(
                FILTER_RESTRICTIONS,
                "must be `permit in|out 17 from ADDRESS [PORT] to ADDRESS [PORT]`",
            )
        })
    }

    fn parse(rule: &str) -> Option<Self> {
        let words = Vec::from_iter(rule.split_ascii_whitespace());
        let ["permit", direction @ ("in" | "out"), "17" | "udp" | "ip", "from", ref ends @ ..] =
            words[..]
        else {
            return None;
        };
        let (from, to) = ends.split_at(ends.iter().position(|word| *word == "to")?);
        let (source, destination) = (parse_end(from)?, parse_end(&to[1..])?);
        let host =
            destination.network.filter(|network| network.prefix_len() == network.max_prefix_len());
        Some(Self {
            // `in` is the uplink, from the subscriber's terminal.
            direction: if direction == "in" { Direction::AToB } else { Direction::BToA },
            source: SourceFilter::Given(source.network, source.port),
            destination: host.zip(destination.port).map(|(host, port)| (host.addr(), port).into()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_host_with_its_port_is_a_destination() {
        let flow =
            FlowDescription::parse("permit out 17 from 10.0.0.0/8 to 192.0.2.1 4000").unwrap();
        assert_eq!(flow.direction, Direction::BToA);
        assert_eq!(flow.source, SourceFilter::Given("10.0.0.0/8".parse().ok(), None));
        assert_eq!(flow.destination, "192.0.2.1:4000".parse().ok());
        let wide = FlowDescription::parse("permit in ip from any to 192.0.2.0/24 4000").unwrap();
        assert_eq!(wide.destination, None);
    }

    #[test]
    fn a_rule_that_a_stream_cannot_enforce_is_not_read() {
        for rule in [
            "deny in 17 from any to any",
            "permit in 6 from any to any",
            "permit in 17 from any 1-9 to any",
            "permit in 17 from any to",
        ] {
            assert_eq!(FlowDescription::parse(rule), None, "{rule}");
        }
    }
}
