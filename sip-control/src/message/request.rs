//! SIP requests.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    header::{HeaderName, Headers},
    method::Method,
    response::Response,
    serialize::serialize,
    status::Status,
};
use crate::syntax::Uri;

/// A SIP request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    /// The method in its first line.
    pub method: Method,
    /// The Request-URI.
    pub uri: Uri,
    /// Its header lines.
    pub headers: Headers,
    /// Its body, which may be empty.
    pub body: Bytes,
}

impl Request {
    /// A request with no headers and no body.
    pub fn new(method: Method, uri: Uri) -> Self {
        Self { method, uri, headers: Headers::default(), body: Bytes::new() }
    }

    /// Adds a header line at the end.
    pub fn with(mut self, name: HeaderName, value: impl std::fmt::Display) -> Self {
        self.headers.push(name, value);
        self
    }

    /// Sets the body, and adds its Content-Type.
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

    /// The request as it is sent, with a correct Content-Length.
    pub fn to_bytes(&self) -> Bytes {
        let start = [self.method.as_str(), " ", self.uri.as_str(), " SIP/2.0"];
        serialize(&start.map(str::as_bytes), &self.headers, &self.body)
    }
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
