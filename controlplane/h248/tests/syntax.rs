//! What the parser forgives, and what it says about the rest.

use tidegate_h248::ast::Body;
use tidegate_h248::{ErrorCode, Form, parse, parse_partial};

fn compact(body: &str) -> String {
    let message = parse(format!("MEGACO/3 mgc\n{body}").as_bytes()).unwrap();
    String::from_utf8(message.to_text(Form::Compact)).unwrap().replacen("!/3 mgc\n", "", 1)
}

fn error(body: &str) -> String {
    parse(format!("MEGACO/3 mgc\n{body}").as_bytes()).unwrap_err().to_string()
}

#[test]
fn an_error_says_where_and_what_was_expected() {
    assert_eq!(
        error("T=1{C=1{\r\n  MF=a{M{O{MO=Sideways}}}}}"),
        "line 3, column 15: expected SendOnly, ReceiveOnly, SendReceive, Inactive or Loopback, found 'Sideways'"
    );
    assert_eq!(
        error("T=1{C=1{S=a}"),
        "line 2, column 13: expected ',' or '}', found the end of the message"
    );
    assert!(
        error("T=4294967296{C=1{S=a}}")
            .contains("column 3: expected a number from 0 to 4294967295")
    );
    assert!(error("T=1{C=1{A=a{M{L{v=0").contains("expected a '}' to close this descriptor"));
    assert!(error("T=1{C=1{\u{1b}[2J").ends_with("found byte 0x1b"));
}

#[test]
fn case_comments_and_line_ends_do_not_matter() {
    assert_eq!(
        compact("; a }\rtRANSACTION = 1 {;b\n context=$ { o-w-ADD = Ip/$ } }\r\n"),
        "T=1{C=${O-W-A=Ip/$}}"
    );
}

#[test]
fn habits_of_real_peers_are_read_and_written_legally() {
    for (sent, legal) in [
        ("ContextAttr = { filtgrp/fc = FILT } Add = t1", "CT{filtgrp/fc=FILT},A=t1"),
        ("MF=t{M{O{gm/sam=2001:db8::/32}}}", "MF=t{M{O{gm/sam=\"2001:db8::/32\"}}}"),
        ("MF=t{M{O{gm/sam=::1}}}", "MF=t{M{O{gm/sam=\"::1\"}}}"),
        ("MF=t{M{O{gm/sam=[2001:db8::1]}}}", "MF=t{M{O{gm/sam=\"[2001:db8::1]\"}}}"),
        ("MF=t{M{O{gm/sam=[192.0.2.0]/24}}}", "MF=t{M{O{gm/sam=\"[192.0.2.0]/24\"}}}"),
        ("MF=t{DM={(*xx|#x)}}", "MF=t{DM={(Exx|Fx)}}"),
        ("TP{a,b,OW,ST=1,OWB}", "TP{a,b,OWB,ST=1}"),
        ("AV=ROOT", "AV=ROOT{AT{}}"),
        ("CA{PR,ANSLgc}", "CA{PR,ANDLgc}"),
        ("CA{CT{TP,a/b}}", "CA{TP,a/b}"),
    ] {
        assert_eq!(compact(&format!("T=1{{C=1{{{sent}}}}}")), format!("T=1{{C=1{{{legal}}}}}"));
    }
}

#[test]
fn every_descriptor_has_an_empty_form() {
    let request = "T=1{C=1{MF=t{M{L{},R{},SA},E,SG,EB,SA,AT{}}}}";
    assert_eq!(compact(request), request);
    assert_eq!(compact("T=1{C=1{MF=t{SG{},E{ },SA{}}}}"), "T=1{C=1{MF=t{SG,E,SA}}}");
    let reply = "P=1{C=1{AV=t{M,MD,MX,E,SG,DM,OE,EB,SA,PG}},C=2}";
    assert_eq!(compact(reply), reply);
}

#[test]
fn a_message_of_64_kilobytes_of_sdp_is_read_whole() {
    let sdp = format!("v=0\n{}", "a=fmtp:96 x=1;y={2\\}\n".repeat(30));
    let streams: Vec<_> =
        (1..=50).map(|id| format!("ST={id}{{L{{\n{sdp}}},R{{\n{sdp}}}}}")).collect();
    let request = format!("T=1{{C=${{A=${{M{{{}}}}}}}}}", streams.join(","));
    assert!(request.len() > 64_000);
    assert_eq!(compact(&request), request);
}

#[test]
fn endless_embedding_is_refused() {
    let nested = "E=1{a/b{NBRN{EM{".repeat(4000);
    assert!(error(&format!("T=1{{C=1{{MF=t{{{nested}")).contains("at most 8 deep"));
}

/// Clause 8.2.2.
#[test]
fn what_precedes_a_syntax_error_is_kept() {
    for (damaged, code, id, commands, in_last_action) in [
        ("T=x{", 403, 0, vec![], false),
        ("T=2 C", 403, 2, vec![], false),
        ("T=2{C=1{S=a},C=x{S=b}}", 422, 2, vec![1], false),
        ("T=2{C=1{S=a S=b}}", 422, 2, vec![1], true),
        ("T=2{C=1{S=a},C=2{S=b,S=c,Mangle=d}}", 442, 2, vec![1, 2], true),
        ("T=2{C=1{S=a{M{L{}}}}}", 447, 2, vec![0], true),
        ("T=2{C=1{MF=a{E,E}}}", 448, 2, vec![0], true),
        ("T=2{C=1{MF=a{M{O{MO=SO,MO=RC}}}}}", 456, 2, vec![0], true),
    ] {
        let parse_partial =
            parse_partial(format!("!/1 mgc T=1{{C=1{{S=z}}}}{damaged}").as_bytes()).unwrap();
        assert!(
            matches!(parse_partial.message.body, Body::Transactions(whole) if whole.len() == 1)
        );
        let damage = parse_partial.damage.unwrap();
        assert_eq!(
            (damage.descriptor().code, damage.in_last_action),
            (ErrorCode(code), in_last_action),
            "{damaged}"
        );
        let request = damage.request.unwrap();
        assert_eq!(request.id, id);
        assert_eq!(
            request.actions.iter().map(|action| action.commands.len()).collect::<Vec<_>>(),
            commands
        );
    }
}

#[test]
fn an_audited_termination_may_be_named_like_the_context_keyword() {
    assert_eq!(compact("P=1{C=3{AV=c{M{O{MO=SR}}}}}"), "P=1{C=3{AV=c{M{O{MO=SR}}}}}");
    assert_eq!(compact("P=1{C=3{AV=Context{a,b}}}"), "P=1{C=3{AV=C{a,b}}}");
}
