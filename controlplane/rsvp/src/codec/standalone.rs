//! Objects outside a message, as another protocol carries them: whole, with their headers, and
//! several of one class end to end.

use std::net::SocketAddr;

use super::object::{Contents, Unusable};
use super::wire::{class, read_objects};
use crate::{Adspec, ErrorSpec, Flowspec, RawObject, Session, TokenBucket};

/// POLICY_DATA. Its contents are for the policy decision point alone (RFC 2750).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PolicyData(pub RawObject);

impl Contents for PolicyData {
    fn read(object: &RawObject) -> Result<Self, Unusable> {
        Ok(Self(object.clone()))
    }

    fn write(&self) -> (u8, Vec<u8>) {
        (self.0.c_type, self.0.contents.clone())
    }
}

pub trait Object: Sized {
    /// The name of its class.
    const NAME: &str;

    fn append_to(&self, bytes: &mut Vec<u8>);

    /// The error says what is wrong.
    fn read_all(bytes: &[u8]) -> Result<Vec<Self>, &'static str>;
}

macro_rules! objects {
    ($($type:ty => $class:ident),*) => {$(
        impl Object for $type {
            const NAME: &str = stringify!($class);

            fn append_to(&self, bytes: &mut Vec<u8>) {
                self.object(class::$class).append_to(bytes);
            }

            fn read_all(bytes: &[u8]) -> Result<Vec<Self>, &'static str> {
                read_all(bytes, class::$class)
            }
        }
    )*};
}

objects!(
    Session => SESSION, TokenBucket => SENDER_TSPEC, Adspec => ADSPEC, Flowspec => FLOWSPEC,
    SocketAddr => FILTER_SPEC, ErrorSpec => ERROR_SPEC, PolicyData => POLICY_DATA
);

fn read_all<T: Contents>(bytes: &[u8], class: u8) -> Result<Vec<T>, &'static str> {
    let one = |object: &RawObject| match T::read(object) {
        _ if object.class != class => Err("its header has another Class-Num"),
        Ok(read) => Ok(read),
        Err(Unusable::Malformed(why)) => Err(why),
        Err(Unusable::Refused(problem)) if problem.code == 14 => Err("its C-Type is not supported"),
        Err(Unusable::Refused(_)) => Err("its service or its values are not usable"),
    };
    read_objects(bytes)?.iter().map(one).collect()
}
