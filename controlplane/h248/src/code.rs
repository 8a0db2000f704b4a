//! The error codes of H.248.8 as constants, by name.

use std::fmt;

/// The number in an Error descriptor, at most 9999.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ErrorCode(pub u16);

impl ErrorCode {
    pub const SYNTAX_IN_MESSAGE: Self = Self(400);
    pub const PROTOCOL_ERROR: Self = Self(401);
    pub const SYNTAX_IN_TRANSACTION: Self = Self(403);
    pub const VERSION_NOT_SUPPORTED: Self = Self(406);
    pub const INCORRECT_IDENTIFIER: Self = Self(410);
    pub const UNKNOWN_CONTEXT: Self = Self(411);
    pub const NO_CONTEXT_AVAILABLE: Self = Self(412);
    pub const TOO_MANY_TRANSACTIONS: Self = Self(413);
    pub const ILLEGAL_ACTION: Self = Self(421);
    pub const SYNTAX_IN_ACTION: Self = Self(422);
    pub const UNKNOWN_TERMINATION: Self = Self(430);
    pub const WILDCARD_UNMATCHED: Self = Self(431);
    pub const NO_TERMINATION_AVAILABLE: Self = Self(432);
    pub const TERMINATION_IN_A_CONTEXT: Self = Self(433);
    pub const CONTEXT_FULL: Self = Self(434);
    pub const TERMINATION_NOT_IN_CONTEXT: Self = Self(435);
    pub const UNKNOWN_PACKAGE: Self = Self(440);
    pub const MISSING_LOCAL_OR_REMOTE: Self = Self(441);
    pub const SYNTAX_IN_COMMAND: Self = Self(442);
    pub const UNSUPPORTED_COMMAND: Self = Self(443);
    pub const UNSUPPORTED_DESCRIPTOR: Self = Self(444);
    pub const UNSUPPORTED_PROPERTY: Self = Self(445);
    pub const UNSUPPORTED_PARAMETER: Self = Self(446);
    pub const DESCRIPTOR_ILLEGAL_IN_COMMAND: Self = Self(447);
    pub const DESCRIPTOR_REPEATED: Self = Self(448);
    pub const UNSUPPORTED_VALUE: Self = Self(449);
    pub const NO_SUCH_PROPERTY: Self = Self(450);
    pub const NO_SUCH_EVENT: Self = Self(451);
    pub const NO_SUCH_SIGNAL: Self = Self(452);
    pub const NO_SUCH_STATISTIC: Self = Self(453);
    pub const PROPERTY_ILLEGAL_IN_DESCRIPTOR: Self = Self(455);
    pub const PROPERTY_REPEATED: Self = Self(456);
    pub const PARAMETER_MISSING: Self = Self(457);
    pub const UNSUPPORTED_PROFILE: Self = Self(459);
    pub const INFORMATION_MISSING: Self = Self(472);
    pub const CONFLICTING_VALUES: Self = Self(473);
    pub const INVALID_SDP: Self = Self(474);
    pub const NOT_ALLOWED_IN_FILTER_GROUP: Self = Self(481);
    pub const UNKNOWN_FILTER_GROUP: Self = Self(482);
    pub const NOT_IMPLEMENTED: Self = Self(501);
    pub const SERVICE_UNAVAILABLE: Self = Self(503);
    pub const UNAUTHORIZED_ENTITY: Self = Self(504);
    pub const NOT_YET_REGISTERED: Self = Self(505);
    pub const TOO_MANY_PENDINGS: Self = Self(506);
    pub const INSUFFICIENT_RESOURCES: Self = Self(510);
    pub const TEMPORARILY_BUSY: Self = Self(511);
    pub const CANNOT_DETECT_EVENT: Self = Self(512);
    pub const CANNOT_GENERATE_SIGNAL: Self = Self(513);
    pub const UNSUPPORTED_MEDIA_TYPE: Self = Self(515);
    pub const UNSUPPORTED_MODE: Self = Self(517);
    pub const UNSUPPORTED_TOPOLOGY: Self = Self(522);
    pub const INSUFFICIENT_BANDWIDTH: Self = Self(526);
    pub const TEMPORARY_NETWORK_FAILURE: Self = Self(530);
    pub const AUDITED_ITEM_ABSENT: Self = Self(532);
    pub const REPLY_TOO_LARGE: Self = Self(533);
    pub const READ_ONLY: Self = Self(534);
    pub const COMMAND_NOT_ALLOWED: Self = Self(542);
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
