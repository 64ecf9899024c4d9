//! The Via header.

use std::{fmt, net::IpAddr, str::FromStr};

use trim_core::{SyntaxError, address::Host};

use super::{
    lexical::{is_token, split_params, trim},
    params::Params,
};

/// One hop of a Via header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Via {
    /// The transport as it is written, such as `UDP`.
    pub transport: String,
    /// The host that the sender gave as its own.
    pub host: Host,
    /// The port that the sender gave, if any.
    pub port: Option<u16>,
    /// Its parameters, such as `branch`, `received` and `rport`.
    pub params: Params,
}

impl Via {
    /// The `branch` parameter, which names the transaction.
    pub fn branch(&self) -> Option<&str> {
        self.params.get("branch")
    }

    /// The address that this hop was seen at, when that is not the one that it gave.
    pub fn translated_address(&self) -> Option<IpAddr> {
        let seen: IpAddr = self.params.get("received")?.trim_matches(['[', ']']).parse().ok()?;
        self.host.ip().filter(|given| *given != seen).and(Some(seen))
    }
}

impl FromStr for Via {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let malformed = SyntaxError("a Via must read SIP/2.0/transport host");
        let (hop, params) = split_params(text);
        let mut parts = hop.splitn(3, '/').map(trim);
        let (Some(protocol), Some(version), Some(rest)) =
            (parts.next(), parts.next(), parts.next())
        else {
            return Err(malformed);
        };
        let (transport, sent_by) = rest.split_once([' ', '\t']).ok_or(malformed.clone())?;
        if ![protocol, version, transport].into_iter().all(is_token) {
            return Err(malformed);
        }
        let (host, port) = Host::parse_with_port(sent_by)?;
        Ok(Self { transport: transport.to_owned(), host, port, params: Params::parse(params)? })
    }
}

impl fmt::Display for Via {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SIP/2.0/{} {}", self.transport, self.host)?;
        if let Some(port) = self.port {
            write!(f, ":{port}")?;
        }
        self.params.fmt(f)
    }
}
