//! Owns the list of one gateway's address realms, with which of them are available, and resolves
//! the realms that a session asks for against it.

use crate::Text;
use crate::rw::RealmState;
use crate::sides::{PerSide, Side};
use crate::spec::Realm;

#[derive(Default)]
pub(super) struct RealmTable(Vec<RealmState>);

impl RealmTable {
    /// The realms are in the gateway's own order, which [`Realm::Nth`] counts in.
    pub(super) fn new(realms: Vec<RealmState>) -> Self {
        Self(realms)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|realm| realm.name.as_str())
    }

    pub(super) fn available(&self) -> impl Iterator<Item = &Text> {
        self.0.iter().filter(|realm| realm.is_available).map(|realm| &realm.name)
    }

    /// Takes a change that the gateway reports. Returns whether the realm is known.
    pub(super) fn update(&mut self, change: RealmState) -> bool {
        let Some(realm) = self.0.iter_mut().find(|realm| realm.name == change.name) else {
            return false;
        };
        *realm = change;
        true
    }

    /// Whether the gateway has both realms, available or not.
    pub(super) fn has(&self, wanted: &PerSide<Realm>) -> bool {
        wanted.iter().all(|wanted| self.find(wanted).is_some())
    }

    /// Both realms by the gateway's names for them, if it has both and they are available.
    pub(super) fn resolve(&self, wanted: &PerSide<Realm>) -> Option<PerSide<Realm>> {
        let resolve = |side: Side| {
            let found = self.find(&wanted[side]).filter(|realm| realm.is_available)?;
            Some(Realm::Named(found.name.clone()))
        };
        Some(PerSide::new(resolve(Side::A)?, resolve(Side::B)?))
    }

    fn find(&self, wanted: &Realm) -> Option<&RealmState> {
        match wanted {
            Realm::Nth(position) => self.0.get(usize::from(*position)).or(self.0.last()),
            Realm::Named(name) => self.0.iter().find(|realm| realm.name.eq_ignore_ascii_case(name)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn realms_resolve_by_name_or_position_while_they_are_available() {
        let state = |name: &str, is_available| RealmState { name: name.into(), is_available };
        let mut table = RealmTable::new(vec![state("access", true), state("core", true)]);
        let wanted = PerSide::new(Realm::Named("ACCESS".into()), Realm::Nth(9));
        let named = ["access", "core"].map(|name| Realm::Named(name.into()));
        assert_eq!(table.resolve(&wanted), Some(named.into()));

        assert!(table.update(state("core", false)) && !table.update(state("other", false)));
        assert_eq!(table.resolve(&wanted), None);
        assert!(table.has(&wanted));
    }
}
