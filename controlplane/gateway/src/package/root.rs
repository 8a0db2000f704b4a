//! The base root package: the gateway's limits and the timers of the association.

use std::time::Duration;

use tidegate_h248::transaction::Timers;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "root",
    version: 2,
    title: "base root",
    source: "H.248.1 E.2",
    properties: &[
        &MAX_CONTEXTS,
        &MAX_PER_CONTEXT,
        &OWN_EXECUTION,
        &MGC_EXECUTION,
        &OWN_PROVISIONAL,
        &MGC_PROVISIONAL,
        &MGC_PENDING_LIMIT,
        &OWN_PENDING_LIMIT,
    ],
    ..Package::EMPTY
};

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct RootSettings {
    /// For the gateway's own requests.
    pub(crate) timers: Timers,
    pub(crate) own_pending_limit: u32,
    pub(crate) execution_time: Duration,
    pub(crate) provisional_timer: Option<Duration>,
    /// These three are the segmentation package's.
    pub(crate) own_segment_timer: Duration,
    pub(crate) peer_segment_timer: Duration,
    pub(crate) peer_message_size: u32,
}

impl RootSettings {
    pub(crate) fn new(timers: Timers) -> Self {
        Self {
            timers,
            own_pending_limit: 100,
            execution_time: ms(200),
            provisional_timer: None,
            own_segment_timer: ms(4000),
            peer_segment_timer: timers.give_up,
            peer_message_size: crate::limits::MAX_MESSAGE as u32,
        }
    }

    /// Whether a controller or the configuration could have set them.
    pub(crate) fn is_sound(&self) -> bool {
        let Timers { initial, cap, give_up, .. } = self.timers;
        let times = [
            initial,
            cap,
            give_up,
            self.execution_time,
            self.provisional_timer(),
            self.own_segment_timer,
            self.peer_segment_timer,
        ];
        times.iter().all(|time| (ms(1)..=ms(u32::MAX)).contains(time))
            && self.peer_message_size > 100
    }

    /// How long a reply may be held before a Pending goes out.
    pub(crate) fn provisional_timer(&self) -> Duration {
        self.provisional_timer.unwrap_or(self.execution_time)
    }
}

pub(super) fn ms(milliseconds: u32) -> Duration {
    Duration::from_millis(milliseconds.into())
}

static MAX_CONTEXTS: Property = Property {
    name: "root/maxNumberOfContexts",
    kind: Kind::Integer(1, u32::MAX),
    place: Place::Root(|_, config| config.max_contexts.into(), None),
    default: None,
    spelling: Spelling::Verified,
    summary: "`h248.max_contexts`",
};

static MAX_PER_CONTEXT: Property = Property {
    name: "root/maxTerminationsPerContext",
    kind: Kind::Integer(1, u32::MAX),
    place: Place::Root(|_, config| config.limits().terminations as u64, None),
    default: None,
    spelling: Spelling::Verified,
    summary: "Terminations in one context",
};

static OWN_EXECUTION: Property = Property {
    name: "root/normalMGExecutionTime",
    kind: Kind::Integer(1, 600_000),
    place: Place::Root(
        |root, _| root.execution_time.as_millis() as u64,
        Some(|root, value| root.execution_time = ms(value)),
    ),
    default: None,
    spelling: Spelling::Verified,
    summary: "Milliseconds within which the gateway answers; 200 at first",
};

static MGC_EXECUTION: Property = Property {
    name: "root/normalMGCExecutionTime",
    kind: Kind::Integer(1, 600_000),
    place: Place::Root(
        |root, _| root.timers.initial.as_millis() as u64,
        Some(|root, value| root.timers.initial = ms(value)),
    ),
    default: None,
    spelling: Spelling::Verified,
    summary: "Milliseconds before the gateway first repeats a request; at first `timers.retransmit`",
};

static OWN_PROVISIONAL: Property = Property {
    name: "root/MGProvisionalResponseTimerValue",
    kind: Kind::Integer(1, 600_000),
    place: Place::Root(
        |root, _| root.provisional_timer().as_millis() as u64,
        Some(|root, value| root.provisional_timer = Some(ms(value))),
    ),
    default: None,
    spelling: Spelling::Verified,
    summary: "Milliseconds before the gateway sends Pending; at first its execution time",
};

static MGC_PROVISIONAL: Property = Property {
    name: "root/MGCProvisionalResponseTimerValue",
    kind: Kind::Integer(1, 600_000),
    place: Place::Root(
        |root, _| root.timers.cap.as_millis() as u64,
        Some(|root, value| root.timers.cap = ms(value)),
    ),
    default: None,
    spelling: Spelling::Verified,
    summary: "Milliseconds that the gateway waits after a Pending, and at most between repetitions; at first `timers.retransmit_cap`",
};

static MGC_PENDING_LIMIT: Property = Property {
    name: "root/MGCOriginatedPendingLimit",
    kind: Kind::Integer(1, u32::MAX),
    place: Place::Root(
        |root, _| root.timers.pending_limit.into(),
        Some(|root, value| root.timers.pending_limit = value),
    ),
    default: None,
    spelling: Spelling::Verified,
    summary: "Pendings that the gateway accepts for one request; 100 at first",
};

static OWN_PENDING_LIMIT: Property = Property {
    name: "root/MGOriginatedPendingLimit",
    kind: Kind::Integer(1, u32::MAX),
    place: Place::Root(
        |root, _| root.own_pending_limit.into(),
        Some(|root, value| root.own_pending_limit = value),
    ),
    default: None,
    spelling: Spelling::Verified,
    summary: "Pendings that the gateway sends for one request; 100 at first",
};
