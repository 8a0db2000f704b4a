//! What the operator, and the network attachment functions (Ru), ask of a running controller.

use std::time::Instant;

use super::ControllerLoop;
use crate::admin::{Answer, End, Order, Query, Request, Status};
use crate::config::Profile;

/// Profiles, and the bytes of one's name.
const MAX_SUBSCRIBERS: usize = 10_000_000;
const LONGEST_NAME: usize = 253;

impl ControllerLoop {
    pub(super) fn obey(&mut self, Request { order, answer }: Request) {
        let _ = answer.send(match order {
            Order::Status => Answer::Status(self.status().into()),
            Order::Reload => return self.reloading.ask(Some(answer)),
            Order::Drain | Order::HandOver(_) => Answer::Refused(
                "a controller's sessions are on its gateways; just restart it".into(),
            ),
            Order::Query(ref query) if let ["GET", "calls", name] = query.route()[..] => {
                return self.inquiries.begin(name, answer, &mut self.controller);
            }
            Order::Query(query) => self.answer(&query).unwrap_or_else(Answer::Invalid),
        });
    }

    pub(crate) fn answer(&mut self, query: &Query) -> Result<Answer, String> {
        let (controller, now) = (&mut self.controller, Instant::now());
        Ok(match query.route()[..] {
            ["GET", "gateways"] => Answer::json(controller.gateways()),
            ["GET", "links"] => Answer::json(controller.links()),
            ["GET", "calls"] => {
                query.takes(&["after", "limit", "address"])?;
                let end: Option<End> = query.get("address")?;
                query.page(controller.sessions(query.get("after")?.unwrap_or(0)).map(
                    |session| {
                        let mut ends = session
                            .media
                            .iter()
                            .flat_map(|media| media.local.iter().chain(&media.remote))
                            .flatten();
                        let fits = end.is_none_or(|end| ends.any(|own| end.is(own)));
                        (session.id, 2, fits.then_some(session))
                    },
                ))?
            }
            ["POST", "links", name, state @ ("up" | "down")] => {
                match controller.set_link(now, name, state == "up") {
                    true => Answer::Done(format!("the link is {state}")),
                    false => Answer::missing("link"),
                }
            }
            ["GET", "subscribers", name] => {
                Answer::found(controller.subscribers().get(name).cloned(), "subscriber")
            }
            ["PUT", "subscribers", name] => {
                let profile: Profile =
                    serde_json::from_slice(&query.body).map_err(|error| error.to_string())?;
                if !(1..=LONGEST_NAME).contains(&name.len())
                    || controller.subscribers().len() >= MAX_SUBSCRIBERS
                {
                    return Err(format!(
                        "a name has 1 to {LONGEST_NAME} bytes, and there are at most {MAX_SUBSCRIBERS} profiles"
                    ));
                }
                controller.put_subscriber(profile.named(name.into()));
                Answer::Done("the profile is in force".into())
            }
            ["DELETE", "subscribers", name] => {
                Answer::found(controller.remove_subscriber(now, name), "subscriber")
            }
            _ => Answer::no_route("controller"),
        })
    }

    pub(crate) fn status(&self) -> Status {
        let gateways = self.controller.gateways();
        let has_none = gateways.iter().all(|gateway| gateway.state != "up");
        let problems = Vec::from_iter(has_none.then(|| "no gateway takes calls".into()));
        let lost = ("usage_records_lost", self.usage.as_ref().map_or(0, |journal| journal.lost()));
        let unsent = ("datagrams_not_sent", self.unsent);
        let counters = self.controller.counters().into_iter().chain([lost, unsent]);
        Status {
            gateways,
            links: self.controller.links(),
            ..Status::new("controller", problems, counters)
        }
    }
}
