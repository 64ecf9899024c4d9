use std::ops::Range;

use bytes::Bytes;

use super::{Sdp, SdpError, lines};
use crate::{
    message::{Header, HeaderName, Headers},
    syntax::{Params, unquote},
};

pub const CONTENT_TYPE: &str = "application/sdp";

/// The SDP of a message body, which may be one part of several.
#[derive(Clone, Debug)]
pub struct SdpBody {
    pub sdp: Sdp,
    body: Bytes,
    range: Range<usize>,
    /// The part's own Content-Length line, if it has one.
    length_line: Option<Range<usize>>,
}

impl SdpBody {
    /// `Ok(None)` when the body holds no SDP.
    pub fn find(headers: &Headers, body: &Bytes) -> Result<Option<Self>, SdpError> {
        let found = match headers.has_content_type(CONTENT_TYPE) {
            _ if body.is_empty() => None,
            true => Some((0..body.len(), None)),
            false => boundary(headers).and_then(|boundary| sdp_part(body, boundary.as_bytes())),
        };
        let Some((range, length_line)) = found else {
            return Ok(None);
        };
        // A copy, so that a stored description does not keep its whole message alive.
        let sdp = Sdp::parse(Bytes::copy_from_slice(&body[range.clone()]))?;
        Ok(Some(Self { sdp, body: body.clone(), range, length_line }))
    }

    /// The whole body with `sdp` in place of the old description.
    pub fn replaced(&self, sdp: &[u8]) -> Bytes {
        let (before, after) = (&self.body[..self.range.start], &self.body[self.range.end..]);
        match &self.length_line {
            None => [before, sdp, after].concat().into(),
            Some(line) => {
                let length = format!("Content-Length: {}", sdp.len());
                [&before[..line.start], length.as_bytes(), &before[line.end..], sdp, after].concat().into()
            }
        }
    }
}

fn boundary(headers: &Headers) -> Option<String> {
    let value = headers.get(HeaderName::ContentType)?;
    let (kind, params) = value.split_at(value.find(';')?);
    let boundary = unquote(Params::parse(params).ok()?.get("boundary")?);
    kind.to_ascii_lowercase().starts_with("multipart/").then(|| format!("--{boundary}"))
}

fn sdp_part(body: &Bytes, delimiter: &[u8]) -> Option<(Range<usize>, Option<Range<usize>>)> {
    let mut part_headers: Option<Headers> = None;
    let (mut start, mut length_line) = (None, None);
    let (mut at, mut previous_end) = (0, 0);
    for line in lines(body) {
        let (this, next) = (at..at + line.bytes.len(), at + line.bytes.len() + line.end.len());
        if line.bytes.starts_with(delimiter) {
            // The line end before a delimiter belongs to the delimiter.
            if let Some(start) = start {
                return Some((start..previous_end.max(start), length_line));
            }
            (part_headers, length_line) = (Some(Headers::default()), None);
        } else if line.bytes.is_empty() {
            if part_headers.take().is_some_and(|headers| headers.has_content_type(CONTENT_TYPE)) {
                start = Some(next);
            }
        } else if let Some(headers) = &mut part_headers
            && let Ok(header) = Header::try_from(body.slice(this.clone()))
        {
            if header.name() == Some(HeaderName::ContentLength) {
                length_line = Some(this.clone());
            }
            headers.extend([header]);
        }
        (at, previous_end) = (next, this.end);
    }
    None
}
