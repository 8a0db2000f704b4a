//! What is stored of the association, and how it goes on after a restart or a takeover.

use std::net::SocketAddr;

use super::{Association, Phase};
use crate::model::Model;

/// How the stored records relate to what the controller was told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StateIntegrity {
    /// They hold every acknowledged transaction.
    #[default]
    Whole,
    /// The same, and the association has not been broken, so it goes on without a ServiceChange.
    HandedOver,
    /// The last transactions may be missing, so the gateway registers with reason 915 (State Loss).
    Doubtful,
}

/// The last registration that a controller has accepted.
pub(crate) struct LastRegistration {
    pub(crate) controller: SocketAddr,
    /// It is `None` once the association has been lost.
    pub(crate) in_force: Option<AgreedAssociation>,
    /// State has been lost, and the controller has yet to be told so.
    pub(crate) has_lost_state: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct AgreedAssociation {
    /// Where the gateway's requests go.
    pub(crate) address: SocketAddr,
    pub(crate) version: u8,
}

impl Association {
    pub(crate) fn last_registration(&self) -> Option<LastRegistration> {
        let agreed = AgreedAssociation { address: self.address, version: self.version };
        Some(LastRegistration {
            controller: self.controllers[self.previous?],
            in_force: self.is_registered().then_some(agreed),
            has_lost_state: self.has_lost_state,
        })
    }

    /// Random numbers for the association that replaces this one.
    pub(crate) fn fork_random(&mut self) -> fastrand::Rng {
        self.random.fork()
    }

    /// Another gateway has acknowledged transactions that this one lacks, so it registers with 915.
    pub(crate) fn announce_loss(&mut self, model: &mut Model) {
        self.has_lost_state = true;
        if matches!(self.phase, Phase::Registered | Phase::Registering) {
            self.abandon(None, model);
            self.phase = Phase::Waiting(None);
            self.version = self.highest_version;
        }
    }

    /// Goes on from a stored registration. The next ServiceChange, if one is needed, says that state
    /// was kept and not that the gateway has booted.
    pub(crate) fn resume(&mut self, last: &LastRegistration, integrity: StateIntegrity) {
        let Some(&first) = self.controllers.first() else { return };
        let position = self.controllers.iter().position(|&known| known == last.controller);
        self.current = position.unwrap_or(0);
        self.previous = Some(self.current);
        self.address = position.map_or(first, |_| last.controller);
        self.phase = Phase::Waiting(None);
        self.has_lost_state = last.has_lost_state || integrity == StateIntegrity::Doubtful;
        // A TCP connection ends with its process, so only an association over UDP can go on.
        let goes_on =
            integrity == StateIntegrity::HandedOver && position.is_some() && !self.is_reliable;
        if let Some(AgreedAssociation { address, version }) = last.in_force.filter(|_| goes_on)
            && (1..=self.highest_version).contains(&version)
        {
            self.phase = Phase::Registered;
            self.address = address;
            self.version = version;
        }
    }
}
