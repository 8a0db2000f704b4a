//! A node that takes no new calls says so in the words that make a proxy try its next one.

use serde_json::json;
use tidegate_lab::proxy::with;

use super::calling::*;
use super::*;

#[test]
fn a_draining_full_or_gatewayless_node_sends_new_calls_elsewhere() {
    const LIMIT: &str = "Parallel session limit reached";
    type Trouble = fn(&mut Domain);
    let troubles: [(Trouble, &str, &str); 5] = [
        (|domain| domain.nodes[0].as_mut().unwrap().gateway.drain(domain.now), LIMIT, "no gateway"),
        (|domain| _ = call(domain, "second", 1), LIMIT, "as many sessions"),
        (|domain| domain.troubles[0] = tidegate_lab::Trouble::CutOff, LIMIT, "no gateway"),
        (|domain| domain.set_carrier(0, 1, false), LIMIT, "out of service"),
        (
            |domain| {
                let add = "C=${A=ip/9/core/${M{L{c=IN IP4 $\nm=audio $ RTP/AVP 0}}}}";
                (0..1000).for_each(|_| _ = domain.ask_gateway(0, add));
            },
            "Ran out of ports",
            "no free port",
        ),
    ];
    for (trouble, error, cause) in troubles {
        let config = Config { max_sessions: 2, ..Domain::config(1) };
        let mut standing = Call::new(Domain::new(config, 1));
        standing.set_up(&description(phone(0, 0), ""), json!({}));
        trouble(&mut standing.domain);
        standing.domain.wait(6 * SECOND);

        let new = offer("new", &description(phone(0, 2), ""));
        let reply = standing.domain.ng(&new);
        assert_eq!([&reply["result"], &reply["error-reason"]], ["error", error], "{reply}");
        let reply = standing.domain.ng(&with(new, json!({"supports": ["load limit"]})));
        assert_eq!(reply["result"], "load limit");
        assert!(reply["message"].as_str().unwrap().contains(cause), "{reply}");
        assert_eq!(standing.domain.ng(&json!({"command": "ping"}))["result"], "pong");
        standing.check([true; 2]);
    }
}

#[test]
fn a_call_that_has_ended_does_not_count_against_the_limit() {
    let mut config = Config { max_sessions: 1, ..Domain::config(1) };
    config.ng.media_timeout = 2 * SECOND;
    let mut domain = Domain::new(config, 1);
    call(&mut domain, "silent", 0);
    domain.wait(5 * SECOND);
    let locals = call(&mut domain, "next", 1);
    assert_eq!(heard(&mut domain, pair(1), locals), [true; 2]);
}

#[test]
fn a_request_that_no_node_could_serve_gets_its_own_error() {
    let more = json!({"supports": ["load limit"], "direction": ["access", "moon"]});
    let reply = plain(1).ng(&with(offer("one", &description(phone(0, 0), "")), more));
    assert!(reply["error-reason"].as_str().unwrap().contains("has the realms"));
}
