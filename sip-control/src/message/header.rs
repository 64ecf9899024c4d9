//! Header lines, kept as they were received.

use std::{
    fmt::{self, Write},
    str::FromStr,
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::syntax::{NameAddr, SyntaxError, is_token, split_params, split_unquoted, trim};

macro_rules! header_names {
    ($($variant:ident $long:literal $($compact:literal)?,)*) => {
        /// The headers that this library reads or writes. All others are only carried.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum HeaderName {
            $(#[doc = concat!("The ", $long, " header.")] $variant,)*
        }

        impl HeaderName {
            /// The name in its long form.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $long,)*
                }
            }

            fn recognize(name: &str) -> Option<Self> {
                $(if name.eq_ignore_ascii_case($long) $(|| name.eq_ignore_ascii_case($compact))? {
                    return Some(Self::$variant);
                })*
                None
            }
        }
    };
}

header_names! {
    Via "Via" "v",
    From "From" "f",
    To "To" "t",
    CallId "Call-ID" "i",
    CSeq "CSeq",
    Contact "Contact" "m",
    ContentLength "Content-Length" "l",
    ContentType "Content-Type" "c",
    MaxForwards "Max-Forwards",
    Accept "Accept",
    Allow "Allow",
    Authorization "Authorization",
    Event "Event" "o",
    Expires "Expires",
    PAssertedIdentity "P-Asserted-Identity",
    PServedUser "P-Served-User",
    Path "Path",
    ProxyAuthenticate "Proxy-Authenticate",
    ProxyAuthorization "Proxy-Authorization",
    ProxyRequire "Proxy-Require",
    RAck "RAck",
    RSeq "RSeq",
    RecordRoute "Record-Route",
    ReferSub "Refer-Sub",
    ReferTo "Refer-To" "r",
    ReferredBy "Referred-By" "b",
    Replaces "Replaces",
    Require "Require",
    RetryAfter "Retry-After",
    Route "Route",
    ServiceRoute "Service-Route",
    SessionExpires "Session-Expires" "x",
    SubscriptionState "Subscription-State",
    Supported "Supported" "k",
    TargetDialog "Target-Dialog",
    TrimPath "Trim-Path",
    Unsupported "Unsupported",
    UserAgent "User-Agent",
    Warning "Warning",
    WwwAuthenticate "WWW-Authenticate",
}

impl fmt::Display for HeaderName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// One header line, with its continuation lines.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "Bytes", into = "Bytes")]
pub struct Header {
    name: Option<HeaderName>,
    line: Bytes,
    colon: usize,
    /// The value as text, for the rare line that is folded or not UTF-8.
    decoded: Option<Box<str>>,
}

/// With no early exit, so that it is vectorized.
fn has_line_break(text: &str) -> bool {
    text.bytes().fold(false, |found, byte| found | (byte == b'\r') | (byte == b'\n'))
}

impl Header {
    /// Line breaks in `value` become spaces, so it cannot start another header.
    pub fn new(name: HeaderName, value: impl fmt::Display) -> Self {
        // Room for most lines, since growing a string is a large part of what a call costs.
        let mut line = String::with_capacity(96);
        write!(line, "{name}: {value}").expect("a string takes any text");
        if has_line_break(&line) {
            line = line.replace(['\r', '\n'], " ");
        }
        Self { name: Some(name), line: line.into(), colon: name.as_str().len(), decoded: None }
    }

    /// Its name, if [`HeaderName`] has it.
    pub fn name(&self) -> Option<HeaderName> {
        self.name
    }

    /// A header that [`HeaderName`] lacks. `name` must be a token.
    pub(crate) fn extension(name: &str, value: impl fmt::Display) -> Self {
        let line = format!("{name}: {value}").replace(['\r', '\n'], " ");
        Self {
            name: HeaderName::recognize(name),
            line: line.into(),
            colon: name.len(),
            decoded: None,
        }
    }

    /// The name as it was written.
    pub(crate) fn written_name(&self) -> &str {
        trim(str::from_utf8(&self.line[..self.colon]).unwrap_or(""))
    }

    /// Whether it has this name, in its long form.
    pub fn is_named(&self, name: &str) -> bool {
        self.name
            .map_or_else(|| self.written_name(), |known| known.as_str())
            .eq_ignore_ascii_case(name)
    }

    pub(crate) fn set_value(&mut self, value: impl fmt::Display) {
        *self = Self::extension(self.written_name(), value);
    }

    /// The bytes on the wire, without the last line end.
    pub fn line(&self) -> &[u8] {
        &self.line
    }

    /// What follows the colon, unfolded and trimmed.
    pub fn value(&self) -> &str {
        trim(
            self.decoded
                .as_deref()
                .unwrap_or_else(|| str::from_utf8(&self.line[self.colon + 1..]).unwrap_or("")),
        )
    }
}

impl TryFrom<Bytes> for Header {
    type Error = SyntaxError;

    fn try_from(line: Bytes) -> Result<Self, SyntaxError> {
        let colon = line
            .iter()
            .position(|&byte| byte == b':')
            .ok_or(SyntaxError("a header line has no colon"))?;
        let name = str::from_utf8(&line[..colon]).map(|name| name.trim_end_matches([' ', '\t']));
        let name = name.ok().filter(|name| is_token(name)).ok_or(SyntaxError("bad header name"))?;
        let value = &line[colon + 1..];
        let decoded = match str::from_utf8(value) {
            Ok(text) if !has_line_break(text) => None,
            _ => Some(
                String::from_utf8_lossy(value)
                    .replace("\r\n", "")
                    .replace('\n', "")
                    .into_boxed_str(),
            ),
        };
        // A lenient next hop would take a lone CR for the end of the line.
        if decoded.as_ref().is_some_and(|text| text.contains('\r')) {
            return Err(SyntaxError("a header holds a carriage return"));
        }
        Ok(Self { name: HeaderName::recognize(name), colon, decoded, line })
    }
}

impl From<Header> for Bytes {
    fn from(header: Header) -> Self {
        header.line
    }
}

impl fmt::Debug for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(&self.line).fmt(f)
    }
}

/// The header lines of a message, in their order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Headers(Vec<Header>);

impl Headers {
    /// Every line, from the top.
    pub fn iter(&self) -> impl Iterator<Item = &Header> {
        self.0.iter()
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Header> {
        self.0.iter_mut()
    }

    /// The lines with this name, in its long or its compact form.
    pub fn named(&self, name: HeaderName) -> impl Iterator<Item = &Header> {
        self.iter().filter(move |header| header.name == Some(name))
    }

    /// The value of the first line with this name.
    pub fn get(&self, name: HeaderName) -> Option<&str> {
        self.named(name).next().map(Header::value)
    }

    /// As [`Self::get`], for a header that [`HeaderName`] does not have.
    pub fn get_other(&self, name: &str) -> Option<&str> {
        let is_named = |header: &&Header| {
            header.line[..header.colon].trim_ascii().eq_ignore_ascii_case(name.as_bytes())
        };
        self.iter().find(is_named).map(Header::value)
    }

    /// The comma-separated items of all lines with this name.
    pub fn list(&self, name: HeaderName) -> impl Iterator<Item = &str> {
        self.named(name).flat_map(|header| split_unquoted(header.value(), b','))
    }

    /// The first item, if it is there and well formed.
    pub fn first<T: FromStr>(&self, name: HeaderName) -> Option<T> {
        self.list(name).next()?.parse().ok()
    }

    /// All items of a header such as Route.
    pub fn addresses(&self, name: HeaderName) -> Result<Vec<NameAddr>, SyntaxError> {
        self.list(name).map(str::parse).collect()
    }

    /// Whether the sender supports or requires an extension.
    pub fn supports(&self, extension: &str) -> bool {
        self.list(HeaderName::Supported)
            .chain(self.list(HeaderName::Require))
            .any(|tag| tag.eq_ignore_ascii_case(extension))
    }

    /// Whether the body has this type, whatever its parameters.
    pub fn has_content_type(&self, wanted: &str) -> bool {
        let given = self.get(HeaderName::ContentType).map(|value| split_params(value).0);
        given.is_some_and(|given| trim(given).eq_ignore_ascii_case(wanted))
    }

    /// Adds a line at the end.
    pub fn push(&mut self, name: HeaderName, value: impl fmt::Display) {
        self.0.push(Header::new(name, value));
    }

    /// Adds a line at the top.
    pub fn push_front(&mut self, name: HeaderName, value: impl fmt::Display) {
        self.0.insert(0, Header::new(name, value));
    }

    /// Leaves exactly one line with this name, in the place of the first.
    pub fn set(&mut self, name: HeaderName, value: impl fmt::Display) {
        let at = self.0.iter().position(|header| header.name == Some(name));
        self.remove(name);
        self.0.insert(at.unwrap_or(self.0.len()), Header::new(name, value));
    }

    /// Replaces the first item of a list, and keeps the others.
    pub fn replace_first(&mut self, name: HeaderName, value: impl fmt::Display) {
        if let Some(header) = self.0.iter_mut().find(|header| header.name == Some(name)) {
            let rest: String = split_unquoted(header.value(), b',')
                .skip(1)
                .flat_map(|item| [", ", item])
                .collect();
            *header = Header::new(name, format_args!("{value}{rest}"));
        }
    }

    /// Removes every line with this name.
    pub fn remove(&mut self, name: HeaderName) {
        self.retain(|header| header.name != Some(name));
    }

    /// Removes the lines that `keep` refuses.
    pub fn retain(&mut self, keep: impl FnMut(&Header) -> bool) {
        self.0.retain(keep);
    }
}

impl IntoIterator for Headers {
    type Item = Header;
    type IntoIter = std::vec::IntoIter<Header>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl Extend<Header> for Headers {
    fn extend<I: IntoIterator<Item = Header>>(&mut self, headers: I) {
        self.0.extend(headers);
    }
}

impl FromIterator<Header> for Headers {
    fn from_iter<I: IntoIterator<Item = Header>>(headers: I) -> Self {
        let mut all = Vec::with_capacity(12);
        all.extend(headers);
        Self(all)
    }
}
