//! Where a Path or a Resv stands with the controller, as a small state machine.
//!
//! Its inputs are what the facts say about the request, and what has just happened. Its only output
//! is the RSVP error to send. It has no other effect.

use std::time::Instant;

use tidegate_rsvp::{Effect, ErrorCause, Kind};

/// What has made the gateway look at a reservation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trigger {
    /// A message has arrived, and has had this effect on the soft state.
    Received(Kind, Effect),
    /// The controller has started or stopped a signal.
    Decided(Kind),
    /// The controller has answered the Notify with an error.
    NotifyRefused(Kind),
    /// The last Path of the session has been torn down or has expired.
    PathGone,
    Other,
}

impl Trigger {
    pub(super) fn is_refresh(self) -> bool {
        matches!(self, Self::Received(_, Effect::Refreshed))
    }
}

/// What the facts say about a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Assessment {
    /// There is no request, or it is granted.
    Settled,
    /// No decision covers it. If the controller has just decided, it gets this error.
    Uncovered(ErrorCause),
    /// It gets this error, whatever the controller decides.
    Impossible(ErrorCause),
}

/// The state of a request that no decision covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum RequestStatus {
    /// There is no such request.
    #[default]
    None,
    /// The controller has been asked. If the gateway holds the request, it does so until then.
    Asked(Option<Instant>),
    /// Each refresh of the request draws this error.
    Refused(ErrorCause),
}

impl RequestStatus {
    pub(crate) fn is_asked(self) -> bool {
        matches!(self, Self::Asked(_))
    }

    pub(crate) fn is_refused(self) -> bool {
        matches!(self, Self::Refused(_))
    }

    pub(super) fn deadline(self) -> Option<Instant> {
        if let Self::Asked(until) = self { until } else { None }
    }

    /// Moves the status of the request of this `kind` on, and gives the error to send now, if any. A
    /// request that is asked about now is held until `hold_until`.
    pub(super) fn update(
        &mut self,
        now: Instant,
        kind: Kind,
        assessment: Assessment,
        trigger: Trigger,
        hold_until: Option<Instant>,
    ) -> Option<ErrorCause> {
        let is_new = matches!(trigger, Trigger::Received(own, Effect::First | Effect::Changed) if own == kind);
        let old = if is_new { Self::None } else { *self };
        *self = match (assessment, old) {
            (Assessment::Settled, _) => Self::None,
            (Assessment::Impossible(problem), _) => Self::Refused(problem),
            (Assessment::Uncovered(problem), _) if trigger == Trigger::Decided(kind) => {
                Self::Refused(problem)
            }
            (_, Self::None) => Self::Asked(hold_until),
            (_, Self::Asked(until))
                if trigger == Trigger::NotifyRefused(kind)
                    || until.is_some_and(|until| until <= now) =>
            {
                Self::Refused(ErrorCause::POLICY)
            }
            (_, old) => old,
        };
        let repeats = trigger == Trigger::Decided(kind)
            || trigger == Trigger::Received(kind, Effect::Refreshed);
        match *self {
            Self::Refused(problem) if repeats || *self != old => Some(problem),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_held_request_is_refused_at_its_deadline_and_at_each_refresh_until_it_changes() {
        let start = Instant::now();
        let (deadline, mut status) = (start + Duration::from_secs(5), RequestStatus::None);
        let mut update = |now, trigger| {
            status.update(
                now,
                Kind::Resv,
                Assessment::Uncovered(ErrorCause::NO_BANDWIDTH),
                trigger,
                Some(deadline),
            )
        };
        assert_eq!(update(start, Trigger::Received(Kind::Resv, Effect::First)), None);
        assert_eq!(update(deadline, Trigger::Other), Some(ErrorCause::POLICY));
        assert_eq!(update(deadline, Trigger::Received(Kind::Path, Effect::Refreshed)), None);
        assert_eq!(
            update(deadline, Trigger::Received(Kind::Resv, Effect::Refreshed)),
            Some(ErrorCause::POLICY)
        );
        assert_eq!(update(deadline, Trigger::Received(Kind::Resv, Effect::Changed)), None);
        assert_eq!(update(deadline, Trigger::Decided(Kind::Resv)), Some(ErrorCause::NO_BANDWIDTH));
    }
}
