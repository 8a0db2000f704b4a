//! Tidegate's own package, for the firewall modes of Y.2111 clause 7.2.4.1, which no standard
//! package names.

use tidegate_shared::{FirewallMode, Inspection};

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "tgfw",
    title: "firewall",
    source: "Tidegate itself; it is not registered",
    properties: &[&MODE, &PAYLOAD_TYPES, &PATTERNS, &ENCRYPTED, &HANDSHAKE],
    apply,
    ..Package::EMPTY
};

static MODE: Property = Property {
    name: "tgfw/mode",
    kind: Kind::Enumeration(&["STATIC", "DYNAMIC", "STATEFUL", "DEEP"]),
    place: Place::Firewall,
    default: None,
    spelling: Spelling::Verified,
    summary: "The firewall mode of an interface or gate. A call's stream is DYNAMIC, or DEEP",
};

static PAYLOAD_TYPES: Property = Property {
    name: "tgfw/pt",
    kind: Kind::List(&Kind::Integer(0, 127), 128),
    place: Place::Firewall,
    default: None,
    spelling: Spelling::Verified,
    summary: "The RTP payload types that DEEP admits. For a call, the default is the formats of Local",
};

static PATTERNS: Property = Property {
    name: "tgfw/pat",
    kind: Kind::List(&Kind::Pattern, Inspection::MAX_PATTERNS),
    place: Place::Firewall,
    default: None,
    spelling: Spelling::Verified,
    summary: "Other payloads that DEEP admits",
};

static ENCRYPTED: Property = Property {
    name: "tgfw/srtp",
    kind: Kind::Boolean,
    place: Place::Firewall,
    default: Some("OFF"),
    spelling: Spelling::Verified,
    summary: "The media is SRTP, so DEEP checks only what is in the clear. A call takes this from Local",
};

static HANDSHAKE: Property = Property {
    name: "tgfw/handshake",
    kind: Kind::Boolean,
    place: Place::Call,
    default: Some("OFF"),
    spelling: Spelling::Verified,
    summary: "STUN, ZRTP and DTLS pass between two RTP streams that both have it, whatever their modes. DEEP admits them",
};

fn apply(stream: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    let settings = stream.settings;
    if settings.is_on(&HANDSHAKE) {
        plan.handling().passes_handshakes = true;
    }
    let mode = settings.text(&MODE).map(|mode| match mode {
        "STATIC" => FirewallMode::Static,
        "DYNAMIC" => FirewallMode::Dynamic,
        "STATEFUL" => FirewallMode::Stateful,
        _ => FirewallMode::Deep,
    });
    let inspection = Inspection {
        payload_types: settings
            .list(&PAYLOAD_TYPES)
            .filter_map(settings::integer)
            .fold(0, |all, one| all | 1 << one),
        patterns: settings.list(&PATTERNS).filter_map(|pattern| pattern.parse().ok()).collect(),
        encrypted: settings.is_on(&ENCRYPTED),
    };
    let inspection = Some(inspection).filter(|inspection| *inspection != Inspection::default());
    if stream.remote.is_some()
        && matches!(mode, Some(FirewallMode::Static | FirewallMode::Stateful))
    {
        return refuse!(UNSUPPORTED_VALUE, "tgfw/mode of a call's stream is DYNAMIC or DEEP");
    } else if stream.remote.is_some() && inspection.is_some() && mode != Some(FirewallMode::Deep) {
        return refuse!(CONFLICTING_VALUES, "tgfw/pt, pat and srtp need tgfw/mode = DEEP");
    } else if mode.is_some() || inspection.is_some() {
        (plan.filtering().mode, plan.filtering().inspection) = (mode, inspection);
    }
    Ok(())
}
