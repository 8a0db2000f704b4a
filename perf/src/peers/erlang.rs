//! Runs Erlang/OTP's megaco decoder as a baseline, and finds the messages that it is usually
//! measured on.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use tempfile::TempDir;

use super::{build, figure, on_core, output, sources};

pub(crate) struct Erlang {
    directory: TempDir,
    pub(crate) messages: Vec<PathBuf>,
}

impl Erlang {
    pub(crate) fn build() -> Result<Self> {
        let script = "mkdir messages && erlc megaco_decode.erl && erl -noshell -run megaco_decode export messages";
        let directory =
            build(sources!("megaco_decode.erl"), script, "erlang-megaco and erlang-examples")?;
        let files = fs::read_dir(directory.path().join("messages"))?;
        Ok(Self { messages: files.map(|file| Ok(file?.path())).collect::<Result<_>>()?, directory })
    }

    /// Microseconds for a message.
    pub(crate) fn decode(&self, core: usize) -> Result<f64> {
        let mut command = on_core(core, "erl");
        command.args(["-noshell", "+S", "1", "-run", "megaco_decode", "time"]).args(&self.messages);
        figure(&output(command.current_dir(&self.directory))?, " us")
    }
}
