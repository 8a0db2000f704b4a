//! Every cause for which the data plane drops a packet. The one list below gives the enum, the name
//! of each cause's counter and its sentence in the manual. It uses no other module.
//!
//! To add a cause, add a line to the list. The released `DropReason` cannot grow, and needs no
//! change.

macro_rules! drop_causes {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// Why a packet was dropped. The name is the counter's.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum DropCause { $(#[doc = $meaning] $variant),* }

        impl DropCause {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning),* }
            }
        }
    };
}

drop_causes! {
    RxOverrun "rx_overrun" "The kernel had no room in the worker's receive ring, or the slow path none in its queue",
    RxLost "rx_lost" "It was for the workers, but its queue had no socket, or the kernel discarded it on the way there",
    Malformed "malformed" "A header is cut short, or its lengths disagree with the frame",
    BadChecksum "bad_checksum" "The IPv4 header checksum is wrong, UDP over IPv6 has none, or a packet that would latch or take the slow path has a wrong one",
    Fragment "fragment" "A datagram in a tagged realm whose fragments did not all come in time",
    LaterFragment "later_fragment" "A fragment in a tagged realm that overlaps another, or contradicts its datagram's length",
    UnknownPort "unknown_port" "The port is in a realm's range, and no call has it",
    SourceFiltered "source_filtered" "The source filter refused it, or `tglatch` admits no such address",
    NotLatched "not_latched" "The stream is latched to another source, or this one may not latch",
    FilteredIn "filtered_in" "A filter of the arriving side refused it: a group's, an interface's, ROOT's, or a stream's other than `gm` alone",
    FilteredOut "filtered_out" "A filter of the sending side refused it",
    Inspected "inspected" "Deep inspection refused its payload",
    NoGate "no_gate" "Transit: the firewall mode needs a gate, and none matches",
    OutOfState "out_of_state" "Transit: it neither starts a connection nor fits the state of one",
    StateTableFull "state_table_full" "Transit: there is no room to track its connection",
    OrphanFragment "orphan_fragment" "Transit: a later fragment whose first one did not pass",
    Martian "martian" "Transit: a router must not forward from or to its address, or it is for another MAC",
    Diverted "diverted" "Transit: it is RSVP, which the control thread takes over",
    NotDiverted "not_diverted" "Transit: it is RSVP, but a fragment, over 2048 bytes, or more than the control thread can take",
    GateClosed "gate_closed" "The stream's mode does not receive, or the gateway is a standby",
    TooLarge "too_large" "It is larger than `pacs/m`",
    Policed "policed" "It did not fit a token bucket",
    NoDestination "no_destination" "No other termination sends this stream, or that one has no Remote",
    TtlExpired "ttl_expired" "Its TTL or hop limit was 1 or less",
    HairpinLoop "hairpin_loop" "It came back to the gateway more than 8 times, or a copy would be copied again",
    NoRoute "no_route" "No route leads to the Remote through the realm's interface",
    NeighbourUnresolved "neighbour_unresolved" "The next hop's link-layer address is not known",
    Oversize "oversize" "It is longer than the back end can receive or send, or it is transit that exceeds the MTU and may not be fragmented",
    TxFailed "tx_failed" "The transmit ring was full, or the kernel refused the packet",
    WrongInterface "wrong_interface" "It came for a call by another interface than the realm's, and not from one of the realm's `local_peers`",
    NeedsIpsec "needs_ipsec" "Transit: an IPsec policy of the host does not let it pass in clear",
    NotRtp "not_rtp" "It would be encrypted or decrypted, and is neither RTP nor RTCP, or is cut short",
    SrtpNoKey "srtp_no_key" "It must be encrypted or decrypted, and neither the SDP nor DTLS has given the key",
    SrtpUnknownMki "srtp_unknown_mki" "Its MKI names none of the peer's keys",
    SrtpAuthentication "srtp_authentication" "Its authentication tag is wrong: it is forged, damaged, or under another key",
    SrtpReplayed "srtp_replayed" "Its SSRC and sequence number have passed before, or it is over 288 packets late",
    SrtpTooManySources "srtp_too_many_sources" "It has a new SSRC, and 14 others have sent under the same keys in the last second",
    SrtpKeyExpired "srtp_key_expired" "The gateway's keys have protected as many packets as their lifetime allows",
    SrtpNotStored "srtp_not_stored" "It would be encrypted under a key or an index that the store does not have yet",
    Handshake "handshake" "It is STUN or DTLS for the gateway itself, which its handshake thread takes over",
    HandshakeOverload "handshake_overload" "The same, but over 2048 bytes, or more than that thread takes from one port or from all",
}
