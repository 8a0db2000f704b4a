//! Admission control, the final decision point of clause 9.1.1.1.1. It checks a session against the
//! policy, then against the subscribers' profiles, and then against the resources on its path.
//!
//! [`AdmissionControl`] owns the policy, the profiles, and the TRC-FE's topology and ledger. Its
//! decisions only read them, and it knows neither the session table nor the gateways' state. The
//! procedures act on a decision.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use super::outcome::Refusal;
use super::subscribers::Subscribers;
use crate::rw::MAX_RECORD_LEN;
use crate::sides::{Direction, PerDirection, PerSide, Side};
use crate::spec::{
    Grant, MediaComponent, SessionId, SessionProperties, SessionRecord, SessionSpec,
};
use crate::trcfe::{Account, Charges, Holder, Ledger, PathLoad, Topology};
use crate::{Mode, Policy, Service, Text, stored};

/// Bytes that a record may still grow by after it is authorised, when its realms get their names.
const REALM_NAME_MARGIN: usize = 1024;

pub(super) struct AdmissionControl {
    policy: Policy,
    pub(super) subscribers: Subscribers,
    pub(super) topology: Topology,
    pub(super) ledger: Ledger,
}

/// What it takes to admit a session on one gateway.
pub(super) struct Admitted {
    pub(super) charges: Charges,
    /// The sessions that must be aborted first. Only an emergency call has any.
    pub(super) preempted: BTreeSet<SessionId>,
}

/// What a service grants to one media component.
fn grant(
    service: &Service,
    media: &MediaComponent,
    properties: &SessionProperties,
) -> Result<Grant, Refusal> {
    let has_limits = service.bandwidth.is_some() || service.max_bandwidth.is_some();
    let mut authorised = PerDirection::default();
    for direction in Direction::BOTH {
        authorised[direction] = match (media.rates[direction], service.max_bandwidth) {
            _ if properties.rates_are_hints && !has_limits => None,
            (Some(asked), Some(most)) if asked > most && !properties.rates_are_hints => {
                return Err(Refusal::AboveService(service.name.clone(), 8 * u64::from(most)));
            }
            (asked, most) => {
                let rate = asked.or(service.bandwidth).or(most).max(media.codec_rate);
                rate.map(|rate| rate.min(most.unwrap_or(rate)))
            }
        };
    }
    Ok(Grant {
        service: service.name.clone(),
        class: service.class.clone(),
        dscp: service.dscp,
        inspects_deeply: service.inspects_deeply,
        mode: if properties.supports_pull_mode { service.mode } else { Mode::Push },
        authorised,
    })
}

impl AdmissionControl {
    pub(super) fn new(policy: Policy, gateways: &[SocketAddr]) -> Self {
        let topology = Topology::new(&policy, gateways);
        Self { policy, subscribers: Subscribers::default(), topology, ledger: Ledger::default() }
    }

    pub(super) fn policy(&self) -> &Policy {
        &self.policy
    }

    /// The new policy applies to later decisions. What sessions hold in the ledger stays.
    pub(super) fn set_policy(&mut self, policy: Policy) {
        self.topology.reload(&policy);
        self.policy = policy;
    }

    /// The first service of the policy that matches a media type and a class.
    fn service(&self, kind: &str, class: Option<&Text>) -> Option<&Service> {
        self.policy.services.iter().find(|service| {
            service.media.as_ref().is_none_or(|own| own.eq_ignore_ascii_case(kind))
                && service.service_class.as_ref().is_none_or(|own| Some(own) == class)
        })
    }

    /// The whole decision for a session that has its gateway: [`Self::authorise`], and then
    /// [`Self::check_resources`].
    pub(super) fn admit(
        &self,
        wall_clock: u64,
        gateway: usize,
        record: &mut SessionRecord,
    ) -> Result<Admitted, Refusal> {
        self.authorise(wall_clock, record)?;
        self.check_resources(gateway, record)
    }

    /// Checks the policy and the profiles (clause 9.1.1.1.1, step 3), and fills in the record's
    /// grants and subscribers. `wall_clock` is in milliseconds since 1970.
    pub(super) fn authorise(
        &self,
        wall_clock: u64,
        record: &mut SessionRecord,
    ) -> Result<(), Refusal> {
        let spec = &mut record.spec;
        let properties = spec.properties();
        spec.is_emergency |=
            self.policy.emergency_priority.is_some_and(|least| spec.priority >= least);
        let profiles = PerSide::from_fn(|side| {
            let named = spec.user.as_ref().filter(|_| side == Side::A);
            self.subscribers
                .find(named.or(spec.subscribers[side].as_ref()), spec.address(side, None))
        });
        // No profile limits an emergency call.
        let limiting = || profiles.iter().flatten().filter(|_| !spec.is_emergency);
        for media in &mut spec.media {
            let class = media.service_class.as_ref().or(spec.service_class.as_ref());
            // A caller who cannot speak reaches an emergency service by text (RFC 6881 section 14).
            let as_voice = || {
                self.service("audio", class).filter(|_| spec.is_emergency && media.kind == "text")
            };
            let service = self
                .service(&media.kind, class)
                .or_else(as_voice)
                .ok_or_else(|| Refusal::NoService(media.kind.clone()))?;
            media.grant = grant(service, media, properties)?;
            if spec.priority > service.max_priority && !spec.is_emergency {
                return Err(Refusal::Priority(service.name.clone()));
            } else if let Some(profile) = limiting().find(|profile| {
                profile.classes.as_ref().is_some_and(|classes| !classes.contains(&service.class))
            }) {
                return Err(Refusal::AboveProfile(profile.name.clone()));
            }
        }
        if let Some(profile) = limiting().find(|profile| spec.priority > profile.max_priority) {
            return Err(Refusal::Priority(profile.name.clone()));
        }
        for side in Side::BOTH {
            if let Some(profile) = profiles[side] {
                spec.subscribers[side] = Some(profile.name.clone());
            }
        }
        let are_parties_known = !properties.identifies_parties_late || spec.has_open_gate();
        if self.policy.subscribers_only
            && are_parties_known
            && !spec.is_emergency
            && spec.subscribers.iter().all(Option::is_none)
        {
            return Err(Refusal::NoProfile);
        }
        record.committed = record.committed.or(spec.has_open_gate().then_some(wall_clock));
        if stored::encode(record).len() > MAX_RECORD_LEN - REALM_NAME_MARGIN {
            return Err(Refusal::TooLong);
        }
        Ok(())
    }

    /// What a session on this gateway needs of its subscribers' profiles and of the links to its
    /// parties.
    pub(super) fn charges(&self, gateway: usize, spec: &SessionSpec) -> Result<Charges, Refusal> {
        let reserved =
            |media: &MediaComponent, direction| media.reserved(direction).map_or(0, u64::from);
        let mut charges = Charges::default();
        for side in Side::BOTH {
            let Some(name) = &spec.subscribers[side] else { continue };
            for (is_uplink, direction) in [(true, side.inbound()), (false, side.outbound())] {
                let amount = spec.media.iter().map(|media| reserved(media, direction)).sum();
                charges.add(Account::Subscriber { name: name.clone(), is_uplink }, amount);
            }
        }
        for media in &spec.media {
            for side in Side::BOTH {
                let Some(party) = spec.address(side, Some(media)) else { continue };
                let load = PathLoad {
                    gateway,
                    party,
                    class: &media.grant.class,
                    to_gateway: reserved(media, side.inbound()),
                    from_gateway: reserved(media, side.outbound()),
                };
                self.topology.charge(load, &mut charges).map_err(Refusal::NoPath)?;
            }
        }
        Ok(charges)
    }

    /// Checks that every link and profile has room for an authorised record (clause 9.1.1.1.1, step
    /// 4). It reserves nothing.
    pub(super) fn check_resources(
        &self,
        gateway: usize,
        record: &SessionRecord,
    ) -> Result<Admitted, Refusal> {
        let charges = self.charges(gateway, &record.spec)?;
        let capacity = |account: &Account| match account {
            Account::Link { name, class, .. } => self.topology.capacity(name, class),
            Account::Subscriber { name, is_uplink } => {
                let profile =
                    self.subscribers.by_name().get(name).filter(|_| !record.spec.is_emergency);
                profile
                    .and_then(|profile| if *is_uplink { profile.uplink } else { profile.downlink })
                    .unwrap_or(u64::MAX)
            }
        };
        match self.ledger.make_room(Holder::of(record), &charges, capacity) {
            Ok(preempted) => Ok(Admitted { charges, preempted }),
            Err(Account::Link { name, class, .. }) => Err(Refusal::NoRoom(name, class)),
            Err(Account::Subscriber { name, .. }) => Err(Refusal::AboveProfile(name)),
        }
    }

    /// Of the `optional` streams that may have caused a refusal, the number of the one with the
    /// highest rate.
    pub(super) fn stream_to_decline<'a>(
        &self,
        refusal: &Refusal,
        optional: impl Iterator<Item = &'a MediaComponent>,
        class: Option<&Text>,
    ) -> Option<u16> {
        let optional = optional.map(|media| (media, self.service(&media.kind, class)));
        let suspects = optional.filter(|(media, service)| match refusal {
            Refusal::NoService(kind) => media.kind == *kind,
            Refusal::NoRoom(_, class) => service.is_some_and(|service| service.class == *class),
            Refusal::AboveProfile(_) | Refusal::Priority(_) | Refusal::TooLong => true,
            _ => false,
        });
        let rate = |media: &MediaComponent, service: Option<&Service>| {
            media.rates[Direction::AToB]
                .or(service.and_then(|service| service.bandwidth.or(service.max_bandwidth)))
        };
        suspects.max_by_key(|(media, service)| rate(media, *service)).map(|(media, _)| media.number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Subscriber;
    use crate::spec::tests::{BOOKING, record, subscriber};

    #[test]
    fn a_rate_above_the_limit_is_cut_if_it_is_a_hint_and_otherwise_refused() {
        let service =
            Service { max_bandwidth: Some(4000), mode: Mode::Pull, ..Service::new("voice".into()) };
        let media = &record(1, "a").spec.media[0];
        let exact = SessionProperties { rates_are_hints: false, ..BOOKING.properties };
        assert_eq!(
            grant(&service, media, &exact),
            Err(Refusal::AboveService("voice".into(), 32_000))
        );

        let hints = SessionProperties { rates_are_hints: true, supports_pull_mode: false, ..exact };
        let cut = grant(&service, media, &hints).unwrap();
        assert_eq!((cut.authorised, cut.mode), (PerDirection::both(Some(4000)), Mode::Push));
        let unlimited = grant(&Service::new("any".into()), media, &hints).unwrap();
        assert_eq!(unlimited.authorised, PerDirection::both(None));
    }

    #[test]
    fn a_profile_is_required_and_limits_all_its_sessions_but_no_emergency_call() {
        let mut policy = Policy { subscribers_only: true, ..Policy::default() };
        policy.services[0].bandwidth = Some(10_000);
        let mut admission = AdmissionControl::new(policy, &[]);
        let (mut first, mut second) = (record(1, "a"), record(2, "b"));
        assert_eq!(admission.admit(0, 0, &mut first).err(), Some(Refusal::NoProfile));

        admission.subscribers.put(Subscriber { uplink: Some(15_000), ..subscriber("home") });
        let charges = admission.admit(0, 0, &mut first).unwrap().charges;
        admission.ledger.settle(Holder::of(&first), charges);
        assert_eq!(
            admission.admit(0, 0, &mut second).err(),
            Some(Refusal::AboveProfile("home".into()))
        );
        second.spec.is_emergency = true;
        assert!(admission.admit(0, 0, &mut second).unwrap().preempted.is_empty());
    }
}
