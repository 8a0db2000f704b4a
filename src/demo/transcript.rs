//! What the demo prints of the exchange.

use std::io::{self, Write};

use tidegate_h248::ast::{Body, Transaction, Verb};
use tidegate_h248::{Form, parse};

/// Characters. A session's record is longer, and says nothing to a reader.
const WIDTH: usize = 100;

pub(super) fn heading(text: &str) -> io::Result<()> {
    writeln!(io::stdout(), "\n== {text}")
}

pub(super) fn show(arrow: &str, text: &str) {
    let shorten = |line: &str| {
        if line.len() > WIDTH { format!("{line:.WIDTH$}...\n") } else { format!("{line}\n") }
    };
    let _ = write!(io::stdout(), "\n{arrow}\n{}", text.lines().map(shorten).collect::<String>());
}

/// Audits, which are heartbeats too, are left out.
pub(super) fn h248(is_sent: bool, text: &[u8]) {
    let Ok(mut message) = parse(text) else { return };
    if let Body::Transactions(all) = &mut message.body {
        all.retain(|transaction| {
            let actions = match transaction {
                Transaction::Request(request) => &request.actions[..],
                Transaction::Reply(reply) => reply.result.as_deref().unwrap_or_default(),
                _ => &[],
            };
            let mut verbs = actions
                .iter()
                .flat_map(|action| &action.commands)
                .map(|command| command.verb)
                .peekable();
            verbs.peek().is_some() && verbs.all(|verb| verb != Verb::AuditValue)
        });
        if all.is_empty() {
            return;
        }
    }
    show(
        if is_sent { "controller -> gateway" } else { "gateway -> controller" },
        &String::from_utf8_lossy(&message.to_text(Form::Pretty)),
    );
}
