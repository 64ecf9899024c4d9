use std::{fmt, str::FromStr};

use super::{Params, SyntaxError, Uri, find_unquoted, serde_as_text, trim};

/// The value of From, To, Contact, Route and their like.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NameAddr {
    /// As written, with its quotes.
    display: String,
    pub uri: Uri,
    pub params: Params,
}

serde_as_text!(NameAddr);

impl NameAddr {
    pub fn tag(&self) -> Option<&str> {
        self.params.get("tag")
    }

    pub fn with_param(mut self, name: &str, value: &str) -> Self {
        self.params.set(name, value);
        self
    }

    /// Whether this Contact announces support for trim.
    pub fn supports_trim(&self) -> bool {
        self.params.has("trim") || self.params.has("+trim")
    }
}

impl From<Uri> for NameAddr {
    fn from(uri: Uri) -> Self {
        Self { display: String::new(), uri, params: Params::default() }
    }
}

impl FromStr for NameAddr {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let Some(open) = find_unquoted(text, b'<') else {
            // Without angle brackets the parameters belong to the header, not to the URI.
            let (uri, params) = text.split_at(text.find(';').unwrap_or(text.len()));
            let uri: Uri = trim(uri).parse()?;
            if uri.has_headers() {
                return Err(SyntaxError("a URI with headers needs angle brackets"));
            }
            return Ok(Self { display: String::new(), uri, params: Params::parse(params)? });
        };
        let (uri, params) = text[open + 1..]
            .split_once('>')
            .ok_or(SyntaxError("an angle bracket is not closed"))?;
        Ok(Self {
            display: trim(&text[..open]).to_owned(),
            uri: uri.parse()?,
            params: Params::parse(params)?,
        })
    }
}

impl fmt::Display for NameAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let space = if self.display.is_empty() { "" } else { " " };
        write!(f, "{}{space}<{}>{}", self.display, self.uri, self.params)
    }
}
