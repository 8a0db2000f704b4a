//! The parts of the manual that follow from the code. `UPDATE_MANUAL=1` rewrites them.

use std::fs;

use tidegate_shared::DropCause;

use crate::support::project;

const MARKER: &str = "<!-- The rest is generated; see tests/e2e/manual.rs. -->\n";

pub(crate) fn check(page: &str, generated: &str) {
    let text = fs::read_to_string(project(page)).unwrap();
    let (written, found) = text.split_once(MARKER).unwrap();
    if std::env::var_os("UPDATE_MANUAL").is_some() {
        return fs::write(project(page), [written, MARKER, generated].concat()).unwrap();
    }
    assert_eq!(found, generated, "{page} is out of date; run this test with UPDATE_MANUAL=1");
}

#[test]
fn the_package_tables_follow_the_declarations() {
    check("docs/packages.md", &tidegate_gateway::package_manual());
}

#[test]
fn the_conformance_tables_follow_the_declarations() {
    check("docs/conformance.md", &tidegate_gateway::conformance());
}

#[test]
fn the_tables_of_ng_flags_follow_the_one_in_the_code() {
    check("docs/ng-flags.md", &tidegate_controller::internal::ng_manual());
}

#[test]
fn every_counter_is_explained() {
    let rows = DropCause::ALL
        .iter()
        .map(|reason| format!("| `{}` | {} |\n", reason.name(), reason.meaning()));
    check(
        "docs/forwarding.md",
        &format!(
            "\n| Counter | Why the packet was dropped |\n|---|---|\n{}",
            rows.collect::<String>()
        ),
    );
}
