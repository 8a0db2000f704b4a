//! What the operator reads of a running gateway.

use std::net::SocketAddr;
use std::time::Instant;

use tidegate_dataplane::internal::Availability;
use tidegate_dataplane::{Probe, Transport};
use tidegate_gateway::Verdict;
use tidegate_rsvp::SessionId;

use super::ControlLoop;
use crate::admin::{Answer, End, Query, Status, Worker};
use crate::config::Config;
use crate::keeper::Keeper;

/// Filters whose hits are added up in the time that one call is looked at.
const FILTERS_FOR_A_CALL: usize = 10;

impl ControlLoop {
    pub(super) fn status(&self, config: &Config) -> Status {
        if let Some(pair) = self.pair.as_ref().filter(|pair| !pair.is_active()) {
            return self.standby_status(pair);
        }
        let missing = self.plane.missing_addresses().iter().map(|&(realm, address)| {
            let name =
                config.gateway.realms.get(usize::from(realm)).map_or("", |realm| &realm.name);
            format!("this host does not have {address}, so realm {name} takes no calls on it")
        });
        let is_unprotected = self.keeper.as_ref().and_then(Keeper::is_protected) == Some(false);
        let problems = [
            (self.plane.stalled_workers() > 0).then(|| "a worker has stalled".into()),
            self.store_failure.clone(),
            self.is_store_stalled().then(|| "the store has stalled, so changes wait for it".into()),
            is_unprotected
                .then(|| "Redis does not have the state, so a standby would lose calls".into()),
        ];
        let own = [
            ("stalled_workers", self.plane.stalled_workers() as u64),
            ("store_failing", self.store_failure.is_some().into()),
            ("store_stalled", self.is_store_stalled().into()),
            ("addresses_missing", self.plane.missing_addresses().len() as u64),
            ("store_unprotected", is_unprotected.into()),
            ("usage_records_lost", self.usage.as_ref().map_or(0, |journal| journal.lost())),
        ];
        let (counts, role) =
            (self.plane.counts(), if self.gateway.is_draining() { "draining" } else { "active" });
        let counters = self
            .gateway
            .counters()
            .into_iter()
            .chain(own)
            .map(|(name, value)| (name.into(), value));
        let workers = config.dataplane.cores.iter().zip(counts.by_worker());
        let status = Status {
            controller: self.gateway.controller(),
            realms: self.gateway.realms(),
            workers: workers
                .map(|(&core, (packets, busy))| Worker {
                    core,
                    packets,
                    busy_seconds: busy.as_secs_f64(),
                })
                .collect(),
            latencies: Some([self.gateway.latencies().clone(), self.batches.clone()]),
            ..Status::new(
                role,
                problems.into_iter().flatten().chain(missing).collect(),
                counters.chain(counts.by_name()),
            )
        };
        self.add_controller_status(status)
    }

    /// By its number, or by one of its terminations.
    pub(super) fn context_named(&self, name: &str) -> Option<u32> {
        name.parse().ok().or_else(|| self.gateway.context_of(name))
    }

    pub(super) fn explain(&mut self, probe: &Probe) -> Verdict {
        self.gateway.describe(&self.plane.explain(Instant::now(), probe))
    }

    fn probe(&self, query: &Query) -> Result<Probe, String> {
        query.takes(&["from", "to", "protocol", "vlan", "interface", "size", "payload"])?;
        let ends: Option<(SocketAddr, SocketAddr)> = query.get("from")?.zip(query.get("to")?);
        let (from, to) = ends
            .filter(|(from, to)| from.is_ipv6() == to.is_ipv6())
            .ok_or("give a source and a destination of one address family")?;
        let transport = query.read("protocol", |word| match word {
            "udp" => Some(Transport::Udp),
            "tcp" => Some(Transport::TcpOpening),
            "tcp-ack" => Some(Transport::TcpEstablished),
            _ => None,
        })?;
        let (usual, payload) = (
            Probe::media(from, to, query.get("vlan")?.unwrap_or(0)),
            query.read("payload", |text| hex::decode(text).ok())?,
        );
        Ok(Probe {
            transport: transport.unwrap_or(usual.transport),
            interface: query
                .read("interface", |name| self.gateway.interface_named(name))
                .or(Err("the gateway does not use this interface"))?,
            size: query.number("size", payload.as_ref().map_or(usual.size, Vec::len), 9000)?,
            payload,
            ..usual
        })
    }

    pub(super) fn answer(&mut self, query: &Query) -> Result<Answer, String> {
        let (gateway, now, route) = (&self.gateway, Instant::now(), query.route());
        match route[..] {
            ["GET", "calls" | "reservations"] => query.takes(&["after", "limit", "address"])?,
            ["GET", "groups", ..] => query.takes(&["after", "limit"])?,
            _ => {}
        }
        match route[..] {
            ["GET", "calls"] => {
                let found = gateway.search(
                    query.get("after")?.unwrap_or(0),
                    query.get("address")?.map(|End(address, port)| (address, port)),
                );
                query.page(found.map(|(context, fits)| {
                    (context, 1, fits.then(|| gateway.call(now, context)).flatten())
                }))
            }
            ["GET", "calls", name] => Ok(Answer::found(self.diagnose(name), "call")),
            ["GET", "groups"] => {
                let groups = gateway.groups(query.get("after")?.unwrap_or(0));
                query.page(
                    groups.map(|group| {
                        (group.context, group.filters / FILTERS_FOR_A_CALL, Some(group))
                    }),
                )
            }
            ["GET", "groups", name] => match gateway.filters(name, query.get("after")?) {
                Some(filters) => query.page(filters.map(|filter| (filter.order, 1, Some(filter)))),
                None => Ok(Answer::missing("filter group")),
            },
            ["GET", "reservations"] => {
                let after = query.read("after", |text| {
                    let (destination, protocol) = text.split_once('/')?;
                    Some(SessionId {
                        destination: destination.parse().ok()?,
                        protocol: protocol.parse().ok()?,
                    })
                })?;
                let end: Option<End> = query.get("address")?;
                query.page(gateway.reservations(after).map(|one| {
                    let fits = end.is_none_or(|end| {
                        one.senders.iter().chain([&one.destination]).any(|own| end.is(own))
                    });
                    (format!("{}/{}", one.destination, one.protocol), 1, fits.then_some(one))
                }))
            }
            ["GET", "explain"] => Ok(Answer::json(self.explain(&self.probe(query)?))),
            ["POST", "capture"] => self.start_capture(query),
            _ => Ok(Answer::no_route("gateway")),
        }
    }
}
