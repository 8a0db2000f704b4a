//! Reads the service information of an AAR as changes to a session's spec. What an AAR leaves out
//! stays as it was.
//!
//! This file reads the AVPs that are about the whole session. [`component`] reads each
//! Media-Component-Description, [`flow`] its Flow-Descriptions, and [`addresses`] the NAPT
//! bindings. Nothing here asks the PD-FE.

mod addresses;
mod component;
mod flow;

pub(super) use addresses::bindings;
use component::AarContext;

use crate::diameter::codec::{Avp, Avps, Failure};
use crate::diameter::dictionary::*;
use crate::sides::Side;
use crate::spec::{MAX_MEDIA, MediaComponent, Realm, SessionSpec, SourceFilter};

/// Whether a message has any Media-Component-Description. An AAR without one only refreshes its
/// session.
pub(super) fn describes_media(avps: &Avps) -> bool {
    avps.all(MEDIA_COMPONENT_DESCRIPTION).next().is_some()
}

/// Applies an AAR to a spec. It gives the numbers of the components that the answer has bindings
/// for, in order. After an error, the spec is half changed and must be dropped.
pub(super) fn apply(avps: &Avps, spec: &mut SessionSpec) -> Result<Vec<u16>, Failure> {
    apply_subscriber(avps, spec)?;
    let described =
        avps.all(MEDIA_COMPONENT_DESCRIPTION).map(|avp| avp.members(&component::MEMBERS));
    let mut components = described.collect::<Result<Vec<_>, _>>()?;
    // A session has one priority, which is the highest that the AAR names anywhere.
    let mut priority = None;
    for avps in components.iter().chain([avps]) {
        priority = priority.max(avps.get(RESERVATION_PRIORITY, |avp| avp.number_in(0..=15))?);
    }
    spec.priority = priority.map_or(spec.priority, |priority| priority as u8);
    // An AAR without components is about all that the session has.
    if components.is_empty() {
        let bare =
            |media: &MediaComponent| Avps(vec![MEDIA_COMPONENT_NUMBER.number(media.number.into())]);
        components = spec.media.iter().map(bare).collect();
    }
    let bindings = addresses::read_bindings(avps, components.len())?;
    let status = avps.get(SERVICE_INFO_STATUS, |avp| avp.number_in(0..=1))?;
    let aar = AarContext {
        // A bare refresh leaves the phase alone.
        is_preliminary: status.map_or(!describes_media(avps), |status| status == 1),
        is_forked: avps.get(SIP_FORKING_INDICATION, |avp| avp.number_in(0..=1))? == Some(1),
    };
    let latching = avps.get(LATCHING_INDICATION, |avp| avp.number_in(0..=1))?;
    let mut numbers = Vec::new();
    for (position, avps) in components.iter().enumerate() {
        let number = avps.need(MEDIA_COMPONENT_NUMBER, |avp| avp.number_in(1..=65_535))? as u16;
        if numbers.contains(&number) {
            return Err(INVALID_SERVICE_INFORMATION
                .because(format!("media component {number} is described twice")));
        }
        numbers.push(number);
        let media = spec.media_mut(number);
        // Clause 9.2.2.2: the far-end NAT is on the access side. The value 1 means RELATCH.
        let access = &mut media.ends[Side::A];
        access.latches |= latching.is_some();
        access.relatch_count = access.relatch_count.saturating_add(latching.unwrap_or(0));
        let is_removed = component::apply(avps, media, bindings.get(position).copied(), &aar)?;
        if is_removed {
            spec.media.retain(|media| media.number != number);
        } else if spec.media.len() > MAX_MEDIA {
            return Err(RESOURCES_EXCEEDED
                .because(format!("a session has at most {MAX_MEDIA} media components")));
        }
    }
    // Behind a NAT, the media comes from the subscriber's address and not from the one in its SDP.
    for end in spec.media.iter_mut().map(|media| &mut media.ends[Side::A]) {
        if end.latches && end.source == SourceFilter::Remote {
            let subscriber = spec.user_address.filter(|own| own.addr().is_ipv6() == end.is_ipv6);
            end.source = SourceFilter::Given(subscriber, None);
        }
    }
    Ok(numbers)
}

/// Takes who the subscriber is, where it is attached, and which service it calls.
fn apply_subscriber(avps: &Avps, spec: &mut SessionSpec) -> Result<(), Failure> {
    spec.user = avps.get(USER_NAME, Avp::text)?.or(spec.user.take());
    let class =
        avps.get(SERVICE_CLASS, Avp::text)?.or(avps.get(AF_APPLICATION_IDENTIFIER, Avp::text)?);
    spec.service_class = class.or(spec.service_class.take());
    let urn = avps.get(SERVICE_URN, Avp::text)?.unwrap_or_default().to_ascii_lowercase();
    spec.is_emergency |= urn.trim_start_matches("urn:service:").split('.').next() == Some("sos");
    let members = |avp: &Avp| avp.members(&[FRAMED_IP_ADDRESS, FRAMED_IPV6_PREFIX, ADDRESS_REALM]);
    let user = avps.get(GLOBALLY_UNIQUE_ADDRESS, members)?.unwrap_or_default();
    spec.user_address =
        addresses::network(&user)?.or(addresses::network(avps)?).or(spec.user_address);
    let (is_first, access_realm) = (spec.media.is_empty(), &mut spec.realms[Side::A]);
    match user.get(ADDRESS_REALM, Avp::text)? {
        Some(realm) if is_first => *access_realm = Realm::Named(realm),
        Some(realm) if !realm.eq_ignore_ascii_case(access_realm.name()) => {
            return Err(MODIFICATION_FAILURE.because("a session keeps its Address-Realm"));
        }
        _ => {}
    }
    Ok(())
}
