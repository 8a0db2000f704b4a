//! Refuses a Remote that is sure to hear nothing, because its realm may not reach it, or because the
//! media plane lacks a socket for it.
//!
//! The media plane knows what each realm may reach. This module knows when a Remote's address does
//! not matter: a phone behind a NAT may give any, even one of the gateway's host, and is still
//! reached once its stream has latched.

use std::net::SocketAddr;

use tidegate_shared::internal::UnknownSourcePolicy;
use tidegate_shared::{Marking, MediaPlane};

use super::signals::Requested;
use super::stream::Staged;
use crate::fault::{Fault, fault};
use crate::ids::FlowKind;
use crate::model::Termination;

pub(super) fn check_remotes(
    termination: &Termination,
    signals: Option<&[Requested<'_>]>,
    streams: &[Staged<'_>],
    plane: &mut dyn MediaPlane,
) -> Result<(), Fault> {
    if !signals.into_iter().flatten().any(Requested::latches) {
        check_reach(termination, streams, plane)?;
    }
    prepare_exits(termination, streams, plane)
}

fn prepare_exits(
    termination: &Termination,
    streams: &[Staged<'_>],
    plane: &mut dyn MediaPlane,
) -> Result<(), Fault> {
    for staged in streams {
        let Some(spec) = &staged.spec else { continue };
        let old = termination.streams.iter().find(|stream| stream.id == staged.id());
        for flow in FlowKind::BOTH {
            let ends = (spec.source(flow), spec.remote_addresses()[flow]);
            let had = old.map(|old| (old.spec.source(flow), old.spec.remote_addresses()[flow]));
            if let (Some(from), Some(to)) = ends
                && had != Some(ends)
            {
                let marking = spec.plan.marking.unwrap_or(Marking::Set(0));
                plane.prepare_exit(from, to, marking).map_err(|error| {
                    let id = staged.id();
                    fault!(
                        INSUFFICIENT_RESOURCES,
                        "stream {id}: cannot send from {from} to {to}: {error}"
                    )
                })?;
            }
        }
    }
    Ok(())
}

fn check_reach(
    termination: &Termination,
    streams: &[Staged<'_>],
    plane: &mut dyn MediaPlane,
) -> Result<(), Fault> {
    for staged in streams {
        let Some(spec) = &staged.spec else { continue };
        let (Some(from), Some(to)) = (spec.pinhole(FlowKind::Rtp), spec.remote_addresses().rtp)
        else {
            continue;
        };
        let old = termination.streams.iter().find(|stream| stream.id == staged.id());
        // A call that is up is never refused what it has, whatever has become of the host's routes.
        let is_unchanged = old.is_some_and(|old| old.spec.remote_addresses().rtp == Some(to));
        let latch = spec.plan.latch().filter(|latch| latch.sends_to_source);
        let may_latch_anywhere = match spec.plan.latch() {
            Some(_) => latch.is_some_and(|latch| latch.anyone != UnknownSourcePolicy::Never),
            None => old.is_some_and(|old| old.has_latch() && old.spec.plan.latch().is_none()),
        };
        if is_unchanged || may_latch_anywhere {
            continue;
        }
        let Err(why) = plane.check_remote(from, to) else { continue };
        let known = latch.into_iter().flat_map(|latch| latch.known.iter().chain(&latch.sdp));
        let mut others = known.filter(|address| address.is_ipv6() == to.is_ipv6());
        if !others.any(|&other| plane.check_remote(from, SocketAddr::new(other, to.port())).is_ok())
        {
            return Err(fault!(UNSUPPORTED_VALUE, "stream {}: {why}", staged.id()));
        }
    }
    Ok(())
}
