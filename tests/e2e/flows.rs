//! The call flows in `tests/flows`.

use std::path::PathBuf;

use tidegate_h248::Form;

use crate::support::flow::Successor;
use crate::support::{flow, project};

pub(crate) fn files() -> Vec<PathBuf> {
    let entries =
        std::fs::read_dir(project("tests/flows")).unwrap().map(|entry| entry.unwrap().path());
    entries.filter(|path| path.extension().is_some_and(|extension| extension == "flow")).collect()
}

#[test]
fn every_flow_plays_as_written() {
    let outcomes = files()
        .into_iter()
        .map(|path| std::panic::catch_unwind(|| flow::play(&path, Form::Pretty)));
    let played: Vec<bool> =
        outcomes.map(|sent| sent.is_ok_and(|sent| !sent.h248.is_empty())).collect();
    assert!(!played.is_empty() && !played.contains(&false));
}

fn play_with(successor: Successor) {
    let outcomes = files().into_iter().map(|path| {
        std::panic::catch_unwind(|| flow::play_scenes(&path, Form::Compact, successor, usize::MAX))
    });
    let changes: Vec<_> = outcomes.map(|sent| sent.map(|sent| sent.states.len()).ok()).collect();
    assert!(changes.into_iter().sum::<Option<usize>>() > Some(200));
}

#[test]
fn every_flow_plays_the_same_through_restarts() {
    play_with(Successor::Restored);
}

#[test]
fn every_flow_plays_the_same_through_failovers() {
    play_with(Successor::Standby);
}
