//! Session descriptions. Addresses and ports are spliced and ICE is left out; every other byte
//! stays.

mod body;
mod fitting;
mod formats;
mod line_fit;
mod parameters;
mod preconditions;
mod rewrite;
mod tailoring;

use std::net::IpAddr;

pub use body::{CONTENT_TYPE, SdpBody};
use bytes::Bytes;
pub use fitting::{Adapter, Agreement, Demand, Incompatibility, TransferTarget};
pub use formats::Format;
use preconditions::Preconditions;
pub use rewrite::{Origin, Proxying, Purpose};
use serde::{Deserialize, Serialize};

#[allow(deprecated, reason = "the released paths must stay")]
pub use crate::compat::{Guest, Unfit};
use crate::{
    media::{MediaAddress, Protocol},
    syntax::number,
};

/// Most media lines in a description.
pub const MAX_MEDIA_LINES: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SdpError {
    #[error("SDP must start with v=0 and have an o= line")]
    NotSdp,
    #[error("SDP line {0}: {1}")]
    Line(usize, &'static str),
    #[error("SDP media line {0} has no connection address")]
    NoAddress(usize),
    #[error("SDP has more than {MAX_MEDIA_LINES} media lines")]
    TooManyMediaLines,
}

/// The `a=setup` attribute (RFC 4145).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setup {
    Active,
    Passive,
    Either,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Direction {
    pub sends: bool,
    pub receives: bool,
}

impl Direction {
    const NAMES: [(&'static str, Self); 4] = [
        ("sendrecv", Self { sends: true, receives: true }),
        ("sendonly", Self { sends: true, receives: false }),
        ("recvonly", Self { sends: false, receives: true }),
        ("inactive", Self { sends: false, receives: false }),
    ];

    fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|(known, _)| *known == name).map(|(_, direction)| *direction)
    }

    /// What is left of it with a peer that has `other`.
    fn towards(self, other: Self) -> Self {
        Self { sends: self.sends && other.receives, receives: self.receives && other.sends }
    }

    fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, direction)| *direction == self).map_or("", |(name, _)| name)
    }
}

/// What one media line says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Media {
    pub protocol: Protocol,
    /// `None` when the port is 0. The address may be unspecified, an old way to say "on hold".
    pub address: Option<MediaAddress>,
    pub setup: Option<Setup>,
    pub direction: Direction,
    /// Whether it has `a=rtcp-mux`.
    pub is_multiplexed: bool,
    /// Whether it asks for SRTP, or offers keys for it.
    pub is_encrypted: bool,
    /// That of its first format, if it is RTP.
    pub clock_rate: Option<u32>,
    has_own_connection: bool,
    preconditions: Preconditions,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Bytes", into = "Bytes")]
pub struct Sdp {
    text: Bytes,
    version: u64,
    media: Vec<Media>,
}

/// A line, split from its line end.
#[derive(Clone, Copy)]
struct Line<'a> {
    bytes: &'a [u8],
    end: &'a [u8],
}

impl<'a> Line<'a> {
    /// What follows `prefix`, such as `c=` or `a=rtcp:`.
    fn after(&self, prefix: &str) -> Option<&'a str> {
        str::from_utf8(self.bytes.strip_prefix(prefix.as_bytes())?).ok()
    }

    fn direction(&self) -> Option<Direction> {
        Direction::named(self.after("a=")?.trim_end())
    }

    fn starts_with_any(&self, prefixes: &[&str]) -> bool {
        prefixes.iter().any(|prefix| self.bytes.starts_with(prefix.as_bytes()))
    }

    /// Whether it offers a way around the connection address: ICE (RFC 8839) or an alternate one
    /// (RFC 6947).
    fn is_bypass(&self) -> bool {
        self.starts_with_any(&[
            "a=candidate:",
            "a=ice-",
            "a=remote-candidates:",
            "a=end-of-candidates",
            "a=altc:",
        ])
    }

    fn is_precondition(&self) -> bool {
        self.starts_with_any(&["a=curr:qos ", "a=des:qos ", "a=conf:qos "])
    }
}

fn lines(text: &[u8]) -> impl Iterator<Item = Line<'_>> {
    text.split_inclusive(|&byte| byte == b'\n').map(|line| {
        let length =
            line.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
        Line { bytes: &line[..length], end: &line[length..] }
    })
}

/// The values that a media section gives itself or inherits from the session.
#[derive(Clone, Copy, Default)]
struct Section {
    protocol: Option<Protocol>,
    port: u16,
    rtcp_port: Option<u16>,
    connection: Option<IpAddr>,
    setup: Option<Setup>,
    direction: Option<Direction>,
    is_multiplexed: bool,
    is_encrypted: bool,
    first_format: Option<u8>,
    clock_rate: Option<u32>,
    preconditions: Preconditions,
}

impl Section {
    fn from_media_line(value: &str) -> Result<Self, &'static str> {
        let mut fields = value.split_ascii_whitespace().skip(1);
        let port =
            fields.next().and_then(number).ok_or("the port must be one number up to 65535")?;
        let transport = fields.next().ok_or("the transport is missing")?;
        let is_tcp =
            transport.split('/').next().is_some_and(|name| name.eq_ignore_ascii_case("tcp"));
        let first_format = fields.next().and_then(number).filter(|_| transport.contains("RTP/"));
        Ok(Self {
            protocol: Some(if is_tcp { Protocol::Tcp } else { Protocol::Udp }),
            port,
            is_encrypted: transport.contains("SAVP"),
            first_format,
            clock_rate: first_format.and_then(formats::static_encoding).map(|(_, rate)| rate),
            ..Self::default()
        })
    }

    fn read(&mut self, line: Line<'_>) -> Result<(), &'static str> {
        if let Some(value) = line.after("c=") {
            let address =
                value.split_ascii_whitespace().nth(2).map(|text| text.trim_matches(['[', ']']));
            let address =
                address.and_then(|text| text.parse::<IpAddr>().ok()).map(|ip| ip.to_canonical());
            let unicast = address.filter(|ip| !ip.is_multicast());
            self.connection = Some(unicast.ok_or("the connection must be a unicast IP address")?);
        } else if let Some(value) = line.after("a=rtcp:") {
            self.rtcp_port = Some(
                value.split_ascii_whitespace().next().and_then(number).ok_or("bad RTCP port")?,
            );
        } else if let Some(value) = line.after("a=setup:") {
            self.setup = Some(match value.trim() {
                "active" => Setup::Active,
                "passive" => Setup::Passive,
                _ => Setup::Either,
            });
        } else if let Some(direction) = line.direction() {
            self.direction = Some(direction);
        } else if line.bytes.trim_ascii_end() == b"a=rtcp-mux" {
            self.is_multiplexed = true;
        } else if let Some((payload_type, value)) = formats::about(line, "a=rtpmap:") {
            if self.first_format == Some(payload_type) {
                self.clock_rate = formats::encoding(value).map(|(_, rate)| rate);
            }
        } else if line.starts_with_any(&["a=crypto:", "a=fingerprint:", "a=zrtp-hash:"]) {
            self.is_encrypted = true;
        } else if line.is_precondition() {
            self.preconditions.read(line);
        }
        Ok(())
    }

    fn into_media(self, session: &Self, number: usize) -> Result<Media, SdpError> {
        let address = match (self.port, self.connection.or(session.connection)) {
            (0, _) => None,
            (_, None) => return Err(SdpError::NoAddress(number)),
            (port, Some(address)) => {
                let rtcp_port = self.rtcp_port.filter(|rtcp| *rtcp != port.wrapping_add(1));
                Some(MediaAddress { address, port, rtcp_port })
            }
        };
        Ok(Media {
            protocol: self.protocol.unwrap_or(Protocol::Udp),
            address,
            setup: self.setup.or(session.setup),
            direction: self
                .direction
                .or(session.direction)
                .unwrap_or(Direction { sends: true, receives: true }),
            is_multiplexed: self.is_multiplexed,
            is_encrypted: self.is_encrypted || session.is_encrypted,
            clock_rate: self.clock_rate,
            has_own_connection: self.connection.is_some(),
            preconditions: self.preconditions,
        })
    }
}

impl Sdp {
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

    pub fn bytes(&self) -> &Bytes {
        &self.text
    }

    /// The session version of the `o=` line.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn media(&self) -> &[Media] {
        &self.media
    }

    /// What stands before and after the port of each `m=` line, such as `audio` and `RTP/AVP 0`.
    pub fn kinds_and_formats(&self) -> impl Iterator<Item = (&str, &str)> {
        let values = lines(&self.text).filter_map(|line| line.after("m="));
        values.map(rewrite::around_port).map(|(kind, formats)| (kind.trim(), formats.trim()))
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
    fn section(&self, index: usize) -> impl Iterator<Item = Line<'_>> {
        let mut begun = 0;
        lines(&self.text).filter(move |line| {
            begun += usize::from(line.after("m=").is_some());
            begun == index + 1
        })
    }

    /// Whether `other` differs at most in addresses, ports, connection set-up and resources,
    /// within the media lines that are active in `other`.
    pub fn same_but_for_addresses(&self, other: &Self) -> bool {
        self.media.len() == other.media.len() && self.substance(other).eq(other.substance(other))
    }

    fn substance<'a>(&'a self, active_in: &'a Self) -> impl Iterator<Item = &'a [u8]> {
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
        kept.flat_map(|line| match line.after("m=").map(rewrite::around_port) {
            Some((before, after)) => [before.as_bytes(), after.as_bytes()],
            None => [line.bytes, b""],
        })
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
