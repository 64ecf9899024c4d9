//! A rate limit for each source address.

use std::{
    collections::HashMap,
    hash::BuildHasher,
    net::{IpAddr, Ipv6Addr},
    time::Duration,
};

use crate::time::Time;

/// Most sources that are watched. Further ones pass, so that forged addresses cannot lock real ones
/// out.
pub const MAX_SOURCES: usize = 100_000;
const PURGE_INTERVAL: Duration = Duration::from_secs(10);

/// The address under which a sender is counted. For IPv6 it is the /64, all of which one host may
/// use.
pub fn source_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() & !u128::from(u64::MAX)).into(),
        v4 => v4,
    }
}

/// A token bucket for each source address.
pub struct RateLimit {
    spacing: Duration,
    burst: Duration,
    /// When each source will have its whole burst again. The key is a secret hash, so its size is
    /// fixed.
    full_at: HashMap<u64, Time>,
    purge_at: Time,
}

impl RateLimit {
    /// Allows each source `burst` events at once, and `per_second` in the long run.
    pub fn new(per_second: u32, burst: u32) -> Self {
        let spacing = Duration::from_secs(1) / per_second.max(1);
        Self { spacing, burst: spacing * burst, full_at: HashMap::new(), purge_at: Time::ZERO }
    }

    /// Whether [`Self::admit`] would admit an event now. It counts nothing.
    pub fn has_room(&self, now: Time, address: IpAddr) -> bool {
        self.has_room_for(now, address, "")
    }

    /// Counts one event, if there is room for it.
    pub fn admit(&mut self, now: Time, address: IpAddr) -> bool {
        self.admit_for(now, address, "")
    }

    fn key(&self, address: IpAddr, subject: &str) -> u64 {
        self.full_at.hasher().hash_one((source_of(address), subject))
    }

    /// As [`Self::has_room`], where a source has an allowance for each subject.
    pub fn has_room_for(&self, now: Time, address: IpAddr, subject: &str) -> bool {
        self.full_at
            .get(&self.key(address, subject))
            .is_none_or(|at| *at - now + self.spacing <= self.burst)
    }

    /// As [`Self::admit`], where a source has an allowance for each subject.
    pub fn admit_for(&mut self, now: Time, address: IpAddr, subject: &str) -> bool {
        if now >= self.purge_at {
            self.full_at.retain(|_, at| *at > now);
            self.purge_at = now + PURGE_INTERVAL;
        }
        let has_room = self.has_room_for(now, address, subject);
        let source = self.key(address, subject);
        if has_room && (self.full_at.len() < MAX_SOURCES || self.full_at.contains_key(&source)) {
            let at = self.full_at.entry(source).or_insert(now);
            *at = (*at).max(now) + self.spacing;
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admitted(limit: &mut RateLimit, seconds: u64, address: &str) -> usize {
        (0..100)
            .filter(|_| {
                limit.admit(Time::ZERO + Duration::from_secs(seconds), address.parse().unwrap())
            })
            .count()
    }

    #[test]
    fn a_source_gets_its_burst_and_then_its_rate_and_takes_nothing_from_another() {
        let mut limit = RateLimit::new(10, 30);
        assert_eq!(
            [0, 0, 1, 60].map(|seconds| admitted(&mut limit, seconds, "192.0.2.1")),
            [30, 0, 10, 30]
        );
        assert_eq!(
            ["192.0.2.2", "::ffff:192.0.2.2"].map(|address| admitted(&mut limit, 60, address)),
            [30, 0]
        );
        let networks = ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"];
        assert_eq!(networks.map(|address| admitted(&mut limit, 60, address)), [30, 0, 30]);
    }

    #[test]
    fn the_table_is_bounded() {
        let mut limit = RateLimit::new(1, 1);
        assert!(
            (0..2 * MAX_SOURCES as u32)
                .all(|number| limit.admit(Time::ZERO, number.to_be_bytes().into()))
        );
        assert_eq!(limit.full_at.len(), MAX_SOURCES);
    }
}
