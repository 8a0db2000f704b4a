//! A relay's `--pidfile`, from its creation until the process ends.
//!
//! The file is opened early and written late, so that a relay that fails to start leaves a running
//! one's number in place. It is removed at the end, unless it is another process's by then.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::handover::has_handed_over;

pub(super) struct PidFile {
    path: PathBuf,
    file: File,
    is_written: bool,
}

impl PidFile {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let file = File::options().write(true).create(true).truncate(false).open(path);
        let file =
            file.with_context(|| format!("cannot write {}; change --pidfile", path.display()))?;
        Ok(Self { path: path.into(), file, is_written: false })
    }

    /// Writes this process's id. A failure is only logged, because the process has calls by then.
    pub(super) fn write(&mut self) {
        let line = format!("{}\n", std::process::id());
        match self.file.set_len(0).and_then(|()| self.file.write_all(line.as_bytes())) {
            Ok(()) => self.is_written = true,
            Err(error) => tracing::error!("cannot write {}: {error}", self.path.display()),
        }
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let is_own = match self.is_written {
            true => !has_handed_over(),
            false => self.file.metadata().is_ok_and(|file| file.is_file() && file.len() == 0),
        };
        if is_own {
            let _ = fs::remove_file(&self.path);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_start_leaves_a_running_relays_number() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("pid");
        fs::write(&path, "7\n").unwrap();
        drop(PidFile::open(&path).unwrap());
        assert_eq!(fs::read_to_string(&path).unwrap(), "7\n");
    }

    #[test]
    fn the_file_holds_the_number_until_the_relay_ends() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("pid");
        let mut file = PidFile::open(&path).unwrap();
        file.write();
        assert_eq!(fs::read_to_string(&path).unwrap(), format!("{}\n", std::process::id()));
        drop(file);
        assert!(!path.exists());
    }
}
