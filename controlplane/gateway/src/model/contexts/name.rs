//! Termination names: `ip/<group>/<interface>/<id>` (ETSI ES 283 018), filters' names, and
//! wildcards.
//!
//! These functions only read and make text. Whether a name is free is for their callers to check.

use tidegate_h248::ast::Name;
use tidegate_shared::{Realm, RealmId};

use crate::fault::{Fault, refuse};
use crate::ids::TerminationNumber;

/// A name has at most 64 characters, and the id can take 10.
const MAX_STEM: usize = 64 - 11;

/// The parts of a name that an Add has fixed.
pub(crate) struct NameTemplate<'a> {
    group: &'a str,
    interface: Option<&'a str>,
}

/// A realm's name, in the characters that a termination name allows.
fn spelled(realm: &Realm) -> impl Iterator<Item = char> {
    realm
        .name
        .chars()
        .map(|letter| if letter.is_ascii_alphanumeric() { letter } else { '_' })
        .take(40)
}

impl<'a> NameTemplate<'a> {
    pub(crate) fn parse(name: &'a Name) -> Result<Self, Fault> {
        let parts: Vec<&str> = name.split('/').collect();
        let (group, interface) = match parts[..] {
            ["$"] => ("$", "$"),
            [ip, "$"] if ip.eq_ignore_ascii_case("ip") => ("$", "$"),
            [ip, group, "$"] if ip.eq_ignore_ascii_case("ip") => (group, "$"),
            [ip, group, interface, "$"] if ip.eq_ignore_ascii_case("ip") => (group, interface),
            _ => {
                return refuse!(
                    UNKNOWN_TERMINATION,
                    "Add takes $ or ip/<group>/<interface>/$, not {name}"
                );
            }
        };
        let group = if group == "$" { "0" } else { group };
        if group.len() > 5 || group.parse::<u16>().is_err() {
            return refuse!(
                INCORRECT_IDENTIFIER,
                "the group in {name} is not a number from 0 to 65535"
            );
        }
        let interface = Some(interface).filter(|&interface| interface != "$");
        match interface {
            Some(word) if word.is_empty() || word.contains(['$', '*', '@']) => {
                refuse!(INCORRECT_IDENTIFIER, "the interface in {name} is neither a name nor $")
            }
            Some(word) if "ip//".len() + group.len() + word.len() > MAX_STEM => {
                refuse!(
                    INCORRECT_IDENTIFIER,
                    "{name} leaves no room for an id within 64 characters"
                )
            }
            _ => Ok(Self { group, interface }),
        }
    }

    /// The realm that `<interface>` names, by its own name or its interface's; else the default.
    pub(crate) fn realm(&self, realms: &[Realm]) -> RealmId {
        let Some(word) = self.interface else { return 0 };
        let folded = |letter: char| letter.to_ascii_lowercase();
        let by_name =
            realms.iter().position(|realm| spelled(realm).map(folded).eq(word.chars().map(folded)));
        by_name
            .or_else(|| realms.iter().position(|realm| realm.interface.eq_ignore_ascii_case(word)))
            .unwrap_or(0) as RealmId
    }

    pub(crate) fn names_a_realm(&self) -> bool {
        self.interface.is_some()
    }

    pub(crate) fn name(&self, realm: &Realm, number: TerminationNumber) -> Name {
        let group = self.group;
        match self.interface {
            Some(interface) => Name::from_display(format_args!("ip/{group}/{interface}/{number}")),
            None => Name::from_display(format_args!(
                "ip/{group}/{}/{number}",
                spelled(realm).collect::<String>()
            )),
        }
    }
}

/// The name that an Add gives a filter. It may have one `$`, for which the gateway puts a number.
pub(crate) fn filter_name_template(written: &Name) -> Result<&str, Fault> {
    let template = if written.is("$") { "filter/$" } else { written };
    if template.contains('*')
        || template.matches('$').count() > 1
        || (template.contains('$') && template.len() > MAX_STEM)
    {
        return refuse!(INCORRECT_IDENTIFIER, "{written} cannot become a filter's name");
    }
    Ok(template)
}

/// Whether `name` fits `pattern`, in which each `*` stands for any text.
pub(crate) fn matches_wildcard(pattern: &str, name: &str) -> bool {
    if pattern == "*" {
        return true;
    }
    let (pattern, name) = (pattern.to_ascii_lowercase(), name.to_ascii_lowercase());
    let mut parts = pattern.split('*');
    let (first, last) = (parts.next().unwrap_or_default(), parts.next_back().unwrap_or_default());
    let middle = name.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    middle
        .and_then(|middle| parts.try_fold(middle, |rest, part| Some(rest.split_once(part)?.1)))
        .is_some()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing;

    #[test]
    fn the_interface_in_a_name_chooses_a_realm_by_either_of_its_names() {
        let realms = testing::config().realms;
        let realm = |name: &str| NameTemplate::parse(&name.into()).unwrap().realm(&realms);
        assert_eq!(["$", "ip/1/CORE/$", "ip/1/eth1/$", "ip/1/other/$"].map(realm), [0, 1, 1, 0]);
    }

    #[test]
    fn a_wildcard_matches_its_parts_in_order_and_without_overlap() {
        assert!(matches_wildcard("IP/*/core/*", "ip/1/core/7"));
        assert!(!matches_wildcard("ip/*/core/*/1", "ip/1/core/1"));
        assert!(!matches_wildcard("ip/1*1/7", "ip/1/7"));
    }
}
