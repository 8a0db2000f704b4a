//! TPKT (RFC 1006), the four-byte header that marks off messages on TCP (Annex D.2). These
//! functions work on bytes; the caller owns the connection.

const HEADER: usize = 4;
const VERSION: u8 = 3;

/// Appends a message with its header. Returns `false`, and appends nothing, if it is too long.
pub fn frame(message: &[u8], stream: &mut Vec<u8>) -> bool {
    let Ok(length) = u16::try_from(HEADER + message.len()) else { return false };
    stream.extend([VERSION, 0].into_iter().chain(length.to_be_bytes()));
    stream.extend_from_slice(message);
    true
}

/// The stream does not hold a TPKT header where one must be, so nothing after it can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NotTpkt;

/// The first message and the bytes that it takes up, or `None` if it is not all there yet.
pub fn unframe(stream: &[u8]) -> Result<Option<(&[u8], usize)>, NotTpkt> {
    match *stream {
        [VERSION, _, high, low, ..] => match usize::from(u16::from_be_bytes([high, low])) {
            ..HEADER => Err(NotTpkt),
            length => Ok(stream.get(HEADER..length).map(|message| (message, length))),
        },
        [] | [VERSION, ..] => Ok(None),
        _ => Err(NotTpkt),
    }
}
