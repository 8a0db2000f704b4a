//! Where the relays differ on purpose. docs/moving-from-rtpengine.md gives the reasons.

use super::script::{Path, Probe};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub(super) enum Difference {
    /// rtpengine relays the callee's media before the answer.
    GatesOpenAtTheAnswer,
    /// rtpengine relays RTP that the SDP's directions forbid.
    GatesFollowDirections,
    /// rtpengine relays a stranger's packets, and may send the call's media to it.
    StrangersAreDropped,
    /// rtpengine follows an offer at once, even if it is then refused.
    MediaMovesAtTheAnswer,
    /// A `delete` after an unanswered offer ends rtpengine's call.
    DeleteTakesAnOfferBack,
    /// Tidegate reaches more phones that are behind a NAT and do not send.
    SilentPhoneBehindNat,
    /// rtpengine 10.5 loses some RTCP in a call that has had several streams.
    RtcpOfSeveralStreams,
    /// rtpengine 10.5 takes a PRACK's offer for an answer. It then agrees to `a=rtcp-mux` by itself,
    /// and drops formats that the earlier offer did not have.
    OfferInPrack,
    /// rtpengine 10.5 may lose the offerer's media once a second party has answered it.
    SecondAnswerer,
    /// In rtpengine 10.5, a `delete` for a party that has left may stop the others' media too.
    DeleteOfOneParty,
    /// rtpengine loses its blocks with the call that such a `delete` has ended, and may not apply one
    /// to a second answerer.
    BlocksAreKept,
    /// After a later offer, rtpengine 10.5 does not always learn a NAT's mapping from the media.
    LearningAfterLaterOffer,
    /// In rtpengine 10.5, media may outlast the BYE of a call that has had more than two parties.
    DeleteEndsAllParties,
    /// Under `SIP-source-address`, rtpengine does not take the address 0.0.0.0 for a hold.
    ZeroAddressAlwaysHolds,
    /// rtpengine 10.5 keeps to `a=rtcp-mux` after a later exchange has gone without it.
    MultiplexingEnds,
    /// Tidegate sends RTCP to the former address of a phone that holds with 0.0.0.0. It gets there
    /// only if the SDP that the other phone was given has an address.
    RtcpDuringZeroAddress,
}

/// A path that only one relay has carried.
#[derive(Clone, Copy, Debug)]
pub(super) enum Only {
    Tidegate(Path),
    Rtpengine(Path),
}

impl Difference {
    /// Each excuses no more than it must, so that it does not hide another.
    pub(super) fn explains(self, only: Only, probe: &Probe) -> bool {
        use Difference::*;
        match (self, only) {
            (
                GatesOpenAtTheAnswer | DeleteEndsAllParties | ZeroAddressAlwaysHolds,
                Only::Rtpengine(_),
            ) => true,
            (LearningAfterLaterOffer, Only::Tidegate(path)) => probe
                .speakers
                .iter()
                .any(|it| it.own.party.is_behind_nat() && it.own.party.address == path.to.ip()),
            (GatesFollowDirections | BlocksAreKept, Only::Rtpengine(path)) => !path.channel.is_rtcp,
            (DeleteTakesAnOfferBack | SecondAnswerer | DeleteOfOneParty, Only::Tidegate(_)) => true,
            (SilentPhoneBehindNat, Only::Tidegate(path)) => probe.possible.contains(&path),
            (RtcpOfSeveralStreams, Only::Tidegate(path)) => path.channel.is_rtcp,
            (
                MultiplexingEnds | RtcpDuringZeroAddress,
                Only::Tidegate(path) | Only::Rtpengine(path),
            ) => path.channel.is_rtcp,
            (StrangersAreDropped | MediaMovesAtTheAnswer | OfferInPrack, _) => true,
            _ => false,
        }
    }
}
