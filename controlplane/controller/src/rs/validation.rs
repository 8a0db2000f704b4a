//! The checks that a request must pass before it is queued for its session: its command, its
//! destination, and its mandatory AVPs. They look at the message alone, and at no session.

use crate::Text;
use crate::diameter::Peers;
use crate::diameter::codec::{Avp, Failure, Message};
use crate::diameter::dictionary::*;

/// Checks a request, and gives its Session-Id.
pub(super) fn validate(request: &Message, peers: &Peers) -> Result<Text, Failure> {
    let Message { command, application, ref avps, .. } = *request;
    // An STR may come under the base protocol's Application-Id, and an AAR may not.
    if ![AA, SESSION_TERMINATION].contains(&command) || (command, application) == (AA, 0) {
        return Err(COMMAND_UNSUPPORTED.because("the requests are AAR and STR"));
    }
    peers.check_destination(avps)?;
    avps.check(KNOWN)?;
    avps.need(AUTH_APPLICATION_ID, Avp::number)?;
    avps.get(AUTH_SESSION_STATE, |avp| avp.number_in(0..=0))?;
    if command == SESSION_TERMINATION {
        avps.need(TERMINATION_CAUSE, Avp::number)?;
    }
    avps.need(SESSION_ID, Avp::text)
}

/// The AVPs that a request may mark as mandatory. Flow-Grouping asks that some flows share no
/// reservation, and here no flows do.
const KNOWN: &[AvpCode] = &[
    SESSION_ID,
    AUTH_APPLICATION_ID,
    VENDOR_SPECIFIC_APPLICATION_ID,
    ORIGIN_HOST,
    ORIGIN_REALM,
    DESTINATION_HOST,
    DESTINATION_REALM,
    ORIGIN_STATE_ID,
    PROXY_INFO,
    ROUTE_RECORD,
    AUTH_REQUEST_TYPE,
    AUTH_SESSION_STATE,
    CLASS,
    TERMINATION_CAUSE,
    USER_NAME,
    FRAMED_IP_ADDRESS,
    FRAMED_IPV6_PREFIX,
    AUTHORIZATION_LIFETIME,
    AF_APPLICATION_IDENTIFIER,
    AF_CHARGING_IDENTIFIER,
    MEDIA_COMPONENT_DESCRIPTION,
    FLOW_GROUPING,
    SPECIFIC_ACTION,
    SIP_FORKING_INDICATION,
    SERVICE_URN,
    SERVICE_INFO_STATUS,
    GLOBALLY_UNIQUE_ADDRESS,
    BINDING_INFORMATION,
    LATCHING_INDICATION,
    RESERVATION_PRIORITY,
    SERVICE_CLASS,
];
