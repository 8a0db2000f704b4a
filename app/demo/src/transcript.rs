//! Prints the messages of the demo to standard output: a line for each, or with `--messages` the
//! whole text. The controller's thread calls it too, for H.248.

use std::io::{self, Write};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tidegate_daemon::H248Direction;
use tidegate_h248::ast::{Body, Command, Transaction, Verb};
use tidegate_h248::{Form, parse};

/// Characters of a line. A session's record is longer, and says nothing to a reader.
const WIDTH: usize = 100;

static IS_WHOLE: AtomicBool = AtomicBool::new(false);

pub(crate) fn show_whole_messages(is_whole: bool) {
    IS_WHOLE.store(is_whole, Relaxed);
}

pub(crate) fn heading(text: &str) -> io::Result<()> {
    writeln!(io::stdout(), "\n== {text}")
}

/// Prints a message after its `arrow`. In brief, that is its first line and the addresses of its
/// SDP.
pub(crate) fn show(arrow: &str, text: &str) {
    let shorten = |line: &str| {
        if line.len() > WIDTH { format!("{line:.WIDTH$}...\n") } else { format!("{line}\n") }
    };
    let gist = text
        .lines()
        .take(1)
        .chain(text.lines().filter(|line| line.starts_with("c=") || line.starts_with("m=")));
    let _ = match IS_WHOLE.load(Relaxed) {
        true => {
            write!(io::stdout(), "\n{arrow}\n{}", text.lines().map(shorten).collect::<String>())
        }
        false => write!(
            io::stdout(),
            "{}",
            shorten(&format!("{arrow:<23}{}", Vec::from_iter(gist).join("  ")))
        ),
    };
}

/// A transaction's commands. Audits, which heartbeats are too, would only clutter the transcript,
/// so a transaction with one gives none.
fn commands(transaction: &Transaction) -> Vec<&Command> {
    let actions = match transaction {
        Transaction::Request(request) => &request.actions[..],
        Transaction::Reply(reply) => reply.result.as_deref().unwrap_or_default(),
        _ => &[],
    };
    let all: Vec<_> = actions.iter().flat_map(|action| &action.commands).collect();
    if all.iter().any(|command| command.verb == Verb::AuditValue) { Vec::new() } else { all }
}

pub(crate) fn h248(direction: H248Direction, text: &[u8]) {
    let Ok(mut message) = parse(text) else { return };
    let Body::Transactions(all) = &mut message.body else { return };
    all.retain(|transaction| !commands(transaction).is_empty());
    let arrow = match direction {
        H248Direction::Sent => "controller -> gateway",
        H248Direction::Received => "gateway -> controller",
    };
    match &all[..] {
        [] => {}
        _ if IS_WHOLE.load(Relaxed) => {
            show(arrow, &String::from_utf8_lossy(&message.to_text(Form::Pretty)))
        }
        [request @ Transaction::Request(_), ..] => {
            let name =
                |command: &Command| format!("{:?} {}", command.verb, command.target.ids()[0]);
            show(arrow, &Vec::from_iter(commands(request).into_iter().map(name)).join(", "));
        }
        _ => {}
    }
}
