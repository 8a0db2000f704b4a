//! A stand-in for a service control function. It has the least of Diameter that it needs to speak
//! to the controller `racf.example` in the realm `example`. Messages and AVPs are plain bytes.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};

pub const HOST: &str = "scf.example";
pub const GQ: u32 = 16_777_222;
/// Values of the Flow-Status AVP.
pub const ENABLED: u32 = 2;
pub const DISABLED: u32 = 3;

/// One AVP. Its vendor follows from its code.
pub fn avp(code: u32, data: impl AsRef<[u8]>) -> Vec<u8> {
    let (flags, vendor): (u32, &[u32]) = match code {
        500..600 => (0xc0, &[10_415]),
        300..=311 | 450..=462 => (0x80, &[13_019]),
        _ => (0x40, &[]),
    };
    let length = (8 + 4 * vendor.len() + data.as_ref().len()) as u32;
    let mut bytes: Vec<u8> = [code, flags << 24 | length]
        .iter()
        .chain(vendor)
        .flat_map(|word| word.to_be_bytes())
        .collect();
    bytes.extend(data.as_ref());
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

pub fn number(code: u32, value: u32) -> Vec<u8> {
    avp(code, value.to_be_bytes())
}

pub fn request(command: u32, application: u32, avps: &[u8]) -> Vec<u8> {
    let words = [1 << 24 | (20 + avps.len() as u32), 0x80 << 24 | command, application, 7, 7];
    words.into_iter().flat_map(u32::to_be_bytes).chain(avps.iter().copied()).collect()
}

fn origin() -> Vec<u8> {
    [avp(264, HOST), avp(296, "example")].concat()
}

pub fn cer() -> Vec<u8> {
    request(257, 0, &[origin(), number(258, GQ)].concat())
}

fn of_session(command: u32, session: &str, more: &[Vec<u8>]) -> Vec<u8> {
    request(
        command,
        GQ,
        &[avp(263, session), number(258, GQ), origin(), avp(283, "example"), more.concat()]
            .concat(),
    )
}

pub fn aar(session: &str, more: &[Vec<u8>]) -> Vec<u8> {
    of_session(265, session, more)
}

/// A Session-Termination-Request (STR).
pub fn termination(session: &str) -> Vec<u8> {
    of_session(275, session, &[number(295, 1)])
}

/// Audio, at so many bits a second each way.
pub fn component(at: u32, status: u32, bits: u32) -> Vec<u8> {
    avp(
        517,
        [
            number(518, at),
            number(520, 0),
            number(511, status),
            number(515, bits),
            number(516, bits),
        ]
        .concat(),
    )
}

pub fn bindings(ends: &[SocketAddr]) -> Vec<u8> {
    let one = |end: &SocketAddr| match (end.ip(), number(455, end.port().into())) {
        (IpAddr::V4(ip), port) => avp(454, [avp(8, ip.octets()), port].concat()),
        (IpAddr::V6(ip), port) => {
            avp(453, [avp(97, [&[0, 128], &ip.octets()[..]].concat()), port].concat())
        }
    };
    avp(450, avp(451, ends.iter().flat_map(one).collect::<Vec<_>>()))
}

fn word(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_be_bytes)
}

/// The code and the data of each AVP.
fn members(mut bytes: &[u8]) -> impl Iterator<Item = (u32, &[u8])> {
    std::iter::from_fn(move || {
        let length = word(bytes.get(4..)?)? as usize & 0xff_ffff;
        let member = (word(bytes)?, bytes.get(if bytes[4] & 0x80 == 0 { 8 } else { 12 }..length)?);
        bytes = bytes.get(length.next_multiple_of(4)..)?;
        Some(member)
    })
}

/// The data of an AVP in a message, by the codes of the groups around it and its own.
pub fn find<'a>(message: &'a [u8], path: &[u32]) -> Option<&'a [u8]> {
    path.iter().try_fold(message.get(20..)?, |group, code| {
        members(group).find(|(own, _)| own == code).map(|(_, data)| data)
    })
}

pub fn command(message: &[u8]) -> u32 {
    message.get(4..).and_then(word).unwrap_or(0) & 0xff_ffff
}

pub fn is_request(message: &[u8]) -> bool {
    message.get(4).is_some_and(|flags| flags & 0x80 != 0)
}

pub(crate) fn is_watchdog_request(message: &[u8]) -> bool {
    is_request(message) && command(message) == 280
}

/// The answer 2001 (DIAMETER_SUCCESS) to one of the controller's requests.
pub(crate) fn success(asked: &[u8]) -> Vec<u8> {
    let mut answer = request(command(asked), 0, &[number(268, 2001), origin()].concat());
    answer[4] = 0;
    // The application and both identifiers are the request's.
    for (own, theirs) in answer.iter_mut().zip(asked).take(20).skip(8) {
        *own = *theirs;
    }
    answer
}

/// The Result-Code or Experimental-Result-Code of an answer.
pub fn result(message: &[u8]) -> Option<u32> {
    find(message, &[268]).or(find(message, &[297, 298])).and_then(word)
}

/// The gateway's addresses in an AAA.
pub fn outputs(message: &[u8]) -> Vec<SocketAddr> {
    let read = |(_, group)| {
        let [(_, address), (_, port)] = members(group).collect::<Vec<_>>()[..] else { return None };
        let address = <[u8; 4]>::try_from(address)
            .map(IpAddr::from)
            .ok()
            .or(address.last_chunk::<16>().map(|&octets| octets.into()))?;
        Some(SocketAddr::new(address, word(port)? as u16))
    };
    members(find(message, &[450, 452]).unwrap_or_default()).filter_map(read).collect()
}

pub fn read_message(mut stream: impl Read) -> Result<Vec<u8>> {
    let mut header = [0; 4];
    stream.read_exact(&mut header).context("the Diameter connection has ended")?;
    let mut rest = vec![0; (u32::from_be_bytes(header) as usize & 0xff_ffff).saturating_sub(4)];
    stream.read_exact(&mut rest)?;
    Ok([&header[..], &rest].concat())
}

pub struct Scf(TcpStream);

impl Scf {
    pub fn connect(controller: SocketAddr) -> Result<Self> {
        let mut scf = Self(TcpStream::connect(controller)?);
        scf.0.set_read_timeout(Some(Duration::from_secs(20))).and(scf.0.set_nodelay(true))?;
        scf.succeed(&cer()).map(|_| scf)
    }

    pub fn succeed(&mut self, request: &[u8]) -> Result<Vec<u8>> {
        self.0.write_all(request)?;
        self.success()
    }

    /// Sends all the requests, and then waits for their answers, which must be successes.
    pub fn succeed_all(&mut self, requests: impl Iterator<Item = Vec<u8>>) -> Result<()> {
        let requests: Vec<_> = requests.collect();
        self.0.write_all(&requests.concat())?;
        requests.iter().try_for_each(|_| self.success().map(drop))
    }

    /// The controller's own requests are passed over.
    fn success(&mut self) -> Result<Vec<u8>> {
        loop {
            let message = read_message(&self.0)?;
            if !is_request(&message) {
                anyhow::ensure!(
                    result(&message) == Some(2001),
                    "the controller says {}",
                    find(&message, &[281]).unwrap_or_default().escape_ascii()
                );
                return Ok(message);
            }
        }
    }
}
