//! A packet's way through screens, with or without someone who watches.

use std::cell::RefCell;

use tidegate_shared::rcu::Guard;
use tidegate_shared::{FilterChain, FiveTuple, Lookup, Step};

/// Where one is present, the pipeline tells it what it finds, and changes nothing shared.
pub(crate) struct Witness {
    pub(super) steps: RefCell<Vec<Step>>,
    pub(super) has_payload: bool,
}

impl Witness {
    pub(crate) fn note(&self, step: Step) {
        self.steps.borrow_mut().push(step);
    }

    /// For a packet that is due for inspection.
    pub(crate) fn can_inspect(&self) -> bool {
        (!self.has_payload).then(|| self.note(Step::Uninspected)).is_none()
    }

    #[cold]
    fn screen(&self, screen: &FilterChain, packet: &FiveTuple, guard: &Guard<'_>) -> bool {
        let screening = screen.explain(packet, guard);
        let admits = screening.admits;
        self.note(Step::Screen(screening));
        admits
    }
}

/// Whether a packet passes each of `screens`, in turn.
#[inline]
pub(crate) fn passes<'s>(
    mut screens: impl Iterator<Item = &'s FilterChain>,
    (packet, known): (&FiveTuple, Option<Lookup<'_>>),
    guard: &Guard<'_>,
    witness: Option<&Witness>,
) -> bool {
    screens.all(|screen| match witness {
        None => screen.admits(packet, known, guard),
        Some(witness) => witness.screen(screen, packet, guard),
    })
}
