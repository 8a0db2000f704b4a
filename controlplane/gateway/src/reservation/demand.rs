//! The amounts in a reservation: what its flowspecs come to, and the policer that enforces that.
//!
//! These are functions of their arguments alone.

use std::net::SocketAddr;

use tidegate_rsvp::{Flowspec, Request, Service, Style, TokenBucket};
use tidegate_shared::{Bucket, Policer};

use crate::config::RsvpSettings;

/// Bytes. A peak bucket is at least this deep, as that of `tman` is.
const LARGEST_PACKET: u32 = 1500;

/// What a Resv comes to, in bytes and bytes per second. Each is at most `u32::MAX`, as a policer's are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Demand {
    pub(crate) rate: u32,
    pub(crate) depth: u32,
    /// The bandwidth that is set aside: the rate, or the R of guaranteed service (RFC 2212).
    pub(crate) reserved: u32,
    /// Only guaranteed service has a peak bucket.
    pub(crate) peak: Option<Bucket>,
    pub(crate) guaranteed: bool,
}

/// Rounds up. An amount that is too large becomes `u32::MAX`.
fn whole(amount: f32) -> u32 {
    amount.ceil() as u32
}

pub(super) fn is_within(tspec: &TokenBucket, limit: &TokenBucket) -> bool {
    tspec.rate <= limit.rate && tspec.depth <= limit.depth && tspec.peak_rate <= limit.peak_rate
}

/// RFC 2211 section 8 and RFC 2212: no more is reserved than the senders will send.
pub(super) fn clamped(
    request: &Request,
    tspec: impl Fn(SocketAddr) -> Option<TokenBucket>,
) -> Request {
    let sum = |a: TokenBucket, b: TokenBucket| TokenBucket {
        rate: a.rate + b.rate,
        depth: a.depth + b.depth,
        peak_rate: a.peak_rate + b.peak_rate,
        ..a
    };
    let shared = request.flows.iter().filter_map(|flow| tspec(flow.0)).reduce(sum);
    let mut clamped = request.clone();
    for (sender, Flowspec { bucket, .. }) in &mut clamped.flows {
        if let Some(sent) =
            if request.style == Style::FixedFilter { tspec(*sender) } else { shared }
        {
            (bucket.rate, bucket.depth) =
                (bucket.rate.min(sent.rate), bucket.depth.min(sent.depth));
            bucket.peak_rate = bucket.peak_rate.min(sent.peak_rate);
        }
    }
    clamped
}

impl Demand {
    fn of_flow(Flowspec { bucket, service }: Flowspec) -> Self {
        let (rate, depth) = (whole(bucket.rate), whole(bucket.depth));
        match service {
            Service::ControlledLoad => {
                Self { rate, depth, reserved: rate, peak: None, guaranteed: false }
            }
            Service::Guaranteed { rate: reserved, .. } => {
                let peak = Bucket {
                    rate: whole(bucket.peak_rate),
                    depth: bucket
                        .maximum_packet_size
                        .clamp(LARGEST_PACKET, LARGEST_PACKET.max(depth)),
                };
                let peak = bucket.peak_rate.is_finite().then_some(peak);
                Self { rate, depth, reserved: whole(reserved), peak, guaranteed: true }
            }
        }
    }

    fn and(self, other: Self) -> Self {
        Self {
            rate: self.rate.saturating_add(other.rate),
            depth: self.depth.saturating_add(other.depth),
            reserved: self.reserved.saturating_add(other.reserved),
            peak: None,
            guaranteed: self.guaranteed && other.guaranteed,
        }
    }

    pub(crate) fn of(request: &Request) -> Self {
        let apart = if request.style == Style::FixedFilter { usize::MAX } else { 1 };
        request
            .flows
            .iter()
            .take(apart)
            .map(|&(_, flowspec)| Self::of_flow(flowspec))
            .reduce(Self::and)
            .unwrap_or_default()
    }

    pub(super) fn of_flowspecs(flowspecs: &[Flowspec]) -> Option<Self> {
        flowspecs.iter().copied().map(Self::of_flow).reduce(Self::and)
    }

    /// What a TSpec authorises: either service, and for guaranteed service up to its peak rate.
    pub(super) fn of_tspec(tspec: TokenBucket) -> Self {
        let reserved =
            whole(if tspec.peak_rate.is_finite() { tspec.peak_rate } else { tspec.rate });
        Self {
            rate: whole(tspec.rate),
            depth: whole(tspec.depth),
            reserved,
            peak: None,
            guaranteed: true,
        }
    }

    pub(super) fn is_within(self, limit: Self) -> bool {
        let peak = |demand: Self| demand.peak.map_or(u32::MAX, |peak| peak.rate);
        (self.rate <= limit.rate && self.depth <= limit.depth && self.reserved <= limit.reserved)
            && (limit.guaranteed || !self.guaranteed)
            && peak(self) <= peak(limit)
    }

    pub(super) fn policer(self) -> Policer {
        Policer { sustained: Some(Bucket { rate: self.rate, depth: self.depth }), peak: self.peak }
    }

    pub(super) fn dscp(self, settings: &RsvpSettings) -> u8 {
        if self.guaranteed { settings.guaranteed_dscp } else { settings.controlled_load_dscp }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bucket(rate: f32) -> TokenBucket {
        TokenBucket {
            rate,
            depth: 1500.0,
            peak_rate: f32::INFINITY,
            minimum_policed_unit: 40,
            maximum_packet_size: 1500,
        }
    }

    fn request(style: Style) -> Request {
        let flowspec = Flowspec { bucket: bucket(10_000.0), service: Service::ControlledLoad };
        let flows = [5000, 5002].map(|port| (([192, 0, 2, 9], port).into(), flowspec)).into();
        Request { style, flows, policy: Vec::new(), passed_on: Vec::new() }
    }

    #[test]
    fn fixed_filters_add_up_and_shared_ones_do_not() {
        assert_eq!(Demand::of(&request(Style::FixedFilter)).reserved, 20_000);
        assert_eq!(Demand::of(&request(Style::SharedExplicit)).reserved, 10_000);
    }

    #[test]
    fn no_more_is_reserved_than_the_senders_offer() {
        let reserved =
            |style| Demand::of(&clamped(&request(style), |_| Some(bucket(3000.0)))).reserved;
        assert_eq!([Style::FixedFilter, Style::SharedExplicit].map(reserved), [6000, 6000]);
    }
}
