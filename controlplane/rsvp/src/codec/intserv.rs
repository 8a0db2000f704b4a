//! SENDER_TSPEC, FLOWSPEC and ADSPEC (RFC 2210 section 3).
//!
//! Each is a header, then a fragment for each service, each of which holds parameters. All three
//! levels start with one word: a number, some flags, and the count of words that follow.

use serde::{Deserialize, Serialize};

use super::object::{Contents, Unusable};
use crate::{ErrorCause, RawObject};

const C_TYPE: u8 = 2;
const GENERAL: u8 = 1;
const GUARANTEED: u8 = 2;
const CONTROLLED_LOAD: u8 = 5;
const TOKEN_BUCKET: u8 = 127;
const RSPEC: u8 = 130;
const BREAK_BIT: u8 = 0x80;

/// Number, flags and contents.
type Part<'a> = (u8, u8, &'a [u8]);

/// `None` if a length runs past the end. Each step takes at least a word, so this ends.
fn parts(mut bytes: &[u8]) -> Option<Vec<Part<'_>>> {
    let mut parts = Vec::new();
    while let Some((&[number, flags, high, low], rest)) = bytes.split_first_chunk() {
        let contents;
        (contents, bytes) =
            rest.split_at_checked(4 * usize::from(u16::from_be_bytes([high, low])))?;
        parts.push((number, flags, contents));
    }
    Some(parts)
}

/// Too long a part makes too long a message, which is refused as a whole.
fn part(number: u8, flags: u8, contents: &[u8]) -> Vec<u8> {
    [&[number, flags], &((contents.len() / 4) as u16).to_be_bytes(), contents].concat()
}

fn words(contents: &[u8]) -> Vec<u32> {
    contents.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word)).collect()
}

fn parameter(number: u8, flags: u8, words: &[u32]) -> Vec<u8> {
    part(number, flags, &words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>())
}

/// An object's fragments, after a header of format version 0.
fn fragments(object: &RawObject, bad: ErrorCause) -> Result<Vec<Part<'_>>, Unusable> {
    match parts(&object.contents).as_deref() {
        _ if object.c_type != C_TYPE => Err(Unusable::Refused(ErrorCause::unknown_c_type(object))),
        Some(&[(..0x10, _, contents)]) => parts(contents).ok_or(Unusable::Refused(bad)),
        _ => Err(Unusable::Refused(bad)),
    }
}

fn find(fragment: &[u8], wanted: u8) -> Option<Vec<u32>> {
    parts(fragment)?
        .into_iter()
        .find(|(number, ..)| *number == wanted)
        .map(|(.., contents)| words(contents))
}

/// A TSpec. Rates are in bytes per second, and sizes in bytes from the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TokenBucket {
    pub rate: f32,
    pub depth: f32,
    /// Infinite if it is not known.
    pub peak_rate: f32,
    pub minimum_policed_unit: u32,
    pub maximum_packet_size: u32,
}

impl TokenBucket {
    /// `None` unless its values make sense. No comparison lets a NaN through.
    fn from_fragment(fragment: &[u8]) -> Option<Self> {
        let [rate, depth, peak_rate, least, most] =
            find(fragment, TOKEN_BUCKET)?.try_into().ok()?;
        let [rate, depth, peak_rate] = [rate, depth, peak_rate].map(f32::from_bits);
        let is_amount = |value: f32| value.is_finite() && value > 0.0;
        (is_amount(rate) && is_amount(depth) && peak_rate >= rate && (1..=most).contains(&least))
            .then_some(Self {
                rate,
                depth,
                peak_rate,
                minimum_policed_unit: least,
                maximum_packet_size: most,
            })
    }

    fn parameter(&self) -> Vec<u8> {
        let [rate, depth, peak_rate] = [self.rate, self.depth, self.peak_rate].map(f32::to_bits);
        parameter(
            TOKEN_BUCKET,
            0,
            &[rate, depth, peak_rate, self.minimum_policed_unit, self.maximum_packet_size],
        )
    }
}

/// SENDER_TSPEC.
impl Contents for TokenBucket {
    fn read(object: &RawObject) -> Result<Self, Unusable> {
        let general = fragments(object, ErrorCause::BAD_TSPEC)?
            .into_iter()
            .find(|(service, ..)| *service == GENERAL);
        general
            .and_then(|(.., fragment)| Self::from_fragment(fragment))
            .ok_or(Unusable::Refused(ErrorCause::BAD_TSPEC))
    }

    fn write(&self) -> (u8, Vec<u8>) {
        (C_TYPE, part(0, 0, &part(GENERAL, 0, &self.parameter())))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flowspec {
    pub bucket: TokenBucket,
    pub service: Service,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Service {
    /// RFC 2211.
    ControlledLoad,
    /// RFC 2212: the rate to reserve, which is at least the bucket's, and the slack in microseconds.
    Guaranteed { rate: f32, slack: u32 },
}

impl Contents for Flowspec {
    fn read(object: &RawObject) -> Result<Self, Unusable> {
        const BAD: Unusable = Unusable::Refused(ErrorCause::BAD_FLOWSPEC);
        let [(service, _, fragment)] = fragments(object, ErrorCause::BAD_FLOWSPEC)?[..] else {
            return Err(BAD);
        };
        if ![CONTROLLED_LOAD, GUARANTEED].contains(&service) {
            return Err(Unusable::Refused(ErrorCause::SERVICE_UNSUPPORTED));
        }
        let bucket = TokenBucket::from_fragment(fragment).ok_or(BAD)?;
        let service = match find(fragment, RSPEC).as_deref() {
            _ if service == CONTROLLED_LOAD => Service::ControlledLoad,
            Some(&[rate, slack])
                if (bucket.rate..f32::INFINITY).contains(&f32::from_bits(rate)) =>
            {
                Service::Guaranteed { rate: f32::from_bits(rate), slack }
            }
            _ => return Err(BAD),
        };
        Ok(Self { bucket, service })
    }

    fn write(&self) -> (u8, Vec<u8>) {
        let (service, rspec) = match self.service {
            Service::ControlledLoad => (CONTROLLED_LOAD, Vec::new()),
            Service::Guaranteed { rate, slack } => {
                (GUARANTEED, parameter(RSPEC, 0, &[rate.to_bits(), slack]))
            }
        };
        (C_TYPE, part(0, 0, &part(service, 0, &[self.bucket.parameter(), rspec].concat())))
    }
}

/// What the path offers. Services and parameters that are not known are kept, to be passed on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Adspec(pub Vec<AdspecFragment>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AdspecFragment {
    /// 1 for the general parameters, 2 for guaranteed service, 5 for controlled load.
    pub service: u8,
    /// Some node on the path does not offer this service.
    pub broken: bool,
    /// Each one's number, flags and words.
    pub parameters: Vec<(u8, u8, Vec<u32>)>,
}

impl Adspec {
    /// Adds one node to the general parameters (RFC 2215 section 3). `bandwidth` is in bytes per
    /// second, and `broken` says that a router without RSVP lay before it.
    pub fn add_hop(&mut self, bandwidth: Option<f32>, broken: bool) {
        const HOPS: u8 = 4;
        const BANDWIDTH: u8 = 6;
        for fragment in &mut self.0 {
            fragment.broken |= broken && fragment.service == GENERAL;
            for (number, _, words) in &mut fragment.parameters {
                match (*number, &mut words[..], bandwidth) {
                    (HOPS, [hops], _) => *hops = hops.saturating_add(1),
                    (BANDWIDTH, [word], Some(own)) => {
                        *word = own.min(f32::from_bits(*word)).to_bits()
                    }
                    _ => {}
                }
            }
        }
    }
}

impl Contents for Adspec {
    fn read(object: &RawObject) -> Result<Self, Unusable> {
        let fragment = |(service, flags, contents): Part<'_>| {
            let parameters = parts(contents)?
                .into_iter()
                .map(|(number, flags, contents)| (number, flags, words(contents)));
            Some(AdspecFragment {
                service,
                broken: flags & BREAK_BIT != 0,
                parameters: parameters.collect(),
            })
        };
        let fragments = fragments(object, ErrorCause::BAD_ADSPEC)?
            .into_iter()
            .map(fragment)
            .collect::<Option<_>>();
        fragments.map(Self).ok_or(Unusable::Refused(ErrorCause::BAD_ADSPEC))
    }

    fn write(&self) -> (u8, Vec<u8>) {
        let fragments = self.0.iter().flat_map(|AdspecFragment { service, broken, parameters }| {
            let parameters: Vec<u8> = parameters
                .iter()
                .flat_map(|(number, flags, words)| parameter(*number, *flags, words))
                .collect();
            part(*service, if *broken { BREAK_BIT } else { 0 }, &parameters)
        });
        (C_TYPE, part(0, 0, &fragments.collect::<Vec<_>>()))
    }
}
