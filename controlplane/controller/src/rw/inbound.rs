//! The commands that a gateway sends to the controller: Notify and ServiceChange. This module turns
//! each into an [`AssociationEvent`] for the PD-FE and a reply for the gateway. It keeps no state.

use tidegate_h248::ast::*;
use tidegate_h248::{ErrorCode, MAX_VERSION};

/// Something that has happened on the association with a gateway. `P` is the caller's note of what
/// a reply is for.
pub(crate) enum AssociationEvent<P> {
    /// The gateway has started, or has come back into service.
    Registered,
    /// The gateway takes no new calls (ServiceChange with the method Graceful).
    Draining,
    /// The gateway is out of service (ServiceChange with the method Forced).
    Left,
    /// A termination of a context reports events.
    Notified(ContextId, Name, Vec<Event>),
    /// A segment of the reply to [`super::Association::request_in_parts`], with more to come.
    Part(Reply),
    Answered(P, Reply),
    /// The gateway has answered too slowly, or not at all.
    GaveUp,
}

/// Adds the event that one of the gateway's commands stands for, and gives the reply to it.
pub(super) fn execute<P>(
    context: ContextId,
    command: Command,
    events: &mut Vec<AssociationEvent<P>>,
) -> Command {
    let name = command.target.ids().first().cloned().unwrap_or_default();
    let refusal = |code, text: &str| vec![Descriptor::Error(ErrorDescriptor::new(code, text))];
    let descriptors = match command.descriptors.into_iter().next() {
        Some(Descriptor::ObservedEvents(observed)) => {
            events.push(AssociationEvent::Notified(
                context,
                name.clone(),
                observed.events.into_iter().map(|(_, event)| event).collect(),
            ));
            Vec::new()
        }
        Some(Descriptor::Services(services)) if name.is("ROOT") => match services.method {
            Some(Extensible::Known(Method::Graceful)) => {
                events.push(AssociationEvent::Draining);
                Vec::new()
            }
            Some(Extensible::Known(Method::Forced)) => {
                events.push(AssociationEvent::Left);
                Vec::new()
            }
            _ if services.version.unwrap_or(1) < MAX_VERSION => {
                tracing::warn!(
                    "a gateway offers an H.248 version below 3; remove its h248.version"
                );
                refusal(ErrorCode::VERSION_NOT_SUPPORTED, "audits need the segments of version 3")
            }
            _ => {
                events.push(AssociationEvent::Registered);
                let (version, profile) = (Some(MAX_VERSION), Some(("NoProfile".into(), 1)));
                vec![Descriptor::Services(Box::new(Services {
                    version,
                    profile,
                    ..Services::default()
                }))]
            }
        },
        // A termination's return to service shows in `ipra/arc` too.
        Some(Descriptor::Services(_)) => Vec::new(),
        _ => refusal(ErrorCode::UNSUPPORTED_COMMAND, "a controller takes Notify and ServiceChange"),
    };
    Command::new(command.verb, name, descriptors)
}
