//! Who holds how much of what. It knows no capacities; the caller supplies them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;

use crate::Text;
use crate::spec::SessionId;

/// They go by name, so that they outlast a reload of the policy.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Account {
    /// `towards` is the node that the traffic flows to.
    Link {
        name: Text,
        class: Text,
        towards: Text,
    },
    Subscriber {
        name: Text,
        is_uplink: bool,
    },
}

/// Bytes per second.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Precedence {
    Ordinary(u8),
    Emergency,
}

#[derive(Default)]
struct Balance {
    used: u64,
    /// In the order of pre-emption: the lowest priority first, and then the newest.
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

    pub(crate) fn holders(
        &self,
        account: &Account,
    ) -> impl Iterator<Item = (Precedence, SessionId)> {
        let holders = self.balances.get(account).into_iter().flat_map(|balance| &balance.holders);
        holders.map(|&(precedence, Reverse(id))| (precedence, id))
    }

    pub(crate) fn on_link(&self, link: &str) -> BTreeSet<SessionId> {
        let first =
            Account::Link { name: link.into(), class: Text::default(), towards: Text::default() };
        let accounts = self.balances.range(first..).map(|(account, _)| account);
        accounts
            .take_while(|account| matches!(account, Account::Link { name, .. } if name == link))
            .flat_map(|account| self.holders(account).map(|(_, id)| id))
            .collect()
    }

    /// Whether a session is an ordinary one that shares a class on a link with an emergency call.
    pub(crate) fn yields(
        &self,
        (id, precedence): (SessionId, Precedence),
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

    /// The sessions that must go for `id` to hold `wanted`; none unless it is an emergency call.
    /// The error is an account that cannot cover it.
    pub(crate) fn make_room(
        &self,
        (id, precedence): (SessionId, Precedence),
        wanted: &Charges,
        capacity: impl Fn(&Account) -> u64,
    ) -> Result<BTreeSet<SessionId>, Account> {
        let mut victims = BTreeSet::new();
        for (account, amount) in &wanted.0 {
            let growth = amount.saturating_sub(self.held_on(id, account));
            let freed: u64 = victims.iter().map(|&victim| self.held_on(victim, account)).sum();
            let mut lack = (self.used(account) - freed + growth).saturating_sub(capacity(account));
            let mut holders =
                self.holders(account).take_while(|&(own, _)| own < Precedence::Emergency);
            while growth > 0 && lack > 0 {
                let (_, holder) = holders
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

    /// Holds the greater of the old and the new, while a gateway may be enforcing either.
    pub(crate) fn cover(&mut self, (id, precedence): (SessionId, Precedence), wanted: &Charges) {
        let mut charges = self.release(id);
        for (account, amount) in &wanted.0 {
            let held = charges.entry(account.clone());
            *held = (*held).max(*amount);
        }
        self.settle((id, precedence), charges);
    }

    pub(crate) fn settle(&mut self, (id, precedence): (SessionId, Precedence), charges: Charges) {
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
