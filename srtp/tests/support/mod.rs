use base64::prelude::*;
use tidegate_srtp::{CryptoAttribute, Error, Keys, Millis, Receiver, Sender, State, Suite};

/// Each master key's bytes, with what follows them in `a=crypto`.
pub(crate) fn keys(suite: Suite, masters: &[(Vec<u8>, String)]) -> Keys {
    let each =
        masters.iter().map(|(key, rest)| format!("inline:{}{rest}", BASE64_STANDARD.encode(key)));
    let value = format!("1 {} {}", suite.name(), Vec::from_iter(each).join(";"));
    CryptoAttribute::parse(&value).unwrap().keys().unwrap()
}

pub(crate) fn unstored_sender(keys: &Keys) -> Sender {
    let sender = Sender::new(keys, State::on_heap());
    sender.begin(1, false);
    sender
}

pub(crate) fn rtp(ssrc: u32, sequence: u16, payload: &[u8]) -> Vec<u8> {
    [&[0x80, 8][..], &sequence.to_be_bytes(), &[0; 4], &ssrc.to_be_bytes(), payload].concat()
}

/// A receiver report without blocks, and an SDES with an empty chunk.
pub(crate) fn rtcp(ssrc: u32) -> Vec<u8> {
    let ssrc = ssrc.to_be_bytes();
    [[0x80, 201, 0, 1], ssrc, [0x81, 202, 0, 2], ssrc, [0; 4]].concat()
}

pub(crate) fn protect(sender: &Sender, packet: &[u8], now: Millis) -> Result<Vec<u8>, Error> {
    let mut buffer = [packet, &[0; 160]].concat();
    let length = sender.protect(&mut buffer, packet.len(), now)?;
    Ok(buffer[..length].to_vec())
}

pub(crate) fn unprotect(receiver: &Receiver, packet: &[u8], now: Millis) -> Result<Vec<u8>, Error> {
    let mut buffer = packet.to_vec();
    let authentic =
        receiver.unprotect(&mut buffer, now).inspect_err(|_| assert_eq!(buffer, packet))?;
    buffer.truncate(authentic.length());
    authentic.accept(now).map(|()| buffer)
}
