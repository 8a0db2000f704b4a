//! From the INVITE to its 200.

use serde_json::json;
use tidegate_lab::proxy::with;

use super::super::differences::Difference;
use super::super::party::{Kind, Party, Sdp, Stream};
use super::super::script::Step;
use super::{Call, Generator, speaker};

impl Generator {
    pub(super) fn set_up(&mut self) -> Call {
        let (caller, callee) = (self.new_party(0), self.new_party(1));
        let kinds = [Kind::Audio, Kind::Video].into_iter().take(1 + usize::from(self.one_in(4)));
        let streams = Vec::from_iter(kinds.map(|kind| Stream { kind, is_open: true }));
        match self.random.u8(..8) {
            0 | 1 => self.late_offer(&caller, &callee.offer(streams, 1)),
            2 | 3 => self.fork(&caller.offer(streams, 1), &callee),
            _ => self.early_offer(&caller.offer(streams, 1), &callee),
        }
    }

    /// The offer is in the 200, and its answer in the ACK.
    fn late_offer(&mut self, caller: &Party, offer: &Sdp) -> Call {
        self.began_with_late_offer = true;
        let offered = self.send(self.platform.first_offer(offer, caller, true), offer);
        let answer = self.draw_answer(caller, offer);
        let answered = self.send(self.platform.answer(&answer, &offer.party), &answer);
        let call = [speaker(answer, offered), speaker(offer.clone(), answered)];
        self.probe("late offer", &call);
        call
    }

    fn early_offer(&mut self, offer: &Sdp, callee: &Party) -> Call {
        let offered = self.send(self.platform.first_offer(offer, callee, false), offer);
        let answer = self.draw_answer(callee, offer);
        if self.one_in(8) {
            self.open_sockets(&answer);
            let probe =
                self.silence("media before the answer", &[speaker(answer.clone(), offered)]);
            self.probe_with_difference(probe, Difference::GatesOpenAtTheAnswer);
        }
        let answered = self.send(self.platform.answer(&answer, &offer.party), &answer);
        let mut call = [speaker(offer.clone(), answered), speaker(answer, offered)];
        self.probe("first answer", &call);
        // That answer was in a 183, unless nothing follows.
        match self.random.u8(..6) {
            0 => self.repeat_answer(&mut call),
            1 => {
                // Many gateways play the ringing from another port than the call.
                self.move_ports(&mut call[1].own.party);
                call[1].own.version = self.version();
                self.repeat_answer(&mut call);
            }
            2 | 3 => self.offer_in_prack(&mut call),
            4 => {
                let side = self.random.usize(..2);
                self.renegotiate(&mut call, side);
            }
            _ => {}
        }
        call
    }

    /// The 200 has the callee's latest SDP.
    fn repeat_answer(&mut self, call: &mut Call) {
        let request = self.platform.answer(&call[1].own, &call[0].own.party);
        call[0].given = self.send(request, &call[1].own);
        self.probe("200 after 183", call);
    }

    /// Both proxies pass a PRACK's SDP as `answer`. Kamailio passes that of its 200 as `offer`.
    fn offer_in_prack(&mut self, call: &mut Call) {
        let (_, offer) = self.draw_offer(&call[0].own);
        let offered = self.send(self.platform.answer(&offer, &call[1].own.party), &offer);
        let answer = self.draw_later_answer(&call[1].own.party, &offer);
        let (name, request) = match self.platform.is_kamailio {
            true => ("PRACK through Kamailio", self.platform.offer(&answer, &offer.party)),
            false => ("PRACK through OpenSIPS", self.platform.answer(&answer, &offer.party)),
        };
        let answered = self.send(request, &answer);
        let kinds = |sdp: &Sdp| Vec::from_iter(sdp.streams.iter().map(|stream| stream.kind));
        if offer.multiplexes != answer.multiplexes
            || !kinds(&offer).starts_with(&kinds(&call[0].own))
        {
            self.differences.insert(Difference::OfferInPrack);
        }
        *call = [speaker(offer, answered), speaker(answer, offered)];
        self.probe(name, call);
        if self.random.bool() {
            self.repeat_answer(call);
        }
    }

    /// Two callees send a 183, and either sends the 200. The caller speaks with the latest.
    fn fork(&mut self, offer: &Sdp, first: &Party) -> Call {
        let (callees, has_branches) = ([first.clone(), self.new_party(1)], self.random.bool());
        let branch = |nth: usize| match has_branches {
            true => json!({"via-branch": format!("z9hG4bK.{nth}")}),
            false => json!({}),
        };
        // A script offers once for all branches, or once in each branch's route.
        let offers_each = has_branches || self.random.bool();
        let mut offered = [0; 2];
        for nth in 0..1 + usize::from(offers_each) {
            let request = with(self.platform.first_offer(offer, &callees[nth], false), branch(nth));
            offered[nth..].fill(self.send(request, offer));
        }
        let answers = callees.each_ref().map(|callee| self.draw_answer(callee, offer));
        if offer.multiplexes && answers.iter().any(|answer| !answer.multiplexes) {
            self.differences.insert(Difference::MultiplexingEnds);
        }
        let (earlier, winner) = (self.random.usize(..2), self.random.usize(..2));
        let responses = [("a fork's 183", earlier), ("another fork's 183", 1 - earlier)];
        let mut respond = |name: &'static str, nth: usize| {
            let request = with(self.platform.answer(&answers[nth], &offer.party), branch(nth));
            let answered = self.send(request, &answers[nth]);
            if nth != earlier && !has_branches {
                self.differences.insert(Difference::SecondAnswerer);
            }
            let call =
                [speaker(offer.clone(), answered), speaker(answers[nth].clone(), offered[nth])];
            let mut probe = self.conversation(name, &call);
            probe.may_take_a_second = !has_branches && callees[nth].is_behind_nat();
            self.script.steps.push(Step::Probe(probe));
            call
        };
        for (name, nth) in responses {
            respond(name, nth);
        }
        let call = respond("a fork's 200", winner);
        if self.platform.deletes_with_to_tag || has_branches {
            let delete = self.platform.delete(&offer.party, &callees[1 - winner]);
            self.request(with(delete, branch(1 - winner)));
            self.differences.insert(Difference::DeleteOfOneParty);
            self.probe("the losing fork ends", &call);
        }
        call
    }
}
