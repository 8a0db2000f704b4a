//! The sample packaging/kamailio.cfg, between a phone behind a NAT and a server in the core.

use super::dialogue::{CALLEE, CALLER, Dialogue, Party};
use super::network::Host;
use super::sip::Content;
use super::*;

/// A part of a multipart body that the proxy must leave as it is.
const ISUP: &str = "--part\r\nContent-Type: application/isup;version=itu-t92+\r\n\r\nopaque\r\n";

struct Sample {
    _kamailio: Kamailio,
    relay: Relay,
    phone: Host,
    core: Host,
    network: Network,
}

impl Sample {
    fn start() -> Self {
        let network = Network::new();
        let (phone, core) = (network.host_behind_nat(11), network.core_host());
        // The sample must also serve `tidegate controller`, which latches in this stricter way.
        let relay =
            network.start_relay("-i access/192.0.2.1 -i core/198.51.100.1 --latch=signalled");
        let kamailio = Kamailio::start(&network.server, &project("packaging/kamailio.cfg"), &[]);
        Self { _kamailio: kamailio, relay, phone, core, network }
    }

    fn outgoing(&self) -> Dialogue<'_> {
        let parties = [Party::new(&self.phone, 0), Party::new(&self.core, 5060)];
        Dialogue::new(parties, format!("sip:callee@{}", self.core.address))
    }

    /// The phone registers with the core, which calls the Contact that it has got.
    fn incoming(&self) -> Dialogue<'_> {
        let (mut phone, core) = (Party::new(&self.phone, 0), Party::new(&self.core, 5060));
        let contact = phone.register_with(&core);
        Dialogue::new([core, phone], contact)
    }

    /// Plays `script` in an outgoing and in an incoming call. It must end the call.
    fn check_both_directions(&self, script: impl Fn(&mut Dialogue)) {
        for prepare in [Self::outgoing, Self::incoming] {
            script(&mut prepare(self));
            self.network.check_no_call_is_left(&self.relay);
        }
        self.network.check_nothing_is_left(&self.relay);
    }
}

#[test]
#[ignore = "needs root, Kamailio and nftables"]
fn requests_replies_and_media_reach_a_phone_behind_a_nat() {
    let sample = Sample::start();
    for leaver in [CALLER, CALLEE] {
        sample.check_both_directions(|call| {
            call.invite(CALLER);
            call.check_media();
            for offerer in [CALLEE, CALLER] {
                call.media(offerer).move_port();
                call.invite(offerer);
                call.check_media();
            }
            call.hang_up(leaver);
        });
    }
}

#[test]
#[ignore = "needs root, Kamailio and nftables"]
fn sdp_in_a_multipart_body_is_rewritten_in_offers_and_answers() {
    Sample::start().check_both_directions(|call| {
        for offerer in [CALLER, CALLEE] {
            call.media(offerer).move_port();
            let [offer, answer] = [offerer, 1 - offerer].map(|side| {
                let sdp = call.media(side).sdp();
                let first = format!("--part\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\n");
                Content::new("multipart/mixed;boundary=part", format!("{first}{ISUP}--part--\r\n"))
            });
            let invite = call.request(offerer, "INVITE", offer);
            let response = call.answer(&invite, 200, answer);
            for body in [&invite.received.body, &response.body] {
                assert!(body.ends_with(&format!("\r\n{ISUP}--part--\r\n")), "{body}");
            }
            call.check_media();
        }
        call.hang_up(CALLER);
    });
}

#[test]
#[ignore = "needs root, Kamailio and nftables"]
fn a_reinvite_that_fails_in_any_way_leaves_the_media() {
    let sample = Sample::start();
    sample.check_both_directions(|call| {
        call.invite(CALLER);
        call.check_media();
        for sender in [CALLER, CALLEE] {
            eprintln!("The other party refuses the offer of side {sender}.");
            call.fail_to_move(sender, 488);
            call.check_media();

            eprintln!("It refuses a re-INVITE without an offer.");
            let invite = call.request(sender, "INVITE", Content::none());
            call.respond(&invite, 488, Content::none());
            call.check_media();

            eprintln!("It answers the offer in a provisional response, and then refuses.");
            let invite = call.request(sender, "INVITE", call.sdp(sender));
            call.answer(&invite, 183, call.sdp(1 - sender));
            call.respond(&invite, 480, Content::none());
            call.check_media();

            eprintln!("The controller refuses the offer.");
            let too_many_streams =
                call.media(sender).sdp() + &"m=video 0 RTP/AVP 31\r\n".repeat(64);
            call.invite_in_vain(sender, Content::sdp(too_many_streams), 488);
            call.check_media();

            eprintln!("Kamailio cannot read the offer.");
            call.invite_in_vain(sender, Content::sdp("no SDP\r\n".into()), 488);
            call.check_media();
        }
        call.hang_up(CALLEE);
    });
    assert_eq!(sample.relay.log().matches("an ng request is refused").count(), 4);
}

#[test]
#[ignore = "needs root, Kamailio and nftables"]
fn a_refused_offer_is_taken_back_with_the_ports_of_its_new_stream() {
    let sample = Sample::start();
    let Sample { network, relay, .. } = &sample;
    sample.check_both_directions(|call| {
        call.invite(CALLER);
        call.check_media();
        let with_video = call.media(CALLER).sdp() + "m=video 5006 RTP/AVP 31\r\n";
        let invite = call.request(CALLER, "INVITE", Content::sdp(with_video));
        network.wait_for_media_ports(relay, 8);
        call.respond(&invite, 488, Content::none());
        network.wait_for_media_ports(relay, 4);
        call.check_media();
        call.hang_up(CALLER);
    });
}

#[test]
#[ignore = "needs root, Kamailio and nftables"]
fn a_bye_ends_a_call_whose_reinvite_has_no_answer_yet() {
    let sample = Sample::start();
    for side in [CALLER, CALLEE] {
        sample.check_both_directions(|call| {
            call.invite(CALLER);
            call.check_media();
            call.media(side).move_port();
            let invite = call.request(side, "INVITE", call.sdp(side));
            call.hang_up(side);
            sample.network.check_no_call_is_left(&sample.relay);
            call.respond(&invite, 487, Content::none());
        });
    }
}

#[test]
#[ignore = "needs root, Kamailio and nftables"]
fn a_call_that_fails_after_early_media_leaves_nothing() {
    Sample::start().check_both_directions(|call| {
        let invite = call.request(CALLER, "INVITE", call.sdp(CALLER));
        call.answer(&invite, 183, call.sdp(CALLEE));
        call.check_media();
        call.respond(&invite, 486, Content::none());
    });
}

#[test]
#[ignore = "needs root, Kamailio and nftables"]
fn a_second_offer_in_prack_moves_the_port() {
    Sample::start().check_both_directions(|call| {
        call.invite_and_move_in_prack();
        call.hang_up(CALLER);
    });
}
