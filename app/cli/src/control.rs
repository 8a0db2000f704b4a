//! `tidegate log`, `reload` and `drain`: each sends one request, and prints the sentence that the
//! process answers with.

use std::io::{self, Write};

use anyhow::Result;
use tidegate_admin::api::Request;
use tidegate_process::log::{Level, Switch};
use tidegate_process::text::printable_lines;

use crate::target::Target;

fn send_and_print(target: &Target, request: &Request) -> Result<()> {
    let reply = target.send(request)?.text()?;
    Ok(write!(io::stdout(), "{}", printable_lines(&reply))?)
}

/// With nothing to change it only reads, and so needs no token.
pub fn log(target: &Target, level: Option<Level>, h248: Option<Switch>) -> Result<()> {
    let changes = level.is_some() || h248.is_some();
    send_and_print(target, &if changes { Request::SetLog { level, h248 } } else { Request::Log })
}

pub fn reload(target: &Target) -> Result<()> {
    send_and_print(target, &Request::Reload)
}

pub fn drain(target: &Target) -> Result<()> {
    send_and_print(target, &Request::Drain)
}
