use std::{fmt, time::Duration};

use crate::{
    message::{HeaderName, Headers},
    syntax::{Params, number},
};

/// Longest pause that a peer can ask for.
const MAX_SETTLE: Duration = Duration::from_millis(500);

/// The `Trim-Path` header, which marks the offers and answers that a B2BUA makes by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PathHint {
    /// The addresses are the sender's own, or its translator's.
    Own,
    /// The addresses lie beyond the sender, whose translator is out of the path.
    /// `settle` is how long media took from that translator to there.
    Direct { settle: Option<Duration> },
    /// The direct path carries nothing, so the translator is wanted back.
    WantAnchor,
}

impl PathHint {
    pub fn of(headers: &Headers) -> Option<Self> {
        let value = headers.get(HeaderName::TrimPath)?;
        let (kind, params) = value.split_at(value.find(';').unwrap_or(value.len()));
        let settle = Params::parse(params).ok().and_then(|params| number(params.get("settle")?));
        Some(match kind.trim() {
            "direct" => {
                Self::Direct { settle: settle.map(|ms| Duration::from_millis(ms).min(MAX_SETTLE)) }
            }
            "want-anchor" => Self::WantAnchor,
            _ => Self::Own,
        })
    }
}

impl fmt::Display for PathHint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Own => f.write_str("own"),
            Self::Direct { settle: None } => f.write_str("direct"),
            Self::Direct { settle: Some(settle) } => {
                write!(f, "direct;settle={}", settle.as_millis())
            }
            Self::WantAnchor => f.write_str("want-anchor"),
        }
    }
}
