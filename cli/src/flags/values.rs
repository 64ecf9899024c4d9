//! The values that flags take. Each error says what to write instead.

use std::{net::IpAddr, ops::RangeInclusive, time::Duration};

use ipnet::IpNet;
use sip_control::{flow::Peer, syntax::Uri};

/// A value, or none for a word such as "never". Not an `Option`, which clap reads as "may be left
/// out".
#[derive(Clone, Copy)]
pub struct Limit<T>(pub Option<T>);

#[derive(Clone, Copy)]
pub struct Advertised {
    pub local: IpAddr,
    pub public: IpAddr,
}

#[derive(Clone)]
pub struct NamedAddress {
    pub name: String,
    pub address: IpAddr,
}

pub fn named_address(text: &str) -> Result<NamedAddress, &'static str> {
    let named = text.split_once('=').and_then(|(name, address)| {
        Some(NamedAddress { name: name.trim().to_owned(), address: address.trim().parse().ok()? })
    });
    named.ok_or("write a name and an address, such as internal=10.0.0.5")
}

pub fn advertised(text: &str) -> Result<Advertised, &'static str> {
    let pair = text.split_once('=').and_then(|(local, public)| {
        Some(Advertised { local: local.trim().parse().ok()?, public: public.trim().parse().ok()? })
    });
    pair.filter(|pair| {
        pair.local.is_ipv4() == pair.public.is_ipv4() && !pair.public.is_unspecified()
    })
    .ok_or("write the local and the public address, of one family, such as 10.0.0.5=203.0.113.5")
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let within_reason =
        humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 86_400);
    within_reason.ok_or_else(|| "write a time of up to a day, such as 500ms or 10s".to_owned())
}

pub fn duration_or_never(text: &str) -> Result<Limit<Duration>, String> {
    if text == "never" {
        Ok(Limit(None))
    } else {
        duration(text).map(|time| Limit(Some(time))).map_err(|cure| cure + ", or never")
    }
}

fn with_unit(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let (_, factor) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    number.parse::<u64>().ok()?.checked_mul(*factor)
}

pub fn size(text: &str) -> Result<usize, &'static str> {
    let bytes = with_unit(text, &[("", 1), ("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30)]);
    bytes
        .and_then(|bytes| bytes.try_into().ok())
        .ok_or("write a whole number of bytes, KiB, MiB or GiB, such as 64MiB")
}

pub fn rate(text: &str) -> Result<Limit<u64>, &'static str> {
    let bits = with_unit(text, &[("kbit", 1_000), ("Mbit", 1_000_000), ("Gbit", 1_000_000_000)])
        .filter(|bits| *bits > 0);
    if bits.is_some() || text == "max" {
        Ok(Limit(bits))
    } else {
        Err("write a rate such as 500kbit or 2Mbit, or max")
    }
}

pub fn port_range(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let range = text
        .split_once('-')
        .and_then(|(first, last)| Some(first.trim().parse().ok()?..=last.trim().parse().ok()?));
    range
        .filter(|range| !range.is_empty())
        .ok_or("write the first and the last port, such as 10000-32767")
}

pub fn network(text: &str) -> Result<IpNet, &'static str> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "write an address, or a network such as 192.0.2.0/24")
}

pub fn routable_uri(text: &str) -> Result<Uri, &'static str> {
    text.parse()
        .ok()
        .filter(|uri| Peer::of(uri).is_some())
        .ok_or("write a SIP URI such as sip:192.0.2.1:5060, over UDP, TCP or TLS")
}

pub fn user_uri(text: &str) -> Result<Uri, &'static str> {
    routable_uri(text)
        .ok()
        .filter(|uri| uri.user().is_some())
        .ok_or("write a SIP URI with a user, such as sip:alice@example.org")
}

pub fn media_timeout(text: &str) -> Result<Limit<Duration>, String> {
    let long_enough =
        duration_or_never(text).ok().filter(|limit| limit.0.is_none_or(|time| time.as_secs() >= 1));
    long_enough
        .ok_or_else(|| "write a time from a second to a day, such as 60s, or never".to_owned())
}

pub fn count_or_none(text: &str) -> Result<Limit<u32>, &'static str> {
    let count = text.parse().ok().filter(|count| (1..=10_000_000).contains(count));
    if count.is_some() || text == "none" {
        Ok(Limit(count))
    } else {
        Err("write a number from 1 to 10000000, or none")
    }
}

pub fn inches(text: &str) -> Result<f32, &'static str> {
    text.parse()
        .ok()
        .filter(|inches| (0.0..=1000.0).contains(inches))
        .ok_or("write a number of inches, such as 6.1")
}
