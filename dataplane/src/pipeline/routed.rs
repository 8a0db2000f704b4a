//! A transit packet on the general path.
//!
//! The `transit` module decides about the packet and rewrites it. This module joins those steps to
//! the shared stages of `general`, and sends the ICMP errors that they give rise to.

use tidegate_shared::DropCause;

use super::burst::Burst;
use super::general::{self, Account, Admitted, Charge, Departure, Outcome};
use crate::clock::Ticks;
use crate::transit::{GeneratedFrames, Rewritten, RoutedPacket, Transit, TransitContext};

/// Takes one frame through the firewall and the router.
#[inline]
pub(super) fn forward_transit<'g>(
    transit: &'g Transit,
    context: &TransitContext<'g>,
    burst: &mut impl Burst<'g>,
    index: usize,
    generated: &mut GeneratedFrames,
) -> Result<Outcome, DropCause> {
    let packet = &transit.admit(context, burst.buffer(index).contents())?;
    let admitted = AdmittedTransit { context, packet, generated };
    let result = general::forward(admitted, burst, index, context.now);
    if result.is_err() {
        // An ICMP error that finds no room is lost, like any other.
        generated.drain(|interface, frame| burst.transmit_copy(frame, interface));
    }
    result
}

struct AdmittedTransit<'a, 'g> {
    context: &'a TransitContext<'g>,
    packet: &'a RoutedPacket<'g>,
    generated: &'a mut GeneratedFrames,
}

impl<'g> Admitted<'g> for AdmittedTransit<'_, 'g> {
    #[inline]
    fn account(&self) -> Option<Account<'g>> {
        Some(Account::shared(self.packet.state()?, self.packet.payload_length()))
    }

    #[inline]
    fn charge(&self) -> Option<Charge<'g>> {
        let buckets = self.packet.buckets()?;
        Some(Charge { buckets, bytes: self.packet.ip_length(), max_delay: Ticks::ZERO })
    }

    #[inline]
    fn commit(&mut self, _: &mut impl Burst<'g>, _: usize) -> Result<(), DropCause> {
        self.packet.track_connection(self.context)
    }

    #[inline]
    fn rewrite(
        &mut self,
        burst: &mut impl Burst<'g>,
        index: usize,
    ) -> Result<Departure<'g, '_>, DropCause> {
        Ok(match self.packet.rewrite(self.context, burst.buffer(index), self.generated)? {
            Rewritten::Whole { interface } => Departure::Frame { interface },
            Rewritten::Fragmented => Departure::Fragments(self.generated),
        })
    }
}
