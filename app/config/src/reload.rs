//! Decides whether a running process can take a changed configuration.
//!
//! It compares two TOML tables, apart from the keys that a reload may change, and names each key
//! that differs. The lists of those keys are beside the gateway's, the controller's and the relay's
//! settings.

use anyhow::{Result, bail};
use toml::{Table, Value};

/// The keys of one table that a reload may change.
pub(crate) struct Reloadable {
    pub(crate) table: &'static str,
    pub(crate) keys: &'static [&'static str],
}

/// The file without the keys that a reload may change. Two of these must be equal for a reload.
pub(crate) fn fixed_part(mut file: Table, reloadable: &[Reloadable]) -> Table {
    for Reloadable { table: name, keys } in reloadable {
        let tables = match file.get_mut(*name) {
            Some(Value::Array(tables)) => &mut tables[..],
            table => table.map_or(&mut [][..], std::slice::from_mut),
        };
        tables
            .iter_mut()
            .filter_map(Value::as_table_mut)
            .for_each(|table| table.retain(|key, _| !keys.contains(&key)));
    }
    file.retain(|name, table| {
        !["timers", "policy"].contains(&name)
            || table.as_table().is_none_or(|table| !table.is_empty())
    });
    file
}

/// Adds the name of each key that differs. Values are never shown, because one may be a secret.
fn differences(path: &str, old: Option<&Value>, new: Option<&Value>, names: &mut Vec<String>) {
    let empty = Table::new();
    let tables = [old, new].map(|value| value.map_or(Some(&empty), Value::as_table));
    match (tables, old.and_then(Value::as_array).zip(new.and_then(Value::as_array))) {
        _ if old == new => {}
        ([Some(old), Some(new)], _) if old != new => {
            for key in old.keys().chain(new.keys().filter(|key| !old.contains_key(*key))) {
                differences(&format!("{path}.{key}"), old.get(key), new.get(key), names);
            }
        }
        (_, Some((old, new))) if old.len() == new.len() && old.iter().all(Value::is_table) => {
            old.iter()
                .zip(new)
                .for_each(|(old, new)| differences(path, Some(old), Some(new), names));
        }
        _ => names.push(path.trim_start_matches('.').into()),
    }
}

/// Fails if the two fixed parts differ. `advice` ends the error, and says how to make the change.
pub(crate) fn check(old: &Table, new: &Table, advice: &str) -> Result<()> {
    let ([old, new], mut names) = ([old, new].map(|table| Value::Table(table.clone())), Vec::new());
    differences("", Some(&old), Some(&new), &mut names);
    names.dedup();
    if !names.is_empty() {
        bail!("{} cannot change in {advice}", names.join(", "));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reload(old: &str, new: &str) -> Result<()> {
        let reloadable = [Reloadable { table: "realm", keys: &["bandwidth"] }];
        let fixed = |text: &str| fixed_part(text.parse().unwrap(), &reloadable);
        check(&fixed(old), &fixed(new), "a test")
    }

    #[test]
    fn a_reloadable_key_may_change_in_any_table_of_an_array() {
        let old = "[[realm]]\nname = 'a'\n[[realm]]\nname = 'b'\n";
        assert!(reload(old, &format!("{old}bandwidth = 1")).is_ok());
    }

    #[test]
    fn any_other_change_is_named_without_its_value() {
        let error = reload("[state]\nredis = 'old'", "[state]\nredis = 'secret'").unwrap_err();
        assert_eq!(error.to_string(), "state.redis cannot change in a test");
    }
}
