//! The numbers of commands, AVPs and results in Diameter (RFC 6733), Gq (3GPP TS 29.209) and Gq'
//! (ETSI TS 183 017). Applications share most of them, so all are listed here. This module has
//! constants only.

/// Identifies an AVP, and says whether it is sent with the M bit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AvpCode {
    pub(crate) number: u32,
    /// 0 for the AVPs of the IETF.
    pub(crate) vendor: u32,
    pub(crate) is_mandatory: bool,
}

/// A Result-Code, or with a vendor an Experimental-Result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ResultCode {
    pub(crate) number: u32,
    pub(crate) vendor: u32,
}

/// The Vendor-Id of 3GPP.
pub(crate) const TGPP: u32 = 10415;
pub(crate) const ETSI: u32 = 13019;
pub(crate) const ITU: u32 = 11502;

/// The Application-Id of a relay agent, which has every application in common with its peers.
pub(crate) const RELAY: u32 = u32::MAX;

pub(crate) const CAPABILITIES_EXCHANGE: u32 = 257;
pub(crate) const RE_AUTH: u32 = 258;
pub(crate) const AA: u32 = 265;
pub(crate) const ABORT_SESSION: u32 = 274;
pub(crate) const SESSION_TERMINATION: u32 = 275;
pub(crate) const DEVICE_WATCHDOG: u32 = 280;
pub(crate) const DISCONNECT_PEER: u32 = 282;

macro_rules! avps {
    ($($vendor:expr, $is_mandatory:literal: $($name:ident = $number:literal),+;)+) => {
        $($(pub(crate) const $name: AvpCode = AvpCode { number: $number, vendor: $vendor, is_mandatory: $is_mandatory };)+)+
    };
}

avps! {
    0, true:
        USER_NAME = 1, FRAMED_IP_ADDRESS = 8, CLASS = 25, FRAMED_IPV6_PREFIX = 97, HOST_IP_ADDRESS = 257,
        AUTH_APPLICATION_ID = 258, VENDOR_SPECIFIC_APPLICATION_ID = 260, SESSION_ID = 263, ORIGIN_HOST = 264,
        SUPPORTED_VENDOR_ID = 265, VENDOR_ID = 266, RESULT_CODE = 268, DISCONNECT_CAUSE = 273,
        AUTH_REQUEST_TYPE = 274, AUTH_GRACE_PERIOD = 276, AUTH_SESSION_STATE = 277, ORIGIN_STATE_ID = 278,
        FAILED_AVP = 279, ROUTE_RECORD = 282, DESTINATION_REALM = 283, PROXY_INFO = 284,
        RE_AUTH_REQUEST_TYPE = 285, AUTHORIZATION_LIFETIME = 291, DESTINATION_HOST = 293,
        TERMINATION_CAUSE = 295, ORIGIN_REALM = 296, EXPERIMENTAL_RESULT = 297,
        EXPERIMENTAL_RESULT_CODE = 298, INBAND_SECURITY_ID = 299;
    // The usage is in RFC 7155's AVPs, which a client may ignore.
    0, false:
        ACCT_SESSION_TIME = 46, PRODUCT_NAME = 269, ERROR_MESSAGE = 281, ACCOUNTING_INPUT_OCTETS = 363,
        ACCOUNTING_OUTPUT_OCTETS = 364, ACCOUNTING_INPUT_PACKETS = 365, ACCOUNTING_OUTPUT_PACKETS = 366;
    TGPP, true:
        ABORT_CAUSE = 500, AF_APPLICATION_IDENTIFIER = 504, AF_CHARGING_IDENTIFIER = 505,
        AUTHORIZATION_TOKEN = 506, FLOW_DESCRIPTION = 507, FLOW_GROUPING = 508, FLOW_NUMBER = 509, FLOWS = 510,
        FLOW_STATUS = 511, FLOW_USAGE = 512, SPECIFIC_ACTION = 513, MAX_REQUESTED_BANDWIDTH_DL = 515,
        MAX_REQUESTED_BANDWIDTH_UL = 516, MEDIA_COMPONENT_DESCRIPTION = 517, MEDIA_COMPONENT_NUMBER = 518,
        MEDIA_SUB_COMPONENT = 519, MEDIA_TYPE = 520, RR_BANDWIDTH = 521, RS_BANDWIDTH = 522,
        SIP_FORKING_INDICATION = 523, CODEC_DATA = 524, SERVICE_URN = 525, SERVICE_INFO_STATUS = 527;
    ETSI, true: GLOBALLY_UNIQUE_ADDRESS = 300, ADDRESS_REALM = 301;
    ETSI, false:
        BINDING_INFORMATION = 450, BINDING_INPUT_LIST = 451, BINDING_OUTPUT_LIST = 452,
        V6_TRANSPORT_ADDRESS = 453, V4_TRANSPORT_ADDRESS = 454, PORT_NUMBER = 455, LATCHING_INDICATION = 457,
        RESERVATION_PRIORITY = 458, SERVICE_CLASS = 459;
}

macro_rules! result_codes {
    ($($vendor:expr => $($name:ident = $number:literal),+;)+) => {
        $($(pub(crate) const $name: ResultCode = ResultCode { number: $number, vendor: $vendor };)+)+
    };
}

result_codes! {
    0 =>
        SUCCESS = 2001, COMMAND_UNSUPPORTED = 3001, UNABLE_TO_DELIVER = 3002, REALM_NOT_SERVED = 3003,
        TOO_BUSY = 3004, APPLICATION_UNSUPPORTED = 3007, INVALID_HDR_BITS = 3008, UNKNOWN_PEER = 3010,
        AVP_UNSUPPORTED = 5001, UNKNOWN_SESSION_ID = 5002, INVALID_AVP_VALUE = 5004, MISSING_AVP = 5005,
        RESOURCES_EXCEEDED = 5006, AVP_OCCURS_TOO_MANY_TIMES = 5009, NO_COMMON_APPLICATION = 5010,
        UNSUPPORTED_VERSION = 5011, INVALID_AVP_LENGTH = 5014, INVALID_MESSAGE_LENGTH = 5015,
        NO_COMMON_SECURITY = 5017;
    ETSI =>
        INSUFFICIENT_RESOURCES = 4041, COMMIT_FAILURE = 4043, QOS_PROFILE_FAILURE = 4045,
        ACCESS_PROFILE_FAILURE = 4046, PRIORITY_NOT_GRANTED = 4047, BINDING_FAILURE = 5021,
        MODIFICATION_FAILURE = 5041;
    TGPP => INVALID_SERVICE_INFORMATION = 5061, FILTER_RESTRICTIONS = 5062, REQUESTED_SERVICE_NOT_AUTHORIZED = 5063;
}
