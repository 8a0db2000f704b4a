//! Parses the values of options, and stores them in a request, for the rows of [`super::table`]. An
//! error says what the value must be.

use std::net::IpAddr;

use tidegate_sdp::Setup;

use crate::Text;
use crate::ng::request::{AttributeEdit, Command, Request, RequestedRealms};

pub(super) type Outcome<T = ()> = Result<T, &'static str>;

/// The most bytes of a Call-ID, a tag or a name. A call's record must hold them all.
const MAX_TEXT_LEN: usize = 512;
/// The most bytes of `metadata` that are kept in the record.
const MAX_METADATA_LEN: usize = 4096;

/// Sets a field. It returns `Ok`, so that a row of the table can be one expression.
pub(super) fn set<T>(field: &mut T, value: T) -> Outcome {
    *field = value;
    Ok(())
}

pub(super) fn text(value: &str) -> Outcome<Text> {
    (value.len() <= MAX_TEXT_LEN).then(|| value.into()).ok_or("a string of up to 512 bytes")
}

/// In a flag, `--` stands for `=` and `..` for a space.
fn unescaped(value: &str) -> Outcome<Text> {
    if value.contains(['\r', '\n', '\0']) {
        return Err("one line");
    }
    text(&value.replace("--", "=").replace("..", " "))
}

pub(super) fn push(list: &mut Vec<Text>, value: &str) -> Outcome {
    list.push(unescaped(value)?);
    Ok(())
}

pub(super) fn address(value: &str) -> Outcome<Option<IpAddr>> {
    let address = value.trim_matches(['[', ']']).parse::<IpAddr>().or(Err("an IP address"))?;
    Ok(Some(address.to_canonical()))
}

pub(super) fn number<T: std::str::FromStr>(value: &str) -> Outcome<T> {
    value.parse().or(Err("a number"))
}

pub(super) fn metadata(request: &mut Request, value: &str) -> Outcome {
    if value.len() > MAX_METADATA_LEN {
        request.warnings.push(format!("metadata is cut to {MAX_METADATA_LEN} bytes"));
    }
    set(&mut request.metadata, Some(value[..value.floor_char_boundary(MAX_METADATA_LEN)].into()))
}

/// The first `direction` names the writer's realm, and the second the recipient's.
pub(super) fn direction(request: &mut Request, name: &str) -> Outcome {
    let RequestedRealms { writer, recipient } = &mut request.realms;
    match [writer, recipient].into_iter().find(|realm| realm.is_none()) {
        Some(free) => *free = Some(text(name)?),
        None => request.warnings.push("direction names more than two realms".into()),
    }
    Ok(())
}

/// A value that does not fit an octet leaves the marking as it is.
pub(super) fn tos(request: &mut Request, value: &str) -> Outcome {
    set(&mut request.dscp, u8::try_from(number::<i64>(value)?).ok().map(|octet| octet >> 2))
}

pub(super) fn priority(request: &mut Request, value: &str) -> Outcome {
    let priority = value.parse().ok().filter(|&priority| priority <= 15).ok_or("0 to 15")?;
    set(&mut request.priority, Some(priority))
}

pub(super) fn limit(request: &mut Request, value: &str) -> Outcome {
    set(&mut request.limit, Some(value.parse().ok().filter(|&limit| limit > 0).ok_or("above 0")?))
}

/// A negative delay stands for the default.
pub(super) fn delete_delay(request: &mut Request, value: &str) -> Outcome {
    set(&mut request.delay, u32::try_from(number::<i64>(value)?).ok())
}

pub(super) fn dtls_role(request: &mut Request, role: Setup) -> Outcome {
    match request.command {
        Command::Answer => set(&mut request.transport.role, Some(role)),
        _ => set(&mut request.transport.offers_dtls, true),
    }
}

/// The words `RTP`, `SRTP`, `AVP`, `AVPF` and `DTLS` each change one aspect of the transport.
pub(super) fn amend_protocol(request: &mut Request, word: &str) -> Outcome {
    let so_far = tidegate_sdp::Protocol(request.edits.protocol.as_deref().unwrap_or_default());
    let has_dtls = word == "DTLS" || so_far.has_dtls();
    let is_srtp = has_dtls || word == "SRTP" || (so_far.is_srtp() && word != "RTP");
    let has_feedback = word == "AVPF" || (so_far.has_feedback() && word != "AVP");
    let parts = [(has_dtls, "UDP/TLS/"), (true, "RTP/"), (is_srtp, "S"), (true, "AVP")];
    let parts = parts.into_iter().chain([(has_feedback, "F")]);
    set(&mut request.edits.protocol, Some(parts.filter(|part| part.0).map(|part| part.1).collect()))
}

/// `add-audio-ptime:20` as a flag has it, or `audio-add-ptime:20` as the dictionary does.
pub(super) fn attribute_edit(request: &mut Request, value: &str) -> Outcome {
    const NEEDED: &str = "add, remove or substitute, with a media type and an attribute";
    let mut words = value.splitn(3, ['-', '=']);
    let [Some(first), Some(second), Some(attribute)] = [(); 3].map(|()| words.next()) else {
        return Err(NEEDED);
    };
    let is_verb = |word| ["add", "remove", "substitute"].contains(&word);
    let (verb, kind) = if is_verb(first) { (first, second) } else { (second, first) };
    let (old, new) = match (verb, attribute.split_once('>')) {
        ("add", _) => (None, Some(attribute)),
        ("remove", _) => (Some(attribute), None),
        ("substitute", Some((old, new))) => (Some(old), Some(new)),
        _ => return Err(NEEDED),
    };
    request.edits.attributes.push(AttributeEdit {
        kind: (!["none", "global"].contains(&kind)).then(|| text(kind)).transpose()?,
        old: old.map(unescaped).transpose()?,
        new: new.map(unescaped).transpose()?,
    });
    Ok(())
}
