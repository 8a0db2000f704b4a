//! What happens within a call. A re-INVITE and an UPDATE make the same requests, and so does an
//! offer in the 200 to a re-INVITE without SDP.

use serde_json::json;
use tidegate_lab::proxy::with;

use super::super::differences::Difference;
use super::super::party::{Hold, Kind, MAX_STREAMS, Party, Sdp, Stream};
use super::{Call, Generator, speaker};

impl Generator {
    pub(super) fn change(&mut self, call: &mut Call) {
        let side = self.random.usize(..2);
        match self.random.u8(..20) {
            0 => self.refuse_offer(call, side),
            1 | 2 => self.transfer(call, side),
            5 => self.fail_transfer(call, side),
            3 | 4 => self.block_or_unblock(call, side),
            _ => self.renegotiate(call, side),
        }
    }

    /// The party's next offer, and a name for what it changes.
    pub(super) fn draw_offer(&mut self, last: &Sdp) -> (&'static str, Sdp) {
        let (mut party, mut streams) = (last.party.clone(), last.streams.clone());
        let closed = streams.iter().position(|stream| !stream.is_open);
        let name = match self.random.u8(..10) {
            _ if party.hold.is_some() && !self.one_in(3) => {
                party.hold = None;
                if self.one_in(3) {
                    self.move_ports(&mut party);
                }
                "resume"
            }
            0 => {
                self.move_ports(&mut party);
                "new port"
            }
            1 if party.hold.is_none() => {
                self.move_address(&mut party);
                "new address"
            }
            2..5 => {
                party.hold =
                    self.random.choice([Hold::SendOnly, Hold::Inactive, Hold::ZeroAddress]);
                "hold"
            }
            5 | 6 if streams.len() < MAX_STREAMS => {
                let kind = self.random.choice([Kind::Audio, Kind::Video, Kind::Fax]).unwrap();
                let stream = Stream { kind, is_open: true };
                // RFC 3264 section 8.1: a new stream may take the line of one that was removed.
                match closed.filter(|_| self.random.bool()) {
                    Some(index) => streams[index] = stream,
                    None => streams.push(stream),
                }
                "added stream"
            }
            7 if streams.iter().filter(|stream| stream.is_open).count() > 1 => {
                let index = self.random.usize(..streams.len());
                streams[index].is_open = false;
                "removed stream"
            }
            8 => {
                let first = streams.iter_mut().find(|stream| stream.is_open).unwrap();
                first.kind = if first.kind == Kind::Fax { Kind::Audio } else { Kind::Fax };
                if self.random.bool() {
                    self.move_ports(&mut party);
                }
                "to or from T.38"
            }
            _ => "refresh",
        };
        (name, party.offer(streams, self.version()))
    }

    /// It may refuse any stream but the first that is open.
    pub(super) fn draw_answer(&mut self, party: &Party, offer: &Sdp) -> Sdp {
        let mut answer = party.answer(offer, self.version());
        for stream in answer.streams.iter_mut().filter(|stream| stream.is_open).skip(1) {
            stream.is_open = !self.one_in(4);
        }
        answer
    }

    /// The same from a party that has answered or offered before, and may move now.
    pub(super) fn draw_later_answer(&mut self, party: &Party, offer: &Sdp) -> Sdp {
        let mut party = party.clone();
        if self.one_in(6) {
            self.move_ports(&mut party);
        }
        self.draw_answer(&party, offer)
    }

    /// Answers the offer of `side`, which is in the reply of the step `offered`.
    fn complete(&mut self, call: &mut Call, side: usize, offer: Sdp, offered: usize) {
        let answer = self.draw_later_answer(&call[1 - side].own.party, &offer);
        let answered = self.send(self.platform.answer(&answer, &offer.party), &answer);
        if self.has_offered_multiplexing && !answer.multiplexes {
            self.differences.insert(Difference::MultiplexingEnds);
        }
        (call[side], call[1 - side]) = (speaker(offer, answered), speaker(answer, offered));
        self.differences.insert(Difference::LearningAfterLaterOffer);
        self.unanswered.clear();
    }

    pub(super) fn renegotiate(&mut self, call: &mut Call, side: usize) {
        let (name, offer) = self.draw_offer(&call[side].own);
        let offered = self.send(self.platform.offer(&offer, &call[1 - side].own.party), &offer);
        self.complete(call, side, offer, offered);
        self.probe(name, call);
    }

    /// The call goes on as it was (RFC 3261 section 14.1). Stock Kamailio sends a `delete`.
    fn refuse_offer(&mut self, call: &Call, side: usize) {
        let (_, offer) = self.draw_offer(&call[side].own);
        let recipient = &call[1 - side].own.party;
        self.send(self.platform.offer(&offer, recipient), &offer);
        if self.platform.is_kamailio && self.random.bool() {
            self.request(self.platform.delete(&offer.party, recipient));
            self.unanswered.remove(&offer.party.tag);
            self.differences.insert(Difference::DeleteTakesAnOfferBack);
            self.probe("refused offer with delete", call);
        } else {
            self.unanswered.insert(offer.party.tag.clone());
            self.probe("refused offer", call);
        }
    }

    /// A B2BUA puts a party with a new tag in the place of `side`. Either end may make the offer.
    fn transfer(&mut self, call: &mut Call, side: usize) {
        let newcomer = self.new_party(side);
        let former = std::mem::replace(&mut call[side].own.party, newcomer);
        let offerer = self.random.usize(..2);
        let offer =
            call[offerer].own.party.offer(call[offerer].own.streams.clone(), self.version());
        self.leaves_a_session |= self.began_with_late_offer && offerer == side && side == 1;
        self.leaves_a_session |=
            offerer == side && self.unanswered.contains(&call[1 - side].own.party.tag);
        let has_to_tag = offerer == side || self.random.bool();
        let request = self.platform.first_offer(&offer, &call[1 - offerer].own.party, has_to_tag);
        let offered = self.send(request, &offer);
        self.complete(call, offerer, offer, offered);
        if !has_to_tag {
            self.differences.insert(Difference::SecondAnswerer);
        }
        let name = if offerer == side { "transfer, new offerer" } else { "transfer, new answerer" };
        self.probe(name, call);
        // Without the to-tag, a `delete` for the former party's leg would be one for the whole call.
        if self.platform.deletes_with_to_tag {
            self.request(self.platform.delete(&call[1 - side].own.party, &former));
            self.differences.insert(Difference::DeleteOfOneParty);
            self.probe("the former party's leg ends", call);
        }
    }

    /// The remaining party refuses the new one's offer, and the call goes on as it was.
    fn fail_transfer(&mut self, call: &Call, side: usize) {
        let offer = self.new_party(side).offer(call[side].own.streams.clone(), 1);
        let recipient = &call[1 - side].own.party;
        self.send(self.platform.first_offer(&offer, recipient, true), &offer);
        self.request(self.platform.delete(&offer.party, recipient));
        self.differences.insert(Difference::DeleteOfOneParty);
        self.probe("failed transfer", call);
    }

    fn block_or_unblock(&mut self, call: &Call, side: usize) {
        let tag = &call[side].own.party.tag;
        let (blocks, party) = if self.is_call_blocked || self.one_in(3) {
            self.is_call_blocked ^= true;
            (self.is_call_blocked, json!({}))
        } else {
            let blocks = !self.blocked_tags.remove(tag) && self.blocked_tags.insert(tag.clone());
            (blocks, json!({"from-tag": tag}))
        };
        let name = if blocks { "block media" } else { "unblock media" };
        self.request(with(self.platform.command(name), party));
        self.probe(name, call);
    }
}
