//! Every option of `tidegate relay`, and whether it is supported, ignored with a warning, or
//! refused.
//!
//! This module is only tables. The command line, the keys of the file, the help and the manual all
//! follow from them, so a new option is one row here and one use in the module that interprets it.

/// An option that is acted on.
pub(super) struct SupportedOption {
    pub(super) name: &'static str,
    pub(super) short: Option<char>,
    /// What the help calls its value. `None` for a switch.
    pub(super) value: Option<&'static str>,
    /// It may be repeated, and in the file its values are separated by semicolons.
    pub(super) is_list: bool,
    pub(super) place: Place,
    pub(super) help: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    Anywhere,
    /// The same, and a reload may change it.
    Reloadable,
    CommandLine,
}

const fn switch(name: &'static str, help: &'static str) -> SupportedOption {
    SupportedOption { name, short: None, value: None, is_list: false, place: Place::Anywhere, help }
}

const fn option(name: &'static str, value: &'static str, help: &'static str) -> SupportedOption {
    SupportedOption { value: Some(value), ..switch(name, help) }
}

impl SupportedOption {
    const fn short(self, short: char) -> Self {
        Self { short: Some(short), ..self }
    }

    const fn list(self) -> Self {
        Self { is_list: true, ..self }
    }

    const fn reloadable(self) -> Self {
        Self { place: Place::Reloadable, ..self }
    }

    const fn not_in_file(self) -> Self {
        Self { place: Place::CommandLine, ..self }
    }
}

#[rustfmt::skip]
pub(super) const RTPENGINE_OPTIONS: &[SupportedOption] = &[
    option("config-file", "FILE", "A file of options, or `none`. Default: /etc/rtpengine/rtpengine.conf, if it exists").not_in_file(),
    option("config-section", "NAME", "The section of that file. Default: rtpengine").not_in_file(),
    option("interface", "[NAME/]ADDRESS[!ADVERTISED]", "An address for media: a number, a device, a host name or `any`. Default: any").short('i').list(),
    option("interfaces-config", "PREFIX", "Each section [PREFIX-NAME] of the file is an interface too"),
    option("listen-ng", "[ADDRESS:]PORT", "Where proxies send ng. A port alone is on every address. Default: 127.0.0.1:2223").short('n').list(),
    option("port-min", "PORT", "The lowest port for media. Default: 30000").short('m'),
    option("port-max", "PORT", "The highest port for media. Default: 40000").short('M'),
    option("timeout", "SECONDS", "End a call that is open both ways and passes no packet for so long. Default: 60").short('o'),
    option("silent-timeout", "SECONDS", "The same for a call on hold. Default: 3600").short('s'),
    option("offer-timeout", "SECONDS", "End a call that has no answer after so long. Default: 3600").reloadable(),
    option("final-timeout", "SECONDS", "End every call after so long. Default: 0, which is never").short('a').reloadable(),
    option("delete-delay", "SECONDS", "Let media pass for so long after a `delete`. Default: 0").short('d').reloadable(),
    option("max-sessions", "COUNT", "Refuse new calls beyond so many. Default: -1, which leaves only the limit of a million"),
    option("tos", "OCTET", "Mark media with this TOS octet, such as 184 for EF. Default: 0").short('T').reloadable(),
    option("control-tos", "OCTET", "Mark ng's replies with this TOS octet. Default: 0"),
    switch("sip-source", "Send media to where the SIP message came from, unless a request has `trust-address`").reloadable(),
    option("endpoint-learning", "WAY", "`off` makes every call `asymmetric`. `heuristic` latches as --latch says, and so do `delayed` and `immediate`, with a warning").reloadable(),
    switch("save-interface-ports", "Take ports only on the address that a call uses. This is always so").short('S'),
    option("num-threads", "COUNT", "Forward on at most so many cores. Default: all but one, and at most 8"),
    option("table", "NUMBER", "A negative number asks for no kernel module. None is ever used, so any other number gets a warning").short('t'),
    switch("foreground", "Stay in the foreground. This is always so").short('f'),
    option("pidfile", "FILE", "Write the process id here").short('p'),
    option("log-level", "LEVEL", "As in syslog: up to 3 is errors, 4 and 5 add warnings, 6 is the default, and 7 is debugging").short('L'),
    switch("log-stderr", "Log to standard error. This is always so").short('E'),
    switch("no-log-timestamps", "Leave the time out of the log"),
    option("log-format", "FORMAT", "`default` or `text`, or `json` for one object a line. `parsable` gets text, with a warning"),
];

#[rustfmt::skip]
pub(super) const TIDEGATE_OPTIONS: &[SupportedOption] = &[
    option("latch", "WHOM", "Who may be a phone's source, beyond the addresses that its signalling has shown: no one (`signalled`), anyone if its SDP has a private address (`nat`), or `anyone`. Default: nat").reloadable(),
    option("ng-proxies", "PREFIX", "An address or prefix that may send ng. Default: whoever reaches the port").list(),
    option("unsupported-flags", "FATE", "`warn` or `refuse`, for an ng flag that is not acted on and is safe to go without. Default: warn").reloadable(),
    option("state-dir", "DIRECTORY", "Keep the calls here, so that they survive a restart and an upgrade"),
    option("state-key-file", "FILE", "Seal what is in --state-dir, the calls' keys included, with the key in this file"),
    option("admin", "[ADDRESS:]PORT", "Serve /metrics, /healthz and the commands over HTTP. A port alone is on 127.0.0.1"),
    option("admin-token", "TOKEN", "What a change over that port must show. Write it in the file, since any user can read a command line"),
    option("policy", "FILE", "The controller's policy: services, rates and links").reloadable(),
    option("subscribers", "FILE", "The subscribers' profiles").reloadable(),
    option("usage", "FILE", "Append a line of JSON for each call that ends"),
    option("backend", "NAME", "`io-uring` and the slower `sockets` reach every peer that the host has a route to. `af-xdp` is faster, and reaches only those behind each interface's own device. Default: `auto`, which is io-uring, or sockets where that is blocked"),
    option("cores", "CORES", "The cores to forward on, such as 2,3. It takes the place of --num-threads").list(),
    switch("take-over", "Replace the relay that runs with the same first listen-ng, and keep its calls").not_in_file(),
    switch("check", "Check the options and this host, and start nothing").not_in_file(),
];

/// Options of rtpengine that are not acted on, for one reason.
pub(super) struct UnsupportedOptions {
    /// Separated by spaces.
    pub(super) names: &'static str,
    /// Going without them would leave calls silent, or do something else than was asked.
    pub(super) is_refused: bool,
    pub(super) reason: &'static str,
}

const fn warned(reason: &'static str, names: &'static str) -> UnsupportedOptions {
    UnsupportedOptions { names, is_refused: false, reason }
}

const fn refused(reason: &'static str, names: &'static str) -> UnsupportedOptions {
    UnsupportedOptions { names, is_refused: true, reason }
}

/// The ways of control that are not ng over UDP. They are refused unless `listen-ng` is given too.
pub(super) const OTHER_CONTROL: &str = "listen-tcp listen-udp listen-tcp-ng";

#[rustfmt::skip]
pub(super) const UNSUPPORTED: &[UnsupportedOptions] = &[
    refused("Tidegate opens no ports in the host's firewall; allow the whole port range there instead", "iptables-chain"),
    refused("Tidegate relays every codec as it is, so it has no list of them", "codecs"),
    warned("Tidegate takes ng over UDP only", OTHER_CONTROL),
    warned("Tidegate takes ng over UDP only, and serves its own metrics with --admin", "listen-http listen-https https-cert https-key http-threads http-buf-size janus-secret"),
    warned("use `tidegate status`, `tidegate calls` and `tidegate drain`", "listen-cli"),
    warned("Tidegate uses no kernel module", "no-fallback nftables-chain nftables-base-chain nftables-append nftables-family xtables"),
    refused("Tidegate uses no kernel module, so it has no firewall rules to manage", "nftables-start nftables-stop nftables-status"),
    warned("Tidegate does not record calls", "recording-dir recording-method recording-format record-egress"),
    warned("a relay keeps its calls with --state-dir, and shares them with no other host", "redis redis-write redis-subscribe subscribe-keyspace redis-num-threads redis-expires no-redis-required redis-allowed-errors redis-disable-time redis-cmd-timeout redis-connect-timeout redis-delete-async redis-delete-async-interval redis-resolve-on-reconnect redis-format active-switchover"),
    warned("Tidegate reports through --admin and --usage", "graphite graphite-interval graphite-prefix graphite-timeout homer homer-protocol homer-id homer-disable-rtcp-stats homer-enable-ng homer-ng-capture-proto mqtt-host mqtt-port mqtt-id mqtt-keepalive mqtt-user mqtt-pass mqtt-cafile mqtt-capath mqtt-certfile mqtt-keyfile mqtt-tls-alpn mqtt-publish-qos mqtt-publish-topic mqtt-publish-interval mqtt-publish-scope mos measure-rtp rtcp-interval"),
    warned("Tidegate tells no one when it ends a call", "b2b-url xmlrpc-format"),
    warned("limit the load with --max-sessions or --policy", "max-load max-cpu max-bandwidth max-recv-iters"),
    warned("Tidegate's DTLS has one ECDSA certificate and no settings, its role is a flag of each call, and it logs no keys", "dtls-passive dtls-cert-cipher dtls-rsa-key-size dtls-mtu dtls-signature dtls-ciphers debug-srtp log-srtp-keys software-id"),
    warned("Tidegate does not decode, buffer or transcode media", "jitter-buffer jb-clock-drift jb-adaptive jb-adaptive-min jb-adaptive-max dtx-delay max-dtx dtx-buffer dtx-lag dtx-shift dtx-cn-params amr-dtx evs-dtx silence-detect cn-payload evs-lib-path codec-chain-lib-path codec-num-threads transcode-config audio-buffer-length audio-buffer-delay audio-player dtmf-log-dest dtmf-log-ng-tcp dtmf-no-log-injects dtmf-no-suppress dtmf-digit-delay"),
    warned("Tidegate plays no media", "media-num-threads mysql-host mysql-port mysql-user mysql-pass mysql-query player-cache kernel-player kernel-player-media moh-max-duration moh-max-repeats moh-attr-name moh-prevent-double-hold preload-media-files media-files-reload preload-db-media db-media-reload db-media-cache preload-db-cache cache-media-reload media-expire db-expire cache-expire"),
    warned("Tidegate has no templates of flags; write the flags in the proxy's requests", "templates"),
    warned("Tidegate decides by itself which SDP it can serve", "reject-invalid-sdp"),
    warned("Tidegate has one log, on standard error, with one level", "log-facility log-facility-cdr log-facility-rtcp log-facility-dtmf log-name log-mark-prefix log-mark-suffix split-logs max-log-line-length log-level-core log-level-spandsp log-level-ffmpeg log-level-transcoding log-level-codec log-level-rtcp log-level-ice log-level-crypto log-level-srtp log-level-internals log-level-http log-level-control log-level-dtx"),
    warned("Tidegate arranges its own threads and sockets; see --cores and --backend", "scheduling priority idle-scheduling idle-priority thread-stack poller-per-thread poller-size socket-cpu-affinity io-uring io-uring-buffers timer-accuracy control-pmtu"),
];

/// The short forms of options in [`UNSUPPORTED`].
#[rustfmt::skip]
pub(super) const UNSUPPORTED_SHORT: &[(char, &str)] = &[
    ('F', "no-fallback"), ('l', "listen-tcp"), ('u', "listen-udp"), ('c', "listen-cli"), ('g', "graphite"),
    ('G', "graphite-interval"), ('r', "redis"), ('w', "redis-write"), ('k', "subscribe-keyspace"),
    ('q', "no-redis-required"), ('b', "b2b-url"), ('x', "xmlrpc-format"),
];

pub(super) fn supported() -> impl Iterator<Item = &'static SupportedOption> {
    RTPENGINE_OPTIONS.iter().chain(TIDEGATE_OPTIONS)
}

pub(super) fn unsupported() -> impl Iterator<Item = (&'static str, &'static UnsupportedOptions)> {
    UNSUPPORTED.iter().flat_map(|group| group.names.split(' ').map(move |name| (name, group)))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const MARKER: &str = "<!-- The rest is generated; see app/config/src/relay/options.rs. -->\n";

    fn table(title: &str, options: &[SupportedOption]) -> String {
        let mut text = format!("\n### {title}\n\n| Option | Means |\n|---|---|\n");
        for SupportedOption { name, short, value, is_list, place, help } in options {
            let short = short.map(|short| format!("`-{short}`, ")).unwrap_or_default();
            let value = value.map(|value| format!("={value}")).unwrap_or_default();
            let repeated = if *is_list { ". It may be repeated" } else { "" };
            let place = match place {
                Place::Anywhere => "",
                Place::Reloadable => ". A reload can change it",
                Place::CommandLine => ". Command line only",
            };
            text += &format!("| {short}`--{name}{value}` | {help}{repeated}{place} |\n");
        }
        text
    }

    fn manual() -> String {
        let mut text = table("Options of rtpengine", RTPENGINE_OPTIONS);
        text += &table("Tidegate's own options", TIDEGATE_OPTIONS);
        text += "\n### Options of rtpengine that Tidegate lacks\n\n| Options | Fate | Why |\n|---|---|---|\n";
        for UnsupportedOptions { names, is_refused, reason } in UNSUPPORTED {
            let fate = match is_refused {
                true => "Refused",
                false if *names == OTHER_CONTROL => "A warning; refused without `listen-ng`",
                false => "A warning",
            };
            let (names, (initial, rest)) = (names.replace(' ', "`, `"), reason.split_at(1));
            text += &format!("| `{names}` | {fate} | {}{rest} |\n", initial.to_uppercase());
        }
        text
    }

    #[test]
    fn the_manual_follows_the_tables() {
        let page = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/relay.md");
        let text = fs::read_to_string(page).unwrap();
        let (written, found) = text.split_once(MARKER).unwrap();
        if std::env::var_os("UPDATE_MANUAL").is_some() {
            return fs::write(page, [written, MARKER, &manual()].concat()).unwrap();
        }
        assert_eq!(
            found,
            manual(),
            "docs/relay.md is out of date; run this test with UPDATE_MANUAL=1"
        );
    }
}
