//! The types for the objects of appendix A and the errors of appendix B, and how each is read from
//! bytes and written.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::RawObject;

/// Why an object cannot be used.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Unusable {
    /// Appendix B: a malformed message is dropped, not answered.
    Malformed(&'static str),
    Refused(ErrorCause),
}

const WRONG_LENGTH: Unusable = Unusable::Malformed("an object has the wrong length for its C-Type");

/// An Error Code and Error Value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorCause {
    pub code: u8,
    pub value: u16,
}

impl ErrorCause {
    /// What a ResvConf carries.
    pub const CONFIRMATION: Self = Self { code: 0, value: 0 };
    /// Admission control failure: the requested bandwidth is unavailable.
    pub const NO_BANDWIDTH: Self = Self { code: 1, value: 2 };
    /// Policy control failure: generic policy rejection (RFC 2750 appendix A).
    pub const POLICY: Self = Self { code: 2, value: 3 };
    pub const NO_PATH: Self = Self { code: 3, value: 0 };
    pub const NO_SENDER: Self = Self { code: 4, value: 0 };
    pub const CONFLICTING_DESTINATION_PORTS: Self = Self { code: 7, value: 0 };
    pub const CONFLICTING_SENDER_PORTS: Self = Self { code: 8, value: 0 };
    pub const UNKNOWN_STYLE: Self = Self { code: 6, value: 0 };
    pub const SERVICE_UNSUPPORTED: Self = Self { code: 21, value: 2 };
    pub const BAD_FLOWSPEC: Self = Self { code: 21, value: 3 };
    pub const BAD_TSPEC: Self = Self { code: 21, value: 4 };
    pub const BAD_ADSPEC: Self = Self { code: 21, value: 5 };

    pub(crate) fn conflicting_style(existing: Style) -> Self {
        Self { code: 5, value: existing as u16 }
    }

    pub(crate) fn unknown_class(object: &RawObject) -> Self {
        Self { code: 13, value: u16::from_be_bytes([object.class, object.c_type]) }
    }

    pub(crate) fn unknown_c_type(object: &RawObject) -> Self {
        Self { code: 14, ..Self::unknown_class(object) }
    }
}

/// The contents of an object. Its class is the caller's to give, because some classes share a form.
pub(crate) trait Contents: Sized {
    fn read(object: &RawObject) -> Result<Self, Unusable>;
    /// Gives the C-Type too.
    fn write(&self) -> (u8, Vec<u8>);

    fn object(&self, class: u8) -> RawObject {
        let (c_type, contents) = self.write();
        RawObject { class, c_type, contents }
    }
}

/// C-Type 1 starts with an IPv4 address, and C-Type 2 with an IPv6 one. `N` bytes follow.
fn read_addressed<const N: usize>(object: &RawObject) -> Result<(IpAddr, [u8; N]), Unusable> {
    let split = match object.c_type {
        1 => {
            object.contents.split_first_chunk::<4>().map(|(&address, rest)| (address.into(), rest))
        }
        2 => {
            object.contents.split_first_chunk::<16>().map(|(&address, rest)| (address.into(), rest))
        }
        _ => return Err(Unusable::Refused(ErrorCause::unknown_c_type(object))),
    };
    split.and_then(|(address, rest)| Some((address, rest.try_into().ok()?))).ok_or(WRONG_LENGTH)
}

fn write_addressed(address: IpAddr, rest: &[u8]) -> (u8, Vec<u8>) {
    match address {
        IpAddr::V4(address) => (1, [&address.octets(), rest].concat()),
        IpAddr::V6(address) => (2, [&address.octets(), rest].concat()),
    }
}

/// RESV_CONFIRM.
impl Contents for IpAddr {
    fn read(object: &RawObject) -> Result<Self, Unusable> {
        read_addressed::<0>(object).map(|(address, _)| address)
    }

    fn write(&self) -> (u8, Vec<u8>) {
        write_addressed(*self, &[])
    }
}

/// FILTER_SPEC and SENDER_TEMPLATE.
impl Contents for SocketAddr {
    fn read(object: &RawObject) -> Result<Self, Unusable> {
        read_addressed(object)
            .map(|(address, [_, _, high, low])| Self::new(address, u16::from_be_bytes([high, low])))
    }

    fn write(&self) -> (u8, Vec<u8>) {
        write_addressed(self.ip(), &u32::from(self.port()).to_be_bytes())
    }
}

/// TIME_VALUES, and the word that STYLE holds.
impl Contents for u32 {
    fn read(object: &RawObject) -> Result<Self, Unusable> {
        match object.c_type {
            1 => object.contents[..].try_into().map(Self::from_be_bytes).or(Err(WRONG_LENGTH)),
            _ => Err(Unusable::Refused(ErrorCause::unknown_c_type(object))),
        }
    }

    fn write(&self) -> (u8, Vec<u8>) {
        (1, self.to_be_bytes().into())
    }
}

/// SCOPE. It has one family, that of its first address.
impl Contents for Vec<IpAddr> {
    fn read(object: &RawObject) -> Result<Self, Unusable> {
        let one =
            |contents: &[u8]| IpAddr::read(&RawObject { contents: contents.into(), ..*object });
        object.contents.chunks(if object.c_type == 2 { 16 } else { 4 }).map(one).collect()
    }

    fn write(&self) -> (u8, Vec<u8>) {
        let c_type = self.first().map_or(1, |first| first.write().0);
        (
            c_type,
            self.iter()
                .map(Contents::write)
                .filter(|one| one.0 == c_type)
                .flat_map(|one| one.1)
                .collect(),
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Session {
    pub destination: SocketAddr,
    pub protocol: u8,
    /// The sender does not police its traffic, so the first node that can should.
    pub entry_police: bool,
}

impl Contents for Session {
    fn read(object: &RawObject) -> Result<Self, Unusable> {
        let (address, [protocol, flags, high, low]) = read_addressed(object)?;
        if address.is_unspecified() || protocol == 0 {
            return Err(Unusable::Malformed("its SESSION has no address or no protocol"));
        }
        Ok(Self {
            destination: (address, u16::from_be_bytes([high, low])).into(),
            protocol,
            entry_police: flags & 1 != 0,
        })
    }

    fn write(&self) -> (u8, Vec<u8>) {
        let [high, low] = self.destination.port().to_be_bytes();
        write_addressed(
            self.destination.ip(),
            &[self.protocol, self.entry_police.into(), high, low],
        )
    }
}

/// RSVP_HOP: the last node that spoke RSVP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hop {
    pub address: IpAddr,
    pub interface_handle: u32,
}

impl Contents for Hop {
    fn read(object: &RawObject) -> Result<Self, Unusable> {
        read_addressed(object)
            .map(|(address, handle)| Self { address, interface_handle: u32::from_be_bytes(handle) })
    }

    fn write(&self) -> (u8, Vec<u8>) {
        write_addressed(self.address, &self.interface_handle.to_be_bytes())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorSpec {
    pub node: IpAddr,
    pub problem: ErrorCause,
    /// In a ResvErr: the earlier reservation still stands.
    pub in_place: bool,
}

impl Contents for ErrorSpec {
    fn read(object: &RawObject) -> Result<Self, Unusable> {
        let (node, [flags, code, high, low]) = read_addressed(object)?;
        Ok(Self {
            node,
            problem: ErrorCause { code, value: u16::from_be_bytes([high, low]) },
            in_place: flags & 1 != 0,
        })
    }

    fn write(&self) -> (u8, Vec<u8>) {
        let [high, low] = self.problem.value.to_be_bytes();
        write_addressed(self.node, &[self.in_place.into(), self.problem.code, high, low])
    }
}

/// The values are option vectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Style {
    WildcardFilter = 0b10001,
    FixedFilter = 0b01010,
    SharedExplicit = 0b10010,
}

impl Contents for Style {
    fn read(object: &RawObject) -> Result<Self, Unusable> {
        // Appendix A.7: bits that are not assigned may be ignored.
        let options = u32::read(object)? & 0b11111;
        let styles = [Self::WildcardFilter, Self::FixedFilter, Self::SharedExplicit];
        styles
            .into_iter()
            .find(|&style| style as u32 == options)
            .ok_or(Unusable::Refused(ErrorCause::UNKNOWN_STYLE))
    }

    fn write(&self) -> (u8, Vec<u8>) {
        (*self as u32).write()
    }
}
