//! The host's IPsec policies as they bear on transit. Workers cannot encrypt, so they drop what the
//! kernel would not forward in clear.

use std::sync::Arc;

use tidegate_shared::{Classified, Classifier, Conditions, FiveTuple};

#[derive(Clone, PartialEq)]
pub(crate) struct TransitPolicy {
    pub(crate) conditions: Conditions,
    /// It is for packets that leave, and not for those that arrive to be forwarded.
    pub(crate) is_outbound: bool,
    /// Otherwise it is a bypass.
    pub(crate) needs_protection: bool,
}

struct Ranked {
    order: u32,
    policy: TransitPolicy,
}

impl Classified for Ranked {
    fn order(&self) -> u32 {
        self.order
    }

    fn conditions(&self) -> &Conditions {
        &self.policy.conditions
    }
}

/// A packet meets the first policy of each direction that matches it.
#[derive(Clone, Default)]
pub(crate) struct IpsecScreen {
    arriving: Classifier<Ranked>,
    leaving: Classifier<Ranked>,
}

impl IpsecScreen {
    /// `policies` are in order of priority.
    pub(crate) fn new(policies: &[TransitPolicy]) -> Self {
        let mut screen = Self::default();
        for (policy, order) in policies.iter().zip(0..) {
            let side = if policy.is_outbound { &mut screen.leaving } else { &mut screen.arriving };
            side.insert(&Arc::new(Ranked { order, policy: policy.clone() }));
        }
        screen
    }

    #[inline]
    pub(super) fn refuses(&self, packet: &FiveTuple) -> bool {
        [&self.arriving, &self.leaving].into_iter().any(|side| {
            !side.is_empty() && side.classify(packet).is_some_and(|one| one.policy.needs_protection)
        })
    }
}
