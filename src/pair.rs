//! One of a pair. It is the active one while the host has the gateway's addresses, which keepalived
//! moves, and otherwise a standby that follows the other through Redis.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use tidegate_gateway::Lineage;
use tidegate_store::{Follower, Server, Store};

use crate::admin::{Answer, Operator, Order, Request, Status};
use crate::config::Config;
use crate::keeper::Stores;
use crate::signals::Signals;
use crate::succession::Successor;

/// How often the addresses are looked for.
pub(crate) const WATCH: Duration = Duration::from_millis(20);
/// For a gateway that was shut out to hear of the one that did it.
const SETTLING: Duration = Duration::from_secs(2);

/// If the host cannot say, the answer is `otherwise`.
pub(crate) fn has_addresses(config: &Config, otherwise: bool) -> bool {
    let Ok(all) = nix::ifaddrs::getifaddrs() else { return otherwise };
    let own: BTreeSet<IpAddr> = all
        .filter_map(|one| one.address)
        .filter_map(|address| {
            address
                .as_sockaddr_in()
                .map(|v4| v4.ip().into())
                .or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
        })
        .collect();
    let realms = config.gateway.realms.iter().filter(|realm| realm.vlan.is_none());
    let mut wanted =
        realms.flat_map(|realm| realm.addresses.iter().copied()).chain([config.listen.ip()]);
    wanted.all(|address| address.is_loopback() || own.contains(&address))
}

pub(crate) fn promote(follower: Follower, mut local: Store) -> Result<(Stores, Lineage)> {
    let (publisher, is_whole) = follower.promote(&mut local)?;
    Ok((
        Stores { local, publisher: Some(publisher) },
        if is_whole { Lineage::Whole } else { Lineage::Doubtful },
    ))
}

/// Returns when this gateway is to be the active one, or with `None` when it is to stop.
///
/// One that `is_shut_out` may still have the addresses. It waits until it gets them anew, or until
/// the other has fallen silent, so that two never take the role from each other in turn.
pub(crate) fn stand_by(
    (server, mut local): (Server, Store),
    mut is_shut_out: bool,
    signals: &Signals,
    operator: &mut Operator,
) -> Result<Option<(Stores, Lineage)>> {
    let (mut follower, began, mut has_said) = (Follower::new(server), Instant::now(), false);
    let mut pulse = crate::supervisor::Pulse::default();
    loop {
        pulse.beat(Instant::now());
        crate::log::tick(Instant::now());
        let has_them = has_addresses(&operator.config, false);
        is_shut_out &= has_them && (follower.is_current() || began.elapsed() < SETTLING);
        if has_them && !is_shut_out {
            tracing::info!("this host has the addresses, so the gateway is the active one");
            return promote(follower, local).map(Some);
        } else if !std::mem::replace(&mut has_said, true) {
            tracing::info!("standing by");
        }
        let followed = follower.follow(&mut local);
        if let Err(
            error @ (tidegate_store::Error::Newer(..) | tidegate_store::Error::Damaged(..)),
        ) = followed
        {
            return Err(error.into());
        }
        let raised = signals.take();
        if raised.stop || raised.drain {
            return Ok(None);
        }
        raised.hangup.then(|| operator.reload());
        while let Some(Request { order, answer }) = operator.doors.poll() {
            let behind = (!follower.is_current())
                .then(|| "the standby does not hear the active gateway through Redis".into());
            let problems = behind
                .into_iter()
                .chain(followed.as_ref().err().map(ToString::to_string))
                .collect();
            let _ = answer.send(match order {
                Order::Status => {
                    Answer::Status(Status::new::<String>("standby", problems, []).into())
                }
                Order::Reload => operator.reload(),
                Order::Query(_) => {
                    Answer::Refused("this is the standby; ask the active gateway".into())
                }
                Order::Drain => Answer::Refused("a standby has no calls; stop it".into()),
                Order::HandOver(stream) => {
                    Successor(stream).refuse("a standby has no calls; restart it");
                    continue;
                }
            });
        }
        std::thread::sleep(WATCH);
    }
}
