//! The record of one RSVP session: its reservation, its soft state, and the signals that decide on it.

use std::time::Instant;

use tidegate_frozen::Frozen;
use tidegate_h248::ast::{Descriptor, SignalItem};
use tidegate_rsvp::{Kind, SessionId};
use tidegate_shared::MediaPlane;

use super::descriptors::{read_descriptors, write_descriptors};
use super::v1::{self, SessionRecord};
use super::{RestoreError, decode, encode, ensure};
use crate::config::Config;
use crate::model::SignalKey;
use crate::reservation::{RequestStatus, Reservation};
use crate::state::State;

/// The signals that a record has, in their order there.
const SIGNALS: [Kind; 2] = [Kind::Path, Kind::Resv];

/// The sessions whose soft state a record has: as the flow arrives, and as it leaves if that differs.
fn sessions(id: SessionId, reservation: &Reservation) -> [Option<SessionId>; 2] {
    [
        Some(id),
        reservation.downstream.map(|downstream| downstream.session).filter(|&other| other != id),
    ]
}

pub(super) fn save_session(
    id: SessionId,
    State { model, reservations, .. }: &State,
) -> Option<Vec<u8>> {
    let reservation = reservations.get(id)?;
    let signals = SIGNALS.map(|kind| {
        let state = reservation.signalled_on(kind).and_then(|number| model.event_state(number));
        write_descriptors(
            None,
            state.and_then(|state| state.playing.get(&SignalKey::of_rsvp(kind, id))),
        )
    });
    let states =
        sessions(id, reservation).map(|id| reservations.node.state(id?).map(v1::State::of));
    Some(encode(&SessionRecord { reservation: v1::Reservation::of(reservation), states, signals }))
}

fn check(reservation: &Reservation, config: &Config) -> Result<(), RestoreError> {
    let charges = [reservation.charge.incoming, reservation.charge.outgoing].into_iter().flatten();
    let downstream = reservation.downstream.map(|downstream| downstream.realm);
    let mut realms =
        charges.clone().map(|charge| charge.realm).chain(downstream).chain([reservation.realm]);
    ensure(realms.all(|realm| usize::from(realm) < config.realms.len()), "it names no realm")?;
    ensure(
        charges.into_iter().all(|charge| charge.rate <= u32::MAX.into()),
        "its rate is too high",
    )?;
    ensure(
        reservation.admitted.as_ref().is_none_or(|request| !request.flows.is_empty()),
        "it admits no flow",
    )
}

/// Call it once the terminations are back. The reservation's timers start anew.
pub(super) fn restore_session(
    now: Instant,
    id: SessionId,
    record: &[u8],
    state: &mut State,
    plane: &mut dyn MediaPlane,
) -> Result<(), RestoreError> {
    let SessionRecord { reservation, states, signals } = decode(record)?;
    let mut reservation = Box::new(reservation.thaw());
    check(&reservation, &state.model.config)?;
    for (session, soft_state) in sessions(id, &reservation).into_iter().zip(states) {
        if let (Some(session), Some(soft_state)) = (session, soft_state) {
            ensure(
                state.reservations.node.restore(now, session, soft_state.thaw()),
                "its soft state makes no sense",
            )?;
        }
    }
    for (kind, text) in SIGNALS.into_iter().zip(&signals) {
        if let Some(Descriptor::Signals(mut items)) = read_descriptors(text)?.pop()
            && let Some(SignalItem::Signal(signal)) = items.pop()
            && let Some(number) = reservation.signalled_on(kind)
            && let Some(event_state) = state.model.events().state_mut(number)
        {
            event_state.playing.insert(SignalKey::of_rsvp(kind, id), signal);
        }
    }
    reservation.unanswered = reservation.unanswered.and(Some(now));
    for status in [&mut reservation.path, &mut reservation.resv] {
        if let RequestStatus::Asked(Some(until)) = status {
            *until = now + state.model.config.rsvp.decision_timeout;
        }
    }
    state.rsvp(now, plane).restore(id, reservation);
    Ok(())
}
