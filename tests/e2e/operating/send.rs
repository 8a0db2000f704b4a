//! `tidegate h248 send`.

use std::fs;
use std::net::SocketAddr;

use tidegate_lab::Process;

use super::{ask, json};
use crate::loopback::{own_address, realm};
use crate::support::binary;
use crate::support::rig::{IO_URING, Setup};

#[test]
fn it_registers_the_gateway_and_prints_each_reply() {
    let [own, other, stranger] =
        [16_400, 16_401, 16_402].map(|port| SocketAddr::new(own_address(), port));
    let config = Setup { realms: &realm("16410-16499"), ..IO_URING }
        .config(&format!("[h248]\nlisten = \"{own}\"\ncontrollers = [\"{other}\"]\n"));
    let gateway = Process::start(binary(), &config).unwrap();
    let file = gateway.config_file().with_file_name("message");
    let send = |actions: &str, more: &str| {
        let text = format!("\u{feff}MEGACO/3 mgc\r\nTransaction = 1 {{ {actions} }}  \r\n");
        fs::write(&file, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
        ask(&gateway, &format!("h248 send {}{more}", file.display()))
    };
    let adds = ["C=${A=$}"; 400].join(",");
    for context in [400, 800] {
        assert!(send(&adds, "").unwrap().contains(&format!("Context = {context} {{")));
    }
    assert_eq!(json(&gateway, "status")["counters"]["contexts"], 800);
    let audit = send("C=*{AV=*{AT{M,SA}}}", "").unwrap();
    assert!(audit.matches("Reply =").count() > 1 && audit.matches("AuditValue =").count() == 800);
    assert!(send("C=999{S=*}", "").unwrap_err().contains("the reply has error 411"));
    assert!(send("C=1{Subtrac=*}", "").unwrap_err().contains("line 2"));
    assert!(
        send("C=1{S=*}", &format!(" --from {stranger} --seconds 1"))
            .unwrap_err()
            .contains("does not reply")
    );
}
