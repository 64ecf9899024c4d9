//! SIP responses.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    header::{HeaderName, Headers},
    serialize::serialize,
    status::Status,
};
use crate::syntax::quote;

/// A response. One handed to a server transaction lacks the headers that are copied from the
/// request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Response {
    /// The status code.
    pub status: Status,
    /// The reason phrase, which need not be UTF-8.
    pub reason: Bytes,
    /// Its header lines.
    pub headers: Headers,
    /// Its body, which may be empty.
    pub body: Bytes,
}

impl Response {
    /// A response with the usual reason phrase, no headers and no body.
    pub fn new(status: Status) -> Self {
        let reason = Bytes::from_static(status.reason().as_bytes());
        Self { status, reason, headers: Headers::default(), body: Bytes::new() }
    }

    /// A refusal that names its cause in a Warning header.
    pub fn refusal(status: Status, cause: impl std::fmt::Display) -> Self {
        Self::new(status)
            .with(HeaderName::Warning, format!("399 trim {}", quote(&cause.to_string())))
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

    /// The status, reason and any warning, safe to show on one line.
    pub fn describe(&self) -> String {
        let warning =
            self.headers.get(HeaderName::Warning).and_then(|warning| warning.splitn(3, ' ').nth(2));
        let cause =
            warning.map(|text| format!(": {}", crate::syntax::unquote(text))).unwrap_or_default();
        format!("{} {}{cause}", self.status, String::from_utf8_lossy(&self.reason))
            .replace(char::is_control, " ")
    }

    /// The response as it is sent, with a correct Content-Length.
    pub fn to_bytes(&self) -> Bytes {
        let start = format!("SIP/2.0 {} ", self.status);
        serialize(&[start.as_bytes(), &self.reason], &self.headers, &self.body)
    }
}
