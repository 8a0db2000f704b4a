//! Answers the admin API's questions about a gateway's calls, filters and reservations, and about
//! what would become of a packet.
//!
//! It borrows the `Gateway` and the data plane for one request, and changes no call and no counter.

use std::fmt;
use std::str::FromStr;
use std::time::Instant;

use tidegate_admin::api::{
    Call, Candidate, Document, DryRunReport, ExplainRequest, InvalidRequest, Paging, ProbeProtocol,
    Search,
};
use tidegate_admin::server::Reply;
use tidegate_dataplane::{Dataplane, Probe, Transport};
use tidegate_gateway::Gateway;
use tidegate_rsvp::SessionId;

/// The hits of so many filters are added up in the time that it takes to look at one call.
const FILTERS_PER_COST: usize = 10;

/// A place in the list of reservations. It is written `DESTINATION/PROTOCOL`.
struct ReservationKey(SessionId);

impl FromStr for ReservationKey {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (destination, protocol) = text.split_once('/').ok_or(())?;
        let destination = destination.parse().map_err(drop)?;
        Ok(Self(SessionId { destination, protocol: protocol.parse().map_err(drop)? }))
    }
}

impl fmt::Display for ReservationKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.0.destination, self.0.protocol)
    }
}

pub(super) struct Inspector<'a> {
    pub(super) gateway: &'a Gateway,
    pub(super) plane: &'a mut Dataplane,
}

impl Inspector<'_> {
    /// Finds a context by its number, or by the name of one of its terminations.
    pub(super) fn context_named(&self, name: &str) -> Option<u32> {
        name.parse().ok().or_else(|| self.gateway.context_of(name))
    }

    pub(super) fn calls(&self, search: &Search) -> Result<Reply, InvalidRequest> {
        let now = Instant::now();
        let address = search.address.map(|wanted| (wanted.ip, wanted.port));
        let contexts = self.gateway.search(search.paging.last_key()?.unwrap_or(0), address);
        let page = search.paging.take(contexts.map(|(context, is_wanted)| {
            let report = if is_wanted { self.gateway.call(now, context) } else { None };
            Candidate { key: context, cost: 1, item: report.map(|call| Call::Context(call.into())) }
        }));
        Ok(Reply::Document(Document::Calls(page)))
    }

    pub(super) fn groups(&self, paging: &Paging) -> Result<Reply, InvalidRequest> {
        let groups = self.gateway.groups(paging.last_key()?.unwrap_or(0));
        let page = paging.take(groups.map(|group| Candidate {
            key: group.context,
            cost: group.filters / FILTERS_PER_COST,
            item: Some(group.into()),
        }));
        Ok(Reply::Document(Document::Groups(page)))
    }

    pub(super) fn filters(&self, group: &str, paging: &Paging) -> Result<Reply, InvalidRequest> {
        let Some(filters) = self.gateway.filters(group, paging.last_key()?) else {
            return Ok(Reply::no_such("filter group"));
        };
        let page = paging.take(filters.map(|filter| Candidate {
            key: filter.order,
            cost: 1,
            item: Some(filter.into()),
        }));
        Ok(Reply::Document(Document::Filters(page)))
    }

    pub(super) fn reservations(&self, search: &Search) -> Result<Reply, InvalidRequest> {
        let after = search.paging.last_key()?.map(|ReservationKey(session)| session);
        let page = search.paging.take(self.gateway.reservations(after).map(|report| {
            let session = SessionId { destination: report.destination, protocol: report.protocol };
            let is_wanted = search.matches(report.senders.iter().chain([&report.destination]));
            Candidate {
                key: ReservationKey(session),
                cost: 1,
                item: is_wanted.then(|| report.into()),
            }
        }));
        Ok(Reply::Document(Document::Reservations(page)))
    }

    pub(super) fn explain(&mut self, request: ExplainRequest) -> Result<Reply, InvalidRequest> {
        let unknown = || InvalidRequest("the gateway does not use this interface".into());
        let find = |name| self.gateway.interface_named(name).ok_or_else(unknown);
        let default = Probe::media(request.from, request.to, request.vlan.unwrap_or(0));
        let probe = Probe {
            transport: match request.protocol {
                ProbeProtocol::Udp => Transport::Udp,
                ProbeProtocol::Tcp => Transport::TcpOpening,
                ProbeProtocol::TcpAck => Transport::TcpEstablished,
            },
            interface: request.interface.as_deref().map(find).transpose()?,
            size: request.payload_size().unwrap_or(default.size),
            payload: request.payload,
            ..default
        };
        Ok(Reply::Document(Document::Explain(self.trace(&probe))))
    }

    /// Runs a packet through the pipeline without sending or counting it.
    pub(super) fn trace(&mut self, probe: &Probe) -> DryRunReport {
        let report = tidegate_dataplane::internal::dry_run(self.plane, Instant::now(), probe);
        tidegate_gateway::internal::describe(self.gateway, &report).into()
    }
}
