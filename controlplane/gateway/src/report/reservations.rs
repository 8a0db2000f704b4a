//! Reports of RSVP reservations. They only read the reservations and the model.

use std::net::SocketAddr;

use serde::Serialize;
use tidegate_rsvp::SessionId;

use crate::config::RsvpMode;
use crate::model::Model;
use crate::reservation::{Demand, Reservation};

#[derive(Clone, Debug, Serialize)]
pub struct ReservationReport {
    pub destination: SocketAddr,
    pub protocol: u8,
    pub realm: String,
    /// `termination`, `snooping`, `proxy`, or `sender` for the gateway's own Path.
    pub way: &'static str,
    /// `reserved`, `undecided`, `refused` or `unreserved`.
    pub state: &'static str,
    pub context: Option<u32>,
    pub termination: Option<String>,
    pub senders: Vec<SocketAddr>,
    pub rate: Option<u64>,
}

pub(crate) fn reservation(
    id: SessionId,
    reservation: &Reservation,
    model: &Model,
) -> ReservationReport {
    let Reservation { path, resv, .. } = reservation;
    let (number, admitted) =
        (reservation.flow.map(|flow| flow.termination), reservation.admitted.as_deref());
    ReservationReport {
        destination: id.destination,
        protocol: id.protocol,
        realm: model.config.realms[usize::from(reservation.realm)].name.clone(),
        way: match reservation.mode {
            Some(RsvpMode::Termination) => "termination",
            Some(RsvpMode::Snooping) => "snooping",
            Some(RsvpMode::Proxy) => "proxy",
            None => "sender",
        },
        state: match admitted {
            Some(_) => "reserved",
            None if path.is_refused() || resv.is_refused() => "refused",
            None if path.is_asked() || resv.is_asked() => "undecided",
            None => "unreserved",
        },
        context: number.and_then(|number| model.contexts.context_of(number)),
        termination: number
            .and_then(|number| Some(model.contexts.termination(number)?.name.to_string())),
        senders: admitted
            .iter()
            .flat_map(|request| &request.flows)
            .map(|(sender, _)| *sender)
            .collect(),
        rate: admitted.map(|request| Demand::of(request).reserved.into()),
    }
}
