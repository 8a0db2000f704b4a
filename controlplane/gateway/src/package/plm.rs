//! The pull mode package: the gateway asks its controller for a decision.

use tidegate_rsvp::Effect;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "plm",
    version: 1,
    title: "generic pull mode",
    source: "H.248.55",
    events: &[
        &Event {
            name: "plm/rdrr",
            summary: "A first Path or Resv asks for a decision. `authok` is its POLICY_DATA",
            detect: |occurrence, config| request(occurrence, config, Effect::First),
            ..Event::PLAIN
        },
        &Event {
            name: "plm/rdrm",
            summary: "A changed Path or Resv asks for a decision; with `authok`",
            detect: |occurrence, config| request(occurrence, config, Effect::Changed),
            ..Event::PLAIN
        },
        &Event {
            name: "plm/rdrl",
            summary: "A PathTear or ResvTear releases one; with `authok`",
            detect: |occurrence, config| request(occurrence, config, Effect::TornDown),
            ..Event::PLAIN
        },
    ],
    unavailable_because: rsvp::unavailable_because,
    ..Package::EMPTY
};

/// H.248.65 Tables 1 and 2, and clause 6.6.3.2.
fn request(occurrence: &Occurrence<'_>, config: &Config, wanted: Effect) -> Option<Vec<Parameter>> {
    match *occurrence {
        Occurrence::Rsvp { message, effect, is_decided: false } if effect == wanted => {
            Some(rsvp::policy("authok", message, config).into_iter().collect())
        }
        _ => None,
    }
}
