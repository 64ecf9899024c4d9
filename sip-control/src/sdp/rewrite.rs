//! Writes a description with other addresses and ports.

use std::net::IpAddr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    description::Sdp,
    direction::Direction,
    line::{Line, around_port, connection, lines},
    media::{Media, Setup},
    preconditions::Preconditions,
};
use crate::media::MediaAddress;

/// The `o=` line that one peer sees. Only its version may change during a session (RFC 3264).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    user_and_session: String,
    /// The session version, which must rise with every change.
    pub version: u64,
    address: IpAddr,
}

impl Origin {
    /// Takes over the origin of `sdp`, with another address.
    pub fn adopt(sdp: &Sdp, address: IpAddr) -> Self {
        let line = lines(sdp.bytes()).find_map(|line| line.after("o=")).unwrap_or_default();
        let mut fields = line.split_ascii_whitespace();
        let user_and_session =
            format!("{} {}", fields.next().unwrap_or("-"), fields.next().unwrap_or("0"));
        // Leaves room to count up.
        Self { user_and_session, version: sdp.version().min(1 << 62), address }
    }
}

/// What a SIP proxy, which is no party to the session, asks of its relay.
#[derive(Clone, Debug, Default)]
pub struct Proxying {
    /// Whether the `o=` line gets the relay's address.
    pub replaces_origin: bool,
    /// Whether the session's `c=` line does, even where every media line has its own.
    pub replaces_session_connection: bool,
    /// Whether each media line is to have `a=rtcp-mux`.
    pub multiplexed: Vec<bool>,
}

/// What a rewritten description is for.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// It passes from one party to the other.
    Relay,
    /// It passes a SIP proxy that uses us as its relay.
    Proxy(&'a Proxying),
    /// It is our own offer, in a running session.
    Offer,
    /// It is our own offer, which holds only once we have resources for it.
    ConditionalOffer {
        /// Whether they are reserved already.
        has_resources: bool,
    },
    /// It is our own answer, in a running session.
    Answer {
        /// The offer that it answers.
        offer: &'a Sdp,
        /// The offerer's description that is in force.
        agreed: &'a Sdp,
    },
}

/// The media section being written.
struct Current {
    index: usize,
    target: Option<MediaAddress>,
    /// A `c=` line still to be added.
    connection: Option<IpAddr>,
    /// A direction that replaces the section's own.
    direction: Option<Direction>,
    /// Attributes still to be added.
    attributes: Vec<String>,
    rtcp_shares_port: bool,
}

struct Writer<'a> {
    out: Vec<u8>,
    line_end: &'a [u8],
}

impl Writer<'_> {
    fn line(&mut self, bytes: impl AsRef<[u8]>, end: &[u8]) {
        self.out.extend_from_slice(bytes.as_ref());
        self.out.extend_from_slice(end);
    }

    fn added_line(&mut self, text: String) {
        if !self.out.ends_with(b"\n") {
            self.out.extend_from_slice(self.line_end);
        }
        self.line(text, self.line_end);
    }

    /// Adds the lines that belong before `next`, in the order that RFC 8866 prescribes.
    fn complete(&mut self, section: &mut Current, next: Option<Line<'_>>) {
        let next_is = |prefixes: &[&str]| next.is_some_and(|line| line.starts_with_any(prefixes));
        if let Some(address) = section.connection.take_if(|_| !next_is(&["i="])) {
            self.added_line(format!("c={}", connection(address)));
        }
        if !next_is(&["i=", "c=", "b=", "k=", "a="]) {
            let direction =
                section.direction.take().map(|direction| format!("a={}", direction.name()));
            direction
                .into_iter()
                .chain(section.attributes.drain(..))
                .for_each(|line| self.added_line(line));
        }
    }
}

impl Sdp {
    /// The text with each media line pointed at its target; `None` disables the line.
    pub fn rewrite(
        &self,
        targets: &[Option<MediaAddress>],
        origin: &Origin,
        purpose: Purpose<'_>,
    ) -> Bytes {
        let target = |index: usize| targets.get(index).copied().flatten();
        let inheriting =
            (0..self.media().len()).filter(|&index| !self.media()[index].has_own_connection);
        let first_target = inheriting.chain(0..self.media().len()).find_map(target);
        let session_address = first_target.map_or(origin.address, |target| target.address);

        let line_end = lines(self.bytes()).next().map_or(&b"\r\n"[..], |line| line.end);
        let mut writer = Writer { out: Vec::with_capacity(self.bytes().len() + 64), line_end };
        let mut sections = self.media().iter().enumerate();
        let mut current: Option<Current> = None;
        for line in lines(self.bytes()) {
            if let Some(section) = &mut current {
                writer.complete(section, Some(line));
            }
            let index = current.as_ref().map_or(0, |section| section.index);
            if line.is_bypass() || purpose.leaves_out(line, index) {
                continue;
            }
            let replacement = if let Some(value) = line.after("m=")
                && let Some((index, media)) = sections.next()
            {
                let target = target(index);
                let offered = purpose.offered(index);
                current = Some(Current {
                    index,
                    target,
                    connection: target
                        .map(|t| t.address)
                        .filter(|a| !media.has_own_connection && *a != session_address),
                    direction: offered
                        .and_then(|offered| narrowed(media.direction, offered.direction)),
                    attributes: target
                        .map(|_| purpose.attributes(index, media))
                        .unwrap_or_default(),
                    rtcp_shares_port: media
                        .address
                        .is_some_and(|own| own.rtcp_port == Some(own.port))
                        && purpose.multiplexes(index) != Some(false),
                });
                let (before, after) = around_port(value);
                Some(format!("m={before}{}{after}", target.map_or(0, |target| target.port)))
            } else if current.is_none() && purpose.keeps(line, self) {
                None
            } else if line.bytes.starts_with(b"o=") {
                Some(format!(
                    "o={} {} {}",
                    origin.user_and_session,
                    origin.version,
                    connection(origin.address)
                ))
            } else if line.after("c=").is_some() {
                let target = current.as_ref().and_then(|section| section.target);
                Some(format!(
                    "c={}",
                    connection(target.map_or(session_address, |target| target.address))
                ))
            } else if let Some(value) = line.after("a=rtcp:") {
                current.as_ref().and_then(|section| section.rtcp_line(value))
            } else if line.direction().is_some() {
                current
                    .as_mut()
                    .and_then(|section| section.direction.take())
                    .map(|new| format!("a={}", new.name()))
            } else {
                purpose.setup_line(line, index)
            };
            writer.line(replacement.as_ref().map_or(line.bytes, String::as_bytes), line.end);
        }
        if let Some(section) = &mut current {
            writer.complete(section, None);
        }
        writer.out.into()
    }
}

impl Current {
    fn rtcp_line(&self, value: &str) -> Option<String> {
        let target = self.target?;
        let port = target.ports()[usize::from(!self.rtcp_shares_port)];
        Some(match value.split_ascii_whitespace().nth(1) {
            Some(_) => format!("a=rtcp:{port} {}", connection(target.address)),
            None => format!("a=rtcp:{port}"),
        })
    }
}

impl<'a> Purpose<'a> {
    fn offered(self, index: usize) -> Option<&'a Media> {
        match self {
            Self::Answer { offer, .. } => offer.media().get(index),
            _ => None,
        }
    }

    fn multiplexes(self, index: usize) -> Option<bool> {
        if let Self::Proxy(proxying) = self {
            proxying.multiplexed.get(index).copied()
        } else {
            None
        }
    }

    /// Whether a session-level line that we would replace must stay.
    fn keeps(self, line: Line<'_>, sdp: &Sdp) -> bool {
        let Self::Proxy(proxying) = self else { return false };
        let is_unused =
            || sdp.media().iter().all(|media| media.has_own_connection || media.address.is_none());
        line.bytes.starts_with(b"o=") && !proxying.replaces_origin
            || line.bytes.starts_with(b"c=") && !proxying.replaces_session_connection && is_unused()
    }

    fn attributes(self, index: usize, media: &Media) -> Vec<String> {
        match self {
            _ if self.multiplexes(index) == Some(true) && !media.is_multiplexed => {
                vec!["a=rtcp-mux".to_owned()]
            }
            Self::ConditionalOffer { has_resources } => Preconditions::offer(has_resources),
            _ => self
                .offered(index)
                .map(|offered| offered.preconditions.answer())
                .unwrap_or_default(),
        }
    }

    /// Our own descriptions are made from one that may be an old offer, with its conditions and its
    /// choice of keys.
    fn leaves_out(self, line: Line<'_>, index: usize) -> bool {
        let key_tag = |line: Line<'_>| {
            Some(line.after("a=crypto:")?.split_ascii_whitespace().next()?.to_owned())
        };
        match (self, key_tag(line)) {
            (Self::Relay | Self::Proxy(_), _) => {
                self.multiplexes(index) == Some(false) && line.starts_with_any(&["a=rtcp-mux"])
            }
            (Self::Answer { offer, .. }, Some(tag)) => {
                !offer.section(index).filter_map(key_tag).any(|known| known == tag)
            }
            _ => line.is_precondition(),
        }
    }

    /// Our own descriptions keep the connection that is there, and an answer must pick the role
    /// that it had.
    fn setup_line(self, line: Line<'_>, index: usize) -> Option<String> {
        if !matches!(self, Self::Relay | Self::Proxy(_)) && line.after("a=connection:").is_some() {
            return Some("a=connection:existing".to_owned());
        }
        let Self::Answer { offer, agreed } = self else { return None };
        let mut roles = [offer, agreed].into_iter().filter_map(|sdp| sdp.media().get(index)?.setup);
        let role = if roles.find(|role| *role != Setup::Either) == Some(Setup::Passive) {
            "active"
        } else {
            "passive"
        };
        line.after("a=setup:actpass").map(|_| format!("a=setup:{role}"))
    }
}

/// Our direction cut down to what the offer allows, if it must be.
fn narrowed(ours: Direction, offered: Direction) -> Option<Direction> {
    let allowed = ours.towards(offered);
    (allowed != ours).then_some(allowed)
}
