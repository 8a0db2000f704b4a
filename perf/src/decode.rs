//! Measures the time that it takes to parse an H.248 message and free its tree.

use std::fmt;
use std::hint::black_box;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::Serialize;

#[derive(Serialize)]
pub(crate) struct Report {
    messages: usize,
    pub(crate) us_per_message: f64,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} messages, {:.1} us each", self.messages, self.us_per_message)
    }
}

pub(crate) fn run(files: &[PathBuf]) -> Result<Report> {
    let mut texts = Vec::new();
    for file in files {
        let text =
            std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        tidegate_h248::parse(&text).with_context(|| file.display().to_string())?;
        texts.push(text);
    }
    let round = |_| {
        let (started, mut parsed) = (Instant::now(), 0);
        while started.elapsed() < Duration::from_millis(200) {
            for text in texts.iter().cycle().take(texts.len() * 16) {
                drop(black_box(tidegate_h248::parse(black_box(text))));
                parsed += 1;
            }
        }
        started.elapsed().as_secs_f64() * 1e6 / f64::from(parsed)
    };
    Ok(Report { messages: texts.len(), us_per_message: crate::median((0..7).map(round).collect()) })
}
