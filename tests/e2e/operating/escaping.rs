//! Control characters in a Call-ID reach no JSON as they are.

use std::fs;
use std::net::{SocketAddr, UdpSocket};

use serde_json::{Value, json};
use tidegate_lab::proxy::{delete, description, offer, with};
use tidegate_lab::{Process, wait_for};

use super::ask;
use crate::loopback::{own_address, realm};
use crate::support::node::http;
use crate::support::rig::{IO_URING, Setup};
use crate::support::{PATIENCE, binary};

/// The first and the last of each range, and a letter that stays as it is.
const RAW: &str =
    "\u{7f}\u{80}\u{9f}\u{61c}\u{200e}\u{200f}\u{2028}\u{2029}\u{202a}\u{202e}\u{2066}\u{2069}é";
const ESCAPED: &str = r"\u007f\u0080\u009f\u061c\u200e\u200f\u2028\u2029\u202a\u202e\u2066\u2069é";

#[track_caller]
fn is_escaped(text: &str) {
    assert!(text.contains(ESCAPED) && text.replace('é', "").is_ascii(), "{text:?}");
    assert!(serde_json::from_str::<Value>(text).unwrap().to_string().contains(RAW));
}

#[test]
fn every_kind_of_json_escapes_hidden_controls() {
    let [own, other, ng, admin] =
        [0, 1, 2, 3].map(|at| SocketAddr::new(own_address(), 19_000 + at));
    let files = tempfile::tempdir().unwrap();
    let directory = files.path().join(RAW);
    fs::create_dir(&directory).unwrap();
    let config = format!(
        "[h248]\nlisten = \"{other}\"\ngateways = [\"{own}\"]\n[ng]\nlisten = \"{ng}\"\n[admin]\nlisten = \"{admin}\"\n[usage]\npath = \"{}/{ESCAPED}/usage\"\n",
        files.path().display()
    );
    let mut controller = Process::start_with(binary(), &config, &["--log-format", "json"]).unwrap();
    controller.wait_for_log("listening", 0).unwrap();
    let h248 = format!("[h248]\nlisten = \"{own}\"\ncontrollers = [\"{other}\"]\n");
    let config = Setup { realms: &realm("19004-19099"), ..IO_URING }.config(&h248);
    let _gateway = Process::start(binary(), &config).unwrap();
    controller.wait_for_log("is up", 0).unwrap();

    let proxy = UdpSocket::bind((own_address(), 0)).unwrap();
    proxy.set_read_timeout(Some(PATIENCE)).unwrap();
    let send = |cookie: char, request: Value| {
        proxy.send_to(format!("{cookie} {request}").as_bytes(), ng).unwrap();
        let mut reply = vec![0; 65_536];
        let length = proxy.recv(&mut reply).unwrap();
        String::from_utf8(reply[2..length].into()).unwrap()
    };
    let sdp = description(proxy.local_addr().unwrap(), "");
    assert!(send('a', with(offer(RAW, &sdp), json!({"direction": []}))).contains("\"ok\""));
    is_escaped(&send('b', json!({"command": "list"})));
    is_escaped(&http(admin, "GET /calls", None).unwrap().1);
    is_escaped(&ask(&controller, "calls --json").unwrap());
    assert!(ask(&controller, "calls").unwrap().replace('é', "").is_ascii());

    // The log names the file, which is the way to get the characters into it.
    fs::remove_dir_all(&directory).unwrap();
    send('c', with(delete(RAW), json!({"delete-delay": 0})));
    is_escaped(&controller.wait_for_log("usage records wait in memory", 0).unwrap());
    fs::create_dir(&directory).unwrap();
    let record = wait_for("the record", || {
        Ok(fs::read_to_string(directory.join("usage")).ok().filter(|text| text.ends_with('\n')))
    });
    is_escaped(&record.unwrap());
}
