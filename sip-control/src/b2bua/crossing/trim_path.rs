//! The `Trim-Path` header, which marks the offers and answers that a B2BUA makes by itself.

use std::{fmt, time::Duration};

use crate::{
    message::{HeaderName, Headers},
    syntax::{Params, number, split_params},
};

/// Longest pause that a peer can ask for.
const MAX_SETTLE: Duration = Duration::from_millis(500);
/// Added to estimates of how long packets are still on their way.
pub const SETTLE_MARGIN: Duration = Duration::from_millis(10);

/// Whose the addresses in an offer or an answer are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrimPath {
    /// The addresses are the sender's own, or its translator's.
    Own,
    /// The addresses lie beyond the sender, whose translator is out of the path.
    /// `settle` is how long media took from that translator to there.
    Direct { settle: Option<Duration> },
    /// The direct path carries nothing, so the translator is wanted back.
    WantAnchor,
}

impl TrimPath {
    pub fn of(headers: &Headers) -> Option<Self> {
        let value = headers.get(HeaderName::TrimPath)?;
        let (kind, params) = split_params(value);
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

impl fmt::Display for TrimPath {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn read(value: impl fmt::Display) -> Option<TrimPath> {
        let mut headers = Headers::default();
        headers.push(HeaderName::TrimPath, value);
        TrimPath::of(&headers)
    }

    #[test]
    fn each_value_reads_back_as_it_was_written() {
        let settled = TrimPath::Direct { settle: Some(Duration::from_millis(35)) };
        for path in
            [TrimPath::Own, TrimPath::Direct { settle: None }, settled, TrimPath::WantAnchor]
        {
            assert_eq!(read(path), Some(path));
        }
    }

    #[test]
    fn a_peer_cannot_ask_for_a_long_pause_and_an_unknown_value_is_its_own_address() {
        assert_eq!(
            read("direct;settle=60000"),
            Some(TrimPath::Direct { settle: Some(MAX_SETTLE) })
        );
        assert_eq!(read("relayed;hops=2"), Some(TrimPath::Own));
    }
}
