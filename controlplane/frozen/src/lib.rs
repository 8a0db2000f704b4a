//! This crate is internal to Tidegate, and its interface may change in any version.
//!
//! Records are stored in postcard's encoding, which has no field names: the order and the types of
//! a struct's fields are the format. So each stored type is declared apart from the live type that
//! it stands for, and is frozen once it is released. A change of the live type is then a compile
//! error in the conversion, and never a change of the bytes.
#![forbid(unsafe_code)]

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// Text that is held inline if it is short. It is stored as a `str` is.
pub type Text = compact_str::CompactString;

/// The stored form of the type `Live`.
pub trait Frozen<Live> {
    /// Copies what is stored of a live value.
    fn of(live: &Live) -> Self;

    /// Makes the live value again. Whoever reads a record still has to check that it makes sense.
    fn thaw(self) -> Live;
}

/// Declares stored structs and enums, each with its [`Frozen`] conversion.
///
/// The conversion names every field and variant of the live type, so none can be added unnoticed.
/// Fields that are not stored are listed after `without`, with the value that they get when a record
/// is read. The items of a tuple variant are given names, which only the conversion uses.
///
/// ```
/// use tidegate_frozen::{Frozen, frozen};
///
/// mod live {
///     #[derive(Debug, PartialEq)]
///     pub struct Gate { pub packets: u64, pub rate: Rate, pub port: u8 }
///     #[derive(Debug, PartialEq)]
///     pub enum Rate { Limited(u32), Unlimited }
/// }
///
/// frozen! {
///     struct Gate for live::Gate { port: u8, rate: Rate } without { packets: 0 }
///     enum Rate for live::Rate { Unlimited, Limited(rate: u32) }
/// }
///
/// // The order of the stored type decides the bytes.
/// let gate = live::Gate { packets: 9, rate: live::Rate::Limited(5), port: 7 };
/// let bytes = postcard::to_stdvec(&Gate::of(&gate))?;
/// assert_eq!(bytes, [7, 1, 5]);
/// assert_eq!(postcard::from_bytes::<Gate>(&bytes)?.thaw(), live::Gate { packets: 0, ..gate });
/// # Ok::<(), postcard::Error>(())
/// ```
///
/// A live field that is neither stored nor listed does not compile.
///
/// ```compile_fail,E0063
/// mod live {
///     pub struct Gate { pub packets: u64, pub port: u8 }
/// }
/// tidegate_frozen::frozen! { struct Gate for live::Gate { port: u8 } }
/// ```
#[macro_export]
macro_rules! frozen {
    () => {};
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident for $live:ty {
            $($(#[$field_attribute:meta])* $field:ident: $type:ty),* $(,)?
        }
        without { $($unstored:ident: $initial:expr),* $(,)? }
        $($rest:tt)*
    ) => {
        $(#[$attribute])*
        #[derive(::serde::Serialize, ::serde::Deserialize)]
        $visibility struct $name {
            $($(#[$field_attribute])* $field: $type),*
        }

        impl $crate::Frozen<$live> for $name {
            fn of(live: &$live) -> Self {
                type Live = $live;
                let Live { $($field,)* $($unstored: _,)* } = live;
                Self { $($field: $crate::Frozen::of($field)),* }
            }

            fn thaw(self) -> $live {
                type Live = $live;
                Live { $($field: $crate::Frozen::thaw(self.$field),)* $($unstored: $initial,)* }
            }
        }

        $crate::frozen! { $($rest)* }
    };
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident for $live:ty { $($fields:tt)* }
        $($rest:tt)*
    ) => {
        $crate::frozen! {
            $(#[$attribute])* $visibility struct $name for $live { $($fields)* } without {}
            $($rest)*
        }
    };
    (
        $(#[$attribute:meta])*
        $visibility:vis enum $name:ident for $live:ty {
            $(
                $(#[$variant_attribute:meta])*
                $variant:ident
                $(($($item:ident: $item_type:ty),*))?
                $({ $($field:ident: $field_type:ty),* })?
            ),* $(,)?
        }
        $($rest:tt)*
    ) => {
        $(#[$attribute])*
        #[derive(::serde::Serialize, ::serde::Deserialize)]
        $visibility enum $name {
            $(
                $(#[$variant_attribute])*
                $variant $(($($item_type),*))? $({ $($field: $field_type),* })?
            ),*
        }

        impl $crate::Frozen<$live> for $name {
            fn of(live: &$live) -> Self {
                type Live = $live;
                match live {$(
                    Live::$variant $(($($item),*))? $({ $($field),* })? => Self::$variant
                        $(($($crate::Frozen::of($item)),*))?
                        $({ $($field: $crate::Frozen::of($field)),* })?,
                )*}
            }

            fn thaw(self) -> $live {
                type Live = $live;
                match self {$(
                    Self::$variant $(($($item),*))? $({ $($field),* })? => Live::$variant
                        $(($($crate::Frozen::thaw($item)),*))?
                        $({ $($field: $crate::Frozen::thaw($field)),* })?,
                )*}
            }
        }

        $crate::frozen! { $($rest)* }
    };
}

/// Implements [`Frozen`] for types whose encoding no change in this project can alter.
macro_rules! stored_as_they_are {
    ($($type:ty),*) => {$(
        impl Frozen<$type> for $type {
            #[inline]
            fn of(live: &$type) -> Self {
                live.clone()
            }

            #[inline]
            fn thaw(self) -> $type {
                self
            }
        }
    )*};
}

stored_as_they_are!(bool, u8, u16, u32, u64, usize, i64, f32, String, Text);
stored_as_they_are!(Duration, IpAddr, SocketAddr, ipnet::IpNet);

impl<Live, Stored: Frozen<Live>> Frozen<Option<Live>> for Option<Stored> {
    fn of(live: &Option<Live>) -> Self {
        live.as_ref().map(Stored::of)
    }

    fn thaw(self) -> Option<Live> {
        self.map(Stored::thaw)
    }
}

impl<Live, Stored: Frozen<Live>> Frozen<Box<Live>> for Box<Stored> {
    fn of(live: &Box<Live>) -> Self {
        Box::new(Stored::of(live))
    }

    fn thaw(self) -> Box<Live> {
        Box::new(Stored::thaw(*self))
    }
}

impl<Live, Stored: Frozen<Live>> Frozen<Vec<Live>> for Vec<Stored> {
    fn of(live: &Vec<Live>) -> Self {
        live.iter().map(Stored::of).collect()
    }

    fn thaw(self) -> Vec<Live> {
        self.into_iter().map(Stored::thaw).collect()
    }
}

impl<Live, Stored: Frozen<Live>, const N: usize> Frozen<[Live; N]> for [Stored; N] {
    fn of(live: &[Live; N]) -> Self {
        live.each_ref().map(Stored::of)
    }

    fn thaw(self) -> [Live; N] {
        self.map(Stored::thaw)
    }
}

impl<LiveA, LiveB, A: Frozen<LiveA>, B: Frozen<LiveB>> Frozen<(LiveA, LiveB)> for (A, B) {
    fn of((a, b): &(LiveA, LiveB)) -> Self {
        (A::of(a), B::of(b))
    }

    fn thaw(self) -> (LiveA, LiveB) {
        (self.0.thaw(), self.1.thaw())
    }
}

impl<LiveA, LiveB, LiveC, A: Frozen<LiveA>, B: Frozen<LiveB>, C: Frozen<LiveC>>
    Frozen<(LiveA, LiveB, LiveC)> for (A, B, C)
{
    fn of((a, b, c): &(LiveA, LiveB, LiveC)) -> Self {
        (A::of(a), B::of(b), C::of(c))
    }

    fn thaw(self) -> (LiveA, LiveB, LiveC) {
        (self.0.thaw(), self.1.thaw(), self.2.thaw())
    }
}
