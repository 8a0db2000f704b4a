//! Declares a reply's type as the mirror of a report of the gateway or the controller crate.
//!
//! Those reports are released types that can only be serialised, since some hold `&'static str`.
//! A mirror has the same fields in the same order, owns its strings, and can be read back. The
//! conversion names every field, so a report that gains one does not compile until its mirror has it.

use std::net::SocketAddr;

use ipnet::IpNet;
use tidegate_controller::Text;
use tidegate_h248::transaction::Latencies;

/// Converts a field of a report to the same field of its mirror.
pub(super) trait FromReport<T> {
    fn from_report(field: T) -> Self;
}

macro_rules! unchanged {
    ($($kind:ty),*) => {$(
        impl FromReport<$kind> for $kind {
            fn from_report(field: $kind) -> Self {
                field
            }
        }
    )*};
}

unchanged!(bool, u8, u16, u32, u64, usize, String, SocketAddr, IpNet, Latencies);

impl FromReport<&'static str> for String {
    fn from_report(field: &'static str) -> Self {
        field.into()
    }
}

impl FromReport<Text> for String {
    fn from_report(field: Text) -> Self {
        field.into()
    }
}

impl<T, M: FromReport<T>> FromReport<Option<T>> for Option<M> {
    fn from_report(field: Option<T>) -> Self {
        field.map(M::from_report)
    }
}

impl<T, M: FromReport<T>> FromReport<Vec<T>> for Vec<M> {
    fn from_report(field: Vec<T>) -> Self {
        field.into_iter().map(M::from_report).collect()
    }
}

macro_rules! mirror {
    ($(
        $(#[$about:meta])*
        $name:ident from $report:path {
            $($(#[$about_field:meta])* $field:ident: $kind:ty,)*
        }
    )*) => {$(
        $(#[$about])*
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
        pub struct $name {
            $($(#[$about_field])* pub $field: $kind,)*
        }

        impl From<$report> for $name {
            fn from($report { $($field),* }: $report) -> Self {
                Self { $($field: FromReport::from_report($field)),* }
            }
        }

        impl FromReport<$report> for $name {
            fn from_report(report: $report) -> Self {
                report.into()
            }
        }
    )*};
}

pub(super) use mirror;
