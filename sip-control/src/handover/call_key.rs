//! The name of a call.

use std::{fmt, num::ParseIntError, str::FromStr};

use bytes::Bytes;
use rand::Rng;
use schemars::JsonSchema;

use crate::{
    dialog::DialogId,
    message::{HeaderName, Message},
    syntax::{NameAddr, serde_as_text},
};

/// Names a call. Our tags start with it, so that a dialog is found without another index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, JsonSchema)]
pub struct CallKey(#[schemars(with = "String")] u64);

serde_as_text!(CallKey);

impl CallKey {
    pub(crate) fn random(rng: &mut impl Rng) -> Self {
        Self(rng.random())
    }

    /// One of `choices`, always the same for a call, and evenly spread over calls.
    pub fn pick<T>(self, choices: &[T]) -> Option<&T> {
        choices.get(self.0.checked_rem(choices.len() as u64)? as usize)
    }

    /// The call that a request is in, replaces or targets, if the tag that it names could be a
    /// B2BUA's.
    pub fn named_by(message: &Bytes) -> Option<Self> {
        let Ok(Message::Request(request)) = Message::parse(message.clone()) else { return None };
        match request.headers.first::<NameAddr>(HeaderName::To)?.tag() {
            Some(tag) => Self::of_tag(tag),
            None => match DialogId::targeted_by(&request.headers) {
                Some(target) => {
                    Self::of_tag(&target.local_tag).or(Self::of_tag(&target.remote_tag))
                }
                None => Self::of_tag(&DialogId::replaced_by(&request.headers)?.local_tag),
            },
        }
    }

    pub(crate) fn of_tag(tag: &str) -> Option<Self> {
        tag.get(..16)?.parse().ok()
    }

    pub(crate) fn tag(self, fork: usize) -> String {
        format!("{self}{fork:x}")
    }
}

impl fmt::Display for CallKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for CallKey {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        u64::from_str_radix(text, 16).map(Self)
    }
}
