//! RFC 5568's messages. Unlike there, the device sends FBU and HI to the next router itself.
//!
//! All but the announcement are signed with the user's password. The kernel fills in the checksums.

use std::{net::Ipv6Addr, time::Duration};

use ipnet::Ipv6Net;
use sip_control::{
    message_auth::{Key, Stamp, Tag},
    mobility::Mac,
};

#[allow(deprecated, reason = "the released paths must stay")]
pub use crate::compat::{Letter, Sealed};

/// The longest user name in a message, in bytes. Longer ones are cut.
pub const MAX_USER_LEN: usize = 200;
const FMIP: u8 = 154;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;
const NO_NEXT_HEADER: u8 = 59;
/// In PrRtAdv's reserved byte: the next router takes a tunnel from the device.
const CAPABLE: u8 = 0x80;
/// HI's U flag.
const BUFFER: u8 = 0x40;
const LIFETIME_UNIT: u64 = 4;
/// In the Binding Authorization Data option, it stands for our key and algorithm.
const SPI: [u8; 4] = *b"trim";

// Options of ICMPv6.
const TARGET_LINK_ADDRESS: u8 = 2;
const ADDRESS_OR_PREFIX: u8 = 17;
const LINK_ADDRESS: u8 = 19;
const EXPERIMENT: u8 = 253;
// Options of the Mobility Header.
const ALTERNATE_ADDRESS: u8 = 3;
const MOBILE_LINK_ADDRESS: u8 = 7;
const NODE_IDENTIFIER: u8 = 8;
const MESSAGE_IDENTIFIER: u8 = 10;
const AUTHORIZATION: u8 = 21;
const MOBILE_ADDRESS: u8 = 34;
// Whose address an option has.
const OF_ACCESS_POINT: u8 = 1;
const OF_NODE: u8 = 2;
const OF_NEXT_ROUTER: u8 = 3;

/// The protocol that a message travels in. The values are the IP protocol numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    /// ICMPv6, on the access link.
    Icmp = 58,
    /// The Mobility Header (RFC 6275), which is routed.
    Mobility = 135,
}

/// The router behind the access point that a device moves to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextRouter {
    /// Its address, with the length of its prefix.
    pub address: Ipv6Net,
    /// Its link-layer address.
    pub mac: Mac,
}

/// The content of a signed message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    /// RtSolPr: the device asks its present router who serves an access point.
    Solicit {
        /// The access point's BSSID.
        access_point: Mac,
    },
    /// PrRtAdv: the answer to [`Self::Solicit`].
    Advertise {
        /// The access point that was asked about.
        access_point: Mac,
        /// Its router. With none, that lacks the feature or is not known.
        router: Option<NextRouter>,
    },
    /// FBU: the device asks the next router for a tunnel.
    Bind {
        /// The device's next address.
        address: Ipv6Addr,
        /// The link-layer address with which it will arrive.
        mac: Mac,
        /// How long the tunnel lasts. 0 closes it.
        lifetime: Duration,
    },
    /// FBAck: the answer to [`Self::Bind`].
    Bound {
        /// Whether the router has done what was asked.
        is_accepted: bool,
        /// The lifetime that was granted.
        lifetime: Duration,
    },
    /// HI: the device asks the next router to buffer, because its radio is about to switch.
    Hold {
        /// The device's next address.
        address: Ipv6Addr,
    },
    /// HAck: the answer to [`Self::Hold`].
    Held {
        /// Whether the router buffers.
        is_accepted: bool,
    },
}

/// A message with what ties it to its sender and its response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Envelope {
    /// What it says.
    pub message: Message,
    /// The number that its response repeats.
    pub sequence: u16,
    /// The user whose password signs it.
    pub user: String,
    /// When it was sent.
    pub stamp: Stamp,
}

/// A received message whose authentication code has not been checked yet.
pub struct Unverified {
    /// The message as it claims to be. Trust it only after [`Self::is_from`].
    pub unchecked: Envelope,
    signed: Vec<u8>,
    /// Its authentication code.
    pub tag: Tag,
}

/// UNA: the unsolicited neighbour advertisement with which a device reports its arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announcement {
    /// The device's new address.
    pub address: Ipv6Addr,
    /// Its link-layer address.
    pub mac: Mac,
}

/// The device's address in the next network. It follows from the key, so that no user can claim
/// another host's.
pub fn next_address(key: &Key, prefix: Ipv6Net, mac: Mac, sequence: u16) -> Ipv6Addr {
    let Key(bytes) =
        key.derive("address", &[&prefix.network().octets(), &mac.0, &sequence.to_be_bytes()]);
    (prefix.network().to_bits()
        | u128::from_be_bytes(std::array::from_fn(|at| bytes[at])) & prefix.hostmask().to_bits())
    .into()
}

/// The tunnel's VXLAN identifier, which is never sent beside it.
pub fn tunnel_id(key: &Key, address: Ipv6Addr) -> u32 {
    let [a, b, c, ..] = key.tag("tunnel", &[&address.octets()]);
    u32::from_be_bytes([0, a, b, c])
}

/// Padded to eight bytes, of which `room` are left for the tag.
fn icmp_option(kind: u8, content: &[u8], room: usize) -> Vec<u8> {
    let length = (2 + content.len() + room).next_multiple_of(8);
    let mut option = [&[kind, (length / 8) as u8], content].concat();
    option.resize(length - room, 0);
    option
}

/// Pads so that the option begins `offset` bytes after a multiple of eight.
fn put_mobility_option(out: &mut Vec<u8>, offset: Option<usize>, kind: u8, content: &[u8]) {
    match offset.map_or(0, |offset| (8 + offset - out.len() % 8) % 8) {
        0 => {}
        1 => out.push(0),
        padding => out
            .extend([1, padding as u8 - 2].into_iter().chain(std::iter::repeat_n(0, padding - 2))),
    }
    out.extend([&[kind, content.len() as u8], content].concat());
}

/// Each as its type and content. `None` when one runs over the end.
fn options(carrier: Carrier, mut rest: &[u8]) -> Option<Vec<(u8, &[u8])>> {
    let mut options = Vec::new();
    while let Some(&kind) = rest.split_off_first() {
        if kind != 0 || carrier == Carrier::Icmp {
            let length = usize::from(*rest.split_off_first()?);
            options.push((
                kind,
                rest.split_off(
                    ..if carrier == Carrier::Icmp { (length * 8).checked_sub(2)? } else { length },
                )?,
            ));
        }
    }
    Some(options)
}

fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

impl Message {
    /// The protocol that this message travels in.
    pub fn carrier(self) -> Carrier {
        if matches!(self, Self::Solicit { .. } | Self::Advertise { .. }) {
            Carrier::Icmp
        } else {
            Carrier::Mobility
        }
    }

    fn write(self, [high, low]: [u8; 2]) -> Vec<u8> {
        let link_address =
            |whose: u8, mac: Mac| icmp_option(LINK_ADDRESS, &[&[whose][..], &mac.0].concat(), 0);
        let mobility =
            |kind: u8, fields: &[u8]| [&[NO_NEXT_HEADER, 0, kind, 0, 0, 0], fields].concat();
        let units =
            |lifetime: Duration| ((lifetime.as_secs() / LIFETIME_UNIT) as u16).to_be_bytes();
        match self {
            Self::Solicit { access_point } => {
                [vec![FMIP, 0, 0, 0, 2, 0, high, low], link_address(OF_ACCESS_POINT, access_point)]
                    .concat()
            }
            Self::Advertise { access_point, router } => {
                let (code, flags) = if router.is_some() { (0, CAPABLE) } else { (2, 0) };
                let of_router = router.map(|NextRouter { address, mac }| {
                    let content = [
                        &[OF_NEXT_ROUTER, address.prefix_len(), 0, 0, 0, 0][..],
                        &address.addr().octets(),
                    ]
                    .concat();
                    [link_address(OF_NEXT_ROUTER, mac), icmp_option(ADDRESS_OR_PREFIX, &content, 0)]
                        .concat()
                });
                let head = vec![FMIP, code, 0, 0, 3, flags, high, low];
                [head, link_address(OF_ACCESS_POINT, access_point), of_router.unwrap_or_default()]
                    .concat()
            }
            Self::Bind { address, mac, lifetime } => {
                // The flags ask for an acknowledgement, as of a home registration.
                let mut out = mobility(8, &[[high, low], [0xc0, 0], units(lifetime)].concat());
                put_mobility_option(&mut out, Some(6), ALTERNATE_ADDRESS, &address.octets());
                put_mobility_option(
                    &mut out,
                    None,
                    MOBILE_LINK_ADDRESS,
                    &[&[OF_NODE][..], &mac.0].concat(),
                );
                out
            }
            Self::Bound { is_accepted, lifetime } => mobility(
                9,
                &[[if is_accepted { 0 } else { 130 }, 0], [high, low], units(lifetime)].concat(),
            ),
            Self::Hold { address } => {
                let mut out = mobility(14, &[high, low, BUFFER, 0]);
                put_mobility_option(
                    &mut out,
                    Some(4),
                    MOBILE_ADDRESS,
                    &[&[OF_NODE, 128][..], &address.octets()].concat(),
                );
                out
            }
            Self::Held { is_accepted } => {
                mobility(15, &[high, low, 0, if is_accepted { 0 } else { 128 }])
            }
        }
    }
}

impl Envelope {
    /// The bytes to send, signed with `key`. `device` is the address that the device has now. A
    /// tunnel is bound to it, and an ICMP message to none.
    pub fn sign(&self, key: &Key, device: Ipv6Addr) -> Vec<u8> {
        let mut out = self.message.write(self.sequence.to_be_bytes());
        let stamp = self.stamp.0.to_be_bytes();
        let user = &self.user.as_bytes()[..self.user.floor_char_boundary(MAX_USER_LEN)];
        if self.message.carrier() == Carrier::Icmp {
            out.extend(icmp_option(
                EXPERIMENT,
                &[&stamp, &[user.len() as u8][..], user].concat(),
                size_of::<Tag>(),
            ));
        } else {
            put_mobility_option(&mut out, None, NODE_IDENTIFIER, &[&[1], user].concat());
            put_mobility_option(&mut out, Some(6), MESSAGE_IDENTIFIER, &stamp);
            put_mobility_option(
                &mut out,
                Some(6),
                AUTHORIZATION,
                &[&SPI[..], &Tag::default()].concat(),
            );
            out[1] = (out.len() / 8 - 1) as u8;
            out.truncate(out.len() - size_of::<Tag>());
        }
        out.extend(key.tag("fmip", &[&bound_to(self.message.carrier(), device), &out]));
        out
    }
}

fn bound_to(carrier: Carrier, device: Ipv6Addr) -> [u8; 16] {
    if carrier == Carrier::Icmp { [0; 16] } else { device.octets() }
}

impl Unverified {
    /// Parses a packet's payload. It gives `None` for anything that is malformed, or not one of
    /// ours.
    pub fn read(carrier: Carrier, bytes: &[u8]) -> Option<Self> {
        let kind = *bytes.get(if carrier == Carrier::Icmp { 4 } else { 2 })?;
        let (fixed_len, sequence_at, checksum_at) = match (carrier, kind) {
            (Carrier::Icmp, _) if bytes[0] == FMIP => (8, 6, 2),
            (Carrier::Mobility, 8) => (12, 6, 4),
            (Carrier::Mobility, 9) => (12, 8, 4),
            (Carrier::Mobility, 14 | 15) => (10, 6, 4),
            _ => return None,
        };
        let options = options(carrier, bytes.get(fixed_len..)?)?;
        let option = |kind: u8, start: &[u8]| {
            options
                .iter()
                .find_map(|option| option.1.strip_prefix(start).filter(|_| option.0 == kind))
        };
        let mac = |kind: u8, whose: u8| array(option(kind, &[whose])?, 0).map(Mac);
        let lifetime = || {
            Some(Duration::from_secs(
                u64::from(u16::from_be_bytes(array(bytes, 10)?)) * LIFETIME_UNIT,
            ))
        };
        let router = || {
            let content =
                option(ADDRESS_OR_PREFIX, &[OF_NEXT_ROUTER]).filter(|_| bytes[5] & CAPABLE != 0)?;
            let address = Ipv6Net::new(array::<16>(content, 5)?.into(), *content.first()?).ok()?;
            Some(NextRouter { address, mac: mac(LINK_ADDRESS, OF_NEXT_ROUTER)? })
        };
        let message = match (carrier, kind) {
            (Carrier::Icmp, 2) => {
                Message::Solicit { access_point: mac(LINK_ADDRESS, OF_ACCESS_POINT)? }
            }
            (Carrier::Icmp, 3) => Message::Advertise {
                access_point: mac(LINK_ADDRESS, OF_ACCESS_POINT)?,
                router: router(),
            },
            (Carrier::Icmp, _) => return None,
            (_, 8) => {
                let address = array::<16>(option(ALTERNATE_ADDRESS, &[])?, 0)?.into();
                Message::Bind {
                    address,
                    mac: mac(MOBILE_LINK_ADDRESS, OF_NODE)?,
                    lifetime: lifetime()?,
                }
            }
            (_, 9) => Message::Bound { is_accepted: bytes[6] < 128, lifetime: lifetime()? },
            (_, 14) => Message::Hold {
                address: array::<16>(option(MOBILE_ADDRESS, &[OF_NODE])?, 1)?.into(),
            },
            _ => Message::Held { is_accepted: bytes[9] < 128 },
        };
        let (stamp, user) = match carrier {
            Carrier::Icmp => option(EXPERIMENT, &[]).and_then(|content| {
                Some((content, content.get(9..9 + usize::from(*content.get(8)?))?))
            })?,
            Carrier::Mobility => (option(MESSAGE_IDENTIFIER, &[])?, option(NODE_IDENTIFIER, &[1])?),
        };
        let stamp = Stamp(u64::from_be_bytes(array(stamp, 0)?));
        let user = str::from_utf8(user).ok()?.to_owned();
        let (mut signed, tag) =
            bytes.split_last_chunk().map(|(signed, tag)| (signed.to_vec(), *tag))?;
        signed.get_mut(checksum_at..checksum_at + 2)?.fill(0);
        let sequence = u16::from_be_bytes(array(bytes, sequence_at)?);
        Some(Self { unchecked: Envelope { message, sequence, user, stamp }, signed, tag })
    }

    /// Whether it was signed with `key`, for a device at this address.
    pub fn is_from(&self, key: &Key, device: Ipv6Addr) -> bool {
        key.verifies(
            &self.tag,
            "fmip",
            &[&bound_to(self.unchecked.message.carrier(), device), &self.signed],
        )
    }
}

impl Announcement {
    /// The ICMPv6 message to send.
    pub fn write(self) -> Vec<u8> {
        let head = [NEIGHBOUR_ADVERTISEMENT, 0, 0, 0, 0, 0, 0, 0];
        [&head[..], &self.address.octets(), &icmp_option(TARGET_LINK_ADDRESS, &self.mac.0, 0)]
            .concat()
    }

    /// Parses an ICMPv6 message. It gives `None` for any other kind.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let options = options(
            Carrier::Icmp,
            bytes.get(24..).filter(|_| bytes[0] == NEIGHBOUR_ADVERTISEMENT)?,
        )?;
        let mac = options.iter().find(|(kind, _)| *kind == TARGET_LINK_ADDRESS)?.1;
        Some(Self { address: array::<16>(bytes, 8)?.into(), mac: Mac(array(mac, 0)?) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_message_survives_and_no_changed_or_cut_one_passes() {
        let key = Key([1; 32]);
        let device = Ipv6Addr::from(7);
        let address = Ipv6Addr::from(9);
        let mac = Mac([2; 6]);
        let router = NextRouter { address: "fd00::1/64".parse().unwrap(), mac };
        let lifetime = Duration::from_secs(32);
        let messages = [
            Message::Solicit { access_point: mac },
            Message::Advertise { access_point: mac, router: Some(router) },
            Message::Advertise { access_point: mac, router: None },
            Message::Bind { address, mac, lifetime },
            Message::Bound { is_accepted: false, lifetime },
            Message::Hold { address },
            Message::Held { is_accepted: true },
        ];
        for (message, length) in
            messages.into_iter().flat_map(|message| (1..=9).map(move |length| (message, length)))
        {
            let envelope =
                Envelope { message, sequence: 0x1234, user: "u".repeat(length), stamp: Stamp(5) };
            let bytes = envelope.sign(&key, device);
            let carrier = message.carrier();
            let open = |bytes: &[u8], from| {
                Unverified::read(carrier, bytes).filter(|received| received.is_from(&key, from))
            };
            assert!(
                bytes.len().is_multiple_of(8)
                    && open(&bytes, device).unwrap().unchecked == envelope
            );
            assert_eq!(open(&bytes, address).is_some(), carrier == Carrier::Icmp);
            let checksum = if carrier == Carrier::Icmp { 2..4 } else { 4..6 };
            for at in (0..bytes.len()).filter(|at| !checksum.contains(at)) {
                let mut changed = bytes.clone();
                changed[at] ^= 0x83;
                assert!(open(&changed, device).is_none() && open(&bytes[..at], device).is_none());
                assert!(Announcement::read(&changed).is_none());
            }
        }
    }
}
