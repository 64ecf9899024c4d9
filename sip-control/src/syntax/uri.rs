//! URIs, and the identities that they name.

use std::{fmt, ops::Range, str::FromStr, sync::Arc};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use trim_core::{SyntaxError, address::Host, serde_as_text};

use super::{params::Params, transport::Transport};

/// `%` stays, so that a user part that is escaped already is not escaped twice.
const ESCAPED_IN_USER: &AsciiSet = &all_but_alphanumerics_and(b"-_.!~*'()&=+$,;?/%");
const ESCAPED_IN_GRUU: &AsciiSet = &all_but_alphanumerics_and(b"-_.:[]");

const fn all_but_alphanumerics_and(kept: &[u8]) -> AsciiSet {
    match kept {
        [] => NON_ALPHANUMERIC.union(AsciiSet::EMPTY),
        [first, rest @ ..] => all_but_alphanumerics_and(rest).remove(*first),
    }
}

/// A URI of any scheme. It prints exactly as it was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Uri {
    text: Arc<str>,
    user: Range<usize>,
    /// Only `sip:` and `sips:` URIs have one.
    host: Option<Host>,
    port: Option<u16>,
    params: Range<usize>,
}

serde_as_text!(Uri);

impl Uri {
    /// Builds a `sip:` URI. Characters that a user part cannot hold are escaped.
    pub fn sip(user: Option<&str>, host: &Host, port: Option<u16>, transport: Transport) -> Self {
        let mut text = String::from("sip:");
        text.extend(utf8_percent_encode(user.unwrap_or_default(), ESCAPED_IN_USER));
        let user = 4..text.len();
        if !user.is_empty() {
            text.push('@');
        }
        text += &port.map_or_else(|| host.to_string(), |port| format!("{host}:{port}"));
        let params_at = text.len();
        if transport != Transport::Udp {
            text += &format!(";transport={}", transport.name().to_ascii_lowercase());
        }
        Self {
            user,
            host: Some(host.clone()),
            port,
            params: params_at..text.len(),
            text: text.into(),
        }
    }

    /// The same user at the host and port of `other`.
    pub fn at_host_of(&self, other: &Self) -> Self {
        other.host().map_or_else(
            || self.clone(),
            |host| Self::sip(self.user(), host, other.port(), Transport::Udp),
        )
    }

    /// As [`Self::at_host_of`], with its own scheme and parameters, but for the transport that led
    /// to the old host.
    pub fn moved_to(&self, other: &Self) -> Self {
        let moved = self.at_host_of(other);
        let mut params = self.params();
        params.remove("transport");
        let authority = moved.text.split_once(':').map_or("", |(_, authority)| authority);
        let kept = self
            .host()
            .and(other.host())
            .and_then(|_| format!("{}:{authority}{params}", self.scheme()).parse().ok());
        kept.unwrap_or(moved)
    }

    /// The text as it was written.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// What stands before the first colon, such as `sip` or `tel`.
    pub fn scheme(&self) -> &str {
        self.text.split(':').next().unwrap_or_default()
    }

    /// Whether it asks for TLS on every hop.
    pub fn is_secure(&self) -> bool {
        self.scheme().eq_ignore_ascii_case("sips")
    }

    /// Whether it stands for someone who withholds their name (RFC 3323 section 4.1.1.3).
    pub fn is_anonymous(&self) -> bool {
        matches!(&self.host, Some(Host::Name(name)) if &**name == "anonymous.invalid")
            || self.user().is_some_and(|user| user.eq_ignore_ascii_case("anonymous"))
    }

    /// Whether it is `urn:service:sos`, or one of the services below that (RFC 5031).
    pub fn is_emergency(&self) -> bool {
        let service = self.text.split(['.', ';']).next().unwrap_or_default();
        service.eq_ignore_ascii_case("urn:service:sos")
    }

    /// The `sips:` URI of the same place, which needs no transport parameter (RFC 5630).
    pub(crate) fn secured(&self) -> Self {
        let authority = &self.text[self.scheme().len() + 1..self.params.start];
        format!("sips:{authority}").parse().unwrap_or_else(|_| self.clone())
    }

    /// The same SIP URI as a loose router's.
    pub fn as_loose_route(&self) -> Self {
        let text = format!("{};lr", &self.text[..self.params.end]);
        if self.params().has("lr") {
            self.clone()
        } else {
            Self { params: self.params.start..text.len(), text: text.into(), ..self.clone() }
        }
    }

    /// The GRUU (RFC 5627) of one of this user's devices.
    pub fn of_device(&self, name: &str) -> Self {
        let text = format!(
            "{};gr={}",
            &self.text[..self.params.start],
            utf8_percent_encode(name, ESCAPED_IN_GRUU)
        );
        Self { params: self.params.start..text.len(), text: text.into(), ..self.clone() }
    }

    /// The user of a SIP URI, or the number or name of another kind, still escaped.
    pub fn user(&self) -> Option<&str> {
        Some(&self.text[self.user.clone()]).filter(|user| !user.is_empty())
    }

    /// The host of a `sip:` or `sips:` URI.
    pub fn host(&self) -> Option<&Host> {
        self.host.as_ref()
    }

    /// The port, if one is written.
    pub fn port(&self) -> Option<u16> {
        self.port
    }

    /// The URI's own parameters, such as `transport` and `lr`.
    pub fn params(&self) -> Params {
        Params::from_uri(&self.text[self.params.clone()])
    }

    /// Whether it ends in `?header=value`.
    pub fn has_headers(&self) -> bool {
        self.params.end < self.text.len()
    }

    /// Whether the two mean the same by RFC 3261 section 19.1.4. Other schemes than SIP's must be
    /// equal as text.
    pub fn is_equivalent(&self, other: &Self) -> bool {
        const NEVER_IMPLIED: [&str; 5] = ["transport", "user", "ttl", "method", "maddr"];
        if self.host.is_none() || self.text == other.text {
            return self.text == other.text;
        }
        let own = self.params();
        let theirs = other.params();
        let is_same = |name: &str, value: &str| {
            theirs
                .get(name)
                .is_none_or(|their| unescape(their).eq_ignore_ascii_case(&unescape(value)))
        };
        self.is_secure() == other.is_secure()
            && self.identity() == other.identity()
            && self.port == other.port
            && NEVER_IMPLIED.iter().all(|name| own.has(name) == theirs.has(name))
            && own.pairs().all(|(name, value)| is_same(name, value))
            && self.text[self.params.end..] == other.text[other.params.end..]
    }

    /// The URI without its headers, and those, if it has any.
    pub(crate) fn split_headers(&self) -> Option<(Self, &str)> {
        let (base, headers) = match self.host {
            Some(_) => (&self.text[..self.params.end], self.text.get(self.params.end + 1..)?),
            None => self.text.split_once('?')?,
        };
        Some((base.parse().ok()?, headers))
    }

    /// Whom it names.
    pub fn identity(&self) -> Identity {
        Identity { user: unescape(self.user().unwrap_or_default()), host: self.host.clone() }
    }
}

impl FromStr for Uri {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        if text.bytes().any(|byte| byte <= b' ' || b"<>\"\x7f".contains(&byte)) {
            return Err(SyntaxError("a URI cannot hold spaces, quotes or angle brackets"));
        }
        let no_scheme = SyntaxError("a URI must start with a scheme such as sip:");
        let (scheme, rest) = text.split_once(':').ok_or(no_scheme.clone())?;
        if !scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            || !scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))
            || rest.is_empty()
        {
            return Err(no_scheme);
        }
        let start = scheme.len() + 1;
        let end_of = |from: usize, stops: &[char]| {
            text[from..].find(stops).map_or(text.len(), |at| from + at)
        };
        if !scheme.eq_ignore_ascii_case("sip") && !scheme.eq_ignore_ascii_case("sips") {
            let end = end_of(start, &[';']);
            return Ok(Self {
                text: text.into(),
                user: start..end,
                host: None,
                port: None,
                params: end..text.len(),
            });
        }
        let (user, host_at) = match rest.find('@') {
            Some(at) => (start..end_of(start, &[':', '@']), start + at + 1),
            None => (start..start, start),
        };
        let host_end = end_of(host_at, &[';', '?']);
        let (host, port) = Host::parse_with_port(&text[host_at..host_end])?;
        Ok(Self {
            text: text.into(),
            user,
            host: Some(host),
            port,
            params: host_end..end_of(host_end, &['?']),
        })
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

pub(crate) fn unescape(text: &str) -> String {
    percent_decode_str(text).decode_utf8().unwrap_or(text.into()).into_owned()
}

/// Who a URI names, whatever its port, parameters and escaping.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Identity {
    /// The user part, unescaped.
    pub user: String,
    /// The domain. Only `sip:` and `sips:` URIs have one.
    pub host: Option<Host>,
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.user.escape_debug())?;
        self.host.as_ref().map_or(Ok(()), |host| write!(f, "@{host}"))
    }
}
