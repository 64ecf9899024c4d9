//! Who a binding belongs to.

use std::{borrow::Cow, fmt, str::FromStr};

use serde::{Deserialize, Serialize};

const MAX_NAME_LEN: usize = 32;

/// The name of the service that a binding belongs to.
///
/// Several services can share a translator. Each lists and frees the bindings of its own name, so
/// it never mistakes another's for something that it has left behind. The name is not a credential.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct BindingOwner(Cow<'static, str>);

/// The error for a text that cannot be a [`BindingOwner`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an owner's name has 1 to {MAX_NAME_LEN} lower-case letters, digits, '-' or '_'")]
#[non_exhaustive]
pub struct BadOwnerName;

impl BindingOwner {
    /// The owner of every binding that a plain `create` makes, or that the first release stored.
    pub const CALLS: Self = Self(Cow::Borrowed("calls"));

    pub(crate) fn is_calls(&self) -> bool {
        *self == Self::CALLS
    }
}

impl Default for BindingOwner {
    fn default() -> Self {
        Self::CALLS
    }
}

impl TryFrom<String> for BindingOwner {
    type Error = BadOwnerName;

    fn try_from(name: String) -> Result<Self, BadOwnerName> {
        let is_allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
        if (1..=MAX_NAME_LEN).contains(&name.len()) && name.bytes().all(is_allowed) {
            Ok(Self(name.into()))
        } else {
            Err(BadOwnerName)
        }
    }
}

impl FromStr for BindingOwner {
    type Err = BadOwnerName;

    fn from_str(name: &str) -> Result<Self, BadOwnerName> {
        name.to_owned().try_into()
    }
}

impl fmt::Display for BindingOwner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_short_and_plain_also_on_the_wire() {
        assert_eq!("calls".parse(), Ok(BindingOwner::CALLS));
        assert_eq!(serde_json::to_string(&BindingOwner::CALLS).unwrap(), r#""calls""#);
        assert!("a".repeat(MAX_NAME_LEN).parse::<BindingOwner>().is_ok());
        for name in ["", "Tunnel", "two words", &"a".repeat(MAX_NAME_LEN + 1)] {
            assert_eq!(name.parse::<BindingOwner>(), Err(BadOwnerName));
            assert!(serde_json::from_value::<BindingOwner>(name.into()).is_err());
        }
    }
}
