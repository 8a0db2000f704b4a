//! Tidegate's own package for latching that follows a phone. `ipnapt` latches once, on an order;
//! this ranks the sources and moves between them by itself.

use std::net::IpAddr;

use tidegate_h248::ast::{ParmValue, Value};
use tidegate_shared::internal::UnknownSourcePolicy;

use super::plan::LatchPlan;
use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "tglatch",
    version: 1,
    title: "latching that follows a phone",
    source: "Tidegate",
    properties: &[&MODE, &KNOWN, &SDP, &ANYONE, &WAIT, &GENERATION, &REFUSED],
    apply,
    ..Package::EMPTY
};

static MODE: Property = Property {
    name: "tglatch/mode",
    kind: Kind::Enumeration(&["OFF", "FOLLOW", "RECEIVE"]),
    place: Place::Call,
    default: Some("OFF"),
    spelling: Spelling::Verified,
    summary: "FOLLOW sends to the stream's source. RECEIVE, for asymmetric RTP, always sends to Remote. Neither can be used while `ipnapt/latch` plays",
};

static KNOWN: Property = Property {
    name: "tglatch/known",
    kind: Kind::List(&Kind::Text, 8),
    place: Place::Call,
    default: None,
    spelling: Spelling::Verified,
    summary: "The addresses that this end's signalling has shown. They may latch from any port, as Remote's address may",
};

static SDP: Property = Property {
    name: "tglatch/sdp",
    kind: Kind::Text,
    place: Place::Call,
    default: None,
    spelling: Spelling::Verified,
    summary: "The SDP's own address, where Remote has that of a NAT. With Remote's ports it ranks like Remote",
};

static ANYONE: Property = Property {
    name: "tglatch/any",
    kind: Kind::Enumeration(&["NEVER", "FIRST", "GUARDED", "HANDOVER"]),
    place: Place::Call,
    default: Some("NEVER"),
    spelling: Spelling::Verified,
    summary: "When any other address may latch. FIRST: while there is no source. GUARDED: also after a silence, if it seems to be the same phone or the source was a stray. HANDOVER: after any silence",
};

static WAIT: Property = Property {
    name: "tglatch/wait",
    kind: Kind::Boolean,
    place: Place::Call,
    default: Some("OFF"),
    spelling: Spelling::Verified,
    summary: "Send nothing to this end until it has a source",
};

static GENERATION: Property = Property {
    name: "tglatch/gen",
    kind: Kind::Integer(0, u32::MAX),
    place: Place::Call,
    default: Some("0"),
    spelling: Spelling::Verified,
    summary: "When it changes, the stream forgets its source, as for a new party",
};

static REFUSED: Property = Property {
    name: "tglatch/refused",
    kind: Kind::List(&Kind::Text, 2),
    place: Place::Report(refused),
    default: None,
    spelling: Spelling::Verified,
    summary: "The last `[address]:port` whose packets were dropped, and why: UNKNOWN, STRICT, STRANGER, BUSY, RESTING or FILTER. Empty if there is none",
};

fn refused(stream: &StreamStatus) -> ParmValue {
    match stream.refused {
        Some(refused) => {
            ParmValue::Sublist(vec![adr::endpoint(refused.source), Value::bare(refused.reason())])
        }
        None => Value::quoted("").into(),
    }
}

/// An empty string is no address, so that a merged LocalControl can take one back.
fn address(property: &Property, text: &str) -> Result<Option<IpAddr>, Fault> {
    match text.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => Ok(Some(address.to_canonical())),
        Err(_) if text.is_empty() => Ok(None),
        Err(_) => {
            refuse!(UNSUPPORTED_VALUE, "{} takes IP addresses, not '{text:.60}'", property.name)
        }
    }
}

fn apply(PlanInput { settings, .. }: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    let known = settings.list(&KNOWN).filter_map(|text| address(&KNOWN, text).transpose());
    let known = known.collect::<Result<_, _>>()?;
    let sdp = settings.text(&SDP).map_or(Ok(None), |text| address(&SDP, text))?;
    let sends_to_source = match settings.text(&MODE) {
        Some("FOLLOW") => true,
        Some("RECEIVE") => false,
        _ => return Ok(()),
    };
    plan.handling().latch = Some(LatchPlan {
        sends_to_source,
        known,
        sdp,
        anyone: match settings.text(&ANYONE) {
            Some("FIRST") => UnknownSourcePolicy::First,
            Some("GUARDED") => UnknownSourcePolicy::Guarded,
            Some("HANDOVER") => UnknownSourcePolicy::Handover,
            _ => UnknownSourcePolicy::Never,
        },
        waits: settings.is_on(&WAIT),
        generation: settings.number(&GENERATION).unwrap_or(0),
    });
    Ok(())
}
