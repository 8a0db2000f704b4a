//! Records how much bandwidth each session holds on each link and against each subscriber's limit,
//! and works out whom an emergency call must pre-empt.
//!
//! The ledger knows no capacities. Its caller supplies them, so a reload of the policy does not
//! touch it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;

use crate::Text;
use crate::spec::{SessionId, SessionRecord};

/// Something that has a limited bandwidth. Accounts go by name, so that they outlast a reload of
/// the policy.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Account {
    /// One class in one direction of a link. `towards` is the node that the traffic flows to.
    Link { name: Text, class: Text, towards: Text },
    /// One direction of a subscriber's profile.
    Subscriber { name: Text, is_uplink: bool },
}

/// What one session needs of each account, in bytes per second.
#[derive(Clone, Debug, Default)]
pub(crate) struct Charges(Vec<(Account, u64)>);

impl Charges {
    fn entry(&mut self, account: Account) -> &mut u64 {
        let at = self.0.iter().position(|(own, _)| *own == account).unwrap_or_else(|| {
            self.0.push((account, 0));
            self.0.len() - 1
        });
        &mut self.0[at].1
    }

    pub(crate) fn add(&mut self, account: Account, amount: u64) {
        *self.entry(account) += amount;
    }

    fn on(&self, account: &Account) -> u64 {
        self.0.iter().find(|(own, _)| own == account).map_or(0, |(_, amount)| *amount)
    }
}

/// The order of pre-emption. An emergency call pre-empts ordinary sessions, those of the lowest
/// priority first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Precedence {
    Ordinary(u8),
    Emergency,
}

/// A session as the ledger knows it.
#[derive(Clone, Copy)]
pub(crate) struct Holder {
    pub(crate) id: SessionId,
    pub(crate) precedence: Precedence,
}

impl Holder {
    pub(crate) fn of(record: &SessionRecord) -> Self {
        let precedence = match record.spec.is_emergency {
            true => Precedence::Emergency,
            false => Precedence::Ordinary(record.spec.priority),
        };
        Self { id: record.id, precedence }
    }
}

#[derive(Default)]
struct Balance {
    used: u64,
    /// The sessions in the order of pre-emption: the lowest priority first, and then the newest.
    holders: BTreeSet<(Precedence, Reverse<SessionId>)>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    balances: BTreeMap<Account, Balance>,
    held: HashMap<SessionId, (Precedence, Charges)>,
}

impl Ledger {
    pub(crate) fn used(&self, account: &Account) -> u64 {
        self.balances.get(account).map_or(0, |balance| balance.used)
    }

    /// The sessions that hold part of an account, in the order in which they would be pre-empted.
    pub(crate) fn holders(&self, account: &Account) -> impl Iterator<Item = Holder> {
        let holders = self.balances.get(account).into_iter().flat_map(|balance| &balance.holders);
        holders.map(|&(precedence, Reverse(id))| Holder { id, precedence })
    }

    /// The sessions that use a link, in any class or direction.
    pub(crate) fn on_link(&self, link: &str) -> BTreeSet<SessionId> {
        let first =
            Account::Link { name: link.into(), class: Text::default(), towards: Text::default() };
        let accounts = self.balances.range(first..).map(|(account, _)| account);
        accounts
            .take_while(|account| matches!(account, Account::Link { name, .. } if name == link))
            .flat_map(|account| self.holders(account).map(|holder| holder.id))
            .collect()
    }

    /// Whether a session is an ordinary one that shares a class on a link with an emergency call.
    pub(crate) fn competes_with_emergency(
        &self,
        Holder { id, precedence }: Holder,
        link: &str,
        class: &str,
    ) -> bool {
        let accounts = self.held.get(&id).into_iter().flat_map(|(_, charges)| &charges.0);
        let mut shared = accounts.filter_map(|(account, _)| match account {
            Account::Link { name, class: own, .. } if name == link && own == class => {
                self.balances.get(account)?.holders.last()
            }
            _ => None,
        });
        precedence != Precedence::Emergency
            && shared.any(|(highest, _)| *highest == Precedence::Emergency)
    }

    fn held_on(&self, id: SessionId, account: &Account) -> u64 {
        self.held.get(&id).map_or(0, |(_, charges)| charges.on(account))
    }

    /// Checks whether a session can hold `wanted`, and changes nothing. It gives the sessions that
    /// must be pre-empted first, which are none unless this is an emergency call. The error is an
    /// account that has no room.
    pub(crate) fn make_room(
        &self,
        Holder { id, precedence }: Holder,
        wanted: &Charges,
        capacity: impl Fn(&Account) -> u64,
    ) -> Result<BTreeSet<SessionId>, Account> {
        let mut victims = BTreeSet::new();
        for (account, amount) in &wanted.0 {
            let growth = amount.saturating_sub(self.held_on(id, account));
            let freed: u64 = victims.iter().map(|&victim| self.held_on(victim, account)).sum();
            let mut lack = (self.used(account) - freed + growth).saturating_sub(capacity(account));
            let mut holders = self
                .holders(account)
                .take_while(|holder| holder.precedence < Precedence::Emergency);
            while growth > 0 && lack > 0 {
                let Holder { id: holder, .. } = holders
                    .next()
                    .filter(|_| precedence == Precedence::Emergency)
                    .ok_or_else(|| account.clone())?;
                if holder != id && victims.insert(holder) {
                    lack = lack.saturating_sub(self.held_on(holder, account));
                }
            }
        }
        Ok(victims)
    }

    /// Holds the greater of a session's old and new charges, while its gateway may be enforcing
    /// either.
    pub(crate) fn cover(&mut self, holder: Holder, wanted: &Charges) {
        let mut charges = self.release(holder.id);
        for (account, amount) in &wanted.0 {
            let held = charges.entry(account.clone());
            *held = (*held).max(*amount);
        }
        self.settle(holder, charges);
    }

    /// Holds exactly these charges for a session, in place of what it held.
    pub(crate) fn settle(&mut self, Holder { id, precedence }: Holder, charges: Charges) {
        self.release(id);
        for (account, amount) in &charges.0 {
            let balance = self.balances.entry(account.clone()).or_default();
            balance.used += amount;
            balance.holders.insert((precedence, Reverse(id)));
        }
        if !charges.0.is_empty() {
            self.held.insert(id, (precedence, charges));
        }
    }

    /// Frees all that a session holds, and returns it.
    pub(crate) fn release(&mut self, id: SessionId) -> Charges {
        let Some((precedence, charges)) = self.held.remove(&id) else { return Charges::default() };
        for (account, amount) in &charges.0 {
            let Some(balance) = self.balances.get_mut(account) else { continue };
            balance.used -= amount;
            balance.holders.remove(&(precedence, Reverse(id)));
            if balance.holders.is_empty() {
                self.balances.remove(account);
            }
        }
        charges
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link() -> Account {
        Account::Link { name: "uplink".into(), class: "voice".into(), towards: "edge".into() }
    }

    fn charges(amount: u64) -> Charges {
        Charges(vec![(link(), amount)])
    }

    fn ordinary(id: SessionId, priority: u8) -> Holder {
        Holder { id, precedence: Precedence::Ordinary(priority) }
    }

    #[test]
    fn a_change_holds_the_greater_amount_until_it_is_settled() {
        let (mut ledger, holder) = (Ledger::default(), ordinary(1, 0));
        ledger.settle(holder, charges(80));
        ledger.cover(holder, &charges(30));
        assert_eq!(ledger.used(&link()), 80);
        ledger.settle(holder, charges(30));
        assert_eq!(ledger.used(&link()), 30);
        ledger.release(1);
        assert_eq!((ledger.used(&link()), ledger.on_link("uplink").len()), (0, 0));
    }

    #[test]
    fn only_an_emergency_call_pre_empts_and_it_takes_the_newest_of_the_lowest_priority() {
        let mut ledger = Ledger::default();
        for holder in [ordinary(1, 0), ordinary(2, 0), ordinary(3, 9)] {
            ledger.settle(holder, charges(30));
        }
        assert_eq!(ledger.make_room(ordinary(4, 15), &charges(30), |_| 100), Err(link()));
        let emergency = Holder { id: 4, precedence: Precedence::Emergency };
        assert_eq!(ledger.make_room(emergency, &charges(30), |_| 100), Ok([2].into()));
        assert_eq!(ledger.make_room(emergency, &charges(101), |_| 100), Err(link()));
    }

    #[test]
    fn a_session_above_a_lowered_capacity_may_keep_what_it_has_and_not_grow() {
        let (mut ledger, holder) = (Ledger::default(), ordinary(1, 0));
        ledger.settle(holder, charges(80));
        assert_eq!(ledger.make_room(holder, &charges(80), |_| 50), Ok([].into()));
        assert_eq!(ledger.make_room(holder, &charges(81), |_| 50), Err(link()));
    }
}
