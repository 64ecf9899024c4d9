//! Requests and responses. Headers keep their original bytes, order and spelling.

mod envelope;
mod header;
mod method;
pub(crate) mod multipart;
mod parse;
mod status;

use bytes::Bytes;
pub use envelope::{CSeq, Envelope};
pub use header::{Header, HeaderName, Headers};
pub use method::Method;
pub use parse::{MAX_HEADERS, MAX_MESSAGE_LEN, ParseError, Rejected, frame_len};
pub(crate) use parse::{find_empty_line, read_head};
use serde::{Deserialize, Serialize};
pub use status::Status;

use crate::syntax::{Uri, quote};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub method: Method,
    pub uri: Uri,
    pub headers: Headers,
    pub body: Bytes,
}

/// A response. One handed to a server transaction lacks the headers that are copied from the
/// request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Response {
    pub status: Status,
    pub reason: Bytes,
    pub headers: Headers,
    pub body: Bytes,
}

#[derive(Clone, Debug)]
pub enum Message {
    Request(Request),
    Response(Response),
}

impl Request {
    pub fn new(method: Method, uri: Uri) -> Self {
        Self { method, uri, headers: Headers::default(), body: Bytes::new() }
    }

    pub fn with(mut self, name: HeaderName, value: impl std::fmt::Display) -> Self {
        self.headers.push(name, value);
        self
    }

    pub fn with_body(mut self, content_type: &str, body: Bytes) -> Self {
        self.body = body;
        self.with(HeaderName::ContentType, content_type)
    }

    /// Checks that every option tag in `header`, which is Require or Proxy-Require, is among
    /// `supported` (RFC 3261 section 8.2.2.3).
    ///
    /// # Errors
    ///
    /// The 420 response that lists the other tags.
    pub fn check_extensions(&self, header: HeaderName, supported: &[&str]) -> Result<(), Response> {
        let is_unsupported = |tag: &&str| !tag.is_empty() && !supported.contains(tag);
        let unsupported: Vec<&str> = self.headers.list(header).filter(is_unsupported).collect();
        if unsupported.is_empty() {
            return Ok(());
        }
        let refusal = Response::new(Status::BAD_EXTENSION);
        Err(refusal.with(HeaderName::Unsupported, unsupported.join(", ")))
    }

    pub fn to_bytes(&self) -> Bytes {
        let start = [self.method.as_str(), " ", self.uri.as_str(), " SIP/2.0"];
        serialize(&start.map(str::as_bytes), &self.headers, &self.body)
    }
}

impl Response {
    pub fn new(status: Status) -> Self {
        let reason = Bytes::from_static(status.reason().as_bytes());
        Self { status, reason, headers: Headers::default(), body: Bytes::new() }
    }

    /// A refusal that names its cause in a Warning header.
    pub fn refusal(status: Status, cause: impl std::fmt::Display) -> Self {
        Self::new(status)
            .with(HeaderName::Warning, format!("399 trim {}", quote(&cause.to_string())))
    }

    pub fn with(mut self, name: HeaderName, value: impl std::fmt::Display) -> Self {
        self.headers.push(name, value);
        self
    }

    pub fn with_body(mut self, content_type: &str, body: Bytes) -> Self {
        self.body = body;
        self.with(HeaderName::ContentType, content_type)
    }

    /// The status, reason and any warning, safe to show on one line.
    pub fn describe(&self) -> String {
        let warning =
            self.headers.get(HeaderName::Warning).and_then(|warning| warning.splitn(3, ' ').nth(2));
        let cause =
            warning.map(|text| format!(": {}", crate::syntax::unquote(text))).unwrap_or_default();
        format!("{} {}{cause}", self.status, String::from_utf8_lossy(&self.reason))
            .replace(char::is_control, " ")
    }

    pub fn to_bytes(&self) -> Bytes {
        let start = format!("SIP/2.0 {} ", self.status);
        serialize(&[start.as_bytes(), &self.reason], &self.headers, &self.body)
    }
}

impl Message {
    pub fn headers(&self) -> &Headers {
        match self {
            Self::Request(request) => &request.headers,
            Self::Response(response) => &response.headers,
        }
    }

    pub fn to_bytes(&self) -> Bytes {
        match self {
            Self::Request(request) => request.to_bytes(),
            Self::Response(response) => response.to_bytes(),
        }
    }
}

fn serialize(start: &[&[u8]], headers: &Headers, body: &[u8]) -> Bytes {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn unsupported(require: &str) -> Option<String> {
        let request = Request::new(Method::Register, "sip:example.org".parse().unwrap());
        let request = request.with(HeaderName::Require, require);
        let refusal = request.check_extensions(HeaderName::Require, &["path"]).err()?;
        assert_eq!(refusal.status, Status::BAD_EXTENSION);
        refusal.headers.get(HeaderName::Unsupported).map(str::to_owned)
    }

    #[test]
    fn a_420_lists_only_the_unsupported_tags() {
        assert_eq!(unsupported("path"), None);
        assert_eq!(unsupported("gruu, path, outbound").unwrap(), "gruu, outbound");
    }

    #[test]
    fn an_empty_require_header_requires_nothing() {
        assert_eq!(unsupported(""), None);
    }
}
