//! The IEEE 802.21 messages of a context transfer, as they travel over UDP (RFC 5677).
//!
//! What the standard has no place for stands in experimental TLVs: the calls' demand, the lease,
//! the key, and the HMAC.

use std::net::{IpAddr, SocketAddr};

use bytes::{Buf, BufMut};
use ipnet::IpNet;

#[allow(deprecated, reason = "the released path must stay")]
pub use crate::compat::Sealed;
use crate::{
    message_auth::{Key, Stamp, Tag},
    mobility::{Lease, MAX_CANDIDATES, Mac},
    sdp::Demand,
};

/// The UDP port that is assigned to IEEE 802.21.
pub const DEFAULT_PORT: u16 = 4551;
/// The longest message that is read, in bytes.
pub const MAX_MESSAGE_LEN: usize = 2048;
/// The longest name, codec or reason, in bytes. Longer ones are cut.
pub const MAX_TEXT_LEN: usize = 120;
const MAX_CODECS: usize = 8;
const VERSION: u8 = 0x10;
const WIRELESS_LAN: u8 = 19;
/// A MAC address as a LINK_ADDR starts with its choice, its address family and its length.
const MAC_START: [u8; 4] = [0, 0, 6, 6];

const SOURCE: u8 = 1;
const DESTINATION: u8 = 2;
const STATUS: u8 = 3;
const VALID_TIME: u8 = 12;
const POINT_LISTS: u8 = 31;
const MOBILE_NODE: u8 = 52;
const POINT: u8 = 60;
const DEMAND: u8 = 101;
const LEASE: u8 = 102;
const KEY: u8 = 103;
const REASON: u8 = 104;
const AUTHENTICATOR: u8 = 110;

/// The kind of a message. The values are the service and the action of the message's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The device asks which access points its home network has agreements for.
    GetInformation = 0x4001,
    /// The device asks which of those have room for its calls.
    CandidateQuery = 0x3005,
    /// One AS asks another whether it has room.
    NetworkQuery = 0x3006,
    /// The device asks that its security context go to the chosen network.
    Commit = 0x3007,
    /// One AS has another prepare for the device.
    NetworkCommit = 0x3009,
    /// The device tells the new network that it has arrived.
    Complete = 0x300a,
    /// One AS tells the other that the handover is complete.
    NetworkComplete = 0x300b,
}

/// An IEEE 802.21 request or response.
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    /// What it asks or answers.
    pub kind: Kind,
    /// Whether it answers a request.
    pub is_response: bool,
    /// The number that ties a response to its request. It has twelve bits.
    pub transaction: u16,
    /// The sender's MIHF identifier.
    pub source: String,
    /// The receiver's MIHF identifier.
    pub destination: String,
    /// The reason, in a response that refuses.
    pub refusal: Option<String>,
    /// The device that two networks talk about.
    pub node: Option<String>,
    /// The access points that it is about.
    pub points: Vec<Mac>,
    /// What the device's calls need.
    pub demand: Option<Demand>,
    /// The device's address in the next network.
    pub lease: Option<Lease>,
    /// How long the lease lasts, in seconds.
    pub lifetime: Option<u32>,
    /// The device's key. It travels encrypted.
    pub key: Option<Key>,
}

/// A received message whose authentication code has not been checked yet.
pub struct Unverified<'a> {
    message: Message,
    signed: &'a [u8],
    /// When the sender says that it was sent.
    pub stamp: Stamp,
    /// Its authentication code.
    pub tag: Tag,
}

fn put_tlv(out: &mut Vec<u8>, kind: u8, value: &[u8]) {
    out.push(kind);
    match value.len() {
        short @ ..=128 => out.push(short as u8),
        long => out.extend([&[0x82][..], &(long as u16 - 128).to_be_bytes()].concat()),
    }
    out.extend(value);
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&[bytes.len() as u8], bytes].concat()
}

fn text(text: &str) -> Vec<u8> {
    counted(&text.as_bytes()[..text.floor_char_boundary(MAX_TEXT_LEN)])
}

fn link_address(mac: &Mac) -> Vec<u8> {
    [&MAC_START[..], &mac.0].concat()
}

fn address(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(v4) => counted(&v4.octets()),
        IpAddr::V6(v6) => counted(&v6.octets()),
    }
}

/// One link of the device, whose own address does not matter, with its candidates.
fn point_list(points: &[Mac]) -> Vec<u8> {
    let points = &points[..points.len().min(MAX_CANDIDATES)];
    let mut out = vec![1, WIRELESS_LAN];
    out.extend(link_address(&Mac([0; 6])));
    out.push(points.len() as u8);
    out.extend(points.iter().flat_map(link_address));
    out
}

fn demand(demand: &Demand) -> Vec<u8> {
    let codecs = demand.codecs.iter().take(MAX_CODECS).flat_map(|codec| text(codec));
    demand.kbit.to_be_bytes().into_iter().chain(codecs).collect()
}

fn lease(lease: Lease) -> Vec<u8> {
    let mut out = address(lease.address.addr());
    out.push(lease.address.prefix_len());
    out.extend(address(lease.gateway));
    if let Some(proxy) = lease.proxy {
        out.extend(address(proxy.ip()));
        out.put_u16(proxy.port());
    }
    out
}

fn take_counted<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = rest.try_get_u8().ok()?;
    rest.split_off(..length.into())
}

fn take_text(rest: &mut &[u8]) -> Option<String> {
    Some(str::from_utf8(take_counted(rest)?).ok()?.replace(char::is_control, " "))
}

fn take_address(rest: &mut &[u8]) -> Option<IpAddr> {
    let bytes = take_counted(rest)?;
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

fn take_mac(rest: &mut &[u8]) -> Option<Mac> {
    rest.split_off(..10)?.strip_prefix(&MAC_START)?.try_into().ok().map(Mac)
}

/// Encrypts and decrypts. No two messages under one key have the same stamp and transaction.
fn masked(inner: &Key, outer: &Key, stamp: Stamp, transaction: u16) -> Key {
    let Key(mask) = outer.derive("mask", &[&stamp.0.to_be_bytes(), &transaction.to_be_bytes()]);
    Key(std::array::from_fn(|at| inner.0[at] ^ mask[at]))
}

impl Kind {
    const ALL: [Self; 7] = [
        Self::GetInformation,
        Self::CandidateQuery,
        Self::NetworkQuery,
        Self::Commit,
        Self::NetworkCommit,
        Self::Complete,
        Self::NetworkComplete,
    ];

    /// Whether it passes between two ASs, and not between a device and an AS.
    pub fn is_between_networks(self) -> bool {
        matches!(self, Self::NetworkQuery | Self::NetworkCommit | Self::NetworkComplete)
    }
}

impl Message {
    /// A request with transaction number 0 and no optional field.
    pub fn request(kind: Kind, source: &str, destination: &str, points: Vec<Mac>) -> Self {
        Self {
            kind,
            is_response: false,
            transaction: 0,
            source: source.to_owned(),
            destination: destination.to_owned(),
            refusal: None,
            node: None,
            points,
            demand: None,
            lease: None,
            lifetime: None,
            key: None,
        }
    }

    /// The response that accepts this request, with no optional field.
    pub fn response(&self) -> Self {
        let bare = Self::request(self.kind, &self.destination, &self.source, Vec::new());
        Self { is_response: true, transaction: self.transaction, ..bare }
    }

    /// The response that refuses this request.
    pub fn refused(&self, reason: impl ToString) -> Self {
        Self { refusal: Some(reason.to_string()), ..self.response() }
    }

    /// The bytes to send, with a timestamp and an authentication code under `key`.
    pub fn sign(&self, key: &Key, stamp: Stamp) -> Vec<u8> {
        let mut out = vec![VERSION, 0];
        out.put_u16(self.kind as u16 | if self.is_response { 0x800 } else { 0x400 });
        out.put_u32(u32::from(self.transaction & 0xfff) << 16);
        let mut add = |kind, value: Option<Vec<u8>>| {
            if let Some(value) = value {
                put_tlv(&mut out, kind, &value);
            }
        };
        add(SOURCE, Some(text(&self.source)));
        add(DESTINATION, Some(text(&self.destination)));
        add(STATUS, self.is_response.then(|| vec![if self.refusal.is_some() { 2 } else { 0 }]));
        add(MOBILE_NODE, self.node.as_deref().map(text));
        if matches!(self.kind, Kind::GetInformation | Kind::CandidateQuery) {
            add(POINT_LISTS, Some(point_list(&self.points)));
        } else {
            add(POINT, self.points.first().map(link_address));
        }
        add(VALID_TIME, self.lifetime.map(|seconds| seconds.to_be_bytes().into()));
        add(DEMAND, self.demand.as_ref().map(demand));
        add(LEASE, self.lease.map(lease));
        let encrypt = |inner| masked(inner, key, stamp, self.transaction & 0xfff).0.into();
        add(KEY, self.key.as_ref().map(encrypt));
        add(REASON, self.refusal.as_deref().map(text));
        out.extend([AUTHENTICATOR, (size_of::<u64>() + size_of::<Tag>()) as u8]);
        out.put_u64(stamp.0);
        let payload_len = (out.len() + size_of::<Tag>() - 8) as u16;
        out[6..8].copy_from_slice(&payload_len.to_be_bytes());
        out.extend(key.tag("mih", &[&out]));
        out
    }

    fn read_tlv(&mut self, kind: u8, mut value: &[u8]) -> Option<()> {
        let rest = &mut value;
        match kind {
            SOURCE => self.source = take_text(rest)?,
            DESTINATION => self.destination = take_text(rest)?,
            STATUS if rest.try_get_u8().ok()? != 0 => _ = self.refusal.get_or_insert_default(),
            REASON => self.refusal = Some(take_text(rest)?),
            MOBILE_NODE => self.node = Some(take_text(rest)?),
            POINT => self.points = vec![take_mac(rest)?],
            POINT_LISTS => {
                let count = *rest
                    .split_off(..13)?
                    .last()
                    .filter(|count| usize::from(**count) <= MAX_CANDIDATES)?;
                self.points = (0..count).map(|_| take_mac(rest)).collect::<Option<_>>()?;
            }
            VALID_TIME => self.lifetime = Some(rest.try_get_u32().ok()?),
            DEMAND => {
                let kbit = rest.try_get_u32().ok()?;
                self.demand = Some(Demand {
                    kbit,
                    codecs: std::iter::from_fn(|| take_text(rest)).take(MAX_CODECS).collect(),
                });
            }
            LEASE => {
                let address = IpNet::new(take_address(rest)?, rest.try_get_u8().ok()?).ok()?;
                let gateway = take_address(rest)?;
                let proxy = take_address(rest).zip(rest.try_get_u16().ok()).map(SocketAddr::from);
                self.lease = Some(Lease { address, gateway, proxy });
            }
            KEY => self.key = Some(Key(value.try_into().ok()?)),
            _ => {}
        }
        Some(())
    }
}

impl<'a> Unverified<'a> {
    /// Parses a datagram. It gives `None` for anything that is malformed, or not one of ours.
    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let (signed, tag) = bytes.split_last_chunk().filter(|_| bytes.len() <= MAX_MESSAGE_LEN)?;
        let (mut rest, stamp) = signed
            .split_last_chunk()
            .map(|(rest, stamp)| (rest, Stamp(u64::from_be_bytes(*stamp))))?;
        rest = rest.strip_suffix(&[AUTHENTICATOR, 20])?;
        let [start, id, transaction, length] = [(); 4].map(|()| rest.try_get_u16().ok());
        let id = id?;
        let is_whole =
            start? & 0xf1ff == u16::from(VERSION) << 8 && usize::from(length?) + 8 == bytes.len();
        let kind = Kind::ALL.into_iter().find(|kind| is_whole && *kind as u16 == id & 0xf3ff)?;
        let bare = Message::request(kind, "", "", Vec::new());
        let mut message =
            Message { is_response: id & 0xc00 == 0x800, transaction: transaction? & 0xfff, ..bare };
        while let Ok(kind) = rest.try_get_u8() {
            let length = match rest.try_get_u8().ok()? {
                short @ ..=128 => short.into(),
                long @ (0x81 | 0x82) => {
                    128 + rest.try_get_uint(usize::from(long & 3)).ok()? as usize
                }
                _ => return None,
            };
            message.read_tlv(kind, rest.split_off(..length)?)?;
        }
        Some(Self { message, signed, stamp, tag: *tag })
    }

    /// The message as it claims to be. Use it only to find the key.
    pub fn unchecked(&self) -> &Message {
        &self.message
    }

    /// The message, with the device's key decrypted, if it was signed with `key`.
    pub fn verify(&self, key: &Key) -> Option<Message> {
        let inner = self
            .message
            .key
            .as_ref()
            .map(|inner| masked(inner, key, self.stamp, self.message.transaction));
        key.verifies(&self.tag, "mih", &[self.signed])
            .then(|| Message { key: inner, ..self.message.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_survives_and_no_changed_or_cut_message_opens() {
        let outer = Key([1; 32]);
        let inner = Key([2; 32]);
        for kind in Kind::ALL {
            let gateway = "10.0.0.1".parse().unwrap();
            let proxy = "[fd00::1]:5060".parse().ok();
            let message = Message {
                transaction: 0xabc,
                node: Some("node".to_owned()),
                points: vec![Mac([3; 6])],
                demand: Some(Demand { kbit: 80, codecs: vec!["x".repeat(MAX_TEXT_LEN); 2] }),
                lease: Some(Lease { address: "10.0.0.9/24".parse().unwrap(), gateway, proxy }),
                lifetime: Some(30),
                key: Some(inner.clone()),
                ..Message::request(kind, "one", "other", Vec::new()).refused("no room")
            };
            let bytes = message.sign(&outer, Stamp(7));
            let open = |bytes: &[u8], key| Unverified::read(bytes)?.verify(key);
            assert_eq!([open(&bytes, &outer), open(&bytes, &inner)], [Some(message), None]);
            assert!(bytes.windows(32).all(|window| window != inner.0));
            for at in 0..bytes.len() {
                let mut changed = bytes.clone();
                changed[at] ^= 0x81;
                assert_eq!([open(&changed, &outer), open(&bytes[..at], &outer)], [None, None]);
            }
        }
    }
}
