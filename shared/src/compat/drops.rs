//! The released forms of a drop's cause and of a dry run's result. Programs may match them
//! exhaustively, so they cannot grow. They are derived from their successors, which can.

use std::net::SocketAddr;

use crate::explanation::{DryRunReport, Step, Verdict};
use crate::{DropCause, InterfaceId};

macro_rules! released_reasons {
    ($($variant:ident),*) => {
        /// The causes of a drop that the first release had. [`DropCause`] has all, and explains them.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason { $($variant),* }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];
        }

        impl From<DropReason> for DropCause {
            fn from(reason: DropReason) -> Self {
                match reason { $(DropReason::$variant => Self::$variant),* }
            }
        }
    };
}

released_reasons! {
    RxOverrun, Malformed, BadChecksum, Fragment, LaterFragment, UnknownPort, SourceFiltered,
    NotLatched, FilteredIn, FilteredOut, Inspected, NoGate, OutOfState, StateTableFull,
    OrphanFragment, Martian, Diverted, NotDiverted, GateClosed, TooLarge, Policed,
    NoDestination, TtlExpired, HairpinLoop, NoRoute, NeighbourUnresolved, Oversize, TxFailed
}

impl DropReason {
    pub fn name(self) -> &'static str {
        DropCause::from(self).name()
    }

    pub fn meaning(self) -> &'static str {
        DropCause::from(self).meaning()
    }

    /// The same cause, or [`Self::Malformed`] for one that the first release did not have.
    pub fn nearest_to(cause: DropCause) -> Self {
        let same = Self::ALL.iter().find(|&&reason| DropCause::from(reason) == cause);
        same.copied().unwrap_or(Self::Malformed)
    }
}

/// The steps that a packet would take through the data plane, and what would become of it.
pub struct Explanation {
    /// In the order in which the packet meets them.
    pub steps: Vec<Step>,
    pub fate: Fate,
}

/// What would become of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Relayed { from: SocketAddr, to: SocketAddr, dscp: u8 },
    Routed(InterfaceId),
    Delayed,
    Dropped(DropReason),
    Ignored,
}

impl From<DryRunReport> for Explanation {
    fn from(DryRunReport { steps, verdict }: DryRunReport) -> Self {
        let fate = match verdict {
            Verdict::Relayed { from, to, dscp } => Fate::Relayed { from, to, dscp },
            Verdict::Routed(interface) => Fate::Routed(interface),
            Verdict::Delayed => Fate::Delayed,
            Verdict::Dropped(cause) => Fate::Dropped(DropReason::nearest_to(cause)),
            Verdict::Ignored => Fate::Ignored,
        };
        Self { steps, fate }
    }
}

impl From<Fate> for Verdict {
    fn from(fate: Fate) -> Self {
        match fate {
            Fate::Relayed { from, to, dscp } => Self::Relayed { from, to, dscp },
            Fate::Routed(interface) => Self::Routed(interface),
            Fate::Delayed => Self::Delayed,
            Fate::Dropped(reason) => Self::Dropped(reason.into()),
            Fate::Ignored => Self::Ignored,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_released_reason_survives_the_way_through_its_successor() {
        assert_eq!((DropReason::ALL.len(), DropReason::TxFailed.name()), (28, "tx_failed"));
        for &reason in DropReason::ALL {
            let report = DryRunReport { steps: Vec::new(), verdict: Fate::Dropped(reason).into() };
            assert_eq!(Explanation::from(report).fate, Fate::Dropped(reason));
        }
    }
}
