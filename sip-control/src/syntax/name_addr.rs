//! Addresses with a display name and parameters.

use std::{fmt, str::FromStr};

use trim_core::{SyntaxError, serde_as_text};

use super::{
    lexical::{find_unquoted, split_params, trim},
    params::Params,
    uri::Uri,
};

/// The value of From, To, Contact, Route and their like.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NameAddr {
    /// As written, with its quotes.
    display: String,
    /// The address, without its angle brackets.
    pub uri: Uri,
    /// The header's parameters, which follow the URI.
    pub params: Params,
}

serde_as_text!(NameAddr);

impl NameAddr {
    /// The `tag` parameter of From or To.
    pub fn tag(&self) -> Option<&str> {
        self.params.get("tag")
    }

    /// Sets a header parameter. An empty value makes it a flag.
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
            let (uri, params) = split_params(text);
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
