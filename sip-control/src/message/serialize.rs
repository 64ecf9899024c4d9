//! Writes a message as it goes on the wire.

use bytes::Bytes;

use super::header::{HeaderName, Headers};

pub(super) fn serialize(start: &[&[u8]], headers: &Headers, body: &[u8]) -> Bytes {
    let lines = headers.iter().map(|header| header.line().len() + 2);
    let mut out = Vec::with_capacity(
        start.iter().map(|part| part.len()).chain(lines).sum::<usize>() + body.len() + 32,
    );
    start.iter().for_each(|part| out.extend_from_slice(part));
    let mut has_length = false;
    for header in headers.iter() {
        if header.name() == Some(HeaderName::ContentLength) {
            if has_length || header.value().parse() != Ok(body.len()) {
                continue;
            }
            has_length = true;
        }
        out.extend_from_slice(b"\r\n");
        out.extend_from_slice(header.line());
    }
    if !has_length {
        out.extend_from_slice(format!("\r\nContent-Length: {}", body.len()).as_bytes());
    }
    out.extend_from_slice(b"\r\n\r\n");
    out.extend_from_slice(body);
    out.into()
}
