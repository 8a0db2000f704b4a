//! The traffic management package: policing of received packets.

use tidegate_shared::{Bucket, Policer};

use super::*;

/// Bytes. A bucket whose depth the controller does not give holds at least one such packet.
const LARGEST_PACKET: u32 = 1500;
/// Bytes per second: RTCP's share of a slow stream would not carry its reports otherwise.
const LEAST_RTCP_RATE: u32 = 208;

pub(super) static PACKAGE: Package = Package {
    name: "tman",
    version: 2,
    title: "traffic management",
    source: "H.248.53",
    properties: &[&POLICING, &SUSTAINABLE_RATE, &BURST_SIZE, &PEAK_RATE, &TOLERANCE],
    apply,
    ..Package::EMPTY
};

static POLICING: Property = Property {
    name: "tman/pol",
    kind: Kind::Boolean,
    place: Place::LocalControl,
    default: Some("OFF"),
    spelling: Spelling::Verified,
    summary: "Police received packets, counted from the IP header. RTCP gets buckets of its own: `b=RS` and `b=RR` or else 5 %, and at least 208 bytes/s and 1500 bytes",
};

static SUSTAINABLE_RATE: Property = Property {
    name: "tman/sdr",
    kind: Kind::Integer(0, u32::MAX),
    place: Place::LocalControl,
    default: None,
    spelling: Spelling::Verified,
    summary: "The sustainable rate, in bytes per second. Without it and `pdr`, that of `b=AS` or `b=TIAS`",
};

static BURST_SIZE: Property = Property {
    name: "tman/mbs",
    kind: Kind::Integer(0, u32::MAX),
    place: Place::LocalControl,
    default: None,
    spelling: Spelling::Verified,
    summary: "The depth of the sustainable bucket, in bytes. Without it, 100 ms of `sdr` and at least 1500",
};

static PEAK_RATE: Property = Property {
    name: "tman/pdr",
    kind: Kind::Integer(0, u32::MAX),
    place: Place::LocalControl,
    default: None,
    spelling: Spelling::Verified,
    summary: "The peak rate, in bytes per second",
};

static TOLERANCE: Property = Property {
    name: "tman/dvt",
    kind: Kind::Integer(0, u32::MAX),
    place: Place::LocalControl,
    default: Some("0"),
    spelling: Spelling::Verified,
    summary: "Delay variation tolerance, in tenths of a microsecond. The peak bucket holds `dvt` × `pdr` + 1500 bytes",
};

fn apply(
    PlanInput { settings, bandwidth, .. }: &PlanInput<'_>,
    plan: &mut Plan,
) -> Result<(), Fault> {
    plan.declared_rate = settings.number(&SUSTAINABLE_RATE).or(settings.number(&PEAK_RATE));
    if !settings.is_on(&POLICING) {
        return Ok(());
    }
    let sustained = settings
        .number(&SUSTAINABLE_RATE)
        .or(bandwidth.media.filter(|_| plan.declared_rate.is_none()))
        .map(|rate| Bucket {
            rate,
            depth: settings.number(&BURST_SIZE).unwrap_or(LARGEST_PACKET.max(rate / 10)),
        });
    let peak = settings.number(&PEAK_RATE).map(|rate| {
        let tolerated =
            u64::from(rate) * u64::from(settings.number(&TOLERANCE).unwrap_or(0)) / 10_000_000;
        Bucket {
            rate,
            depth: (tolerated + u64::from(LARGEST_PACKET)).try_into().unwrap_or(u32::MAX),
        }
    });
    match (sustained, peak) {
        (None, None) => {
            return refuse!(
                INFORMATION_MISSING,
                "tman/pol is ON without tman/sdr, tman/pdr, or b=AS in the SDP"
            );
        }
        (Some(Bucket { depth: 0, .. }), _) => {
            return refuse!(
                UNSUPPORTED_VALUE,
                "no packet fits tman/mbs = 0; leave it out for the default"
            );
        }
        (None, _) if settings.written(&BURST_SIZE).is_some() => {
            return refuse!(INFORMATION_MISSING, "tman/mbs is set without tman/sdr");
        }
        (Some(sustained), Some(peak)) if peak.rate < sustained.rate => {
            return refuse!(CONFLICTING_VALUES, "tman/pdr is below tman/sdr");
        }
        _ => {}
    }
    // RFC 3550 section 6.2.
    let share = |bucket: Bucket| Bucket {
        rate: LEAST_RTCP_RATE.max(bandwidth.rtcp.unwrap_or(bucket.rate / 20)),
        depth: LARGEST_PACKET.max(bucket.depth / 20),
    };
    plan.policer.rtp = Policer { sustained, peak };
    plan.policer.rtcp = Policer { sustained: sustained.map(share), peak: peak.map(share) };
    Ok(())
}
