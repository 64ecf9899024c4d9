//! What one media section says.

use std::net::IpAddr;

use super::{
    direction::Direction,
    error::SdpError,
    formats::{about, encoding, static_encoding},
    line::Line,
    preconditions::Preconditions,
};
use crate::{
    media::{MediaAddress, Protocol},
    syntax::number,
};

/// The `a=setup` attribute (RFC 4145).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setup {
    /// This end connects.
    Active,
    /// This end listens.
    Passive,
    /// The answerer chooses. Any other value than the two above is read as this.
    Either,
}

/// What one media line says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Media {
    /// Whether the media runs over UDP or TCP.
    pub protocol: Protocol,
    /// Where the media is received. `None` when the port is 0. The address may be unspecified, an
    /// old way to say "on hold".
    pub address: Option<MediaAddress>,
    /// Which end opens a TCP connection, if the description says.
    pub setup: Option<Setup>,
    /// Its direction, or else the session's.
    pub direction: Direction,
    /// Whether it has `a=rtcp-mux`.
    pub is_multiplexed: bool,
    /// Whether it asks for SRTP, or offers keys for it.
    pub is_encrypted: bool,
    /// The clock rate of its first format, if it is RTP.
    pub clock_rate: Option<u32>,
    pub(super) has_own_connection: bool,
    pub(super) preconditions: Preconditions,
}

/// The values that a media section gives itself or inherits from the session.
#[derive(Clone, Copy, Default)]
pub(super) struct Section {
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
    pub(super) fn from_media_line(value: &str) -> Result<Self, &'static str> {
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
            clock_rate: first_format.and_then(static_encoding).map(|(_, rate)| rate),
            ..Self::default()
        })
    }

    pub(super) fn read(&mut self, line: Line<'_>) -> Result<(), &'static str> {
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
        } else if let Some((payload_type, value)) = about(line, "a=rtpmap:") {
            if self.first_format == Some(payload_type) {
                self.clock_rate = encoding(value).map(|(_, rate)| rate);
            }
        } else if line.starts_with_any(&["a=crypto:", "a=fingerprint:", "a=zrtp-hash:"]) {
            self.is_encrypted = true;
        } else if line.is_precondition() {
            self.preconditions.read(line);
        }
        Ok(())
    }

    pub(super) fn into_media(self, session: &Self, number: usize) -> Result<Media, SdpError> {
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
