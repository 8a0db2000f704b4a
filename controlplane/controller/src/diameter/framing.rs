//! Cuts a connection's byte stream into Diameter messages. A [`Framer`] owns the bytes of the one
//! message that is not complete yet, which are bounded.

use super::codec::{Failure, HEADER, Header, Message};
use super::dictionary::*;

/// The most octets of a message. A longer one is refused and skipped.
const MAX_MESSAGE_LEN: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Framer {
    partial: Vec<u8>,
    /// Octets that are still to come of a message that is too long.
    to_skip: usize,
}

/// One message, or as much as could be read of a faulty one.
pub(super) struct Frame {
    pub(super) message: Message,
    pub(super) fault: Option<Failure>,
    /// The header does not show where the next message starts, so the connection must be closed.
    pub(super) ends_stream: bool,
}

impl Framer {
    /// Takes the next bytes of the stream, cut anywhere, and gives the messages that they complete.
    pub(super) fn push(&mut self, bytes: &[u8]) -> Vec<Frame> {
        let skipped = self.to_skip.min(bytes.len());
        self.to_skip -= skipped;
        let mut input = std::mem::take(&mut self.partial);
        input.extend(&bytes[skipped..]);
        let (mut frames, mut rest) = (Vec::new(), &input[..]);
        while let Some(header) = rest.first_chunk() {
            let Header { version, length, mut message } = Message::header(header);
            let is_framed = version == 1 && length >= HEADER && length % 4 == 0;
            let fault = if is_framed && length <= MAX_MESSAGE_LEN {
                let Some(avps) = rest.get(HEADER..length) else { break };
                message.avps.read(avps).err()
            } else if version != 1 {
                Some(UNSUPPORTED_VERSION.because("the version must be 1"))
            } else {
                Some(INVALID_MESSAGE_LENGTH.because(format!(
                    "a message has a multiple of 4 octets, from {HEADER} to {MAX_MESSAGE_LEN}"
                )))
            };
            frames.push(Frame { message, fault, ends_stream: !is_framed });
            if !is_framed {
                return frames;
            }
            self.to_skip = length.saturating_sub(rest.len());
            rest = rest.get(length..).unwrap_or_default();
        }
        self.partial = rest.into();
        frames
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::diameter::codec::Avps;

    fn message(command: u32, payload: usize) -> Vec<u8> {
        Message { command, avps: Avps(vec![CLASS.bytes(vec![0; payload])]), ..Message::default() }
            .encode()
    }

    #[test]
    fn messages_are_found_wherever_the_stream_is_cut_and_one_that_is_too_long_is_skipped() {
        let stream = [message(1, 5), message(2, MAX_MESSAGE_LEN), message(3, 0)].concat();
        for size in [1, 7, 1500, stream.len()] {
            let mut framer = Framer::default();
            let frames = stream.chunks(size).flat_map(|bytes| framer.push(bytes));
            let found =
                Vec::from_iter(frames.map(|frame| (frame.message.command, frame.fault.is_some())));
            assert_eq!(found, [(1, false), (2, true), (3, false)]);
        }
    }

    #[test]
    fn nothing_is_read_after_a_header_without_a_usable_length() {
        let mut stream = message(1, 0).repeat(2);
        stream[3] = 0;
        let frames = Framer::default().push(&stream);
        assert!(matches!(frames[..], [Frame { ends_stream: true, fault: Some(_), .. }]));
    }
}
