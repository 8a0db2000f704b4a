//! Imports go one way inside each crate, as Cargo already ensures between crates.
//!
//! [`LAYERS`] lists each crate's top-level modules from the lowest to the highest. A module may name
//! only those before it. The test reads the sources as tokens, so comments and strings do not count.
//! Neither does code under `#[cfg(test)]`, because a unit test may use any layer to set itself up.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// Each crate's folder, and its modules from the lowest layer to the highest.
const LAYERS: &[(&str, &str)] = &[
    ("app/process", "identity text log privileges signals systemd udp"),
    ("app/config", "text units tables values security reload locate gateway controller relay"),
    ("app/admin", "api local client server"),
    (
        "app/daemon",
        "tcp_stream h248_transport handover usage reload rsvp_sockets sealing store_writer controller gateway \
         service",
    ),
    ("app/cli", "table target view control call lists status top explain capture upgrade h248"),
    ("app/demo", "transcript script encryption reservation bed"),
    (
        "controlplane/store",
        "records error acknowledged directory local server reading head publisher follower internal",
    ),
    (
        "controlplane/gateway",
        "fault limits ids profile config sdp package model reservation report state outbox \
         association command reply stored gateway internal compat",
    ),
    (
        "controlplane/controller",
        "json prefix_table sides config report output spec stored trcfe rw pdfe diameter \
         front_end ng rs controller internal",
    ),
    ("controlplane/h248", "characters token code ast parse write tpkt transaction compat"),
    ("controlplane/rsvp", "codec node socket stored compat"),
    ("controlplane/sdp", "line fields section description bandwidth codec transport"),
    ("controlplane/frozen", ""),
    ("handshake", "stun identity ice dtls session engine"),
    ("srtp", "header window state keys sdes cipher receiver sender"),
    (
        "shared",
        "atomic conditions direction drop_cause realm target policer inspection meter counts rcu \
         seqlock packed_endpoint classifier filter_chain refusal latch source_tracking flow_state \
         conversion handshake flow firewall explanation compat plane internal",
    ),
    (
        "dataplane",
        "sys allocator clock settings error handover counters packet policer egress queue injection handshake_queues capture \
         trace express rule transit table pipeline host srtp_states vlan worker handshakes backend sockets xdp compile \
         publisher memory start survey compat internal",
    ),
    (
        "lab",
        "namespace frame stack native tap sender phone process call controller border flows proxy scf domain",
    ),
    (
        "perf",
        "rules gateway ng peers decode classify pipeline filters rsvp calls sessions recovery soak wildcards wire suite",
    ),
];

#[test]
fn modules_import_only_the_layers_below_them() {
    let mut faults = Vec::new();
    for (folder, layers) in LAYERS {
        let layers: Vec<&str> = layers.split_whitespace().collect();
        let sources = read_sources(&workspace().join(folder).join("src"));
        let found = upward_imports(&sources, &layers);
        faults.extend(found.iter().map(|fault| format!("{folder}/src/{fault}")));
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn every_crate_has_its_layers_listed() {
    let manifest = fs::read_to_string(workspace().join("Cargo.toml")).unwrap();
    let folders = (manifest.lines())
        .filter_map(|line| line.split_once(" = { path = \"")?.1.split('"').next())
        .collect::<Vec<_>>();
    assert!(folders.contains(&"controlplane/gateway"));
    for folder in folders {
        let is_listed = LAYERS.iter().any(|(listed, _)| *listed == folder);
        assert!(is_listed, "{folder} is not in LAYERS");
    }
}

#[test]
fn every_module_says_what_it_is_for() {
    for (folder, _) in LAYERS {
        for (file, text) in read_sources(&workspace().join(folder).join("src")) {
            let file = file.display();
            assert!(text.starts_with("//! "), "{folder}/src/{file} has no head");
        }
    }
}

#[test]
fn an_upward_import_is_found_in_each_of_its_forms() {
    let faults_in = |file: &str, text: &str| {
        let root = "mod low; mod high; pub use high::{Thing, Other as Renamed};";
        let sources = [("lib.rs", root), ("high.rs", "use crate::low;"), (file, text)];
        let sources = sources.map(|(file, text)| (file.into(), text.into()));
        upward_imports(&sources.into(), &["low", "high"]).len()
    };
    for (file, text) in [
        ("low.rs", "use crate::high::Thing;"),
        ("low.rs", "use crate::{low::Own, high::{Thing}};"),
        ("low.rs", "use crate::Renamed;"),
        ("low.rs", "use super::high;"),
        ("low/mod.rs", "fn f() { let _ = [super::Thing::new()]; }"),
        ("low/part.rs", "use super::super::high;"),
        ("low.rs", "mod inner { use super::super::high; }"),
        ("low.rs", "#[cfg(test)] use crate::high; use crate::Thing;"),
        ("unlisted.rs", ""),
    ] {
        assert_eq!(faults_in(file, text), 1, "{file}: {text}");
    }
    for (file, text) in [
        ("low.rs", "// crate::high"),
        ("low/part.rs", "use super::high;"),
        ("low.rs", "mod inner { use super::high; }"),
        ("low.rs", "#[cfg(test)] mod tests { use crate::high; }"),
    ] {
        assert_eq!(faults_in(file, text), 0, "{file}: {text}");
    }
}

/// The text of each file of a crate, by its path below `src/`.
type Sources = BTreeMap<PathBuf, String>;

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn read_sources(src: &Path) -> Sources {
    let mut sources = Sources::new();
    let mut folders = vec![src.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let text = fs::read_to_string(&path).unwrap();
                sources.insert(path.strip_prefix(src).unwrap().to_owned(), text);
            }
        }
    }
    sources
}

/// One sentence for each import of a higher layer, and for each module that has no layer.
fn upward_imports(sources: &Sources, layers: &[&str]) -> Vec<String> {
    let rank = |module: &str| layers.iter().position(|layer| *layer == module);
    let root = sources.get(Path::new("lib.rs")).map_or("", String::as_str);
    let exporters = root_exports(root);
    let mut faults = Vec::new();
    for (file, text) in sources {
        let module_path = file.with_extension("");
        let module_path: Vec<&str> = (module_path.iter().filter_map(|part| part.to_str()))
            .filter(|part| *part != "mod")
            .collect();
        let module = module_path[0];
        if ["lib", "main"].contains(&module) || module_path.contains(&"tests") {
            continue;
        }
        let file = file.display();
        let Some(own_rank) = rank(module) else {
            faults.push(format!("{file}: `{module}` is not in LAYERS"));
            continue;
        };
        for name in names_from_root(text.parse().unwrap(), module_path.len()) {
            let used = exporters.get(&name).unwrap_or(&name);
            if rank(used).is_some_and(|used_rank| used_rank > own_rank) {
                faults.push(format!("{file}: `{module}` uses `{name}` of `{used}`"));
            }
        }
    }
    faults
}

/// For each name that the crate's root imports, the module that it comes from.
fn root_exports(root: &str) -> BTreeMap<String, String> {
    let tokens: Vec<TokenTree> = root.parse::<TokenStream>().unwrap().into_iter().collect();
    let mut exporters = BTreeMap::new();
    for item in tokens.split(|token| is(token, ";")) {
        let mut path = item.iter().skip_while(|token| !is(token, "use")).skip(1);
        let is_module = |token: &&TokenTree| !["crate", "self", ":"].iter().any(|t| is(token, t));
        let Some(module) = path.find(is_module) else {
            continue;
        };
        let rest = TokenStream::from_iter(path.cloned()).to_string();
        for leaf in rest.split([',', '}']) {
            if let Some(name) = leaf.trim().rsplit([' ', ':', '{']).next() {
                exporters.insert(name.to_owned(), module.to_string());
            }
        }
    }
    exporters
}

/// The first segment of each path that starts at the crate's root, in code `depth` modules below it.
fn names_from_root(code: TokenStream, depth: usize) -> Vec<String> {
    let tokens: Vec<TokenTree> = code.into_iter().collect();
    let mut names = Vec::new();
    let mut rest = tokens.as_slice();
    while let [token, after @ ..] = rest {
        rest = match (token, after) {
            (hash, [attribute, item @ ..]) if is(hash, "#") && is_test_only(attribute) => {
                let end = item.iter().position(|t| is(t, ";") || is_braces(t));
                &item[end.map_or(item.len(), |end| end + 1)..]
            }
            (keyword, [_, TokenTree::Group(body), after @ ..]) if is(keyword, "mod") => {
                names.extend(names_from_root(body.stream(), depth + 1));
                after
            }
            (TokenTree::Group(group), _) => {
                names.extend(names_from_root(group.stream(), depth));
                after
            }
            _ if is(token, "crate") || is(token, "super") => {
                let is_prefix = |t: &&TokenTree| ["crate", "super", ":"].iter().any(|w| is(t, w));
                let (prefix, after) = rest.split_at(rest.iter().take_while(is_prefix).count());
                let steps_up = prefix.iter().filter(|t| is(t, "super")).count();
                let reaches_root = is(token, "crate") || steps_up == depth;
                if let Some(next) = after.first().filter(|_| reaches_root && prefix.len() > 1) {
                    names.extend(first_segments(next));
                }
                after
            }
            _ => after,
        };
    }
    names
}

/// `a` for the token `a`, and `a` and `b` for `{a::x, b}`.
fn first_segments(token: &TokenTree) -> Vec<String> {
    let TokenTree::Group(list) = token else {
        return vec![token.to_string()];
    };
    let tokens: Vec<TokenTree> = list.stream().into_iter().collect();
    (tokens.split(|token| is(token, ",")))
        .filter_map(|path| Some(path.first()?.to_string()))
        .collect()
}

fn is(token: &TokenTree, text: &str) -> bool {
    match token {
        TokenTree::Ident(word) => word == text,
        TokenTree::Punct(mark) => text.chars().eq([mark.as_char()]),
        _ => false,
    }
}

fn is_braces(token: &TokenTree) -> bool {
    matches!(token, TokenTree::Group(group) if group.delimiter() == Delimiter::Brace)
}

fn is_test_only(attribute: &TokenTree) -> bool {
    attribute.to_string().replace(' ', "") == "[cfg(test)]"
}
