//! A contact's preference.

use std::str::FromStr;

use crate::syntax::SyntaxError;

/// How much a user prefers a contact, from 0 to 1 in thousandths. The greater is tried first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct QValue(u16);

impl QValue {
    /// 1.0, which is also what a contact without a `q` parameter has.
    pub const HIGHEST: Self = Self(1000);
}

impl FromStr for QValue {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let value = text.parse::<f32>().ok().filter(|value| (0.0..=1.0).contains(value));
        value
            .map(|value| Self((value * 1000.0).round() as u16))
            .ok_or(SyntaxError("q must be a number from 0 to 1"))
    }
}
