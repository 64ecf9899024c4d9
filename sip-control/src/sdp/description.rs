//! A parsed description, and what can be read from it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    error::{MAX_MEDIA_LINES, SdpError},
    formats::{Extension, Format, formats_of},
    line::{Line, around_port, lines, push, push_disabled},
    media::{Media, Section},
};
use crate::{media::MediaAddress, syntax::number};

/// As many as RTP has numbers for.
const MAX_EXTENSIONS: usize = 255;

/// A session description (RFC 8866), with its text as it was received.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Bytes", into = "Bytes")]
pub struct Sdp {
    text: Bytes,
    version: u64,
    media: Vec<Media>,
}

impl Sdp {
    /// Reads a description. It checks only what anchoring its media depends on.
    pub fn parse(text: impl Into<Bytes>) -> Result<Self, SdpError> {
        let text: Bytes = text.into();
        if !text.trim_ascii_start().starts_with(b"v=0") {
            return Err(SdpError::NotSdp);
        }
        let mut version = None;
        let mut session = Section::default();
        let mut sections: Vec<Section> = Vec::new();
        for (index, line) in lines(&text).enumerate() {
            let fault = |cause| SdpError::Line(index + 1, cause);
            if line.bytes.starts_with(b"o=") {
                let field = String::from_utf8_lossy(line.bytes)
                    .split_ascii_whitespace()
                    .nth(2)
                    .and_then(number);
                version = Some(field.unwrap_or(0));
            } else if let Some(value) = line.after("m=") {
                if sections.len() == MAX_MEDIA_LINES {
                    return Err(SdpError::TooManyMediaLines);
                }
                sections.push(Section::from_media_line(value).map_err(fault)?);
            } else {
                sections.last_mut().unwrap_or(&mut session).read(line).map_err(fault)?;
            }
        }
        let media = sections
            .into_iter()
            .zip(1..)
            .map(|(section, number)| section.into_media(&session, number));
        Ok(Self {
            version: version.ok_or(SdpError::NotSdp)?,
            media: media.collect::<Result<_, _>>()?,
            text,
        })
    }

    /// The text, unchanged.
    pub fn bytes(&self) -> &Bytes {
        &self.text
    }

    /// The session version of the `o=` line.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The media lines, in their order.
    pub fn media(&self) -> &[Media] {
        &self.media
    }

    /// What stands before and after the port of each `m=` line, such as `audio` and `RTP/AVP 0`.
    pub fn kinds_and_formats(&self) -> impl Iterator<Item = (&str, &str)> {
        let values = lines(&self.text).filter_map(|line| line.after("m="));
        values.map(around_port).map(|(kind, formats)| (kind.trim(), formats.trim()))
    }

    /// The address of each media line.
    pub fn addresses(&self) -> Vec<Option<MediaAddress>> {
        self.media.iter().map(|media| media.address).collect()
    }

    /// Whether its sender has all the resources that it made a condition (RFC 3312).
    pub fn has_its_resources(&self) -> bool {
        self.media.iter().all(|media| media.address.is_none() || media.preconditions.are_met())
    }

    /// The lines of one media section.
    pub(super) fn section(&self, index: usize) -> impl Iterator<Item = Line<'_>> {
        let mut begun = 0;
        lines(&self.text).filter(move |line| {
            begun += usize::from(line.after("m=").is_some());
            begun == index + 1
        })
    }

    /// Whether `other` differs at most in addresses, ports, connection set-up and resources,
    /// within the media lines that are active in `other`.
    pub fn same_but_for_addresses(&self, other: &Self) -> bool {
        self.media.len() == other.media.len()
            && self.significant_lines(other).eq(other.significant_lines(other))
    }

    fn significant_lines<'a>(&'a self, active_in: &'a Self) -> impl Iterator<Item = &'a [u8]> {
        const INCIDENTAL: [&str; 5] = ["o=", "c=", "a=rtcp:", "a=setup:", "a=connection:"];
        let mut sections = active_in.media.iter();
        let mut active = true;
        let kept = lines(&self.text).filter(move |line| {
            if line.after("m=").is_some() {
                active = sections.next().is_some_and(|media| media.address.is_some());
            }
            active
                && !(line.bytes.is_empty()
                    || line.starts_with_any(&INCIDENTAL)
                    || line.is_bypass()
                    || line.is_precondition())
        });
        kept.flat_map(|line| match line.after("m=").map(around_port) {
            Some((before, after)) => [before.as_bytes(), after.as_bytes()],
            None => [line.bytes, b""],
        })
    }

    /// The RTP formats of a media line, the preferred one first.
    pub fn formats(&self, line: usize) -> Vec<Format> {
        let (_, listed) = self.kinds_and_formats().nth(line).unwrap_or_default();
        formats_of(&self.section(line).collect::<Vec<_>>(), listed)
    }

    /// What `b=AS` or `b=TIAS` gives for a media line, in kbit/s.
    pub fn bandwidth(&self, line: usize) -> Option<u32> {
        self.section(line).find_map(|line| {
            let bits =
                || number::<u32>(line.after("b=TIAS:")?.trim()).map(|bits| bits.div_ceil(1000));
            line.after("b=AS:").and_then(|kilobits| number(kilobits.trim())).or_else(bits)
        })
    }

    /// The same with as many media lines as `peer` has, as far as disabled ones can make up the
    /// difference.
    pub fn in_shape_of(&self, peer: &Self) -> Self {
        let needed =
            self.media.iter().rposition(|media| media.address.is_some()).map_or(0, |last| last + 1);
        let count = needed.max(peer.media.len());
        if count == self.media.len() {
            return self.clone();
        }
        let mut text = Vec::new();
        let mut begun = 0;
        for line in lines(&self.text).filter(|line| !line.bytes.is_empty()) {
            begun += usize::from(line.after("m=").is_some());
            if begun <= count {
                push(&mut text, line.bytes);
            }
        }
        peer.kinds_and_formats()
            .skip(self.media.len())
            .for_each(|missing| push_disabled(&mut text, missing));
        Self::parse(text).unwrap_or_else(|_| self.clone())
    }

    /// Whether both are descriptions of one party's session, by their `o=` lines.
    pub fn has_origin_of(&self, other: &Self) -> bool {
        fn name(sdp: &Sdp) -> impl Iterator<Item = &str> {
            lines(&sdp.text)
                .find_map(|line| line.after("o="))
                .unwrap_or_default()
                .split_ascii_whitespace()
                .take(2)
        }
        name(self).eq(name(other))
    }

    pub(super) fn session_lines(&self) -> impl Iterator<Item = Line<'_>> {
        lines(&self.text).take_while(|line| line.after("m=").is_none())
    }

    pub(super) fn transport(&self, line: usize) -> &str {
        let formats = self.kinds_and_formats().nth(line).unwrap_or_default().1;
        formats.split_ascii_whitespace().next().unwrap_or_default()
    }

    /// The header extensions of a media line, with those that it has from the session.
    pub(super) fn extensions(&self, line: usize) -> Vec<Extension<'_>> {
        let values = self
            .session_lines()
            .chain(self.section(line))
            .filter_map(|line| line.after("a=extmap:"));
        let extensions = values.filter_map(|value| {
            let mut words = value.split_ascii_whitespace();
            Some(Extension {
                id: number(words.next()?.split('/').next()?)?,
                uri: words.next()?,
                value,
            })
        });
        extensions.take(MAX_EXTENSIONS).collect()
    }

    /// The `a=ssrc` and `a=ssrc-group` lines of a media section.
    pub(super) fn sources(&self, line: usize) -> Vec<&[u8]> {
        self.section(line)
            .filter(|line| line.starts_with_any(&["a=ssrc"]))
            .map(|line| line.bytes)
            .collect()
    }

    pub(super) fn mid(&self, line: usize) -> Option<&str> {
        self.section(line).find_map(|line| line.after("a=mid:"))
    }
}

impl TryFrom<Bytes> for Sdp {
    type Error = SdpError;

    fn try_from(text: Bytes) -> Result<Self, SdpError> {
        Self::parse(text)
    }
}

impl From<Sdp> for Bytes {
    fn from(sdp: Sdp) -> Self {
        sdp.text
    }
}
