//! From flowspecs to amounts: what a reservation comes to, and the policer that enforces it.

use std::net::SocketAddr;

use tidegate_rsvp::{Flowspec, Request, Service, SessionId, Style, TokenBucket};
use tidegate_shared::{Bucket, Direction, Policer};

use super::RsvpSettings;

/// Bytes. A peak bucket is at least this deep, as that of `tman` is.
const LARGEST_PACKET: u32 = 1500;

/// In bytes and bytes per second. Each is at most `u32::MAX`, as a policer's are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Demand {
    pub(crate) rate: u32,
    pub(crate) depth: u32,
    /// What is set aside: the rate, or guaranteed service's R.
    pub(crate) reserved: u32,
    /// Guaranteed service only.
    pub(crate) peak: Option<Bucket>,
    pub(crate) guaranteed: bool,
}

/// A reservation's effect on a stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Grant {
    pub(super) session: SessionId,
    pub(crate) stream: u16,
    pub(crate) flow: usize,
    pub(crate) direction: Direction,
    pub(crate) policer: Policer,
    pub(crate) dscp: u8,
}

/// The conversion saturates.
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

    pub(super) fn of(request: &Request) -> Self {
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

impl Grant {
    /// The lesser of both in every respect.
    pub(crate) fn narrow(&self, policer: Policer) -> Policer {
        let lesser = |own: Option<Bucket>, other: Option<Bucket>| {
            own.into_iter()
                .chain(other)
                .reduce(|a, b| Bucket { rate: a.rate.min(b.rate), depth: a.depth.min(b.depth) })
        };
        Policer {
            sustained: lesser(self.policer.sustained, policer.sustained),
            peak: lesser(self.policer.peak, policer.peak),
        }
    }
}
