//! Reads a party's keys, fingerprints and ICE credentials from its SDP, and makes the gateway's own.
//! It knows no session.

use tidegate_sdp::{Candidate, Description, Fingerprint, Section, Setup, is_ice_word};
use tidegate_srtp::{CryptoAttribute, Suite};

use crate::Text;
use crate::spec::{Attributes, IceAgent};

/// These bound a session's record.
const MAX_CRYPTO: usize = 8;
const MAX_CRYPTO_LEN: usize = 800;
const MAX_FINGERPRINTS: usize = 3;
const MAX_CANDIDATES: usize = 12;
const MAX_SOURCES: usize = 8;
const MAX_TLS_ID_LEN: usize = 255;

/// Leaves out the keys and the fingerprints that the gateway cannot use.
pub(super) fn read(sdp: &Description<'_>, section: &Section<'_>) -> Attributes {
    let all = |name| sdp.section_with(section, name).attributes(name);
    let word = |name| all(name).next().filter(|word| is_ice_word(word)).map(Text::from);
    let is_usable = |value: &&str| {
        value.len() <= MAX_CRYPTO_LEN
            && value.bytes().all(|byte| (b' '..=b'|').contains(&byte) && !b"$\\{".contains(&byte))
            && CryptoAttribute::parse(value).and_then(|line| line.keys()).is_ok()
    };
    let fingerprints = all("fingerprint").filter_map(Fingerprint::parse);
    let mut attributes =
        Attributes {
            crypto: all("crypto").filter(is_usable).take(MAX_CRYPTO).map(Text::from).collect(),
            setup: all("setup").next().and_then(Setup::parse),
            ice: word("ice-ufrag").zip(word("ice-pwd")).map(|(username_fragment, password)| {
                IceAgent { username_fragment, password, is_lite: all("ice-lite").next().is_some() }
            }),
            fingerprints: fingerprints
                .take(MAX_FINGERPRINTS)
                .map(|own| own.to_string().into())
                .collect(),
            tls_id: word("tls-id").filter(|id| id.len() <= MAX_TLS_ID_LEN).unwrap_or_default(),
            candidates: Vec::new(),
            sources: section.sources().into_iter().take(MAX_SOURCES).collect(),
        };
    add_candidates(&mut attributes, section);
    attributes
}

pub(super) fn add_candidates(attributes: &mut Attributes, section: &Section<'_>) {
    for candidate in section.attributes("candidate").filter_map(Candidate::parse) {
        let text = Text::from(candidate.to_string());
        if attributes.candidates.len() < MAX_CANDIDATES && !attributes.candidates.contains(&text) {
            attributes.candidates.push(text);
        }
    }
}

/// The tag and the suite of an `a=crypto`.
pub(super) fn tag_and_suite(crypto: &str) -> Option<(&str, Suite)> {
    let line = CryptoAttribute::parse(crypto).ok()?;
    Some((line.tag, Suite::named(line.suite)?))
}

/// The same `a=crypto` under another tag.
pub(super) fn with_tag(crypto: &str, tag: &str) -> Text {
    format!("{tag} {}", crypto.split_once(' ').map_or("", |(_, rest)| rest)).into()
}

pub(super) fn new_crypto(tag: &str, suite: Suite) -> Result<Text, String> {
    let random = |bytes: &mut [u8]| getrandom::fill(bytes).is_ok();
    let line = CryptoAttribute::parse("$ $ $").and_then(|open| open.filled(tag, suite, random));
    line.map(|line| line.as_str().into()).map_err(|error| error.to_string())
}

/// RFC 8445 section 5.3 asks for 24 and 128 random bits.
pub(super) fn new_agent() -> Result<IceAgent, String> {
    let mut bytes = [0; 20];
    getrandom::fill(&mut bytes).map_err(|_| "the host has no random numbers for ICE")?;
    let [username_fragment, password] =
        [&bytes[..4], &bytes[4..]].map(|part| hex::encode(part).into());
    Ok(IceAgent { username_fragment, password, is_lite: true })
}
