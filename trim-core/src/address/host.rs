//! The host of a URI or of a server.

use std::{fmt, net::IpAddr, str::FromStr, sync::Arc};

use crate::{SyntaxError, serde_as_text};

/// An IP address, or a domain name in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    /// An IP address. In text, one of IPv6 stands in brackets.
    Ip(IpAddr),
    /// A domain name.
    Name(Arc<str>),
}

serde_as_text!(Host);

impl Host {
    /// The IP address, unless the host is a name.
    pub fn ip(&self) -> Option<IpAddr> {
        match self {
            Self::Ip(ip) => Some(*ip),
            Self::Name(_) => None,
        }
    }

    /// Parses `host` or `host:port`.
    pub fn parse_with_port(text: &str) -> Result<(Self, Option<u16>), SyntaxError> {
        let after_address = text.find(']').unwrap_or(0);
        match text[after_address..].find(':').map(|colon| text.split_at(after_address + colon)) {
            None => Ok((trim(text).parse()?, None)),
            Some((host, port)) => {
                let port = parse_port(trim(&port[1..]))
                    .ok_or(SyntaxError("the port is not a number up to 65535"))?;
                Ok((trim(host).parse()?, Some(port)))
            }
        }
    }
}

fn trim(text: &str) -> &str {
    text.trim_matches([' ', '\t'])
}

/// Unlike `str::parse`, it takes no sign.
fn parse_port(text: &str) -> Option<u16> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

impl FromStr for Host {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        if let Some(inner) = text.strip_prefix('[') {
            let address = inner.strip_suffix(']').and_then(|inner| inner.parse().ok());
            return address
                .map(|v6| Self::Ip(IpAddr::V6(v6).to_canonical()))
                .ok_or(SyntaxError("bad IPv6 address"));
        }
        if let Ok(v4) = text.parse() {
            return Ok(Self::Ip(IpAddr::V4(v4)));
        }
        let is_name = (1..=255).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        if is_name {
            Ok(Self::Name(text.to_ascii_lowercase().into()))
        } else {
            Err(SyntaxError("bad host name"))
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(IpAddr::V6(v6)) => write!(f, "[{v6}]"),
            Self::Ip(v4) => v4.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}
