//! The codecs of a media line.

use super::{Line, Sdp};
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
/// Parameters that change a codec's packets, so that both ends must have the same. Each is 0 when not given.
const FRAMING: [&str; 2] = ["octet-align=", "packetization-mode="];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Format {
    pub payload_type: u8,
    /// In lower case.
    pub name: String,
    pub clock_rate: u32,
    framing: String,
}

impl Format {
    /// Whether it is the same codec, under whatever number.
    pub fn is_like(&self, other: &Self) -> bool {
        (&self.name, self.clock_rate, &self.framing) == (&other.name, other.clock_rate, &other.framing)
    }

    /// Whether it only goes along with a codec, as key presses and repair packets do.
    pub fn is_auxiliary(&self) -> bool {
        ["telephone-event", "cn", "rtx", "red", "ulpfec", "flexfec"].contains(&self.name.as_str())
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

impl Sdp {
    /// The RTP formats of a media line, the preferred one first.
    pub fn formats(&self, line: usize) -> Vec<Format> {
        let section: Vec<Line<'_>> = self.section(line).collect();
        let attribute = |prefix: &str, wanted: u8| {
            section
                .iter()
                .filter_map(|line| about(*line, prefix))
                .find(|(kind, _)| *kind == wanted)
                .map(|found| found.1)
        };
        let format = |payload_type: u8| {
            let mapped = attribute("a=rtpmap:", payload_type).and_then(encoding);
            let (name, clock_rate) = mapped.or(static_encoding(payload_type))?;
            let parameters = attribute("a=fmtp:", payload_type).unwrap_or_default().split(';').map(str::trim);
            let framing = parameters.filter(|parameter| {
                FRAMING.iter().any(|name| parameter.starts_with(name)) && !parameter.ends_with("=0")
            });
            Some(Format { payload_type, name: name.to_ascii_lowercase(), clock_rate, framing: framing.collect() })
        };
        let listed =
            self.kinds_and_formats().nth(line).map(|(_, formats)| formats).filter(|list| list.contains("RTP/"));
        let numbers = listed.unwrap_or_default().split_ascii_whitespace().filter_map(number::<u8>);
        numbers.filter(|payload_type| *payload_type < 128).take(128).filter_map(format).collect()
    }

    /// What `b=AS` or `b=TIAS` gives for a media line, in kbit/s.
    pub fn bandwidth(&self, line: usize) -> Option<u32> {
        self.section(line).find_map(|line| {
            let bits = || number::<u32>(line.after("b=TIAS:")?.trim()).map(|bits| bits.div_ceil(1000));
            line.after("b=AS:").and_then(|kilobits| number(kilobits.trim())).or_else(bits)
        })
    }
}
