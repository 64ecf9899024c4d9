//! Media streams as SDP describes them and as a translator is told about them.
//!
//! These types are also the vocabulary of the translator's control protocol,
//! so their serialised form is a wire format.

use std::{fmt, net::IpAddr, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::schema::as_plain_enum;

/// The transport protocol of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(transform = as_plain_enum)]
pub enum Protocol {
    /// UDP, as for RTP.
    Udp,
    /// One TCP connection.
    Tcp,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Udp { "udp" } else { "tcp" })
    }
}

/// A leg of a call, and of its bindings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(transform = as_plain_enum)]
pub enum Side {
    /// The first leg, which in a call is the caller's.
    A,
    /// The second leg, which in a call is the callee's.
    B,
}

impl Side {
    /// Both legs, in the order in which arrays have them.
    pub const BOTH: [Self; 2] = [Self::A, Self::B];

    /// The opposite leg.
    pub fn other(self) -> Self {
        if self == Self::A { Self::B } else { Self::A }
    }
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::A { "a" } else { "b" })
    }
}

/// Where one party receives a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MediaAddress {
    /// The party's IP address.
    pub address: IpAddr,
    /// Its port for RTP. It is 0 while it is still to be learnt from traffic.
    pub port: u16,
    /// Its port for RTCP, given when that is not the next port.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rtcp_port: Option<u16>,
}

impl MediaAddress {
    /// An address whose RTCP uses the next port.
    pub fn new(address: IpAddr, port: u16) -> Self {
        Self { address, port, rtcp_port: None }
    }

    /// The RTP and the RTCP port.
    pub fn ports(&self) -> [u16; 2] {
        let next = if self.port == 0 { 0 } else { self.port.wrapping_add(1) };
        [self.port, self.rtcp_port.unwrap_or(next)]
    }
}

/// Which source ports a leg accepts. The address is always the signalled one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SourcePort {
    /// Only the signalled port.
    #[default]
    Exact,
    /// The first one seen, for a TCP client or a sender behind NAT.
    Latch,
    /// Any; replies go to the latest.
    Follow,
    /// Any; replies go to the signalled port.
    Any,
}

/// Why a relay must not send to this address, whoever names it.
pub fn forbidden_kind(address: IpAddr) -> Option<&'static str> {
    match address.to_canonical() {
        any if any.is_loopback() => Some("a loopback address"),
        any if any.is_unspecified() || any.is_multicast() => Some("not a unicast address"),
        IpAddr::V4(v4) if v4.is_broadcast() => Some("not a unicast address"),
        IpAddr::V4(v4) if v4.is_link_local() => Some("a link-local address"),
        IpAddr::V6(v6) if v6.is_unicast_link_local() => Some("a link-local address"),
        _ => None,
    }
}

/// A device's place in an access network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Access {
    /// The index of the device's interface.
    pub ifindex: u32,
    /// The device's address on that interface.
    pub address: IpAddr,
}

/// How a translator treats one side of a stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct LegSpec {
    /// The peer's address. With none, nothing is sent to this leg or accepted from it.
    pub remote: Option<MediaAddress>,
    /// Which of the peer's ports packets are accepted from.
    pub source_port: SourcePort,
    /// Buffer what is bound for this leg.
    pub hold: bool,
    /// Keep packets from unknown senders for a moment, in case signalling is about to name them.
    pub expect_move: bool,
    /// Whose buffer allowance this leg uses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subscriber: Option<String>,
    /// On a device: the interface and address to send from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access: Option<Access>,
    /// On a device: how to check on the far end, which must be a trim translator.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub probe: Option<Probe>,
    /// After a move, wait this long before sending, so that packets on a longer old path arrive
    /// first.
    #[serde(skip_serializing_if = "is_zero")]
    pub settle_ms: u32,
    /// A new value counts as a move to the same `remote`: its port is learnt anew, and probes start
    /// again.
    #[serde(skip_serializing_if = "is_zero")]
    pub serial: u32,
    /// Where else the peer may turn out to be. The leg moves there when a packet comes from there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub learn: Option<Learn>,
    /// Which of the binding's addresses to send from, where several are of the peer's family.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local: Option<IpAddr>,
    /// The peer sends and takes RTCP on its RTP port. Needed only where the other leg's does not.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub rtcp_mux: bool,
    /// The TOS byte or traffic class of what is sent to the leg, less its ECN bits; with none, the
    /// translator's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tos: Option<u8>,
    /// The leg sends RTP in the clear.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rtp: Option<Rtp>,
}

/// What signalling knows of a leg's peer beyond its [`LegSpec`]. The default says nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LegSignalling {
    /// The address in the peer's SDP. With one, the translator finds the sender by its latching
    /// rule (RFC 7362), and [`LegSpec::remote`] is only where it sends until then.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub described: Option<IpAddr>,
    /// The address that the peer's SIP came from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sip_source: Option<IpAddr>,
    /// Its SIP has visibly passed a NAT.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub behind_nat: bool,
    /// The offers and answers so far.
    pub negotiation: Negotiation,
    /// The peer may not have our answer yet, so the sources that it has left stay valid.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unacknowledged: bool,
    /// How many places the peer has had.
    #[serde(skip_serializing_if = "is_zero")]
    pub revision: u32,
    /// Its place comes from a store, and it has not named one since. A leg with a higher revision
    /// stays where it is.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub restored: bool,
}

/// How far the offers and answers about a stream have come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Negotiation {
    /// How many there have been, from either side. Each opens the latch.
    pub descriptions: u32,
    /// The call's first offer and answer are over.
    pub renegotiated: bool,
}

impl Negotiation {
    /// Counts an offer or an answer.
    pub fn note_description(&mut self, is_renegotiation: bool) {
        self.descriptions = self.descriptions.wrapping_add(1);
        self.renegotiated |= is_renegotiation;
    }
}

/// Lets a translator read a leg's reports, and keep its stream whole when another device takes the
/// leg.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rtp {
    /// The rate of the RTP timestamps, in Hz.
    pub clock_rate: u32,
    /// A new value says that another device sends from now on. Its stream is made to go on from the
    /// last one's.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub device: u32,
    /// Up to four payload types to change in what the leg sends, each as it comes and as it leaves.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub payload_types: Vec<[u8; 2]>,
}

/// How well a party receives a stream, by its latest RTCP report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Reception {
    /// The share of packets that were lost, from 0 to 1.
    pub loss: f32,
    /// The interarrival jitter.
    pub jitter_ms: u32,
}

/// Where a leg may move to without signalling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Learn {
    /// Any address, again and again, so that anyone who finds the port can take the leg.
    Anywhere,
    /// This one address.
    #[serde(untagged)]
    At(IpAddr),
}

fn is_zero(number: &u32) -> bool {
    *number == 0
}

/// How a device probes the translator at the far end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Probe {
    /// Seldom, to open a NAT and keep it open.
    KeepAlive,
    /// Often, and report when no answer comes.
    Watch,
}

/// The number of a binding on its translator.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(transparent)]
pub struct BindingId(pub u64);

impl fmt::Display for BindingId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a translator set aside for a stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Anchor {
    /// The binding that relays the stream.
    pub id: BindingId,
    /// The translator's addresses, one for each address family. The ports are the same on both.
    pub addresses: Vec<IpAddr>,
    /// The RTP port of leg A and of leg B. RTCP uses the next one.
    pub ports: [u16; 2],
}

impl Anchor {
    /// The address that `peer` can reach, or else the first.
    pub fn address_for(&self, peer: IpAddr) -> Option<IpAddr> {
        let same_family = self.addresses.iter().find(|address| address.is_ipv4() == peer.is_ipv4());
        same_family.or(self.addresses.first()).copied()
    }
}

/// What a call asks of its translator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MediaCommand {
    /// Set ports aside for a new stream.
    Create {
        /// Names the binding's owner in listings.
        label: String,
        /// The stream's transport protocol.
        protocol: Protocol,
    },
    /// Say where both legs are, and how to treat them.
    Update {
        /// The binding to change.
        id: BindingId,
        /// The stream's transport protocol.
        protocol: Protocol,
        /// The whole new state of leg A and of leg B.
        legs: Box<[LegSpec; 2]>,
    },
    /// Free a binding and its ports.
    Delete {
        /// The binding to free.
        id: BindingId,
    },
}

/// What became of the packets of one leg.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Traffic {
    /// Packets that were received from the leg and sent on.
    pub packets: u64,
    /// The bytes of those packets.
    pub bytes: u64,
    /// Packets that were bound for the leg, and dropped while they waited.
    pub lost: u64,
    /// Packets that were received on the leg's ports from a wrong sender.
    pub refused: u64,
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, more: Self) {
        self.packets = self.packets.saturating_add(more.packets);
        self.bytes = self.bytes.saturating_add(more.bytes);
        self.lost = self.lost.saturating_add(more.lost);
        self.refused = self.refused.saturating_add(more.refused);
    }
}

/// The translator's answer to a command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MediaReply {
    /// The binding has been made.
    Created(Anchor),
    /// The binding has been changed.
    Updated {
        /// How long the packets that are being released will take to leave.
        backlog: Duration,
    },
    /// The binding has been freed. It has the final counters of both legs, if it was still there.
    Deleted(Option<[Traffic; 2]>),
    /// The translator no longer has the binding.
    Gone,
    /// The translator has refused for this reason, and asking again will not help.
    Refused(String),
    /// The translator did not answer.
    Unreachable,
}
