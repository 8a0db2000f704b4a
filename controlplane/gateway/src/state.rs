//! All that a transaction can change, in one place: the model, the reservations, and the usage
//! records of the calls that have ended.
//!
//! [`State`] only holds them, so that commands, replies and the store can be handed one value.

use std::time::{Instant, SystemTime};

use tidegate_shared::MediaPlane;

use crate::config::Config;
use crate::model::Model;
use crate::report::UsageLog;
use crate::reservation::{Reservations, RsvpControl};

pub(crate) struct State {
    pub(crate) model: Model,
    pub(crate) reservations: Reservations,
    pub(crate) usage: UsageLog,
}

impl State {
    pub(crate) fn new(
        config: Config,
        now: Instant,
        wall_clock: SystemTime,
        random: &mut fastrand::Rng,
    ) -> Self {
        let model = Model::new(config, now, wall_clock, random);
        Self {
            reservations: Reservations::new(now, &model, random.u64(..)),
            model,
            usage: UsageLog::default(),
        }
    }

    /// The procedures for reservations.
    pub(crate) fn rsvp<'a>(
        &'a mut self,
        now: Instant,
        plane: &'a mut dyn MediaPlane,
    ) -> RsvpControl<'a> {
        self.reservations.control(now, &mut self.model, plane)
    }
}
