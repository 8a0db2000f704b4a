//! Writes the H.248 text that sets up an ordinary call, and reads the gateway's reply. It does no
//! I/O.

use std::net::SocketAddr;

use anyhow::{Result, bail};
use tidegate_h248::ast::*;

/// One side of a call, as the controller asks for it.
#[derive(Clone, Copy)]
pub struct Leg<'a> {
    pub realm: &'a str,
    pub remote: SocketAddr,
    /// The text inside its LocalControl descriptor.
    pub control: &'a str,
}

/// A call, as the gateway set it up.
#[derive(Clone, Debug)]
pub struct Call {
    pub context: ContextId,
    pub names: [Name; 2],
    pub locals: [SocketAddr; 2],
}

/// SDP for one audio stream. `None` asks the gateway to choose.
pub fn sdp(ipv6: bool, address: Option<SocketAddr>) -> String {
    let (ip, port) =
        address.map_or(("$".into(), "$".into()), |at| (at.ip().to_string(), at.port().to_string()));
    format!("\nv=0\nc=IN IP{} {ip}\nm=audio {port} RTP/AVP 18\n", if ipv6 { 6 } else { 4 })
}

/// The value of a statistic in a command's reply.
pub fn statistic(reply: &Command, name: &str) -> Option<u64> {
    let mut all = reply
        .descriptors
        .iter()
        .flat_map(|one| if let Descriptor::Statistics(all) = one { &all[..] } else { &[] });
    let Some(ParmValue::One(_, value)) = &all.find(|one| one.name.is(name))?.value else {
        return None;
    };
    value.as_str().parse().ok()
}

impl Call {
    /// The action that sets up a call.
    pub fn request(legs: [Leg<'_>; 2]) -> String {
        let [first, second] = legs.map(|Leg { realm, remote, control }| {
            let (local, remote) = (sdp(remote.is_ipv6(), None), sdp(remote.is_ipv6(), Some(remote)));
            format!("Add=ip/0/{realm}/${{Media{{Stream=1{{LocalControl{{{control}}},Local{{{local}}},Remote{{{remote}}}}}}}}}")
        });
        format!("Context=${{{first},{second}}}")
    }

    pub fn from_reply(reply: &Reply) -> Result<Self> {
        let local = |add: &Command| {
            let Descriptor::Media(media) = add.descriptors.first()? else { return None };
            let sdp = str::from_utf8(media.streams.first()?.local.as_ref()?).ok()?;
            let word = |line: &str, at| {
                sdp.lines().find(|text| text.starts_with(line))?.split(' ').nth(at)
            };
            Some(SocketAddr::new(word("c=", 2)?.parse().ok()?, word("m=", 1)?.parse().ok()?))
        };
        if let Ok([Action { context, commands, .. }]) = reply.result.as_deref()
            && let [first, second] = &commands[..]
            && let (Some(one), Some(other)) = (local(first), local(second))
        {
            return Ok(Self {
                context: *context,
                names: [first, second].map(|add| add.target.ids()[0].clone()),
                locals: [one, other],
            });
        }
        bail!("the reply does not hold two Local addresses: {reply:?}")
    }
}
