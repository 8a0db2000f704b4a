//! Diameter's header and AVPs (RFC 6733 sections 3 and 4). A group is read only when it is asked for.

use super::dictionary::*;
use crate::Text;

pub(super) const HEADER: usize = 20;
pub(super) const REQUEST: u8 = 0x80;
pub(super) const PROXIABLE: u8 = 0x40;
pub(super) const ERROR: u8 = 0x20;
pub(super) const RETRANSMITTED: u8 = 0x10;
const HAS_VENDOR: u8 = 0x80;
const MANDATORY: u8 = 0x40;
/// Bytes.
const MAX_TEXT_LEN: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub(super) struct AvpCode {
    pub(super) number: u32,
    pub(super) vendor: u32,
    pub(super) is_mandatory: bool,
}

/// A Result-Code, or with a vendor an Experimental-Result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct ResultCode {
    pub(super) number: u32,
    pub(super) vendor: u32,
}

#[derive(Clone, Debug)]
pub(super) struct Avp {
    code: AvpCode,
    pub(super) data: Vec<u8>,
}

pub(super) struct Failure {
    pub(super) outcome: ResultCode,
    pub(super) text: String,
    pub(super) avp: Option<Avp>,
}

impl ResultCode {
    pub(super) fn because(self, text: impl Into<String>) -> Failure {
        Failure { outcome: self, text: text.into(), avp: None }
    }
}

impl AvpCode {
    pub(super) fn bytes(self, data: impl Into<Vec<u8>>) -> Avp {
        Avp { code: self, data: data.into() }
    }

    pub(super) fn number(self, number: u32) -> Avp {
        self.bytes(number.to_be_bytes())
    }

    pub(super) fn group(self, members: impl IntoIterator<Item = Avp>) -> Avp {
        let mut data = Vec::new();
        members.into_iter().for_each(|member| member.write(&mut data));
        self.bytes(data)
    }
}

impl Avp {
    pub(super) fn is(&self, code: AvpCode) -> bool {
        (self.code.number, self.code.vendor) == (code.number, code.vendor)
    }

    pub(super) fn fails(&self, outcome: ResultCode, what: &str) -> Failure {
        Failure {
            outcome,
            text: format!("AVP {} {what}", self.code.number),
            avp: Some(self.clone()),
        }
    }

    pub(super) fn array<const N: usize>(&self) -> Result<[u8; N], Failure> {
        self.data[..]
            .try_into()
            .map_err(|_| self.fails(INVALID_AVP_LENGTH, &format!("must have {N} octets")))
    }

    pub(super) fn number(&self) -> Result<u32, Failure> {
        self.array().map(u32::from_be_bytes)
    }

    pub(super) fn number_in(&self, range: std::ops::RangeInclusive<u32>) -> Result<u32, Failure> {
        Some(self.number()?).filter(|number| range.contains(number)).ok_or_else(|| {
            self.fails(INVALID_AVP_VALUE, &format!("must be {} to {}", range.start(), range.end()))
        })
    }

    pub(super) fn text(&self) -> Result<Text, Failure> {
        let text = Text::from_utf8(&self.data)
            .ok()
            .filter(|text| (1..=MAX_TEXT_LEN).contains(&text.len()));
        text.ok_or_else(|| {
            self.fails(INVALID_AVP_VALUE, &format!("must be 1 to {MAX_TEXT_LEN} bytes of UTF-8"))
        })
    }

    /// Any other member that is marked as mandatory is refused.
    pub(super) fn members(&self, known: &[AvpCode]) -> Result<Avps, Failure> {
        let mut members = Avps::default();
        members.read(&self.data).and_then(|()| members.check(known)).map(|()| members)
    }

    fn write(&self, out: &mut Vec<u8>) {
        let AvpCode { number, vendor, is_mandatory } = self.code;
        let (flags, header) = if vendor == 0 { (0, 8) } else { (HAS_VENDOR, 12) };
        let flags = flags | if is_mandatory { MANDATORY } else { 0 };
        let words = [number, u32::from(flags) << 24 | (header + self.data.len()) as u32, vendor];
        out.extend(
            words
                .iter()
                .flat_map(|word| word.to_be_bytes())
                .take(header)
                .chain(self.data.iter().copied()),
        );
        out.resize(out.len().next_multiple_of(4), 0);
    }
}

#[derive(Clone, Default)]
pub(super) struct Avps(pub(super) Vec<Avp>);

/// A word that is cut off reads as if filled with zeros.
fn word(bytes: &[u8], nth: usize) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|at| bytes.get(4 * nth + at).copied().unwrap_or(0)))
}

impl Avps {
    /// Those before a broken one are kept.
    pub(super) fn read(&mut self, mut bytes: &[u8]) -> Result<(), Failure> {
        while !bytes.is_empty() {
            let (flags, length) =
                ((word(bytes, 1) >> 24) as u8, word(bytes, 1) as usize & 0xff_ffff);
            let (vendor, header) =
                if flags & HAS_VENDOR == 0 { (0, 8) } else { (word(bytes, 2), 12) };
            let code =
                AvpCode { number: word(bytes, 0), vendor, is_mandatory: flags & MANDATORY != 0 };
            let data = bytes.get(header..length).ok_or_else(|| {
                code.number(0).fails(INVALID_AVP_LENGTH, "has a length that does not fit")
            })?;
            self.0.push(code.bytes(data));
            bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(())
    }

    pub(super) fn check(&self, known: &[AvpCode]) -> Result<(), Failure> {
        let unknown = self
            .0
            .iter()
            .find(|avp| avp.code.is_mandatory && !known.iter().any(|&code| avp.is(code)));
        unknown.map_or(Ok(()), |avp| Err(avp.fails(AVP_UNSUPPORTED, "is not supported here")))
    }

    pub(super) fn all(&self, code: AvpCode) -> impl Iterator<Item = &Avp> {
        self.0.iter().filter(move |avp| avp.is(code))
    }

    /// Reads the AVP, if there is one.
    pub(super) fn get<T>(
        &self,
        code: AvpCode,
        read: impl FnOnce(&Avp) -> Result<T, Failure>,
    ) -> Result<Option<T>, Failure> {
        let mut all = self.all(code);
        match (all.next(), all.next()) {
            (_, Some(second)) => Err(second.fails(AVP_OCCURS_TOO_MANY_TIMES, "may occur once")),
            (first, None) => first.map(read).transpose(),
        }
    }

    pub(super) fn need<T>(
        &self,
        code: AvpCode,
        read: impl FnOnce(&Avp) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.get(code, read)?.ok_or_else(|| code.number(0).fails(MISSING_AVP, "is missing"))
    }
}

#[derive(Clone, Default)]
pub(super) struct Message {
    pub(super) flags: u8,
    pub(super) command: u32,
    pub(super) application: u32,
    pub(super) hop_by_hop: u32,
    pub(super) end_to_end: u32,
    pub(super) avps: Avps,
}

impl Message {
    /// Without its AVPs; and the version and the length.
    pub(super) fn header(bytes: &[u8; HEADER]) -> (Self, u8, usize) {
        let [length, command, application, hop_by_hop, end_to_end] =
            std::array::from_fn(|nth| word(bytes, nth));
        let message = Self {
            flags: bytes[4],
            command: command & 0xff_ffff,
            application,
            hop_by_hop,
            end_to_end,
            avps: Avps::default(),
        };
        (message, bytes[0], length as usize & 0xff_ffff)
    }

    pub(super) fn is_request(&self) -> bool {
        self.flags & REQUEST != 0
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let words = [
            0,
            u32::from(self.flags) << 24 | self.command,
            self.application,
            self.hop_by_hop,
            self.end_to_end,
        ];
        let mut bytes: Vec<u8> = words.into_iter().flat_map(u32::to_be_bytes).collect();
        self.avps.0.iter().for_each(|avp| avp.write(&mut bytes));
        let first = 1 << 24 | bytes.len() as u32;
        bytes[..4].copy_from_slice(&first.to_be_bytes());
        bytes
    }
}
