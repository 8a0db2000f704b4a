//! Prints a reply in one of two ways: as the JSON that the process sent, or as text for people.
//!
//! JSON is passed on whole, so a script sees the keys of a newer process too. Only the text needs
//! the reply to fit this version's types.

use std::io::{self, Write};

use anyhow::Result;
use serde::de::DeserializeOwned;
use tidegate_admin::api::Request;
use tidegate_admin::client::Json;

use crate::target::Target;

#[derive(clap::Args)]
pub struct View {
    /// Print JSON, for scripts
    #[arg(long)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) target: Target,
}

impl View {
    /// Sends a request whose reply is a `T`, and prints that.
    pub(crate) fn show<T: DeserializeOwned>(
        &self,
        request: &Request,
        paragraphs: impl FnOnce(T) -> Vec<String>,
    ) -> Result<()> {
        self.print(&self.target.send(request)?.json()?, paragraphs)
    }

    /// `paragraphs` makes the text. Each ends with a line end, and an empty one is left out.
    pub(crate) fn print<T: DeserializeOwned>(
        &self,
        reply: &Json,
        paragraphs: impl FnOnce(T) -> Vec<String>,
    ) -> Result<()> {
        if self.json {
            return Ok(writeln!(io::stdout(), "{}", reply.pretty())?);
        }
        let mut paragraphs = paragraphs(reply.decode()?);
        paragraphs.retain(|paragraph| !paragraph.is_empty());
        Ok(write!(io::stdout(), "{}", paragraphs.join("\n"))?)
    }
}
