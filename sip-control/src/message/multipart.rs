//! Bodies of several parts (RFC 2046 section 5.1), changed in place.

use std::ops::Range;

use bytes::Bytes;

use super::header::{Header, HeaderName, Headers};
use crate::syntax::{Params, split_params, unquote};

/// Most parts of one body that are looked into.
const MAX_MAPPED_PARTS: usize = 16;

/// One part, by its place in the whole body.
#[derive(Clone, Debug)]
pub(crate) struct Part {
    pub headers: Headers,
    pub content: Range<usize>,
    /// Its own Content-Length line, if it has one.
    length_line: Option<Range<usize>>,
}

impl Part {
    /// The whole body with `content` in place of this part's.
    pub fn replaced(&self, body: &[u8], content: &[u8]) -> Bytes {
        let before = &body[..self.content.start];
        let after = &body[self.content.end..];
        let Some(line) = &self.length_line else { return [before, content, after].concat().into() };
        let length = format!("Content-Length: {}", content.len());
        [&before[..line.start], length.as_bytes(), &before[line.end..], content, after]
            .concat()
            .into()
    }
}

fn delimiter(headers: &Headers) -> Option<String> {
    let value = headers.get(HeaderName::ContentType)?;
    let (kind, params) = split_params(value);
    let boundary = unquote(Params::parse(params).ok()?.get("boundary")?);
    kind.to_ascii_lowercase().starts_with("multipart/").then(|| format!("--{boundary}"))
}

/// None unless `headers` say that `body` has parts.
pub(crate) fn parts(headers: &Headers, body: &Bytes) -> Vec<Part> {
    let Some(delimiter) = delimiter(headers) else { return Vec::new() };
    let mut parts = Vec::new();
    let mut open = None::<Part>;
    let mut is_in_content = false;
    let mut at = 0;
    let mut previous_end = 0;
    for whole in body.split_inclusive(|&byte| byte == b'\n') {
        let line = whole
            .strip_suffix(b"\n")
            .map_or(whole, |line| line.strip_suffix(b"\r").unwrap_or(line));
        let place = at..at + line.len();
        at += whole.len();
        if line.starts_with(delimiter.as_bytes()) {
            let next = Part { headers: Headers::default(), content: 0..0, length_line: None };
            if let Some(mut part) =
                open.replace(next).filter(|_| std::mem::take(&mut is_in_content))
            {
                // The line end before a delimiter belongs to the delimiter.
                part.content.end = previous_end.max(part.content.start);
                parts.push(part);
            }
        } else if let Some(part) = open.as_mut().filter(|_| !is_in_content) {
            if line.is_empty() {
                part.content.start = at;
                is_in_content = true;
            } else if let Ok(header) = Header::try_from(body.slice(place.clone())) {
                if header.name() == Some(HeaderName::ContentLength) {
                    part.length_line = Some(place.clone());
                }
                part.headers.extend([header]);
            }
        }
        previous_end = place.end;
    }
    parts
}

/// Applies `map` to the body, or to each of its parts. What it gives `None` for stays.
pub(crate) fn map_parts(
    headers: &Headers,
    body: &Bytes,
    map: impl Fn(&Headers, &[u8]) -> Option<Bytes>,
) -> Bytes {
    let parts = parts(headers, body);
    if parts.is_empty() {
        return map(headers, body).unwrap_or_else(|| body.clone());
    }
    // From the end, so that the places of the others hold.
    parts.iter().take(MAX_MAPPED_PARTS).rev().fold(body.clone(), |body, part| {
        map(&part.headers, &body[part.content.clone()])
            .map_or(body.clone(), |content| part.replaced(&body, &content))
    })
}
