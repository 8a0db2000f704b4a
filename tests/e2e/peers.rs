//! Third-party decoders read every message that the call flows make the gateway send.

use std::fs;
use std::process::Command;

use tidegate_h248::Form;
use tidegate_lab::frame::Datagram;

use crate::support::{erlang, flow, rsvp};

pub(crate) fn tshark(frames: &[Vec<u8>], arguments: &str) -> String {
    // A pcap header: magic, version 2.4, no time zone, the longest frame, Ethernet.
    let mut capture =
        [0xa1b2_c3d4u32, 0x0004_0002, 0, 0, 1 << 17, 1].map(u32::to_le_bytes).concat();
    for frame in frames {
        capture
            .extend([0, 0, frame.len() as u32, frame.len() as u32].map(u32::to_le_bytes).concat());
        capture.extend(frame);
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, capture).unwrap();
    let output =
        Command::new("tshark").arg("-r").arg(file.path()).args(arguments.split(' ')).output();
    String::from_utf8_lossy(&output.unwrap().stdout).into()
}

/// Each frame must be RSVP with a correct checksum, and draw no complaint.
pub(crate) fn check_rsvp(frames: &[Vec<u8>]) {
    let output = tshark(frames, "-V -o ip.check_checksum:TRUE");
    let dissections: Vec<_> = output.split("\nFrame ").collect();
    assert_eq!(dissections.len(), frames.len());
    for one in dissections {
        let is_summed =
            one.lines().any(|line| line.contains("Message Checksum") && line.contains("[correct]"));
        assert!(
            is_summed
                && !["Malformed", "incorrect", "Expert Info (Error", "Expert Info (Warn"]
                    .iter()
                    .any(|word| one.contains(word)),
            "{one}"
        );
    }
}

#[test]
#[ignore = "needs tshark"]
fn tshark_dissects_all_the_rsvp_that_we_send() {
    let sent =
        crate::flows::files().into_iter().flat_map(|path| flow::play(&path, Form::Compact).rsvp);
    check_rsvp(&sent.map(|datagram| rsvp::frame(&datagram)).collect::<Vec<_>>());
}

fn messages() -> Vec<Vec<u8>> {
    let files = crate::flows::files();
    files
        .iter()
        .flat_map(|path| [Form::Pretty, Form::Compact].map(|form| flow::play(path, form).h248))
        .flatten()
        .collect()
}

#[test]
#[ignore = "needs Erlang's megaco"]
fn erlang_decodes_all_that_we_send() {
    let (mut command, directory) = erlang::command("decoder");
    let messages = messages();
    for (number, text) in messages.iter().enumerate() {
        fs::write(directory.path().join(number.to_string()), text).unwrap();
        command.arg(number.to_string());
    }
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(String::from_utf8_lossy(&output.stdout), format!("decoded {}\n", messages.len()));
}

#[test]
#[ignore = "needs tshark"]
fn tshark_dissects_all_that_we_send() {
    let messages = messages();
    let frame = |text: &Vec<u8>| {
        Datagram::new(([203, 0, 113, 9], 2944).into(), ([203, 0, 113, 1], 2944).into(), text)
            .frame([2; 6], [4; 6])
    };
    let fields = "-T fields -e megaco.version -e megaco.transaction -e megaco.error_code -e _ws.expert.message";
    let output = tshark(&messages.iter().map(frame).collect::<Vec<_>>(), fields);
    let lines: Vec<&str> = output.lines().collect();
    assert_eq!(lines.len(), messages.len());
    let refused = lines.iter().zip(&messages).filter(|(line, text)| {
        let [version, transaction, error, complaint] = line.split('\t').collect::<Vec<_>>()[..]
        else {
            return true;
        };
        let has =
            |words: &[&str]| words.iter().any(|one| String::from_utf8_lossy(text).contains(one));
        let harmless = |complaint| match complaint {
            "" | "Empty Signal Descriptor" => true,
            // tshark knows neither EventBuffer, nor an empty ObservedEvents, nor EmergencyOff.
            "No Descriptor detectable" => has(&["EventBuffer,", ",EB,", "{OE}"]),
            "Parse error: Missing \"=\"" => has(&["EGO"]),
            _ => false,
        };
        version.is_empty()
            || (transaction.is_empty() && error.is_empty())
            || !complaint.split(',').all(harmless)
    });
    let refused: Vec<String> =
        refused.map(|(line, text)| format!("{line}\n{}", String::from_utf8_lossy(text))).collect();
    assert!(refused.is_empty(), "{}", refused[..refused.len().min(6)].join("\n"));
}
