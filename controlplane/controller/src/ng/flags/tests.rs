//! Tests that every spelling of an option finds its row of the table.

use serde_json::{Value, json};

use super::*;
use crate::NgOptions;
use crate::ng::document;

fn offer(more: Value) -> (Request, Result<(), String>) {
    let mut request = json!({"command": "offer", "call-id": "c", "from-tag": "a", "sdp": "v=0"});
    request.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    let entries = document::decode(request.to_string().as_bytes()).unwrap();
    read_request(entries, &NgOptions::default())
}

#[test]
fn each_name_is_in_one_row_and_finds_that_row() {
    let rows = GROUPS.iter().flat_map(|group| group.rows);
    let names: Vec<_> = rows.flat_map(|row| row.names().map(move |name| (name, row))).collect();
    assert_eq!(names.len(), INDEX.len());
    for (name, row) in names {
        let phrase = if name.ends_with('=') { format!("{name}x") } else { name.into() };
        assert!(std::ptr::eq(look_up(&phrase, 0).unwrap().0.row, row), "{name}");
    }
}

#[test]
fn every_spelling_of_an_option_has_the_same_effect() {
    for spelling in [
        json!({"replace": ["SDP version", "origin"], "codec": {"strip": ["PCMA", "x=y"]}}),
        json!({"replace": "sdp-version,origin", "codec": {"strip": "PCMA,x--y"}}),
        json!({"flags": ["replace-SDP_version", "replace=origin", "codec-strip=PCMA", "codec-strip-x--y"]}),
        json!({"rtpp-flags": "replace-sdp-version  replace-origin codec-strip-PCMA codec-strip=x=y"}),
        json!({"rtpp_flags": "replace=[sdp-version origin] codec=[ strip=[PCMA x--y ]]"}),
    ] {
        let (Request { edits, warnings, .. }, outcome) = offer(spelling.clone());
        assert_eq!((outcome, warnings), (Ok(()), Vec::new()), "{spelling}");
        assert!(edits.replaces.version && edits.replaces.origin_address, "{spelling}");
        assert_eq!(edits.codecs.stripped, ["PCMA", "x=y"], "{spelling}");
    }
    for spelling in [
        json!({"sdp-attr": {"audio": {"substitute": [["x-a:1", "x-b:2 3"]]}}}),
        json!({"sdp-attr": {"audio": {"substitute": ["x-a:1", "x-b:2 3"]}}}),
        json!({"flags": ["sdp-attr-substitute-audio-x-a:1>x-b:2..3"]}),
        json!({"rtpp-flags": "sdp-attr=[audio=[substitute=[[x-a:1 x-b:2..3]]]]"}),
    ] {
        let edit = offer(spelling.clone()).0.edits.attributes.remove(0);
        let found = [edit.kind, edit.old, edit.new].map(Option::unwrap);
        assert_eq!(found, ["audio", "x-a:1", "x-b:2 3"], "{spelling}");
    }
}

#[test]
fn the_string_has_the_words_of_a_proxys_script() {
    let string = "SRTP AVPF RTP external direction=core via-branch=auto to-tag call-id=other \
        media-address=[2001:db8::1]";
    let (request, outcome) = offer(json!({"rtpp-flags": string, "via-branch": "z9"}));
    assert_eq!((outcome, request.warnings), (Ok(()), Vec::new()));
    assert_eq!(request.edits.protocol.unwrap(), "RTP/AVPF");
    assert_eq!(
        [request.realms.writer, request.realms.recipient].map(Option::unwrap),
        ["external", "core"]
    );
    assert_eq!([request.branch, request.call_id], ["z9", "other"]);
    assert_eq!(request.edits.media_address, "2001:db8::1".parse().ok());

    for bad in ["codec=[strip=[PCMA]".into(), "x=".to_owned() + &"[".repeat(9000)] {
        assert!(offer(json!({"rtpp-flags": bad})).1.unwrap_err().contains("rtpp-flags"));
    }
}

#[test]
fn an_unknown_key_is_not_taken_for_a_known_one_with_a_value() {
    let (request, outcome) = offer(json!({"label-colour": "red", "record call": false, "x": null}));
    assert_eq!((outcome, request.label), (Ok(()), None));
    assert_eq!(request.warnings.len(), 1);
    assert!(offer(json!({"record call": true})).1.unwrap_err().contains("does not record"));
}
