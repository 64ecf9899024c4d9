//! Reads the headers that carry challenges and their answers.

use super::proof::Algorithm;
use crate::{
    message::{Header, HeaderName, Status},
    syntax::{split_unquoted, unquote},
};

/// Who asks: a registrar or user agent with 401, or a proxy with 407.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Challenger {
    Server,
    Proxy,
}

impl Challenger {
    pub(super) const ALL: [Self; 2] = [Self::Server, Self::Proxy];

    pub(super) fn status(self) -> Status {
        if self == Self::Server {
            Status::UNAUTHORIZED
        } else {
            Status::PROXY_AUTHENTICATION_REQUIRED
        }
    }

    pub(super) fn challenge_header(self) -> HeaderName {
        if self == Self::Server {
            HeaderName::WwwAuthenticate
        } else {
            HeaderName::ProxyAuthenticate
        }
    }

    pub(super) fn answer_header(self) -> HeaderName {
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
            .any(|who| header.name() == Some(who.challenge_header()))
            .then(|| Self::of(header))
    }

    /// Of an Authorization or Proxy-Authorization header.
    pub fn of_answer(header: &Header) -> Option<Self> {
        Challenger::ALL
            .iter()
            .any(|who| header.name() == Some(who.answer_header()))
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
pub(super) struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    pub(super) fn parse(value: &'a str) -> Option<Self> {
        let (scheme, fields) = value.split_once([' ', '\t'])?;
        scheme.eq_ignore_ascii_case("Digest").then_some(Self(fields))
    }

    pub(super) fn get(&self, wanted: &str) -> Option<String> {
        let mut fields = split_unquoted(self.0, b',').filter_map(|field| field.split_once('='));
        fields
            .find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
            .map(|(_, value)| unquote(value.trim()))
    }

    pub(super) fn algorithm(&self) -> Option<Algorithm> {
        let name = self.get("algorithm").unwrap_or_else(|| "MD5".to_owned());
        [Algorithm::Md5, Algorithm::Sha256]
            .into_iter()
            .find(|known| known.name().eq_ignore_ascii_case(&name))
    }
}
