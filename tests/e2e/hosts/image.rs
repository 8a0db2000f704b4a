//! Gathers what an emulated machine boots from: QEMU and a kernel from the user's cache, and an
//! initramfs with the binary under test, and with the released one if `TIDEGATE_RELEASED` names it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::support::{binary, project};

fn output(command: &mut Command) -> String {
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{command:?} has failed");
    String::from_utf8(output.stdout).unwrap()
}

/// The folder of `tools` or of a kernel, which is downloaded the first time.
pub(super) fn fetch(name: &str) -> PathBuf {
    output(Command::new(project("tests/e2e/hosts/fetch")).arg(name)).trim().into()
}

/// Writes the file `initramfs` in `folder`. It gets this machine's `ip`, `ethtool` and `more_programs`.
pub(super) fn build_initramfs(folder: &Path, tools: &Path, kernel: &Path, more_programs: &[&str]) {
    let root = folder.join("root");
    let place = |path: &str| {
        let place = root.join(path.trim_start_matches('/'));
        fs::create_dir_all(place.parent().unwrap()).unwrap();
        place
    };
    let copy = |from: &Path, to: &str| _ = fs::copy(from, place(to)).unwrap();
    for empty in ["proc", "sys", "dev", "tmp", "run", "var/run"] {
        fs::create_dir_all(root.join(empty)).unwrap();
    }
    let busybox = ["usr/bin/busybox", "bin/busybox"].map(|path| tools.join(path));
    let busybox = busybox.into_iter().find(|path| path.exists()).unwrap();
    copy(&busybox, "bin/busybox");
    copy(&project("tests/e2e/hosts/init"), "init");
    for module in fs::read_dir(kernel.join("modules")).unwrap().map(Result::unwrap) {
        copy(&module.path(), &format!("modules/{}", module.file_name().display()));
    }
    let released = std::env::var_os("TIDEGATE_RELEASED").map(PathBuf::from);
    for (name, program) in [("tidegate", Some(binary())), ("released", released.as_deref())] {
        if let Some(program) = program {
            output(Command::new("strip").arg(program).arg("-o").arg(place(&format!("bin/{name}"))));
        }
    }
    let programs = [&["/sbin/ip", "/sbin/ethtool"], more_programs].concat();
    let libraries = output(Command::new("ldd").arg(binary()).args(&programs));
    let is_library = |word: &&str| word.starts_with('/') && !word.ends_with(':');
    for file in libraries.split_whitespace().filter(is_library).chain(programs) {
        copy(Path::new(file), file);
    }
    let pack = r#"find . | "$0" cpio -o -H newc >../initramfs"#;
    output(Command::new("sh").args(["-ec", pack]).arg(busybox).current_dir(root));
}
