//! Chooses one of a route's next hops for a flow, by weighted rendezvous hashing: each hop draws a
//! score from the flow and its own address, and the best wins. So a hop that comes or goes moves
//! only its own flows. Nothing is random, so a restarted or standby gateway chooses the same.

use std::net::IpAddr;

use tidegate_shared::wide;

use super::route_message::Hop;

/// What tells one flow from another.
#[derive(Clone, Copy)]
pub(super) struct FlowHash(u64);

impl FlowHash {
    /// `port` is the gateway's. RTP and the RTCP on the next port hash alike.
    pub(super) fn new(from: IpAddr, port: u16, to: IpAddr) -> Self {
        Self(mix_address(mix_address(mix((port / 2).into()), from), to))
    }

    pub(super) fn choose(self, hops: impl Iterator<Item = Hop>) -> Option<Hop> {
        let score = |hop: &Hop| {
            let hash = hop.via.map_or(self.0, |via| mix_address(self.0, via));
            let uniform = ((hash >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
            // Of exponential variables, each is the least in proportion to its rate.
            -uniform.ln() / f64::from(hop.weight)
        };
        hops.min_by(|a, b| score(a).total_cmp(&score(b)))
    }
}

fn mix_address(hash: u64, address: IpAddr) -> u64 {
    let bits = u128::from_be_bytes(wide(address));
    mix(mix(hash ^ (bits >> 64) as u64) ^ bits as u64)
}

/// One step of SplitMix64.
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}
