//! Reads and writes Diameter's header and AVPs (RFC 6733 sections 3 and 4). It keeps no state. A
//! grouped AVP is read only when a caller asks for its members, so a peer cannot make the reader
//! recurse.

use super::dictionary::*;
use crate::Text;

/// Octets of a message's header.
pub(crate) const HEADER: usize = 20;
/// The command flags R, P, E and T.
pub(crate) const REQUEST: u8 = 0x80;
pub(crate) const PROXIABLE: u8 = 0x40;
pub(crate) const ERROR: u8 = 0x20;
pub(crate) const RETRANSMITTED: u8 = 0x10;
/// The AVP flags V and M.
const HAS_VENDOR: u8 = 0x80;
const MANDATORY: u8 = 0x40;
/// The most bytes of an AVP that is read as text.
const MAX_TEXT_LEN: usize = 1024;

#[derive(Clone, Debug)]
pub(crate) struct Avp {
    code: AvpCode,
    pub(crate) data: Vec<u8>,
}

/// Why a request fails: the answer's result, its Error-Message, and its Failed-AVP.
pub(crate) struct Failure {
    pub(crate) result: ResultCode,
    pub(crate) text: String,
    pub(crate) avp: Option<Avp>,
}

impl ResultCode {
    pub(crate) fn because(self, text: impl Into<String>) -> Failure {
        Failure { result: self, text: text.into(), avp: None }
    }
}

impl AvpCode {
    pub(crate) fn bytes(self, data: impl Into<Vec<u8>>) -> Avp {
        Avp { code: self, data: data.into() }
    }

    pub(crate) fn number(self, number: u32) -> Avp {
        self.bytes(number.to_be_bytes())
    }

    pub(crate) fn group(self, members: impl IntoIterator<Item = Avp>) -> Avp {
        let mut data = Vec::new();
        for member in members {
            member.write(&mut data);
        }
        self.bytes(data)
    }
}

impl Avp {
    pub(crate) fn is(&self, code: AvpCode) -> bool {
        (self.code.number, self.code.vendor) == (code.number, code.vendor)
    }

    /// A failure that names this AVP. `what` ends the sentence "AVP 123 ...".
    pub(crate) fn fails(&self, result: ResultCode, what: &str) -> Failure {
        Failure {
            result,
            text: format!("AVP {} {what}", self.code.number),
            avp: Some(self.clone()),
        }
    }

    pub(crate) fn array<const N: usize>(&self) -> Result<[u8; N], Failure> {
        self.data[..]
            .try_into()
            .map_err(|_| self.fails(INVALID_AVP_LENGTH, &format!("must have {N} octets")))
    }

    pub(crate) fn number(&self) -> Result<u32, Failure> {
        self.array().map(u32::from_be_bytes)
    }

    pub(crate) fn number_in(&self, range: std::ops::RangeInclusive<u32>) -> Result<u32, Failure> {
        Some(self.number()?).filter(|number| range.contains(number)).ok_or_else(|| {
            self.fails(INVALID_AVP_VALUE, &format!("must be {} to {}", range.start(), range.end()))
        })
    }

    pub(crate) fn text(&self) -> Result<Text, Failure> {
        let text = Text::from_utf8(&self.data)
            .ok()
            .filter(|text| (1..=MAX_TEXT_LEN).contains(&text.len()));
        text.ok_or_else(|| {
            self.fails(INVALID_AVP_VALUE, &format!("must be 1 to {MAX_TEXT_LEN} bytes of UTF-8"))
        })
    }

    /// Reads a grouped AVP. A member that is marked as mandatory and is not `known` is an error.
    pub(crate) fn members(&self, known: &[AvpCode]) -> Result<Avps, Failure> {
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

/// The AVPs of a message or of a group, in their order.
#[derive(Clone, Default)]
pub(crate) struct Avps(pub(crate) Vec<Avp>);

/// The `nth` word of 32 bits. A word that is cut off reads as if filled with zeros.
fn word(bytes: &[u8], nth: usize) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|at| bytes.get(4 * nth + at).copied().unwrap_or(0)))
}

impl Avps {
    /// Appends the AVPs in `bytes`. After an error, those before the broken one are kept, so that
    /// the answer can have the Session-Id.
    pub(crate) fn read(&mut self, mut bytes: &[u8]) -> Result<(), Failure> {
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

    /// Refuses any AVP that is marked as mandatory and is not `known`.
    pub(crate) fn check(&self, known: &[AvpCode]) -> Result<(), Failure> {
        let unknown = self
            .0
            .iter()
            .find(|avp| avp.code.is_mandatory && !known.iter().any(|&code| avp.is(code)));
        unknown.map_or(Ok(()), |avp| Err(avp.fails(AVP_UNSUPPORTED, "is not supported here")))
    }

    pub(crate) fn all(&self, code: AvpCode) -> impl Iterator<Item = &Avp> {
        self.0.iter().filter(move |avp| avp.is(code))
    }

    /// Reads an optional AVP, which may occur only once.
    pub(crate) fn get<T>(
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

    /// Reads a required AVP, which may occur only once.
    pub(crate) fn need<T>(
        &self,
        code: AvpCode,
        read: impl FnOnce(&Avp) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.get(code, read)?.ok_or_else(|| code.number(0).fails(MISSING_AVP, "is missing"))
    }
}

/// A message's header, before its AVPs are read.
pub(crate) struct Header {
    pub(crate) version: u8,
    /// Octets of the whole message.
    pub(crate) length: usize,
    /// It has no AVPs yet.
    pub(crate) message: Message,
}

#[derive(Clone, Default)]
pub(crate) struct Message {
    pub(crate) flags: u8,
    pub(crate) command: u32,
    pub(crate) application: u32,
    pub(crate) hop_by_hop: u32,
    pub(crate) end_to_end: u32,
    pub(crate) avps: Avps,
}

impl Message {
    pub(crate) fn header(bytes: &[u8; HEADER]) -> Header {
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
        Header { version: bytes[0], length: length as usize & 0xff_ffff, message }
    }

    pub(crate) fn is_request(&self) -> bool {
        self.flags & REQUEST != 0
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let words = [
            0,
            u32::from(self.flags) << 24 | self.command,
            self.application,
            self.hop_by_hop,
            self.end_to_end,
        ];
        let mut bytes: Vec<u8> = words.into_iter().flat_map(u32::to_be_bytes).collect();
        for avp in &self.avps.0 {
            avp.write(&mut bytes);
        }
        let first = 1 << 24 | bytes.len() as u32;
        bytes[..4].copy_from_slice(&first.to_be_bytes());
        bytes
    }
}
