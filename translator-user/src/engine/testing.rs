//! What the tests of the engine and its parts share: one binding in slot 0, and its peers.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use translator_common::Route;
use trim_core::{
    media::{BindingId, LegSpec, MediaAddress, Protocol, Rtp},
    time::Time,
};

use super::{
    leg_config::{LegChange, LegConfig},
    route_builder::{LegFacts, RouteBuilder},
};
use crate::{
    Config, Mode,
    buffer::Waiting,
    datapath::{Datapath, MemoryDatapath},
    kernel::{LegId, ip_protocol},
    packet,
};

pub const A: LegId = LegId { slot: 0, side: 0 };
pub const B: LegId = LegId { slot: 0, side: 1 };
/// The binding's RTP ports.
pub const OWN_A: &str = "192.0.2.1:10000";
pub const OWN_B: &str = "192.0.2.1:10002";
/// The peer on leg A: at first, after a move, and outside a NAT.
pub const ALICE: &str = "198.51.100.1:4000";
pub const MOVED: &str = "198.51.100.2:4000";
pub const NAT: &str = "198.51.100.77:61000";
/// The peer on leg B.
pub const BOB: &str = "203.0.113.1:5000";

/// Counted from an hour after the clock's start, as the time 0 means "long ago" in a slot.
pub fn at(milliseconds: u64) -> Time {
    Time::ZERO + Duration::from_secs(3600) + Duration::from_millis(milliseconds)
}

fn socket(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

pub fn config() -> Config {
    let addresses = vec![socket(OWN_A).ip()];
    let mode = Mode::Anchor { addresses, advertised: HashMap::new(), networks: HashMap::new() };
    Config { ports: 10_000..=10_015, ..Config::new(mode, Vec::new()) }
}

pub fn leg_at(peer: &str) -> LegConfig {
    let remote = MediaAddress::new(socket(peer).ip(), socket(peer).port());
    LegConfig::from(&LegSpec { remote: Some(remote), ..LegSpec::default() })
}

pub fn buffered(mut leg: LegConfig) -> LegConfig {
    leg.spec.hold = true;
    leg
}

pub fn with_rtp(mut leg: LegConfig, device: u32) -> LegConfig {
    leg.spec.rtp = Some(Rtp { clock_rate: 8000, device, payload_types: Vec::new() });
    leg
}

/// A peer that describes a private address, and whose SIP comes from the host of `public`.
pub fn behind_nat(public: &str) -> LegConfig {
    let mut leg = leg_at("10.0.0.2:4000");
    leg.signalling.described = Some(IpAddr::from([10, 0, 0, 2]));
    leg.signalling.sip_source = Some(socket(public).ip());
    leg.signalling.behind_nat = true;
    leg
}

pub fn change<'a>(leg: LegId, old: &'a LegConfig, new: &'a LegConfig) -> LegChange<'a> {
    LegChange { binding: BindingId(0), leg, protocol: Protocol::Udp, old, new }
}

/// Changes the route and nothing else.
pub fn publish(datapath: &mut MemoryDatapath, now: Time, change: &LegChange<'_>) {
    let protocol = ip_protocol(change.protocol);
    let mut route = Route { protocol, ..*datapath.slots().route(0) };
    let builder = RouteBuilder::new(Config::DEFAULT_GRACE, None);
    builder.apply(datapath, now, change, LegFacts::default(), &mut route);
    datapath.publish(0, route);
}

/// A datapath that has a route for these legs.
pub fn bound(legs: [&LegConfig; 2]) -> MemoryDatapath {
    let mut datapath = MemoryDatapath::new(&config(), at(0)).unwrap();
    for leg in [A, B] {
        publish(&mut datapath, at(0), &change(leg, &LegConfig::default(), legs[leg.side]));
    }
    datapath
}

pub fn udp(from: &str, to: &str, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let ip = packet::between(socket(from), socket(to)).unwrap();
    ip.udp(socket(from).port(), socket(to).port()).write(&mut packet, payload).unwrap();
    packet
}

pub fn tcp(from: &str, to: &str, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let ip = packet::between(socket(from), socket(to)).unwrap();
    let segment = ip.tcp(socket(from).port(), socket(to).port(), 1, u16::MAX).ack(1);
    segment.write(&mut packet, payload).unwrap();
    packet
}

/// The header of a stream that has a packet every 20 ms.
pub fn rtp(ssrc: u32, sequence: u16) -> Vec<u8> {
    let words = [0x8000_0000 | u32::from(sequence), u32::from(sequence) * 160, ssrc];
    words.map(u32::to_be_bytes).concat()
}

pub fn waiting(since: u64, packet: &[u8]) -> Waiting {
    Waiting { since: at(since), bytes: packet.into() }
}
