//! Parses the ServiceChange descriptor of a request or a reply (clause 7.2.8).

use super::audit::audit_item;
use super::lex::*;
use super::value::*;
use crate::ast::*;
use crate::characters::is_word_char;
use crate::token::{Keyword, Token};

pub(super) fn services(input: Input<'_>, in_reply: bool) -> Parsed<'_, Box<Services>> {
    let mut services = Box::<Services>::default();
    let (rest, ()) = each(input, |input| {
        let (rest, found) = token(input);
        match found {
            Some(Token::ServiceChangeAddress) => {
                property_once(input, &mut services.address, assigned(rest, address))
            }
            Some(Token::MgcIdToTry) => {
                property_once(input, &mut services.mgc_id, assigned(rest, mid))
            }
            Some(Token::Profile) => {
                property_once(input, &mut services.profile, assigned(rest, profile))
            }
            Some(Token::Version) => {
                property_once(input, &mut services.version, assigned(rest, version))
            }
            _ if input.first().is_some_and(u8::is_ascii_digit) => {
                property_once(input, &mut services.time_stamp, time_stamp(input))
            }
            _ if in_reply => expected(
                input,
                "ServiceChangeAddress, MgcIdToTry, Profile, Version or a time stamp",
            ),
            _ => request_parameter(input, &mut services),
        }
    })?;
    Ok((rest, services))
}

fn request_parameter<'a>(input: Input<'a>, services: &mut Services) -> Parsed<'a, ()> {
    let (rest, found) = token(input);
    match found {
        Some(Token::Method) => {
            property_once(input, &mut services.method, assigned(rest, extensible))
        }
        Some(Token::Reason) => property_once(input, &mut services.reason, assigned(rest, value)),
        Some(Token::Delay) => property_once(input, &mut services.delay, assigned(rest, uint32)),
        Some(Token::ServiceChangeInc) => {
            services.incomplete = true;
            Ok((rest, ()))
        }
        Some(token) if DescriptorKind::from_token(token).is_some() => {
            wrap(audit_item(input), |item| services.changed.push(item))
        }
        _ if is_extension(input) => {
            wrap(parameter(extension(input)), |one| services.extensions.push(one))
        }
        _ => expected(input, "a ServiceChange parameter such as Method, Reason or Version"),
    }
}

fn address(input: Input<'_>) -> Parsed<'_, ServiceAddress> {
    match input.first() {
        Some(b'0'..=b'9') => wrap(uint16(input), ServiceAddress::Port),
        _ => wrap(mid(input), ServiceAddress::Mid),
    }
}

fn profile(input: Input<'_>) -> Parsed<'_, (Name, u8)> {
    match run(input, is_word_char)? {
        ([b'/', rest @ ..], name) if is_name(name) => {
            wrap(version(rest), |version| (ascii(name).into(), version))
        }
        _ => expected(input, "a profile and its version, such as ETSI_BGF/1"),
    }
}
