//! What a running process can take from a changed file.

use anyhow::{Result, bail};
use toml::{Table, Value};

/// Tables, and their keys that may change.
pub(super) const OF_GATEWAY: &[(&str, &[&str])] = &[
    ("h248", &["max_contexts", "max_call_rate", "urgent_priority", "release_unknown"]),
    (
        "timers",
        &[
            "retransmit",
            "retransmit_cap",
            "give_up",
            "restart_delay",
            "retry_delay",
            "heartbeat",
            "media_stop",
            "inactivity",
            "port_rest",
            "overload_delay",
            "carrier_hold_down",
            "drain",
        ],
    ),
    ("realm", &["bandwidth"]),
    ("state", &["counters"]),
    ("admin", &["token"]),
    ("tls", &["certificate", "key", "authorities", "controller_name"]),
];

pub(super) fn fixed_part(mut file: Table, reloadable: &[(&str, &[&str])]) -> Table {
    for (name, keys) in reloadable {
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

/// Names alone, because a value may be a secret.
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

/// `rest` ends the complaint.
pub(super) fn check(old: &Table, new: &Table, rest: &str) -> Result<()> {
    let ([old, new], mut names) = ([old, new].map(|table| Value::Table(table.clone())), Vec::new());
    differences("", Some(&old), Some(&new), &mut names);
    names.dedup();
    if !names.is_empty() {
        bail!("{} cannot change in {rest}", names.join(", "));
    }
    Ok(())
}
