//! The ng requests that a proxy's script makes of SIP messages.

use fastrand::Rng;
use serde_json::{Value, json};
use tidegate_lab::proxy::with;

use super::party::{Party, Sdp};

pub(super) const INTERFACES: [&str; 2] = ["access", "core"];
const EDGE_PROXY: &str = "203.0.113.250";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Directions {
    /// Both parties are behind the default interface.
    Never,
    FirstOffer,
    Always,
}

#[derive(Clone, Copy, PartialEq)]
enum ReceivedFrom {
    Missing,
    Phone,
    EdgeProxy,
}

/// What differs from one platform's script to another's.
pub(super) struct Platform {
    call_id: String,
    pub(super) is_kamailio: bool,
    pub(super) directions: Directions,
    pub(super) is_asymmetric: bool,
    /// Its `delete` has the to-tag, which Kamailio otherwise leaves out.
    pub(super) deletes_with_to_tag: bool,
    received_from: ReceivedFrom,
    /// It sets `SIP-source-address` for a private SDP, as Kamailio's stock script does.
    uses_sip_source: bool,
    /// Keys that go with every SDP.
    edits: Value,
    /// Keys that go with every `offer`.
    codecs: Value,
}

impl Platform {
    pub(super) fn draw(random: &mut Rng, call_id: String) -> Self {
        use {Directions::*, ReceivedFrom::*};
        let received_from = random.choice([Missing, Phone, Phone, Phone, EdgeProxy]).unwrap();
        let edits = [
            json!({}),
            json!({"replace": ["origin", "session-connection"]}),
            json!({"replace": ["origin", "session-connection"], "ICE": "remove"}),
            json!({"replace": ["SDP-version", "username", "session-name"]}),
            json!({"replace": ["zero-address"]}),
        ];
        let codecs = [
            json!({}),
            json!({}),
            json!({"codec": {"strip": ["PCMA"]}}),
            json!({"codec": {"mask": ["PCMA"]}}),
            json!({"codec": {"strip": ["all"], "offer": ["PCMU", "VP8"]}}),
        ];
        Self {
            call_id,
            is_kamailio: random.bool(),
            directions: random.choice([Never, FirstOffer, Always]).unwrap(),
            is_asymmetric: random.u8(..8) == 0,
            deletes_with_to_tag: random.u8(..3) == 0,
            received_from,
            uses_sip_source: received_from == Phone && random.bool(),
            edits: random.choice(edits).unwrap(),
            codecs: random.choice(codecs).unwrap(),
        }
    }

    pub(super) fn command(&self, name: &str) -> Value {
        json!({"command": name, "call-id": self.call_id, "supports": ["load limit"]})
    }

    pub(super) fn replaces_address_of(&self, party: &Party) -> bool {
        self.uses_sip_source && party.is_behind_nat()
    }

    fn with_sdp(&self, name: &str, sdp: &Sdp, recipient: &Party) -> Value {
        let mut request = with(self.command(name), self.edits.clone());
        request["sdp"] = sdp.text().into();
        match self.received_from {
            ReceivedFrom::Missing => {}
            ReceivedFrom::Phone => request["received-from"] = json!(["IP4", sdp.party.address]),
            ReceivedFrom::EdgeProxy => request["received-from"] = json!(["IP4", EDGE_PROXY]),
        }
        if self.is_asymmetric {
            request["flags"] = json!(["asymmetric"]);
        } else if self.replaces_address_of(&sdp.party) {
            request["flags"] = json!(["SIP-source-address"]);
        }
        if self.directions == Directions::Always {
            request["direction"] = direction(&sdp.party, recipient);
        }
        request
    }

    /// Within a dialogue. Both modules put the tag of an offer's writer first, in a request and in a
    /// response alike.
    pub(super) fn offer(&self, sdp: &Sdp, recipient: &Party) -> Value {
        let tags = json!({"from-tag": sdp.party.tag, "to-tag": recipient.tag});
        with(with(self.with_sdp("offer", sdp, recipient), tags), self.codecs.clone())
    }

    /// The first offer between two parties. Only a late one knows its recipient's tag.
    pub(super) fn first_offer(&self, sdp: &Sdp, recipient: &Party, has_to_tag: bool) -> Value {
        let mut request = self.offer(sdp, recipient);
        if self.directions != Directions::Never {
            request["direction"] = direction(&sdp.party, recipient);
        }
        if !has_to_tag {
            request.as_object_mut().unwrap().remove("to-tag");
        }
        request
    }

    pub(super) fn answer(&self, sdp: &Sdp, recipient: &Party) -> Value {
        let tags = json!({"from-tag": recipient.tag, "to-tag": sdp.party.tag});
        with(self.with_sdp("answer", sdp, recipient), tags)
    }

    /// For a BYE that `sender` sends, or for the failure of its INVITE.
    pub(super) fn delete(&self, sender: &Party, recipient: &Party) -> Value {
        let mut request = with(self.command("delete"), json!({"from-tag": sender.tag}));
        if self.deletes_with_to_tag {
            request["to-tag"] = recipient.tag.as_str().into();
        }
        request
    }
}

fn direction(writer: &Party, recipient: &Party) -> Value {
    json!([INTERFACES[writer.interface], INTERFACES[recipient.interface]])
}
