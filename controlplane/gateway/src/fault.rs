//! How the gateway refuses something: with an H.248 error code, and a text that names the cause.
//!
//! Every other module may use this one, and it uses none of them.

/// A refusal. Its code is one of H.248.8.
pub(crate) type Fault = tidegate_h248::ast::ErrorDescriptor;

/// Makes a [`Fault`] from the name of an error code and the arguments of `format!`.
macro_rules! fault {
    ($code:ident, $($text:tt)+) => {
        $crate::fault::Fault::new(tidegate_h248::ErrorCode::$code, format!($($text)+))
    };
}

/// Makes an `Err` that holds such a [`Fault`].
macro_rules! refuse {
    ($($fault:tt)+) => { Err($crate::fault::fault!($($fault)+)) };
}

pub(crate) use {fault, refuse};
