//! The codecs of a media line.

use super::{line::Line, parameters::Parameters};
use crate::syntax::number;

/// The static payload types (RFC 3551) that are still in use.
const STATIC: [(u8, &str, u32); 10] = [
    (0, "pcmu", 8000),
    (3, "gsm", 8000),
    (4, "g723", 8000),
    (8, "pcma", 8000),
    (9, "g722", 8000),
    (13, "cn", 8000),
    (18, "g729", 8000),
    (26, "jpeg", 90_000),
    (31, "h261", 90_000),
    (34, "h263", 90_000),
];

/// One RTP payload format of a media line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Format {
    /// Its number in RTP headers.
    pub payload_type: u8,
    /// The codec's name, in lower case.
    pub name: String,
    /// The ticks per second of its RTP timestamps.
    pub clock_rate: u32,
    channels: u32,
    pub(super) parameters: Parameters,
}

impl Format {
    /// Whether it is the same codec, under whatever number, with parameters that two ends can agree
    /// on.
    pub fn is_like(&self, other: &Self) -> bool {
        self.is_named_like(other)
            && self.parameters.settled_with(&self.name, &other.parameters).is_some()
    }

    pub(super) fn is_named_like(&self, other: &Self) -> bool {
        // Opus always has two channels in SDP, whatever a phone writes.
        let has_same_channels = self.channels == other.channels || self.name == "opus";
        self.name == other.name && self.clock_rate == other.clock_rate && has_same_channels
    }

    /// Whether it only goes along with a codec, as key presses and repair packets do.
    pub fn is_auxiliary(&self) -> bool {
        ["telephone-event", "cn", "red"].contains(&self.name.as_str())
            || self.quotes_sequence_numbers()
    }

    /// Whether its packets name those that they repair, so that the stream cannot be renumbered.
    pub(super) fn quotes_sequence_numbers(&self) -> bool {
        ["rtx", "ulpfec", "parityfec", "flexfec", "flexfec-03"].contains(&self.name.as_str())
    }

    /// The number of audio channels; 1 where none is given.
    pub fn channels(&self) -> u32 {
        self.channels
    }

    /// For a retransmission format (RFC 4588): the payload type whose packets it repeats.
    pub fn retransmitted_type(&self) -> Option<u8> {
        number(&self.parameters.get("apt")?).filter(|_| self.name == "rtx")
    }
}

/// The payload type that an attribute such as `a=fmtp:` is about, and the rest of its value.
pub(super) fn about<'a>(line: Line<'a>, prefix: &str) -> Option<(u8, &'a str)> {
    let (payload_type, rest) = line.after(prefix)?.trim().split_once(' ')?;
    Some((number(payload_type)?, rest.trim()))
}

/// The name and the clock rate of an `a=rtpmap` value.
pub(super) fn encoding(value: &str) -> Option<(&str, u32)> {
    let mut parts = value.split('/');
    Some((parts.next()?, number(parts.next()?)?))
}

pub(super) fn static_encoding(payload_type: u8) -> Option<(&'static str, u32)> {
    STATIC.iter().find(|known| known.0 == payload_type).map(|known| (known.1, known.2))
}

/// An RTP header extension (RFC 8285).
#[derive(Clone)]
pub(super) struct Extension<'a> {
    pub id: u16,
    pub uri: &'a str,
    /// All that follows `a=extmap:`.
    pub value: &'a str,
}

/// The formats of a media section. `listed` is what follows the port in its `m=` line.
pub(super) fn formats_of(section: &[Line<'_>], listed: &str) -> Vec<Format> {
    let attribute = |prefix: &str, wanted: u8| {
        section
            .iter()
            .filter_map(|line| about(*line, prefix))
            .find(|(kind, _)| *kind == wanted)
            .map(|found| found.1)
    };
    let format = |payload_type: u8| {
        let mapped = attribute("a=rtpmap:", payload_type);
        let (name, clock_rate) = mapped.and_then(encoding).or(static_encoding(payload_type))?;
        let channels = mapped.and_then(|value| number(value.split('/').nth(2)?)).unwrap_or(1);
        let parameters = Parameters::new(attribute("a=fmtp:", payload_type).unwrap_or_default());
        Some(Format {
            payload_type,
            name: name.to_ascii_lowercase(),
            clock_rate,
            channels,
            parameters,
        })
    };
    let listed = if listed.contains("RTP/") { listed } else { "" };
    let numbers = listed.split_ascii_whitespace().filter_map(number::<u8>);
    numbers.filter(|payload_type| *payload_type < 128).take(128).filter_map(format).collect()
}
