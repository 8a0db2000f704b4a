//! Reads and writes SDP's `a=crypto` (RFC 4568). No error repeats any part of a key.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use zeroize::Zeroizing;

use crate::keys::{Keys, MasterKey, Suite};

/// Endpoints differ on whether to pad a key whose length is no multiple of three.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);
const MOST_KEYS: usize = 8;
/// What H.248 writes for a value that the gateway is to choose.
const CHOOSE: &str = "$";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SdesError {
    #[error("a=crypto needs a tag, a suite and a key")]
    Fields,
    #[error("the suite of a=crypto is not supported")]
    Suite,
    #[error("the key of a=crypto is not inline base64 of its suite's length")]
    Key,
    #[error("the lifetime in a=crypto is not a number from 1 to 2^48")]
    Lifetime,
    #[error("the MKI in a=crypto is not a value and a length from 1 to 128 that holds it")]
    Mki,
    #[error("a=crypto may have up to 8 keys, with different MKIs of one length")]
    SeveralKeys,
    #[error(
        "a=crypto has a session parameter that is not supported, such as KDR or UNENCRYPTED_SRTP"
    )]
    SessionParameter,
    #[error("the host has no random numbers for a key")]
    NoRandomness,
}

/// The value of one `a=crypto`, split into its fields.
#[derive(Clone, Copy)]
pub struct CryptoAttribute<'a> {
    pub tag: &'a str,
    pub suite: &'a str,
    key_parameters: &'a str,
    session_parameters: &'a str,
}

impl<'a> CryptoAttribute<'a> {
    pub fn parse(value: &'a str) -> Result<Self, SdesError> {
        let mut rest = value.trim();
        let mut field = || {
            let (field, after) = rest.split_once([' ', '\t']).unwrap_or((rest, ""));
            rest = after.trim_start();
            Some(field).filter(|field| !field.is_empty()).ok_or(SdesError::Fields)
        };
        let (tag, suite, key_parameters) = (field()?, field()?, field()?);
        Ok(Self { tag, suite, key_parameters, session_parameters: rest })
    }

    /// Whether the two give the same suite and keys, even ones that are not supported.
    pub fn has_same_keys(&self, other: &Self) -> bool {
        let keys = |own: &Self| own.key_parameters.split(';').map(|key| key.split('|').next());
        match (self.keys(), other.keys()) {
            (Ok(own), Ok(others)) => own == others,
            _ => self.suite.eq_ignore_ascii_case(other.suite) && keys(self).eq(keys(other)),
        }
    }

    pub fn keys(&self) -> Result<Keys, SdesError> {
        let suite = Suite::named(self.suite).ok_or(SdesError::Suite)?;
        if !self.session_parameters.split_whitespace().all(is_harmless) {
            return Err(SdesError::SessionParameter);
        }
        let all = self.key_parameters.split(';').take(MOST_KEYS + 1);
        let masters = all.map(|text| master_key(text, suite)).collect::<Result<Vec<_>, _>>()?;
        let is_distinct = |(at, one): (usize, &MasterKey)| {
            masters[..at]
                .iter()
                .all(|other| other.mki.len() == one.mki.len() && other.mki != one.mki)
        };
        if masters.len() > MOST_KEYS || !masters.iter().enumerate().all(is_distinct) {
            return Err(SdesError::SeveralKeys);
        }
        Ok(Keys { suite, masters })
    }

    /// Whether it leaves anything to be chosen.
    pub fn chooses(&self) -> bool {
        [self.tag, self.suite, self.key_parameters].iter().any(|field| field.contains(CHOOSE))
    }

    /// The value with a choice in place of each `$`: this `tag` and `suite`, and keys that `random`
    /// fills. It returns whether it could.
    pub fn filled(
        &self,
        tag: &str,
        suite: Suite,
        mut random: impl FnMut(&mut [u8]) -> bool,
    ) -> Result<Zeroizing<String>, SdesError> {
        let (name, suite) = match self.suite {
            CHOOSE => (suite.name(), suite),
            name => (name, Suite::named(name).ok_or(SdesError::Suite)?),
        };
        // Growing would leave a copy of the keys behind.
        let room = 64 * MOST_KEYS + self.key_parameters.len() + self.session_parameters.len();
        let mut text = Zeroizing::new(String::with_capacity(room + 64));
        text.extend([if self.tag == CHOOSE { tag } else { self.tag }, " ", name]);
        for (nth, parameter) in self.key_parameters.split(';').take(MOST_KEYS + 1).enumerate() {
            text.push_str(if nth == 0 { " inline:" } else { ";inline:" });
            let info = if parameter == CHOOSE { CHOOSE } else { key_info(parameter)? };
            match info.strip_prefix(CHOOSE) {
                Some(rest) => {
                    let mut bytes =
                        Zeroizing::new(vec![0; suite.key_length() + suite.salt_length()]);
                    random(&mut bytes).then_some(()).ok_or(SdesError::NoRandomness)?;
                    BASE64.encode_string(&*bytes, &mut text);
                    for field in rest.split('|').skip(1) {
                        match field.strip_prefix(CHOOSE) {
                            // The longest lifetime needs no field.
                            Some("") => {}
                            Some(":$") => text.push_str(&format!("|{}:4", nth + 1)),
                            Some(length) => text.push_str(&format!("|{}{length}", nth + 1)),
                            None => text.extend(["|", field]),
                        }
                    }
                }
                None => text.push_str(info),
            }
        }
        if !self.session_parameters.is_empty() {
            text.extend([" ", self.session_parameters]);
        }
        CryptoAttribute::parse(&text)?.keys()?;
        Ok(text)
    }
}

/// Whether a session parameter asks for nothing but what is done anyway. `WSH` is only a hint, and
/// one that starts with a dash may be ignored (RFC 4568 sections 6.3.6 and 6.3.7).
fn is_harmless(parameter: &str) -> bool {
    let parameter = parameter.to_ascii_uppercase();
    parameter.starts_with(['-'])
        || parameter.starts_with("WSH=")
        || ["KDR=0", "FEC_ORDER=FEC_SRTP"].contains(&&*parameter)
}

fn key_info(parameter: &str) -> Result<&str, SdesError> {
    let split =
        parameter.split_once(':').filter(|(method, _)| method.eq_ignore_ascii_case("inline"));
    split.map(|(_, info)| info).ok_or(SdesError::Key)
}

/// Reads `inline:KEY|LIFETIME|MKI:LENGTH`, of which the last two parts may be absent.
fn master_key(parameter: &str, suite: Suite) -> Result<MasterKey, SdesError> {
    let mut fields = key_info(parameter)?.split('|');
    let mut decoded = Zeroizing::new([0; 64]);
    let length = BASE64.decode_slice(fields.next().unwrap_or_default(), &mut *decoded);
    let length = length.ok().filter(|&length| length == suite.key_length() + suite.salt_length());
    let bytes = Zeroizing::new(decoded[..length.ok_or(SdesError::Key)?].to_vec());
    let mut key = MasterKey { bytes, mki: Vec::new(), lifetime: MasterKey::LONGEST_LIFETIME };
    for field in fields.filter(|field| !field.is_empty()) {
        match field.split_once(':') {
            Some((value, length)) => key.mki = mki(value, length).ok_or(SdesError::Mki)?,
            None => key.lifetime = lifetime(field).ok_or(SdesError::Lifetime)?,
        }
    }
    Ok(key)
}

fn lifetime(text: &str) -> Option<u64> {
    let packets = match text.strip_prefix("2^") {
        Some(exponent) => 1u64.checked_shl(exponent.parse().ok()?)?,
        None => text.parse().ok()?,
    };
    Some(packets).filter(|packets| (1..=MasterKey::LONGEST_LIFETIME).contains(packets))
}

fn mki(value: &str, length: &str) -> Option<Vec<u8>> {
    let length = length.parse::<usize>().ok().filter(|length| (1..=128).contains(length))?;
    let mut bytes = vec![0; 128 - 16];
    bytes.extend(value.parse::<u128>().ok()?.to_be_bytes());
    let (unused, mki) = bytes.split_at(128 - length);
    unused.iter().all(|&byte| byte == 0).then(|| mki.to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "MDEyMzQ1Njc4OWFiY2RlZmdoaWprbG1ub3BxcnN0";

    fn keys(rest: &str) -> Result<Keys, SdesError> {
        CryptoAttribute::parse(&format!("1 AES_CM_128_HMAC_SHA1_80 {}", rest.replace("KEY_", KEY)))?
            .keys()
    }

    #[test]
    fn lifetimes_and_mkis_are_read_in_each_form() {
        let all =
            keys("inline:KEY_|2^20|1:4;INLINE:KEY_|258:4;inline:KEY_|1000|3:4  WSH=64 -x").unwrap();
        let read = Vec::from_iter(all.masters.iter().map(|key| (key.lifetime, &key.mki[..])));
        assert_eq!(
            read,
            [(1 << 20, &[0, 0, 0, 1][..]), (1 << 48, &[0, 0, 1, 2]), (1000, &[0, 0, 0, 3])]
        );
        assert_eq!(&all.masters[0].bytes[..], b"0123456789abcdefghijklmnopqrst");
    }

    #[test]
    fn each_defect_has_its_error() {
        use SdesError::*;
        for (rest, error) in [
            ("", Fields),
            ("uri:KEY_", Key),
            ("inline:KEY_AAAA", Key),
            ("inline:KEY_KEY_KEY_", Key),
            ("inline:KEY_|2^64", Lifetime),
            ("inline:KEY_|0", Lifetime),
            ("inline:KEY_|256:1", Mki),
            ("inline:KEY_|1:129", Mki),
            ("inline:KEY_;inline:KEY_", SeveralKeys),
            ("inline:KEY_|1:1;inline:KEY_|2:2", SeveralKeys),
            ("inline:KEY_ UNENCRYPTED_SRTCP", SessionParameter),
            ("inline:KEY_ KDR=8", SessionParameter),
        ] {
            assert_eq!(keys(rest), Err(error), "{rest}");
        }
    }

    #[test]
    fn each_dollar_gets_a_choice_and_the_rest_stays() {
        let fill = |value| {
            let random = |bytes: &mut [u8]| {
                bytes.copy_from_slice(&b"0123456789abcdefghijklmnopqrst"[..bytes.len()]);
                true
            };
            let filled =
                CryptoAttribute::parse(value)?.filled("7", Suite::AesCm128Sha32, random)?;
            Ok::<_, SdesError>(filled.replace(KEY, "KEY"))
        };
        assert_eq!(fill("$ $ $").unwrap(), "7 AES_CM_128_HMAC_SHA1_32 inline:KEY");
        assert_eq!(
            fill("1 AES_CM_128_HMAC_SHA1_80 inline:$|2^20|1:4;inline:$|$|$:4 WSH=64").unwrap(),
            "1 AES_CM_128_HMAC_SHA1_80 inline:KEY|2^20|1:4;inline:KEY|2:4 WSH=64"
        );
        assert_eq!(fill("1 F8_128_HMAC_SHA1_80 inline:$"), Err(SdesError::Suite));
    }
}
