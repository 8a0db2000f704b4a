//! Owns the sessions, and finds them by id and by their front end's name for them. It also keeps
//! the chains in which a newer session of a call supersedes an older one.
//!
//! It touches nothing else. The procedures keep the gateways, the timers and the ledger in step
//! with it. Front ends may only read it.

use std::collections::BTreeMap;

use hashbrown::hash_map::Entry;
use hashbrown::{HashMap, HashSet};

use super::session::Session;
use crate::spec::{SessionId, SessionKey};

pub(crate) struct SessionTable {
    by_id: BTreeMap<SessionId, Box<Session>>,
    /// The sessions of each name, in the order in which they were inserted.
    by_key: HashMap<SessionKey, Vec<SessionId>>,
    /// Every session that has been adopted from a gateway, so that none is adopted again after it
    /// has ended.
    adopted: HashSet<SessionId>,
    last_id: SessionId,
}

impl SessionTable {
    /// New sessions get ids above `last_id`.
    pub(super) fn new(last_id: SessionId) -> Self {
        Self { by_id: BTreeMap::new(), by_key: HashMap::new(), adopted: HashSet::new(), last_id }
    }

    pub(crate) fn get(&self, id: SessionId) -> Option<&Session> {
        self.by_id.get(&id).map(|session| &**session)
    }

    pub(super) fn get_mut(&mut self, id: SessionId) -> Option<&mut Session> {
        self.by_id.get_mut(&id).map(|session| &mut **session)
    }

    /// The sessions with this name, the first inserted first. Some may have ended.
    pub(crate) fn find(
        &self,
        key: &SessionKey,
    ) -> impl DoubleEndedIterator<Item = (SessionId, &Session)> + use<'_> {
        self.by_key.get(key).into_iter().flatten().filter_map(|&id| Some((id, self.get(id)?)))
    }

    /// The sessions that are set up and have not ended, from the first after this id.
    pub(crate) fn active(&self, after: SessionId) -> impl Iterator<Item = &Session> {
        let later = self.by_id.range(after.saturating_add(1)..);
        later.map(|(_, session)| &**session).filter(|session| session.is_active())
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Session> {
        self.by_id.values_mut().map(|session| &mut **session)
    }

    pub(super) fn allocate_id(&mut self) -> SessionId {
        self.last_id += 1;
        self.last_id
    }

    /// Notes that a session of an earlier controller is adopted. New sessions get higher ids than
    /// it.
    pub(super) fn mark_adopted(&mut self, id: SessionId) {
        self.last_id = self.last_id.max(id);
        self.adopted.insert(id);
    }

    pub(super) fn was_adopted(&self, id: SessionId) -> bool {
        self.adopted.contains(&id)
    }

    pub(super) fn insert(&mut self, session: Box<Session>) {
        let id = session.record.id;
        self.by_key.entry(session.record.spec.owner.key()).or_default().push(id);
        self.by_id.insert(id, session);
    }

    /// Removes a session. The one that it has superseded, if any, takes the owner's requests again.
    /// The removed session still names that one, so that a set-up which is tried on another gateway
    /// can supersede it again.
    pub(super) fn remove(&mut self, id: SessionId) -> Option<Box<Session>> {
        self.unlist(id);
        let session = self.by_id.remove(&id)?;
        if let Some(old) = session.replaces {
            self.reinstate(old);
        }
        Some(session)
    }

    /// Keeps a session, but [`Self::find`] no longer gives it, so its name is free for a new call.
    pub(super) fn unlist(&mut self, id: SessionId) {
        let Some(key) = self.get(id).map(|session| session.record.spec.owner.key()) else { return };
        if let Entry::Occupied(mut entry) = self.by_key.entry(key) {
            entry.get_mut().retain(|&own| own != id);
            if entry.get().is_empty() {
                entry.remove();
            }
        }
    }

    /// From now on `new` takes the owner's requests, and `old` ends with it at the latest.
    pub(super) fn supersede(&mut self, new: SessionId, old: SessionId) {
        // A session replaces only one other, so the old one joins the end of the chain.
        let mut last = new;
        while let Some(next) = self.get(last).and_then(|session| session.replaces)
            && self.by_id.contains_key(&next)
        {
            last = next;
        }
        if let Some(session) = self.get_mut(last) {
            session.replaces = Some(old);
        }
        if let Some(session) = self.get_mut(old) {
            session.is_superseded = true;
        }
    }

    /// Unlinks the session that this one supersedes, and gives its id.
    pub(super) fn take_replaced(&mut self, id: SessionId) -> Option<SessionId> {
        self.get_mut(id)?.replaces.take()
    }

    /// The session that this one supersedes takes the owner's requests again, unless it has ended.
    pub(super) fn reinstate_replaced(&mut self, id: SessionId) {
        if let Some(old) = self.take_replaced(id) {
            self.reinstate(old);
        }
    }

    fn reinstate(&mut self, id: SessionId) {
        if let Some(session) = self.get_mut(id) {
            session.is_superseded = session.ended.is_some();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::spec::tests::{BOOKING, record};

    fn table(names: &[&str]) -> SessionTable {
        let mut table = SessionTable::new(0);
        for name in names {
            let id = table.allocate_id();
            table.insert(Session::new(record(id, name), 0));
        }
        table
    }

    fn ids(table: &SessionTable, key: SessionKey) -> Vec<SessionId> {
        table.find(&key).map(|(id, _)| id).collect()
    }

    #[test]
    fn a_name_finds_its_listed_sessions_and_none_of_another_front_end() {
        let mut table = table(&["a", "b", "a"]);
        assert_eq!(ids(&table, BOOKING.key("a")), [1, 3]);
        assert_eq!(ids(&table, crate::ng::FRONT_END.owner.key("a")), [0; 0]);
        table.unlist(1);
        assert_eq!(ids(&table, BOOKING.key("a")), [3]);
        assert!(table.get(1).is_some());
        table.remove(3);
        assert_eq!(table.by_key.len(), 1);
    }

    #[test]
    fn superseded_sessions_form_a_chain_and_the_next_takes_over_when_its_successor_goes() {
        let mut table = table(&["a", "a", "a"]);
        table.supersede(3, 2);
        table.supersede(3, 1);
        assert_eq!(table.remove(3).unwrap().replaces, Some(2));
        assert_eq!([1, 2].map(|id| table.get(id).unwrap().is_superseded), [true, false]);
        assert_eq!(table.take_replaced(2), Some(1));
    }

    #[test]
    fn new_ids_stay_above_those_of_adopted_sessions() {
        let mut table = SessionTable::new(10);
        table.mark_adopted(50);
        table.mark_adopted(5);
        assert_eq!(table.allocate_id(), 51);
        assert!(table.was_adopted(5) && !table.was_adopted(51));
    }
}
