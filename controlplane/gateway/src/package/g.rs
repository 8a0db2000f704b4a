//! The generic package.

use tidegate_h248::ast::{CompletionReason, RequestId, SignalParameter, Value};

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "g",
    version: 2,
    title: "generic",
    source: "H.248.1 E.1",
    events: &[&CAUSE, &SIGNAL_COMPLETION],
    ..Package::EMPTY
};

static CAUSE: Event = Event {
    name: "g/cause",
    summary: "`Generalcause = FT` when the interface loses its carrier, or ICE or DTLS fails. `Failurecause` says which",
    detect: |occurrence, _| {
        let cause = match occurrence {
            Occurrence::LinkDown { interface } => format!("{interface} has no carrier"),
            Occurrence::HandshakeFailed(why) => why.to_string(),
            _ => return None,
        };
        Some(vec![
            Parameter::new("Generalcause", Value::bare("FT")),
            Parameter::new("Failurecause", Value::quoted(&cause)),
        ])
    },
    ..Event::PLAIN
};

static SIGNAL_COMPLETION: Event = Event {
    name: "g/sc",
    summary: "A signal has ended for a reason that its NotifyCompletion lists: `SigID`, `Meth`, `RID`",
    detect: |occurrence, _| {
        let Occurrence::SignalEnded(signal, reason) = occurrence else { return None };
        let method = match reason {
            CompletionReason::TimeOut => "TO",
            CompletionReason::IntBySigDescr => "SD",
            _ => "NC",
        };
        let request = signal.parameters.iter().find_map(|parameter| match parameter {
            SignalParameter::RequestId(RequestId::Id(id)) => {
                Some(Parameter::new("RID", Value::bare(id)))
            }
            _ => None,
        });
        let named = [
            Parameter::new("SigID", Value::bare(&signal.name)),
            Parameter::new("Meth", Value::bare(method)),
        ];
        Some(named.into_iter().chain(request).collect())
    },
    ..Event::PLAIN
};
