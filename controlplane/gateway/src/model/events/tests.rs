//! The queue of Notifies and the inactivity timers, with a heartbeat as the event.

use std::time::Duration;

use tidegate_h248::ast::{RequestId, RequestedEvent};

use super::*;
use crate::model::{Model, testing};

const HEARTBEAT: Duration = Duration::from_secs(60);

/// A model with one termination, on which `hangterm/thb` is armed.
fn with_heartbeat(now: Instant) -> (Model, TerminationNumber) {
    let mut model = testing::model(now, &mut testing::plane());
    model.config.timing.heartbeat = HEARTBEAT;
    let number = testing::add_termination(&mut model, now).number;
    let event = RequestedEvent { name: "hangterm/thb".into(), parameters: Vec::new() };
    let descriptor = ast::Events { request_id: RequestId::Id(1), events: vec![event] };
    let events = requested_events(&descriptor, false, &model.config, now).unwrap();
    model.events().state_mut(number).unwrap().armed = Some(ArmedEvents::new(descriptor, events));
    model.events().run_timers(now, number);
    (model, number)
}

#[test]
fn a_command_restarts_the_heartbeat() {
    let start = Instant::now();
    let (mut model, number) = with_heartbeat(start);
    model.events().note_command(start + HEARTBEAT / 2, number);
    model.events().advance_timers(start + HEARTBEAT);
    assert_eq!(model.event_queue.waiting(), 0);
    assert_eq!(model.event_queue.poll_timeout(), Some(start + HEARTBEAT * 3 / 2));
}

#[test]
fn an_unanswered_notify_is_sent_again_and_its_event_is_not_raised_twice() {
    let start = Instant::now();
    let (mut model, number) = with_heartbeat(start);
    model.events().advance_timers(start + HEARTBEAT);
    let first = model.next_notify().unwrap();
    assert_eq!(model.next_notify(), None);

    model.events().advance_timers(start + 2 * HEARTBEAT);
    model.events().notify_ended(number, NotifyResult::Unanswered);
    assert_eq!(model.next_notify(), Some(first));
    model.events().notify_ended(number, NotifyResult::Accepted);
    assert_eq!(model.next_notify(), None);
}

#[test]
fn a_termination_is_given_up_only_if_the_controller_does_not_know_it() {
    for (code, given_up) in [(ErrorCode::UNKNOWN_TERMINATION, 1), (ErrorCode::TEMPORARILY_BUSY, 0)]
    {
        let start = Instant::now();
        let (mut model, number) = with_heartbeat(start);
        model.config.release_unknown = true;
        model.events().advance_timers(start + HEARTBEAT);
        model.next_notify().unwrap();
        model.events().notify_ended(number, NotifyResult::Error(code));
        assert_eq!(model.event_queue.take_unknown_terminations().len(), given_up);
    }
}
