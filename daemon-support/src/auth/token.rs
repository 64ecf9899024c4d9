//! The shared secret of an API or of the control protocol.

use std::{
    fmt,
    str::FromStr,
    sync::{Arc, OnceLock},
};

use serde::{Deserialize, Serialize};

/// A shared secret. It never shows in a log.
#[derive(Clone)]
pub struct Token(Arc<Version>);

/// [`Token::reveal`] lends the text out, so a replaced one stays, and points to the next.
struct Version {
    text: String,
    next: OnceLock<Box<Version>>,
}

impl Version {
    fn new(text: String) -> Self {
        Self { text, next: OnceLock::new() }
    }
}

/// A valid token that is not the port's own, and gives only the rights that its API grants it. It
/// is among the extensions of the request that gave it.
#[derive(Clone)]
pub struct ScopedToken(pub String);

/// A text is too short or too long for a token, or has characters that a header cannot carry.
#[derive(Debug, thiserror::Error)]
#[error(
    "a token is 16 to 1024 ASCII characters without spaces; make one with `openssl rand -hex 32`"
)]
pub struct BadToken;

impl FromStr for Token {
    type Err = BadToken;

    fn from_str(text: &str) -> Result<Self, BadToken> {
        let is_fit =
            (16..=1024).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
        is_fit.then(|| Self::unchecked(text.to_owned())).ok_or(BadToken)
    }
}

impl Serialize for Token {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.reveal())
    }
}

impl<'de> Deserialize<'de> for Token {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self::unchecked)
    }
}

impl PartialEq for Token {
    fn eq(&self, other: &Self) -> bool {
        self.reveal() == other.reveal()
    }
}

impl Eq for Token {}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

impl Token {
    fn unchecked(text: String) -> Self {
        Self(Arc::new(Version::new(text)))
    }

    fn newest(&self) -> &Version {
        let mut version = &*self.0;
        while let Some(next) = version.next.get() {
            version = next;
        }
        version
    }

    /// The secret itself, to send or compare it.
    pub fn reveal(&self) -> &str {
        &self.newest().text
    }

    /// Makes this token and all its clones become `new`, wherever they are in use.
    pub fn replace_with(&self, new: &Self) {
        while self.reveal() != new.reveal() {
            let _ = self.newest().next.set(Box::new(Version::new(new.reveal().to_owned())));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clones_follow_a_replacement_and_a_token_is_plain_text_on_the_wire() {
        let [first, second, third] =
            ["a", "b", "c"].map(|letter| letter.repeat(16).parse::<Token>().unwrap());
        let in_use = first.clone();
        first.replace_with(&second);
        first.replace_with(&third);
        assert_eq!(serde_json::to_string(&in_use).unwrap(), r#""cccccccccccccccc""#);
        assert_eq!(serde_json::from_str::<Token>(r#""bbbbbbbbbbbbbbbb""#).unwrap(), second);
    }
}
