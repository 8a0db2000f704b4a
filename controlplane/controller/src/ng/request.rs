//! A request's keys and flags. Each is acted on or refused.

use std::net::IpAddr;

use super::document::Item;
use crate::Text;

/// Bytes in a Call-ID, a tag or a name.
const LONGEST_NAME: usize = 512;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Command {
    #[default]
    Ping,
    Offer,
    Answer,
    Delete,
    Query,
    List,
}

/// What is missing is empty.
#[derive(Clone, Default)]
pub(super) struct Request {
    pub(super) command: Command,
    pub(super) call_id: Text,
    pub(super) from_tag: Text,
    pub(super) to_tag: Text,
    pub(super) branch: Text,
    pub(super) sdp: Vec<u8>,
    /// Of the SIP response that has the SDP.
    pub(super) code: Option<u16>,
    pub(super) direction: Vec<Text>,
    /// For the recipient of the SDP.
    pub(super) wants_ipv6: Option<bool>,
    pub(super) received_from: Option<IpAddr>,
    pub(super) media_address: Option<IpAddr>,
    pub(super) trusts_address: Option<bool>,
    pub(super) is_asymmetric: bool,
    pub(super) replaces_origin: bool,
    pub(super) replaces_zero_address: bool,
    pub(super) omits_rtcp: bool,
    pub(super) strips_sdes: bool,
    pub(super) strips_dtls: bool,
    pub(super) protocol: Option<Text>,
    /// rtcp-mux, towards the recipient and towards the offerer.
    pub(super) offers_multiplexing: Option<bool>,
    pub(super) accepts_multiplexing: Option<bool>,
    pub(super) dscp: Option<u8>,
    pub(super) priority: Option<u8>,
    pub(super) is_emergency: bool,
    pub(super) service_class: Option<Text>,
    pub(super) is_fatal: bool,
    pub(super) delay: u32,
    pub(super) limit: Option<usize>,
    pub(super) knows_load_limit: bool,
}

/// Spaces, hyphens and underscores are all in use.
fn fold(name: &str) -> String {
    name.to_ascii_lowercase().replace([' ', '_'], "-")
}

fn lacking(what: &str) -> String {
    let folded = fold(what);
    let reason = match folded.split(['-', '=']).next().unwrap_or_default() {
        "ice" | "trickle" => "the gateway does not terminate ICE; use ICE=remove",
        "dtls" | "sdes" | "osrtp" => {
            "the gateway does not terminate DTLS or SRTP, and passes them as they are"
        }
        "codec" | "transcode" | "ptime" | "t.38" | "t38" | "always" => {
            "the gateway does no transcoding, and leaves the codecs as they are"
        }
        "record" | "play" | "block" | "dtmf" | "inject" => {
            "the gateway does not record, play or change media"
        }
        _ => "this controller only relays",
    };
    format!("'{:.60}' is not supported: {reason}", what.escape_debug().to_string())
}

fn text(key: &str, item: &Item) -> Result<Text, String> {
    match item {
        Item::Bytes(bytes) if bytes.len() <= LONGEST_NAME => Text::from_utf8(bytes).ok(),
        Item::Number(number) => Some(number.to_string().into()),
        _ => None,
    }
    .ok_or_else(|| {
        format!(
            "{:.60} must be a string of up to {LONGEST_NAME} bytes of UTF-8",
            key.escape_debug().to_string()
        )
    })
}

fn texts(key: &str, item: &Item) -> Result<Vec<Text>, String> {
    let items = if let Item::List(items) = item { &items[..] } else { std::slice::from_ref(item) };
    items.iter().map(|item| text(key, item)).collect()
}

impl Request {
    pub(super) fn read(entries: Vec<(String, Item)>) -> Result<Self, String> {
        let command =
            entries.iter().find(|(key, _)| key == "command").ok_or("there is no command")?;
        let command = match &*text("command", &command.1)? {
            "ping" => Command::Ping,
            "offer" => Command::Offer,
            "answer" => Command::Answer,
            "delete" => Command::Delete,
            "query" => Command::Query,
            "list" => Command::List,
            other => return Err(lacking(other)),
        };
        let mut request = Self { command, ..Self::default() };
        // Proxies give one set of flags to every command, and those about SDP mean nothing without it.
        let has_sdp = matches!(command, Command::Offer | Command::Answer);
        for (written, item) in entries {
            let outcome = match (&*fold(&written), item) {
                ("sdp", Item::Bytes(sdp)) => {
                    request.sdp = sdp;
                    Ok(())
                }
                (
                    key @ ("call-id" | "from-tag" | "to-tag" | "via-branch" | "delete-delay"
                    | "limit"),
                    item,
                ) => {
                    request.set(key, &text(key, &item)?)?;
                    Ok(())
                }
                (key, item) => request.take(key, &written, &item),
            };
            outcome.or_else(|why| if has_sdp { Err(why) } else { Ok(()) })?;
        }
        let needs = [
            (
                "call-id",
                !matches!(command, Command::Ping | Command::List) && request.call_id.is_empty(),
            ),
            ("from-tag", has_sdp && request.from_tag.is_empty()),
            ("to-tag", command == Command::Answer && request.to_tag.is_empty()),
            ("sdp", has_sdp && request.sdp.is_empty()),
        ];
        match needs.into_iter().find(|(_, is_missing)| *is_missing) {
            Some((key, _)) => Err(format!("there is no {key}")),
            None if has_sdp && ![0, 2].contains(&request.direction.len()) => {
                Err("direction names two realms".into())
            }
            None => Ok(request),
        }
    }

    fn take(&mut self, key: &str, written: &str, item: &Item) -> Result<(), String> {
        match (key, item) {
            // These only inform.
            ("command" | "label" | "from-label" | "to-label" | "sip-message-type", _) => Ok(()),
            (_, Item::Dictionary(entries)) if entries.is_empty() => Ok(()),
            (_, Item::Dictionary(_)) => Err(lacking(written)),
            ("supports", _) => texts(key, item)
                .map(|all| self.knows_load_limit = all.iter().any(|one| fold(one) == "load-limit")),
            ("received-from", _) => {
                texts(key, item)?.last().map_or(Ok(()), |address| self.set(key, address))
            }
            ("flags", _) => {
                texts(key, item)?.iter().map(|flag| self.flag(flag)).fold(Ok(()), Result::and)
            }
            ("replace" | "rtcp-mux" | "sdes", _) => texts(key, item)?
                .iter()
                .try_for_each(|flag| self.flag(&format!("{written}-{flag}"))),
            _ => texts(written, item)?.iter().try_for_each(|value| self.set(written, value)),
        }
    }

    fn flag(&mut self, written: &str) -> Result<(), String> {
        if let Some((key, value)) = written.split_once('=') {
            return self.set(key, value);
        }
        match &*fold(written) {
            "trust-address" => self.trusts_address = Some(true),
            "sip-source-address" => self.trusts_address = Some(false),
            "symmetric" => self.is_asymmetric = false,
            "asymmetric" => self.is_asymmetric = true,
            "replace-origin" => self.replaces_origin = true,
            "replace-zero-address" => self.replaces_zero_address = true,
            "no-rtcp-attribute" => self.omits_rtcp = true,
            "sdes-off" | "sdes-no" | "sdes-disable" => self.strips_sdes = true,
            "rtcp-mux-offer" | "rtcp-mux-require" => self.offers_multiplexing = Some(true),
            "rtcp-mux-demux" => {
                (self.offers_multiplexing, self.accepts_multiplexing) =
                    (Some(false), self.accepts_multiplexing.or(Some(true)))
            }
            "rtcp-mux-accept" => self.accepts_multiplexing = Some(true),
            "rtcp-mux-reject" => self.accepts_multiplexing = Some(false),
            "emergency" => self.is_emergency = true,
            "fatal" => self.is_fatal = true,
            // These are always so.
            "replace-session-connection"
            | "strict-source"
            | "port-latching"
            | "reject-ice"
            | "no-redis-update"
            | "force" => {}
            _ => return Err(lacking(written)),
        }
        Ok(())
    }

    fn set(&mut self, written: &str, value: &str) -> Result<(), String> {
        let key = fold(written);
        let wrong = |what: &str| format!("{key} must be {what}");
        let address = || {
            value
                .trim_matches(['[', ']'])
                .parse::<IpAddr>()
                .map(|ip| Some(ip.to_canonical()))
                .map_err(|_| wrong("an address"))
        };
        match (&*key, &*fold(value)) {
            ("call-id", _) => self.call_id = value.into(),
            ("from-tag", _) => self.from_tag = value.into(),
            ("to-tag", _) => self.to_tag = value.into(),
            ("via-branch", _) => self.branch = value.into(),
            ("direction", _) => self.direction.push(value.into()),
            ("sip-code", _) => self.code = Some(value.parse().map_err(|_| wrong("a number"))?),
            ("service-class", _) => self.service_class = Some(value.into()),
            ("address-family", family @ ("ip4" | "ip6")) => self.wants_ipv6 = Some(family == "ip6"),
            ("address-family", _) => return Err(wrong("IP4 or IP6")),
            ("received-from", _) => self.received_from = address()?,
            ("media-address", _) => self.media_address = address()?,
            ("transport-protocol", _) => self.protocol = Some(value.into()),
            ("ice", "remove" | "default") => {}
            ("dtls", "off" | "no" | "disable") => self.strips_dtls = true,
            ("endpoint-learning", "off") => self.is_asymmetric = true,
            // What does not fit an octet leaves the marking as it is.
            ("tos", _) => {
                self.dscp = u8::try_from(value.parse::<i64>().map_err(|_| wrong("a number"))?)
                    .ok()
                    .map(|octet| octet >> 2)
            }
            ("priority", _) => {
                self.priority = Some(
                    value
                        .parse()
                        .ok()
                        .filter(|&priority| priority <= 15)
                        .ok_or_else(|| wrong("0 to 15"))?,
                )
            }
            ("delete-delay", _) => {
                self.delay = value.parse().map_err(|_| wrong("a number of seconds"))?
            }
            ("limit", _) => {
                self.limit = Some(
                    value
                        .parse()
                        .ok()
                        .filter(|&limit| limit > 0)
                        .ok_or_else(|| wrong("above 0"))?,
                )
            }
            _ => return Err(lacking(&format!("{written}={value}"))),
        }
        Ok(())
    }
}
