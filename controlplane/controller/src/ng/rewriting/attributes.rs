//! Removes, adds and substitutes the `a=` lines of an SDP: those that the gateway cannot honour,
//! and those that a request's flags name. It touches only the section that it is given.

use tidegate_sdp::{Line, Section};

use crate::ng::request::Edits;

/// Attributes that name addresses other than the gateway's, or that are about the writer's own
/// transport. Those that the recipient needs are written anew.
const UNWANTED: [&str; 8] = [
    "candidate",
    "remote-candidates",
    "end-of-candidates",
    "bundle-only",
    "altc",
    "rtcp-mux-only",
    "rtcp-mux",
    "rtcp",
];

/// Whether an `a=crypto` with this value is passed on (RFC 4568 section 4).
pub(in crate::ng) fn keeps_crypto(edits: &Edits, crypto: &str) -> bool {
    let has =
        |name: &crate::Text| crypto.split_whitespace().any(|it| it.eq_ignore_ascii_case(name));
    !edits.strips_sdes
        && !edits.crypto_without.iter().any(has)
        && (edits.crypto_only.is_empty() || edits.crypto_only.iter().any(has))
}

pub(super) fn remove_unwanted(section: &mut Section<'_>, edits: &Edits) {
    section.remove_attributes(|name| {
        UNWANTED.contains(&name)
            || name.starts_with("ice-")
            || (edits.strips_dtls && name == "fingerprint")
    });
    let strips_all = edits.stripped_extensions.iter().any(|uri| uri == "all");
    let is_stripped = |extmap: &str| {
        let uri = extmap.split_whitespace().nth(1).unwrap_or_default();
        strips_all || edits.stripped_extensions.iter().any(|own| own == uri)
    };
    section.lines.retain(|line| {
        let is_removed = line.attribute("group").is_some_and(|group| group.starts_with("BUNDLE"))
            || line.attribute("crypto").is_some_and(|crypto| !keeps_crypto(edits, crypto))
            || line.attribute("extmap").is_some_and(is_stripped)
            || (strips_all && line.attribute("extmap-allow-mixed").is_some());
        !is_removed
    });
}

/// `a=foo:bar baz` is named by `foo`, by `foo:bar` and by `foo:bar baz`.
fn is_named(line: &Line<'_>, name: &str) -> bool {
    let names = [line.attribute_name(), line.words().next(), Some(line.value())];
    line.is('a') && names.into_iter().flatten().any(|own| own.eq_ignore_ascii_case(name))
}

/// Applies `sdp-attr` to a section of this media type, or with `None` to the session's lines.
pub(super) fn edit(section: &mut Section<'_>, kind: Option<&str>, edits: &Edits) {
    let own = edits.attributes.iter().filter(|edit| match (&edit.kind, kind) {
        (Some(wanted), Some(kind)) => wanted.eq_ignore_ascii_case(kind),
        (wanted, kind) => wanted.is_none() && kind.is_none(),
    });
    if own.clone().next().is_none() {
        return;
    }
    // Each line is changed at most once, and nothing that is added is removed again.
    section.lines.retain_mut(|line| {
        let edit =
            own.clone().find(|edit| edit.old.as_ref().is_some_and(|old| is_named(line, old)));
        match edit.map(|edit| &edit.new) {
            Some(Some(new)) => *line = Line::new('a', new),
            Some(None) => return false,
            None => {}
        }
        true
    });
    for added in own.filter(|edit| edit.old.is_none()).filter_map(|edit| edit.new.as_ref()) {
        if !section.lines.iter().any(|line| line.is('a') && line.value() == added) {
            section.add_attribute(added);
        }
    }
}
