//! Gives up the user and the capabilities that a process needed only to start.
//!
//! Capabilities belong to a thread, and a new thread has those of its maker. So this module changes
//! only the calling thread, and starts helper threads that have none. The data plane's workers give
//! up theirs by themselves.

use anyhow::{Context, Result};
use nix::sys::prctl;
use nix::unistd::{User, geteuid, setgroups, setresgid, setresuid};
use rustix::thread::{
    CapabilitySet, CapabilitySets, Gid, Uid, capabilities, set_capabilities, set_thread_groups,
    set_thread_res_gid, set_thread_res_uid,
};

/// What a running gateway keeps: to ask for neighbours, to send from addresses that the controller
/// names, and to bind AF_XDP sockets with their locked frames to an interface that was made again.
pub const RUNNING: CapabilitySet =
    CapabilitySet::NET_ADMIN.union(CapabilitySet::NET_RAW).union(CapabilitySet::IPC_LOCK);

/// Changes to `user`, and keeps the capabilities until [`keep`] drops them. Call it while the
/// process has one thread.
pub fn become_user(user: Option<&User>) -> Result<()> {
    prctl::set_no_new_privs()?;
    let Some(User { name, uid, gid, .. }) = user.filter(|user| user.uid != geteuid()) else {
        return Ok(());
    };
    prctl::set_keepcaps(true)
        .and_then(|()| setgroups(&[]))
        .and_then(|()| setresgid(*gid, *gid, *gid))
        .and_then(|()| setresuid(*uid, *uid, *uid))
        .with_context(|| format!("cannot become the user {name}; start as root or as {name}"))?;
    keep(CapabilitySet::all())
}

/// Drops every capability of the calling thread but those in `wanted`.
pub fn keep(wanted: CapabilitySet) -> Result<()> {
    let kept = capabilities(None)?.permitted & wanted;
    set_capabilities(
        None,
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() },
    )
    .context("cannot give up privileges")
}

/// The calling thread gives up all capabilities, and becomes `user` if it is root.
pub fn drop_for_thread(user: Option<&User>) -> Result<()> {
    if let Some(User { name, uid, gid, .. }) = user.filter(|_| geteuid().is_root()) {
        let (uid, gid) = (Uid::from_raw(uid.as_raw()), Gid::from_raw(gid.as_raw()));
        set_thread_groups(&[])
            .and_then(|()| set_thread_res_gid(gid, gid, gid))
            .and_then(|()| set_thread_res_uid(uid, uid, uid))
            .with_context(|| format!("cannot become the user {name}"))?;
    }
    keep(CapabilitySet::empty())
}

/// Starts a thread that has no capabilities.
pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<std::thread::JoinHandle<T>> {
    std::thread::Builder::new().name(name.into()).spawn(|| {
        // The kernel never refuses to drop capabilities.
        let _ = keep(CapabilitySet::empty());
        work()
    })
}
