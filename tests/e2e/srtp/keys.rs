//! Where keys may not be found: the log, the admin port, usage records, a sealed store, and the memory
//! of a gateway whose call has ended.

use std::os::unix::fs::FileExt;

use super::continuity::is_in_store;
use super::*;
use crate::operating::ask;
use crate::state::{COLD, KEPT, failure};

#[test]
fn no_key_is_in_the_trace_the_reports_or_a_sealed_store() {
    let (mut node, files) = (SecureNode(Node::new(21_300)), tempfile::tempdir().unwrap());
    let [key_file, usage] = ["key", "usage"].map(|name| files.path().join(name));
    let (old_secret, new_secret) = ("old-".repeat(8), "new-".repeat(8));
    std::fs::write(&key_file, format!("\u{feff}# the store's key\r\n{old_secret}\r\n")).unwrap();
    let unsealed = node.0.config.clone();
    node.0.config += &format!("key_file = {key_file:?}\n[usage]\npath = {usage:?}\n");
    let gateway = node.0.start(COLD);
    ask(&gateway, "log --h248 on").unwrap();
    let mut call = SecureCall::access_edge(&mut node.0);
    call.converse(3);
    let own = crypto(USUAL, 1);
    let broken =
        format!("Remote{{{}}}", sdp(Some(call.ends[0].phone.address), Some(&format!("{own}|0"))));
    let refusal = node.0.controller.modify(&call.call, 0, &broken).unwrap_err().to_string();
    assert!(refusal.contains("the lifetime in a=crypto"), "{refusal}");

    let reports = ["status", "calls", &format!("call {}", call.call.context)]
        .map(|line| ask(&gateway, &format!("{line} --json")).unwrap());
    let shown = reports.concat() + &gateway.log() + &refusal;
    assert!(shown.contains("inline:(hidden)"));
    assert_eq!(shown.matches("inline:").count(), shown.matches("inline:(hidden)").count());
    assert!(!shown.contains(&own[own.len() - 40..]) && !is_in_store(&node.0, b"inline:"));

    drop(gateway);
    let without_key = tidegate_lab::Process::start(crate::support::binary(), &unsealed).unwrap();
    assert!(failure(without_key).contains("name the file with their key in state.key_file"));
    std::fs::write(&key_file, &new_secret).unwrap();
    assert!(failure(node.0.launch()).contains("sealed with a key that state.key_file lacks"));
    std::fs::write(&key_file, format!("{new_secret}\n{old_secret}\n")).unwrap();
    let _gateway = node.0.start(KEPT);
    call.converse(3);
    node.0.controller.release(&call.call).unwrap();
    let record = wait_for("a usage record", || {
        Ok(Some(std::fs::read_to_string(&usage)?).filter(|all| !all.is_empty()))
    });
    assert!(!record.unwrap().contains("inline"));
}

#[test]
fn a_relay_shows_no_key_that_a_proxy_has_given_or_got() {
    use serde_json::json;
    use tidegate_lab::proxy::{answer, description, offer, with};

    let relay = crate::relay::Relay::plain(21_900, "--log-level=7");
    relay.ask("log --h248 on").unwrap();
    let (own, address) = (crypto(USUAL, 1), SocketAddr::new(own_address(), 5004));
    let secure = description(address, &format!("a=crypto:{own}\r\n")).replace("AVP", "SAVP");
    let flags = json!({"direction": [], "transport-protocol": "RTP/AVP", "ICE": "force"});
    let replies = [with(offer("one", &secure), flags), answer("one", &description(address, ""))]
        .map(|request| relay.proxy().ask(&request).unwrap()["sdp"].as_str().unwrap().to_owned());
    let secret = |sdp: &str, before: &str| sdp.split_once(before).unwrap().1[..24].to_owned();
    let shown =
        relay.json("call one").to_string() + &relay.json("calls").to_string() + &relay.log();
    assert!(shown.contains("inline:(hidden)") && shown.contains("tgrec/data"), "{shown}");
    for secret in
        [secret(&own, "inline:"), secret(&replies[0], "ice-pwd:"), secret(&replies[1], "inline:")]
    {
        assert!(
            !shown.contains(&secret) && !shown.to_lowercase().contains(&hex::encode(&secret)),
            "{shown}"
        );
    }
}

/// How often these bytes are in the memory that a process can write, but for its stacks.
fn occurrences(process: u32, bytes: &[u8]) -> usize {
    let memory = std::fs::File::open(format!("/proc/{process}/mem")).unwrap();
    let pages = std::fs::File::open(format!("/proc/{process}/pagemap")).unwrap();
    let maps = std::fs::read_to_string(format!("/proc/{process}/maps")).unwrap();
    let mut count = 0;
    for line in maps.lines().filter(|line| line.contains(" rw-p ") && !line.contains("[stack]")) {
        let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
        let [start, end] = [start, end].map(|hex| u64::from_str_radix(hex, 16).unwrap() / 4096);
        let mut entries = vec![0; 8 * (end - start) as usize];
        pages.read_exact_at(&mut entries, 8 * start).unwrap();
        let is_present = |(entry, _): &(&[u8; 8], u64)| u64::from_ne_bytes(**entry) >> 63 == 1;
        for (_, page) in entries.as_chunks().0.iter().zip(start..).filter(is_present) {
            let mut content = [0; 4096];
            if memory.read_exact_at(&mut content, page * 4096).is_ok() {
                count += memchr::memmem::find_iter(&content, bytes).count();
            }
        }
    }
    count
}

#[test]
#[ignore = "needs root, to read the gateway's memory"]
fn once_a_call_has_ended_its_keys_are_gone_from_the_heap() {
    let mut node = SecureNode(Node::new(21_400));
    let key_file = node.0.state.path().join("key");
    std::fs::write(&key_file, "any-".repeat(8)).unwrap();
    node.0.config += &format!("key_file = {key_file:?}\n");
    let (gateway, key) = (node.0.start(COLD), b"a key that is thirty bytes big");
    let text = BASE64_STANDARD.encode(key);
    let ends = [Some(format!("1 {} inline:{text}", USUAL.name())), None].map(End::on_loopback);
    let mut call = SecureCall::set_up(&mut node.0.controller, ["a"; 2], ends);
    call.converse(3);
    let copies = || [&key[..], text.as_bytes()].map(|form| occurrences(gateway.id(), form));
    assert!(copies().iter().all(|&count| count > 0));
    node.0.controller.release(&call.call).unwrap();
    let wiped = wait_for("no copy", || Ok((copies() == [0, 0]).then_some(())));
    assert!(wiped.is_ok(), "{:?}", copies());
}
