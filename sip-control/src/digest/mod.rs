//! Digest authentication (RFC 3261 section 22, RFC 7616, RFC 8760).

mod client;
mod nonce;
mod server;
mod users;

use std::fmt;

pub use client::Credentials;
use md5::Md5;
pub(crate) use nonce::NonceKey;
pub use server::Authenticator;
use sha2::{Digest, Sha256};
pub use users::{Users, UsersError};

use crate::{
    message::{Header, HeaderName, Method, Status},
    syntax::{split_unquoted, unquote},
};

/// A secret that does not show in logs.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(pub(crate) String);

impl From<&str> for Password {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Md5,
    Sha256,
}

impl Algorithm {
    pub fn name(self) -> &'static str {
        match self {
            Self::Md5 => "MD5",
            Self::Sha256 => "SHA-256",
        }
    }

    fn hash(self, parts: &[&str]) -> String {
        let text = parts.join(":");
        match self {
            Self::Md5 => hex::encode(Md5::digest(text)),
            Self::Sha256 => hex::encode(Sha256::digest(text)),
        }
    }
}

/// Who asks: a registrar or user agent with 401, or a proxy with 407.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Challenger {
    Server,
    Proxy,
}

impl Challenger {
    const ALL: [Self; 2] = [Self::Server, Self::Proxy];

    fn status(self) -> Status {
        if self == Self::Server {
            Status::UNAUTHORIZED
        } else {
            Status::PROXY_AUTHENTICATION_REQUIRED
        }
    }

    fn question(self) -> HeaderName {
        if self == Self::Server {
            HeaderName::WwwAuthenticate
        } else {
            HeaderName::ProxyAuthenticate
        }
    }

    fn answer(self) -> HeaderName {
        if self == Self::Server {
            HeaderName::Authorization
        } else {
            HeaderName::ProxyAuthorization
        }
    }
}

/// The protection space and the nonce that a challenge, or an answer to one, names.
pub(crate) struct Scope {
    pub realm: String,
    pub nonce: String,
}

impl Scope {
    /// Of a WWW-Authenticate or Proxy-Authenticate header.
    pub fn of_challenge(header: &Header) -> Option<Self> {
        Challenger::ALL
            .iter()
            .any(|who| header.name() == Some(who.question()))
            .then(|| Self::of(header))
    }

    /// Of an Authorization or Proxy-Authorization header.
    pub fn of_answer(header: &Header) -> Option<Self> {
        Challenger::ALL
            .iter()
            .any(|who| header.name() == Some(who.answer()))
            .then(|| Self::of(header))
    }

    /// What a header of another scheme or a malformed one lacks is empty.
    fn of(header: &Header) -> Self {
        let field = |name| {
            Fields::parse(header.value()).and_then(|fields| fields.get(name)).unwrap_or_default()
        };
        Self { realm: field("realm"), nonce: field("nonce") }
    }
}

/// The `name=value` fields of a digest header.
struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    fn parse(value: &'a str) -> Option<Self> {
        let (scheme, fields) = value.split_once([' ', '\t'])?;
        scheme.eq_ignore_ascii_case("Digest").then_some(Self(fields))
    }

    fn get(&self, wanted: &str) -> Option<String> {
        let mut fields = split_unquoted(self.0, b',').filter_map(|field| field.split_once('='));
        fields
            .find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
            .map(|(_, value)| unquote(value.trim()))
    }

    fn algorithm(&self) -> Option<Algorithm> {
        let name = self.get("algorithm").unwrap_or_else(|| "MD5".to_owned());
        [Algorithm::Md5, Algorithm::Sha256]
            .into_iter()
            .find(|known| known.name().eq_ignore_ascii_case(&name))
    }
}

/// Everything that a digest response is computed from.
struct Proof<'a> {
    algorithm: Algorithm,
    username: &'a str,
    realm: &'a str,
    password: &'a Password,
    method: &'a Method,
    uri: &'a str,
    nonce: &'a str,
    /// The nonce count and the client's nonce, with `qop=auth`.
    counted: Option<(&'a str, &'a str)>,
}

impl Proof<'_> {
    fn response(&self) -> String {
        let secret = self.algorithm.hash(&[self.username, self.realm, &self.password.0]);
        let request = self.algorithm.hash(&[self.method.as_str(), self.uri]);
        match self.counted {
            Some((count, cnonce)) => {
                self.algorithm.hash(&[&secret, self.nonce, count, cnonce, "auth", &request])
            }
            None => self.algorithm.hash(&[&secret, self.nonce, &request]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_algorithms_match_the_vectors_of_rfc_7616() {
        let response = |algorithm| {
            Proof {
                algorithm,
                username: "Mufasa",
                realm: "http-auth@example.org",
                password: &"Circle of Life".into(),
                method: &"GET".parse().unwrap(),
                uri: "/dir/index.html",
                nonce: "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v",
                counted: Some(("00000001", "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ")),
            }
            .response()
        };
        assert_eq!(response(Algorithm::Md5), "8ca523f5e9506fed4657c9700eebdbec");
        assert_eq!(
            response(Algorithm::Sha256),
            "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"
        );
    }
}
