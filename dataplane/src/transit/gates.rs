//! Transit gates: the control thread's copy of them, and the classifiers that it publishes, one for
//! each interface. Workers only read those classifiers.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidegate_shared::internal::TransitGate;
use tidegate_shared::rcu::Writer;
use tidegate_shared::{Classified, Classifier, Conditions, InterfaceId};

use super::Transit;
use crate::policer::Buckets;

pub(super) struct CompiledGate {
    pub(super) id: u32,
    pub(super) gate: TransitGate,
    pub(super) buckets: Buckets,
}

impl Classified for CompiledGate {
    fn order(&self) -> u32 {
        self.id
    }

    fn conditions(&self) -> &Conditions {
        &self.gate.conditions
    }
}

/// The control thread's copy of the gates.
#[derive(Default)]
pub(crate) struct Gates {
    by_id: BTreeMap<u32, Arc<CompiledGate>>,
    by_interface: BTreeMap<InterfaceId, Classifier<CompiledGate>>,
}

impl Gates {
    /// Sets or removes a gate, and publishes the classifiers that change with it.
    pub(crate) fn set(
        &mut self,
        id: u32,
        gate: Option<TransitGate>,
        transit: &Transit,
        writer: &mut Writer,
    ) {
        let new = gate
            .map(|gate| Arc::new(CompiledGate { id, buckets: Buckets::new(gate.policer), gate }));
        let old = self.by_id.remove(&id);
        if let Some(old) = &old {
            self.by_interface.entry(old.gate.interface).or_default().remove(old);
        }
        if let Some(new) = &new {
            self.by_interface.entry(new.gate.interface).or_default().insert(new);
            self.by_id.insert(id, new.clone());
        }
        for interface in old.iter().chain(&new).map(|compiled| compiled.gate.interface) {
            writer.replace(
                &transit.gates,
                interface.into(),
                self.by_interface.get(&interface).cloned(),
            );
        }
    }
}
