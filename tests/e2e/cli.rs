//! The command line, without privilege.

use std::fs;
use std::process::{Command, Output};

use crate::support::rig::{IO_URING, Setup};
use crate::support::{binary, project};

const REALM: &str = "[[realm]]\nname = \"a\"\ninterface = \"lo\"\naddresses = [\"127.0.0.1\"]\nports = \"10000-10999\"\n";

fn config() -> String {
    Setup { backend: "auto", realms: REALM, ..IO_URING }
        .config("[h248]\nlisten = \"127.0.0.1:0\"\ncontrollers = [\"127.0.0.1:2945\"]\n")
}

/// Runs with `file` as the last argument. Gives what it printed, on the stream that its status calls for.
fn run(arguments: &[&str], file: impl AsRef<[u8]>) -> Result<String, String> {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("file"), file).unwrap();
    let Output { status, stdout, stderr } = Command::new(binary())
        .current_dir(&directory)
        .args(arguments)
        .arg("file")
        .output()
        .unwrap();
    if status.success() {
        Ok(String::from_utf8(stdout).unwrap())
    } else {
        Err(String::from_utf8(stderr).unwrap())
    }
}

#[test]
fn check_says_which_back_end_it_would_use_and_why() {
    let report = run(&["check", "--config"], config()).unwrap();
    assert!(report.contains("io-uring, because lo is not an Ethernet interface"), "{report}");
    assert!(report.contains("realm a: 500 port pairs on lo"), "{report}");
}

#[test]
fn files_are_read_as_editors_save_them() {
    let crlf = config().replace('\n', "\r\n");
    let utf16: Vec<u8> =
        format!("\u{feff}{crlf}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [format!("\u{feff}{crlf}").into_bytes(), utf16] {
        run(&["check", "--config"], file).unwrap();
    }
}

#[test]
fn a_wrong_configuration_gets_its_line_and_its_cure() {
    let second_realm = format!("10999\"\n{}", REALM.replace("\"a\"", "\"b\""));
    for (old, new, complaint) in [
        ("listen =", "lisen =", "line 2: unknown field `lisen`; did you mean `listen`?"),
        ("127.0.0.1:0", "localhost:0", "line 2: write a numeric address"),
        ("[\"127.0.0.1:2945\"]", "[]", "line 3: list at least one controller"),
        ("127.0.0.1:2945", "[::1]:2945", "line 3: a controller must be of the same address family"),
        ("[dataplane]", "version = 4\n[dataplane]", "line 4: version must be from 1 to 3"),
        (
            "\"auto\"",
            "\"dpdk\"",
            "line 5: unknown variant `dpdk`, expected one of `auto`, `af-xdp`, `io-uring`, `sockets`",
        ),
        ("\"auto\"", "\"auto\"\nring_size = 0", "line 6: ring_size must be from 64 to 32768"),
        (
            "\"auto\"",
            "\"auto\"\nring_size = 511",
            "line 6: ring_size must be a power of two, such as 512",
        ),
        ("\"auto\"", "\"auto\"\nring_size = 1022", "such as 1024"),
        ("\"auto\"", "\"io-uring\"\nring_size = 1024", "line 6: this setting is for af-xdp"),
        (
            "\"auto\"",
            "\"auto\"\nring_size = 512",
            "ring_size is for af-xdp, and the back end would be io-uring",
        ),
        ("cores = [", "cores = [999, ", "may not run on core 999; choose dataplane.cores from"),
        ("\"a\"", "\"\\u001b[2J\"", "line 9: a realm's name"),
        ("\"a\"", "\"\u{1b}[2J\"", "\\u{1b}[2J"),
        (
            "\"lo\"\naddresses = [\"127.0.0.1\"]",
            "\"nope0\"\naddresses = [\"192.0.2.1\"]",
            "no interface nope0; name one of lo",
        ),
        (
            "[\"127.0.0.1\"]",
            "[\"192.0.2.77\"]",
            "does not have the address 192.0.2.77; correct it, or run `ip address add",
        ),
        (
            "10999\"\n",
            "10999\"\n[[interface]]\nname = \"lo\"\ntransit = \"static\"",
            "transit needs af-xdp, and the back end would be io-uring, because lo",
        ),
        (
            "10999\"\n",
            "10999\"\n[[interface]]\nname = \"lo\"\ngroups = [\"x\"]",
            "line 15: there is no [[group]] of this name",
        ),
        (
            "10999\"\n",
            "10999\"\n[firewall]\ntcp_timeout = 5",
            "line 14: tcp_timeout is for transit",
        ),
        (
            "10999\"\n",
            "10999\"\n[[group]]\nname = \"x\"\nfilters = [\n{ action = \"deny\", source = \"1.2.3\" }]",
            "line 16: in this filter, gm/sam takes an address mask, not '1.2.3'",
        ),
        ("10999\"\n", "10999\"\nbandwidth = \"10 MB\"", "line 13: write a bandwidth such as"),
        (
            "10999\"\n",
            "10999\"\nbandwidth = \"1.5 Gbit/s\"\n[rsvp]\nrefresh = \"1 ms\"",
            "line 15: write refresh as a time from 10ms",
        ),
        ("10999\"\n", "10999\"\nrsvp = \"off\"\n[rsvp]\nrefresh = 5", "RSVP is off in every realm"),
        (
            "10999\"\n",
            "10999\"\n[[rsvp.key]]\ninterface = \"lo\"\nid = 1\nsecret = 1234",
            "line 16: write the secret as a string in quotes\n",
        ),
        (
            "[dataplane]",
            "profiles = [\"threegIq\"]\n[dataplane]",
            "line 4: write a profile with its version",
        ),
        (
            "[dataplane]",
            "[timers]\nretransmit = 9\n[dataplane]",
            "retransmit must not exceed retransmit_cap",
        ),
        ("10999\"\n", "10999\"\nvlan = 4095", "line 13: vlan must be from 1 to 4094"),
        ("10999\"\n", "10999\"\nvlan = 7", "af-xdp"),
        (
            "10999\"\n",
            "10999\"\nrouters = [\"192.0.2.9\"]",
            "routers and priorities are for a tagged realm",
        ),
        (
            "10999\"\n",
            "10999\"\nadvertise = [\"2001:db8::1\"]",
            "line 13: advertise one unicast address",
        ),
        (
            "10999\"\n",
            "10999\"\nlocal_peers = [\"docker0\"]",
            "line 13: write an address or a prefix",
        ),
        ("10999\"\n", "10999\"\nlocal_peer_ports = \"1-2\"", "line 13: list the peers"),
        (
            "10999\"\n",
            "10999\"\nlocal_peers = []\nlocal_peer_ports = \"9-2\"",
            "line 14: write the ports",
        ),
        ("10000-10999", "10001-10002", "line 12: write ports as a range"),
        ("10999\"\n", &second_realm, "line 17: realm a also has these ports on 127.0.0.1"),
        ("\"auto\"", "\"af-xdp\"", "lo is not an Ethernet interface; set backend = \"io-uring\""),
    ] {
        for command in ["check", "run"] {
            let error = run(&[command, "--config"], config().replace(old, new)).unwrap_err();
            assert!(error.contains(complaint) && !error.contains('\u{1b}'), "{error}");
        }
    }
}

#[test]
fn the_sample_configuration_is_valid() {
    let error = run(&["check", "--config"], fs::read(project("packaging/tidegate.toml")).unwrap())
        .unwrap_err();
    assert!(error.contains("there is no interface access0") || error.contains("core 1"), "{error}");
}

#[test]
fn convert_goes_both_ways_and_locates_errors() {
    let compact = "!/2 [192.0.2.9]:2944\nT=7{C=1{S=*{AT{}}}}\n";
    let pretty = run(&["h248", "convert", "--to", "pretty"], compact).unwrap();
    assert_eq!(
        pretty,
        "MEGACO/2 [192.0.2.9]:2944\nTransaction = 7 {\n  Context = 1 {\n    Subtract = * {\n      Audit { }\n    }\n  }\n}\n"
    );
    assert_eq!(run(&["h248", "convert", "--to", "compact"], &pretty).unwrap(), compact);
    let error =
        run(&["h248", "convert", "--to", "compact"], pretty.replace("Audit", "Audi")).unwrap_err();
    assert_eq!(error, "error: file: line 5, column 7: expected Audit, found 'Audi'\n");
}

#[test]
fn check_knows_each_kind_of_file_and_tries_its_paths() {
    let sample = |name: &str| fs::read_to_string(project("packaging").join(name)).unwrap();
    for (file, complaint) in [
        (sample("controller.toml").replace("gateways =", "gatways ="), "did you mean `gateways`?"),
        (sample("policy.toml"), "this is a policy"),
        (config() + "[usage]\npath = \"none/usage\"", "change usage.path"),
        (config() + "[state]\npath = \"file/state\"", "change state.path"),
    ] {
        let error = run(&["check", "--config"], file).unwrap_err();
        assert!(error.contains(complaint), "{error}");
    }
    run(&["check", "--config"], config() + "[usage]\npath = \"usage\"\n[state]\npath = \"a/b\"")
        .unwrap();
}
