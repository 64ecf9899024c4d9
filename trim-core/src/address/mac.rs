//! Ethernet and Wi-Fi addresses.

use std::{fmt, str::FromStr};

use crate::{SyntaxError, serde_as_text};

/// A link-layer address. That of an access point is its BSSID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

serde_as_text!(Mac);

impl FromStr for Mac {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let mut bytes = [0; 6];
        let has_pairs = text.split([':', '-']).all(|pair| pair.len() == 2);
        let is_read =
            has_pairs && hex::decode_to_slice(text.replace([':', '-'], ""), &mut bytes).is_ok();
        is_read
            .then_some(Self(bytes))
            .ok_or(SyntaxError("write six pairs of hex digits, such as 02:00:5e:00:53:01"))
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}
