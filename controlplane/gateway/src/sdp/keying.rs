//! What a stream's descriptors say about SRTP (RFC 4568), and what follows for the packets between
//! two streams.
//!
//! Local has the keys with which the gateway sends, and Remote those with which the peer sends. So
//! the gateway ends SRTP on a stream whose Local has a key, unless that key is just the other end's.
//! It also does so on a stream whose DTLS it ends.

use tidegate_sdp::{Line, MediaLine};
use tidegate_srtp::{CryptoAttribute, Keys, SdesError, Suite};

use super::Descriptors;
use crate::fault::{Fault, fault};

/// Every implementation has it (RFC 3711 section 5).
const USUAL_SUITE: Suite = Suite::AesCm128Sha80;

/// One descriptor's lines.
struct Side<'a>(Vec<Line<'a>>);

impl<'a> Side<'a> {
    fn new(text: Option<&'a [u8]>) -> Self {
        Self(text.into_iter().flat_map(Line::split).collect())
    }

    fn crypto(&self) -> impl Iterator<Item = CryptoAttribute<'_>> + Clone {
        self.0.iter().filter_map(|line| CryptoAttribute::parse(line.attribute("crypto")?).ok())
    }

    fn has(&self, name: &str) -> bool {
        self.0.iter().any(|line| line.attribute(name).is_some())
    }

    fn has_secure_profile(&self) -> bool {
        let mut media = self.0.iter().filter(|line| line.is('m'));
        media.any(|line| MediaLine::parse(line).is_ok_and(|media| media.protocol.is_srtp()))
    }

    fn shares_keys_with(&self, other: &Self) -> bool {
        self.crypto().any(|own| other.crypto().any(|others| own.has_same_keys(&others)))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// Its packets are RTP.
    Plain,
    /// They are SRTP, and the gateway has no key of its own.
    Opaque,
    Keyed,
    /// The gateway has a key of its own once DTLS has finished.
    Dtls,
}

/// What is done to the packets that go from one stream to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Passage {
    /// They are RTP on both sides.
    Plain,
    /// They stay encrypted from end to end.
    Untouched,
    Convert {
        decrypts: bool,
        encrypts: bool,
    },
    /// The peer expects encryption, and Local has no key for it.
    Withheld,
}

pub(crate) struct Keying<'a> {
    local: Side<'a>,
    remote: Side<'a>,
    role: Role,
}

impl<'a> Keying<'a> {
    pub(crate) fn of(Descriptors { local, remote }: Descriptors<'a>) -> Self {
        let (local, remote) = (Side::new(local), Side::new(remote));
        let is_secure = local.has_secure_profile() || remote.has_secure_profile();
        // Under RTP/AVP a key is only an offer, which a Remote without one has declined (RFC 8643).
        let is_declined = !is_secure && !remote.0.is_empty() && !remote.has("crypto");
        let role = match local.has("crypto") && !is_declined {
            true => Role::Keyed,
            false if is_secure => Role::Opaque,
            false => Role::Plain,
        };
        Self { local, remote, role }
    }

    /// For a stream whose DTLS the gateway ends. Any `a=crypto` then means nothing.
    pub(crate) fn of_dtls() -> Self {
        Self { local: Side::new(None), remote: Side::new(None), role: Role::Dtls }
    }

    pub(crate) fn has_own_key(&self) -> bool {
        matches!(self.role, Role::Keyed | Role::Dtls)
    }

    pub(crate) fn is_dtls(&self) -> bool {
        self.role == Role::Dtls
    }

    pub(crate) fn passage_to(&self, to: &Self) -> Passage {
        let may_be_clear = self.role == Role::Plain;
        let expects_keys = to.remote.has_secure_profile()
            && (to.remote.has("crypto") || to.remote.has("fingerprint"));
        // Until this peer's keys are known, the other direction tells whether keys go from end to end.
        let are_keys_the_ends = match self.remote.has("crypto") {
            true => {
                self.remote.shares_keys_with(&to.local)
                    && !(may_be_clear && to.local.has_secure_profile())
            }
            false => !may_be_clear && self.local.shares_keys_with(&to.remote),
        };
        match (self.role, to.role) {
            _ if are_keys_the_ends => Passage::Untouched,
            (Role::Plain, Role::Plain) if self.remote.has("crypto") && to.remote.has("crypto") => {
                Passage::Untouched
            }
            (Role::Plain, Role::Plain) => Passage::Plain,
            (Role::Plain, Role::Opaque) if expects_keys => Passage::Withheld,
            (Role::Dtls, Role::Opaque) | (Role::Opaque, Role::Dtls) => Passage::Withheld,
            (Role::Opaque, _) | (_, Role::Opaque) => Passage::Untouched,
            (Role::Keyed, Role::Keyed)
                if self.remote.has_secure_profile() && !self.remote.has("crypto") =>
            {
                Passage::Untouched
            }
            _ => Passage::Convert { decrypts: self.has_own_key(), encrypts: to.has_own_key() },
        }
    }

    /// The line of each descriptor that the offer and the answer have agreed on. Until Remote has
    /// any, it is Local's first that can be used.
    fn agreed(&self) -> Result<(CryptoAttribute<'_>, Option<CryptoAttribute<'_>>), Fault> {
        let malformed = || unusable(SdesError::Fields);
        if !self.remote.has("crypto") {
            let own = self.local.crypto().min_by_key(|own| own.keys().is_err());
            return Ok((own.ok_or_else(malformed)?, None));
        }
        let suite = |line: &CryptoAttribute<'_>| {
            Suite::named(line.suite).ok_or_else(|| line.suite.to_owned())
        };
        let pairs = self.remote.crypto().flat_map(|peers| {
            self.local
                .crypto()
                .filter(move |own| suite(own) == suite(&peers))
                .map(move |own| (own, peers))
        });
        let best = pairs.min_by_key(|(own, peers)| {
            (own.tag != peers.tag, own.keys().and(peers.keys()).is_err())
        });
        let no_suite =
            || fault!(CONFLICTING_VALUES, "Local and Remote have no crypto suite in common");
        best.map(|(own, peers)| (own, Some(peers))).ok_or_else(no_suite)
    }

    pub(crate) fn own_keys(&self) -> Result<Keys, Fault> {
        self.agreed()?.0.keys().map_err(unusable)
    }

    pub(crate) fn peer_keys(&self) -> Result<Option<Keys>, Fault> {
        self.agreed()?.1.map(|line| line.keys().map_err(unusable)).transpose()
    }
}

fn unusable(error: SdesError) -> Fault {
    match error {
        SdesError::Suite | SdesError::SessionParameter => fault!(UNSUPPORTED_VALUE, "{error}"),
        SdesError::NoRandomness => fault!(INSUFFICIENT_RESOURCES, "{error}"),
        _ => fault!(INVALID_SDP, "{error}"),
    }
}

/// Fills in each `a=crypto` of a new Local that has a `$`. One whose suite is not supported is left
/// out, unless no other remains.
pub(super) fn choose_keys(lines: &mut Vec<Line<'_>>, stream: Descriptors<'_>) -> Result<(), Fault> {
    let chooses =
        |line: &Line<'_>| line.attribute("crypto").is_some_and(|value| value.contains('$'));
    if !lines.iter().any(chooses) {
        return Ok(());
    }
    let (old, remote) = (Side::new(stream.local), Side::new(stream.remote));
    for (line, position) in lines.iter_mut().filter(|line| chooses(line)).zip(1u32..) {
        let asked = CryptoAttribute::parse(line.attribute("crypto").unwrap_or_default());
        match asked.and_then(|asked| choose(asked, position, &old, &remote)) {
            Ok(chosen) => *line = chosen,
            Err(SdesError::Suite) => {}
            Err(error) => return Err(unusable(error)),
        }
    }
    lines.retain(|line| !chooses(line));
    match lines.iter().any(|line| line.attribute("crypto").is_some()) {
        true => Ok(()),
        false => Err(unusable(SdesError::Suite)),
    }
}

fn choose(
    asked: CryptoAttribute<'_>,
    position: u32,
    old: &Side<'_>,
    remote: &Side<'_>,
) -> Result<Line<'static>, SdesError> {
    let fits = |line: &CryptoAttribute<'_>| {
        ["$", line.tag].contains(&asked.tag)
            && (asked.suite == "$" || Suite::named(asked.suite) == Suite::named(line.suite))
            && line.keys().is_ok()
    };
    let (offered, position) = (remote.crypto().find(fits), position.to_string());
    let tag = offered.map_or(&*position, |line| line.tag);
    let suite = offered.and_then(|line| Suite::named(line.suite)).unwrap_or(USUAL_SUITE);
    let value = asked.filled(tag, suite, |bytes| getrandom::fill(bytes).is_ok())?;
    // A repeated `$` keeps its key, as it keeps its port. The peer may not be told of a new one.
    let new = CryptoAttribute::parse(&value)?;
    let mut kept = old.0.iter().filter_map(|line| line.attribute("crypto"));
    let kept = kept.find(|kept| {
        CryptoAttribute::parse(kept)
            .is_ok_and(|kept| (kept.tag, kept.suite) == (new.tag, new.suite))
    });
    Ok(Line::new('a', format_args!("crypto:{}", kept.unwrap_or(&value))))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each side is a profile and, unless it is 0, the number of a key. `-` is no descriptor.
    fn stream(sides: &str) -> Keying<'static> {
        let side = |side: &str| {
            let (profile, key) = side.split_once(':')?;
            let crypto = format!("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{}", key.repeat(40));
            let text =
                format!("m=audio 9 RTP/{profile} 8\n{}", if key == "0" { "" } else { &crypto });
            Some(text.leak().as_bytes())
        };
        let (local, remote) = sides.split_once(' ').unwrap();
        Keying::of(Descriptors { local: side(local), remote: side(remote) })
    }

    #[test]
    fn srtp_ends_only_where_the_gateway_has_a_key_of_its_own() {
        use Passage::*;
        let convert = |decrypts, encrypts| Convert { decrypts, encrypts };
        for (one, other, there, back) in [
            ("SAVP:1 SAVP:2", "AVP:0 AVP:0", convert(true, false), convert(false, true)),
            ("SAVP:1 SAVP:1", "AVP:0 -", convert(true, false), convert(false, true)),
            ("SAVP:1 SAVP:0", "AVP:0 AVP:0", convert(true, false), convert(false, true)),
            ("SAVP:1 SAVP:2", "SAVP:3 SAVP:4", convert(true, true), convert(true, true)),
            ("SAVP:1 SAVP:2", "SAVP:2 SAVP:4", Untouched, convert(true, true)),
            ("SAVP:1 SAVP:2", "SAVP:2 SAVP:1", Untouched, Untouched),
            ("SAVP:0 SAVP:2", "SAVP:2 -", Untouched, Untouched),
            ("SAVP:1 SAVP:2", "SAVP:2 -", Untouched, Untouched),
            ("SAVP:0 SAVP:2", "SAVP:0 SAVP:1", Untouched, Untouched),
            ("SAVP:0 SAVP:0", "AVP:0 AVP:0", Untouched, Untouched),
            ("SAVP:0 SAVP:2", "AVP:0 AVP:0", Untouched, Withheld),
            ("AVP:1 AVP:0", "AVP:0 AVP:0", Plain, Plain),
            ("AVP:1 AVP:2", "AVP:0 AVP:0", convert(true, false), convert(false, true)),
            ("AVP:0 AVP:2", "AVP:2 AVP:1", Untouched, convert(true, false)),
            ("AVP:0 AVP:2", "SAVP:2 SAVP:1", convert(false, true), convert(true, false)),
        ] {
            let [from, to] = [one, other].map(stream);
            assert_eq!(
                (from.passage_to(&to), to.passage_to(&from)),
                (there, back),
                "{one} and {other}"
            );
        }
    }
}
