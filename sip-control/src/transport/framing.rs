//! Cuts the bytes of a connection into messages.

use bytes::{Buf, BytesMut};

use crate::message::{MAX_MESSAGE_LEN, ParseError, find_empty_line, frame_len};

/// RFC 5626's keep-alive, which is answered by one line end.
const PING: &[u8] = b"\r\n\r\n";

#[derive(Debug, PartialEq)]
pub(super) enum Frame {
    Message(BytesMut),
    Ping,
}

/// It looks at each byte a bounded number of times, however slowly they come.
#[derive(Default)]
pub(super) struct Framer {
    buffer: BytesMut,
    /// How much of the next message is known to hold no empty line.
    searched: usize,
    /// Of the next message, once its headers are there.
    length: Option<usize>,
}

impl Framer {
    /// Where to append what is read.
    pub fn buffer(&mut self) -> &mut BytesMut {
        self.buffer.reserve(4096);
        &mut self.buffer
    }

    /// As much of an unfinished message as the parser needs to name its fault. Empty between
    /// messages.
    pub fn rest(&self) -> &[u8] {
        self.buffer[..self.buffer.len().min(MAX_MESSAGE_LEN + 1)].trim_ascii_start()
    }

    /// An error means that the next message cannot be found any more.
    pub fn next(&mut self) -> Result<Option<Frame>, ParseError> {
        while self.buffer.first().is_some_and(u8::is_ascii_whitespace) {
            if self.buffer.starts_with(PING) {
                self.buffer.advance(PING.len());
                return Ok(Some(Frame::Ping));
            }
            if PING.starts_with(&self.buffer) {
                return Ok(None);
            }
            self.buffer.advance(1);
        }
        if self.length.is_none() {
            if self.buffer.len() > MAX_MESSAGE_LEN
                || find_empty_line(&self.buffer[self.searched..]).is_some()
            {
                self.length = frame_len(&self.buffer)?;
            }
            self.searched = self.buffer.len().saturating_sub("\n\r".len());
        }
        let Some(length) = self.length.take_if(|length| *length <= self.buffer.len()) else {
            return Ok(None);
        };
        self.searched = 0;
        Ok(Some(Frame::Message(self.buffer.split_to(length))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_and_pings_are_found_however_the_bytes_are_split() {
        let first = "A sip:h SIP/2.0\r\nl: 4\r\n\r\n\r\n\r\n";
        let second = format!("B sip:h SIP/2.0\n{}\n", "X: y\n".repeat(300));
        let stream = format!("\r\n{first}\r\n\r\n{second}");
        for size in [1, 2, 3, 7, stream.len()] {
            let mut framer = Framer::default();
            let mut frames = Vec::new();
            for chunk in stream.as_bytes().chunks(size) {
                framer.buffer().extend_from_slice(chunk);
                frames.extend(std::iter::from_fn(|| framer.next().unwrap()));
            }
            assert_eq!(
                frames,
                [Frame::Message(first.into()), Frame::Ping, Frame::Message(second.as_str().into())]
            );
            assert!(framer.rest().is_empty());
        }
    }
}
