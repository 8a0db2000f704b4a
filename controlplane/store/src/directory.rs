//! Finds out why a store's directory cannot be written, since SQLite's own errors do not name the
//! cause. It asks the file system about permissions and free space, and changes nothing.

use std::path::Path;

use rustix::fs::{Access, AtFlags, CWD, StatVfsMountFlags, accessat, statvfs};
use rustix::io::Errno;
use rustix::process::geteuid;

use crate::{Error, acknowledged};

/// Bytes. A new store and its first commit need about this much.
const MIN_FREE_SPACE: u64 = 128 << 10;

/// The error that the calling thread would meet in writing a store in `directory`, or in making the
/// directory.
pub fn write_error(directory: &Path) -> Option<Error> {
    let nearest = directory.ancestors().find(|one| one.exists()).unwrap_or(Path::new("."));
    let unusable = |why: String| Some(Error::Other(directory.into(), why));
    if !nearest.is_dir() {
        return unusable(format!("{} is not a directory; change state.path", nearest.display()));
    }
    let disk = statvfs(nearest).ok();
    if disk.as_ref().is_some_and(|disk| disk.f_flag.contains(StatVfsMountFlags::RDONLY)) {
        return unusable(
            "its file system is mounted read-only; mount it for writing, or change state.path"
                .into(),
        );
    }
    let files = ["state.sqlite", "state.sqlite-wal", acknowledged::FILE_NAME];
    let files = files.map(|name| (directory.join(name), Access::WRITE_OK));
    for (path, access) in
        [(nearest.into(), Access::WRITE_OK | Access::EXEC_OK)].iter().chain(&files)
    {
        if accessat(CWD, path, *access, AtFlags::EACCESS) == Err(Errno::ACCESS) {
            return unusable(format!(
                "{} is read-only for user {}; change its owner or mode, or change state.path",
                path.display(),
                geteuid().as_raw()
            ));
        }
    }
    let disk = disk?;
    // Some file systems keep a reserve for root, and some give no totals.
    let blocks = if geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
    let lacks_blocks = disk.f_blocks > 0 && blocks.saturating_mul(disk.f_frsize) < MIN_FREE_SPACE;
    let lacks_inodes = disk.f_files > 0 && disk.f_favail == 0;
    (lacks_blocks || lacks_inodes).then(|| Error::Full(directory.into()))
}
