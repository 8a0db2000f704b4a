//! The manual's `console` blocks, typed into one shell.

use std::fs;

use std::process::Command;

use crate::support::{binary, project};

/// Each command, with the lines that it is shown to print.
fn examples(markdown: &str) -> Vec<(&str, Vec<&str>)> {
    let mut all: Vec<(_, Vec<_>)> = Vec::new();
    let blocks =
        markdown.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    for line in blocks.flat_map(str::lines).filter(|line| *line != "...") {
        match line.strip_prefix("$ ") {
            Some(command) => all.push((command, Vec::new())),
            None => all.last_mut().unwrap().1.push(line),
        }
    }
    all
}

/// Without what differs from run to run: column widths, and ports, ids and times.
fn shape(line: &str) -> String {
    let word = |word: &str| match word.rsplit_once(':') {
        _ if word.starts_with("0:00:") => "TIME".into(),
        _ if word.len() >= 5 && word.parse::<u32>().is_ok() => "NUMBER".into(),
        Some((address @ ("192.0.2.1" | "198.51.100.1"), _)) => address.into(),
        _ => word.to_string(),
    };
    Vec::from_iter(line.split_whitespace().map(|one| word(one.trim_end_matches([':', ',']))))
        .join(" ")
}

#[test]
#[ignore = "needs root, two cores, Kamailio, SIPp, tshark, socat, curl and jq"]
fn the_manual_leads_to_a_first_call_and_looks_into_it() {
    let (root, programs) = (project(""), binary().parent().unwrap());
    let [first_call, operating] = ["first-call", "operating"]
        .map(|page| fs::read_to_string(root.join(format!("docs/{page}.md"))).unwrap());
    let (before, after) = first_call.split_once("[Look at the call](operating.md)").unwrap();
    let examples = [before, &operating, after].map(examples).concat();
    let script =
        String::from_iter(examples.iter().map(|(command, _)| format!("echo @@@\n{command}\n")));
    // All that is left ends with the PID namespace.
    let output = Command::new("timeout")
        .args(
            "-s KILL 120 unshare --net --mount --pid --kill-child bash -e -o pipefail -c"
                .split(' '),
        )
        .arg(format!("exec 2>&1\n{script}"))
        .current_dir(root)
        .env("PATH", format!("{}:/usr/sbin:/usr/bin:/sbin:/bin", programs.display()))
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && text.matches("@@@\n").count() == examples.len(), "{text}");
    for ((command, shown), printed) in examples.iter().zip(text.split("@@@\n").skip(1)) {
        let mut lines = printed.lines().map(shape);
        for line in shown {
            assert!(
                lines.any(|own| own == shape(line)),
                "`{command}` does not print `{line}`:\n{printed}"
            );
        }
    }
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let pages = fs::read_dir(project("docs")).unwrap().map(|entry| entry.unwrap().path());
    let readme = fs::read_to_string(project("README.md")).unwrap();
    for page in pages.chain([project("README.md")]).filter(|page| page.is_file()) {
        let name = page.file_name().unwrap().to_str().unwrap();
        assert!(
            name == "README.md" || readme.contains(&format!("(docs/{name})")),
            "{name} is not in the README"
        );
        for link in fs::read_to_string(&page).unwrap().split("](").skip(1) {
            let link = link.split(')').next().unwrap();
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target =
                fs::read_to_string(page.with_file_name(if file.is_empty() { name } else { file }));
            let target = target.unwrap_or_else(|_| panic!("{name} links to {link}"));
            let slug = |heading: &str| {
                heading
                    .trim_start_matches(['#', ' '])
                    .to_lowercase()
                    .replace(' ', "-")
                    .replace(|c: char| !c.is_alphanumeric() && c != '-', "")
            };
            assert!(
                anchor.is_empty()
                    || target.lines().any(|line| line.starts_with('#') && slug(line) == anchor),
                "{name} links to {link}"
            );
        }
    }
}
