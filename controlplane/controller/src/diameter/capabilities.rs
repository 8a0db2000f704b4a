//! The capabilities exchange (RFC 6733 section 5.3): what the controller says of itself, and the
//! checks that a peer's request must pass. [`Applications`] owns the list of applications that the
//! front ends serve.

use std::net::IpAddr;

use super::codec::{Avp, Avps, Failure};
use super::dictionary::*;
use crate::Text;

/// A Diameter application that a front end serves.
#[derive(Clone, Copy)]
pub(crate) struct Application {
    pub(crate) id: u32,
    pub(crate) vendor: u32,
    /// The name in error messages.
    pub(crate) name: &'static str,
}

pub(super) struct Applications(pub(super) Vec<Application>);

impl Applications {
    /// Tells a peer that has asked for another application which ones there are.
    pub(super) fn describe(&self) -> String {
        let names = Vec::from_iter(self.0.iter().map(|own| format!("{} ({})", own.name, own.id)));
        format!("the applications are {}", names.join(" and "))
    }

    /// The AVPs of the controller's answer, on a connection to this address of its own.
    pub(super) fn advertise(&self, own_address: IpAddr) -> Vec<Avp> {
        let address = match own_address.to_canonical() {
            IpAddr::V4(own) => [&[0, 1], &own.octets()[..]].concat(),
            IpAddr::V6(own) => [&[0, 2], &own.octets()[..]].concat(),
        };
        let mut avps = vec![
            HOST_IP_ADDRESS.bytes(address),
            VENDOR_ID.number(0),
            PRODUCT_NAME.bytes("Tidegate"),
        ];
        avps.extend([TGPP, ETSI, ITU].map(|vendor| SUPPORTED_VENDOR_ID.number(vendor)));
        for application in &self.0 {
            let id = AUTH_APPLICATION_ID.number(application.id);
            avps.push(id.clone());
            avps.push(
                VENDOR_SPECIFIC_APPLICATION_ID.group([VENDOR_ID.number(application.vendor), id]),
            );
        }
        avps
    }

    /// Checks a peer's request, and gives the one of `hosts` that has sent it.
    pub(super) fn identify(&self, avps: &Avps, hosts: &[Text]) -> Result<Text, Failure> {
        let claimed = avps.need(ORIGIN_HOST, Avp::text)?;
        let host = hosts.iter().find(|host| host.eq_ignore_ascii_case(&claimed));
        let host = host.ok_or_else(|| {
            UNKNOWN_PEER.because(format!(
                "{:.80} is not a peer for this address and certificate",
                claimed.escape_debug().to_string()
            ))
        })?;
        let mut offered = avps.clone();
        avps.all(VENDOR_SPECIFIC_APPLICATION_ID).try_for_each(|group| offered.read(&group.data))?;
        let is_common = |id: u32| id == RELAY || self.0.iter().any(|own| own.id == id);
        let security: Vec<_> =
            avps.all(INBAND_SECURITY_ID).map(Avp::number).collect::<Result<_, _>>()?;
        if !offered.all(AUTH_APPLICATION_ID).any(|id| id.number().is_ok_and(is_common)) {
            Err(NO_COMMON_APPLICATION.because(self.describe()))
        } else if !security.is_empty() && !security.contains(&0) {
            Err(NO_COMMON_SECURITY
                .because("TLS starts with the connection, and not after the capabilities exchange"))
        } else {
            Ok(host.clone())
        }
    }
}
