//! How a digest response is computed.

use std::fmt;

use md5::Md5;
use sha2::{Digest, Sha256};

use crate::message::Method;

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

/// The hash function of a digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    /// MD5, which every phone has.
    Md5,
    /// SHA-256 (RFC 8760).
    Sha256,
}

impl Algorithm {
    /// The value of the `algorithm` parameter.
    pub fn name(self) -> &'static str {
        match self {
            Self::Md5 => "MD5",
            Self::Sha256 => "SHA-256",
        }
    }

    pub(super) fn hash(self, parts: &[&str]) -> String {
        let text = parts.join(":");
        match self {
            Self::Md5 => hex::encode(Md5::digest(text)),
            Self::Sha256 => hex::encode(Sha256::digest(text)),
        }
    }
}

/// Everything that a digest response is computed from.
pub(super) struct Proof<'a> {
    pub(super) algorithm: Algorithm,
    pub(super) username: &'a str,
    pub(super) realm: &'a str,
    pub(super) password: &'a Password,
    pub(super) method: &'a Method,
    pub(super) uri: &'a str,
    pub(super) nonce: &'a str,
    /// The nonce count and the client's nonce, with `qop=auth`.
    pub(super) counted: Option<(&'a str, &'a str)>,
}

impl Proof<'_> {
    pub(super) fn response(&self) -> String {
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
