//! The two flows of a stream, RTP and RTCP, and a pair that holds one value for each.

use std::ops::{Index, IndexMut};

/// One of the two flows of a stream. A stream that does not carry RTP has only the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FlowKind {
    Rtp,
    Rtcp,
}

impl FlowKind {
    pub(crate) const BOTH: [Self; 2] = [Self::Rtp, Self::Rtcp];

    /// How far the flow's port lies above that of RTP (RFC 3550 section 11).
    pub(crate) fn port_offset(self) -> u16 {
        self as u16
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Rtp => "RTP",
            Self::Rtcp => "RTCP",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PerFlow<T> {
    pub(crate) rtp: T,
    pub(crate) rtcp: T,
}

impl<T> PerFlow<T> {
    pub(crate) fn from_fn(mut value: impl FnMut(FlowKind) -> T) -> Self {
        Self { rtp: value(FlowKind::Rtp), rtcp: value(FlowKind::Rtcp) }
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &T> {
        [&self.rtp, &self.rtcp].into_iter()
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (FlowKind, &mut T)> {
        [(FlowKind::Rtp, &mut self.rtp), (FlowKind::Rtcp, &mut self.rtcp)].into_iter()
    }
}

impl<T> Index<FlowKind> for PerFlow<T> {
    type Output = T;

    fn index(&self, flow: FlowKind) -> &T {
        match flow {
            FlowKind::Rtp => &self.rtp,
            FlowKind::Rtcp => &self.rtcp,
        }
    }
}

impl<T> IndexMut<FlowKind> for PerFlow<T> {
    fn index_mut(&mut self, flow: FlowKind) -> &mut T {
        match flow {
            FlowKind::Rtp => &mut self.rtp,
            FlowKind::Rtcp => &mut self.rtcp,
        }
    }
}
