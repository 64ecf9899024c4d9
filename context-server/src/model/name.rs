//! The names of users, devices and networks.

use std::{fmt, ops::Deref, str::FromStr};

use serde::{Deserialize, Serialize};

/// Most bytes in a [`Name`].
pub const MAX_NAME_LEN: usize = 256;

/// The name of a user, a device, a network, a type or a codec.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

/// A text is empty, too long, or has control characters, and so is no [`Name`].
#[derive(Debug, thiserror::Error)]
#[error("a name has 1 to {MAX_NAME_LEN} bytes, and no control characters")]
pub struct BadName;

impl FromStr for Name {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let text = text.trim();
        let is_fit = (1..=MAX_NAME_LEN).contains(&text.len()) && !text.contains(char::is_control);
        is_fit.then(|| Self(text.to_owned())).ok_or(BadName)
    }
}

impl TryFrom<String> for Name {
    type Error = BadName;

    fn try_from(text: String) -> Result<Self, BadName> {
        text.parse()
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
