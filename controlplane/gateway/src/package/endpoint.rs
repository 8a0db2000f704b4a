//! The code that the filtering packages of H.248.43 share.
//!
//! They come in mirrored pairs, one for incoming packets and one for outgoing ones: gm and dapf,
//! ipf and opf, ifb and ofb.

use tidegate_shared::{AddressMask, Direction, EndpointFilter};

use super::settings::Decoded;
use super::*;
use crate::ids::PerFlow;

/// The five properties with which gm and dapf each match one end of a packet.
pub(super) struct EndpointProperties {
    pub(super) address_filtering: &'static Property,
    pub(super) mask: &'static Property,
    pub(super) port_filtering: &'static Property,
    pub(super) port: &'static Property,
    pub(super) range: &'static Property,
}

impl EndpointProperties {
    /// The filters that these properties come to, or `None` if both kinds of filtering are off.
    pub(super) fn filters(
        &self,
        stream @ PlanInput { settings, remote, ipv6, .. }: &PlanInput<'_>,
    ) -> Result<Option<PerFlow<EndpointFilter>>, Fault> {
        let (by_address, by_port) =
            (settings.is_on(self.address_filtering), settings.is_on(self.port_filtering));
        for (switch, value) in [
            (self.address_filtering, self.mask),
            (self.port_filtering, self.port),
            (self.port_filtering, self.range),
        ] {
            stream.check_switched(switch, value)?;
        }
        if !by_address && !by_port {
            return Ok(None);
        }
        let mask =
            if let Some(Decoded::Mask(mask)) = settings.get(self.mask) { Some(mask) } else { None };
        let (port, range) = (settings.number(self.port), settings.get(self.range));
        if by_address && mask.zip(*ipv6).is_some_and(|(mask, ipv6)| !mask.covers(ipv6)) {
            return refuse!(
                CONFLICTING_VALUES,
                "{} is not of the stream's address family",
                self.mask.name
            );
        } else if port.is_some() && range.is_some() {
            return refuse!(
                CONFLICTING_VALUES,
                "{} and {} are both set",
                self.port.name,
                self.range.name
            );
        } else if remote.is_none() && by_address && mask.is_none() {
            return refuse!(
                INFORMATION_MISSING,
                "{} is needed where there is no Remote",
                self.mask.name
            );
        } else if remote.is_none() && by_port && port.is_none() && range.is_none() {
            return refuse!(
                INFORMATION_MISSING,
                "{} is needed where there is no Remote",
                self.port.name
            );
        }
        Ok(Some(PerFlow::from_fn(|flow| {
            let remote = remote.and_then(|remote| remote[flow]);
            let up = |port: u16| port.saturating_add(flow.port_offset());
            let ports = match (port, range) {
                _ if !by_port => Some(EndpointFilter::ANY.ports),
                (Some(port), _) => Some([up(port as u16); 2]),
                (_, Some(Decoded::Range([low, high]))) => Some([low, up(high)]),
                _ => remote.map(|remote| [remote.port(); 2]),
            };
            let address = if by_address {
                mask.or(remote.map(|remote| AddressMask::exactly(remote.ip())))
            } else {
                Some(AddressMask::ANY)
            };
            address.zip(ports).map_or(EndpointFilter::NOBODY, |(address, ports)| EndpointFilter {
                address,
                ports,
            })
        })))
    }
}

impl PlanInput<'_> {
    /// Off is the default, but a filter or gate whose switch was forgotten would match everything.
    fn check_switched(&self, switch: &Property, value: &Property) -> Result<(), Fault> {
        match (self.remote, self.settings.written(switch), self.settings.written(value)) {
            (None, None, Some(_)) => {
                refuse!(INFORMATION_MISSING, "{} needs {} = ON", value.name, switch.name)
            }
            _ => Ok(()),
        }
    }

    /// Applies the two properties that ipf and opf each have.
    pub(super) fn apply_protocols(
        &self,
        switch: &Property,
        mask: &Property,
        direction: Direction,
        plan: &mut Plan,
    ) -> Result<(), Fault> {
        self.check_switched(switch, mask)?;
        match self.settings.get(mask) {
            _ if !self.settings.is_on(switch) => {}
            Some(Decoded::Range(range)) => {
                plan.filtering().protocols[direction] = Some(range.map(|end| end as u8))
            }
            _ => {
                return refuse!(INFORMATION_MISSING, "{} is ON without {}", switch.name, mask.name);
            }
        }
        Ok(())
    }

    /// Applies the one property that ifb and ofb each have.
    pub(super) fn apply_action(&self, mode: &Property, direction: Direction, plan: &mut Plan) {
        if self.settings.written(mode).is_some() {
            plan.filtering().permit[direction] = Some(self.settings.text(mode) == Some("PERMIT"));
        }
    }
}

/// A port and a port range (`spr`, `sprr`) are two ways to say one thing, so each replaces the other.
pub(super) fn are_alternatives(one: &Property, other: &Property) -> bool {
    [(one, other), (other, one)].iter().any(|(port, range)| {
        matches!(range.kind, Kind::PortRange) && range.name.strip_suffix('r') == Some(port.name)
    })
}
