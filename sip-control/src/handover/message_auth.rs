//! Keys and tags for the messages of a proactive handover, which are not SIP and so have no digest.

use std::{collections::BTreeSet, fmt, time::Duration};

use hmac::{Hmac, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::{digest::Password, time::Time};

/// How far a message's clock may be from ours.
pub const WINDOW: Duration = Duration::from_secs(300);
const MAX_REMEMBERED: usize = 200_000;
const NTP_TO_UNIX: u64 = 2_208_988_800;

/// A message authentication code: the first 96 bits of an HMAC-SHA-256.
pub type Tag = [u8; 12];

/// A secret key for HMAC-SHA-256. It never shows in a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Key(pub [u8; 32]);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

impl Key {
    /// The key that is derived from a password.
    pub fn of(secret: &Password) -> Self {
        Self([0; 32]).derive("trim", &[secret.0.as_bytes()])
    }

    /// A key for one purpose, which is the HMAC-SHA-256 over the purpose and the parts, each after
    /// its length.
    pub fn derive(&self, purpose: &str, parts: &[&[u8]]) -> Self {
        let mac = Hmac::<Sha256>::new_from_slice(&self.0).expect("HMAC takes a key of any length");
        let all = [purpose.as_bytes()].into_iter().chain(parts.iter().copied());
        let mac = all.fold(mac, |mac, part| {
            mac.chain_update((part.len() as u32).to_be_bytes()).chain_update(part)
        });
        Self(mac.finalize().into_bytes().into())
    }

    /// The authentication code of `parts`, for one purpose.
    pub fn tag(&self, purpose: &str, parts: &[&[u8]]) -> Tag {
        let Self(bytes) = self.derive(purpose, parts);
        std::array::from_fn(|at| bytes[at])
    }

    /// Whether `tag` is this key's code for `parts`. It compares in constant time.
    pub fn verifies(&self, tag: &[u8], purpose: &str, parts: &[&[u8]]) -> bool {
        self.tag(purpose, parts).ct_eq(tag).into()
    }
}

/// A time since 1970 in NTP's format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(pub u64);

impl From<Time> for Stamp {
    fn from(time: Time) -> Self {
        let since = time - Time::ZERO;
        Self(
            ((since.as_secs() + NTP_TO_UNIX) << 32)
                | ((u64::from(since.subsec_nanos()) << 32) / 1_000_000_000),
        )
    }
}

/// Remembers recent messages, so that a recorded one is not accepted again.
#[derive(Default)]
pub struct Replays {
    seen: BTreeSet<(Time, Tag)>,
    /// Nothing up to then counts any more.
    forgotten: Option<Time>,
}

impl Replays {
    /// Whether a message with a valid tag is recent and has not been seen, and then remembers it.
    /// `now` is the time of day.
    pub fn is_new(&mut self, now: Time, stamp: Stamp, tag: Tag) -> bool {
        // As a difference, so that it holds when NTP's seconds wrap in 2036.
        let ahead = stamp.0.wrapping_sub(Stamp::from(now).0).cast_signed() as f64 / 2_f64.powi(32);
        if ahead.abs() > WINDOW.as_secs_f64() {
            return false;
        }
        // Or after a step back of the clock, nothing would count until that time had come again.
        self.forgotten.take_if(|forgotten| *forgotten > now && self.seen.len() < MAX_REMEMBERED);
        let seconds = ((now - Time::ZERO).as_secs_f64() + ahead
            - (stamp.0 as u32) as f64 / 2_f64.powi(32))
        .round();
        let at = Time::ZERO + Duration::from_secs(seconds as u64);
        while let Some(&(oldest, _)) = self.seen.first()
            && (self.seen.len() >= MAX_REMEMBERED || now - oldest > WINDOW * 2)
        {
            self.forgotten = self.seen.pop_first().map(|(at, _)| at);
        }
        Some(at) > self.forgotten && self.seen.insert((at, tag))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_count_again_at_once_when_the_clock_has_stepped_back() {
        let mut replays = Replays::default();
        for (tag, seconds) in [(1, 10_000), (2, 11_000), (3, 7400)] {
            let now = Time::ZERO + Duration::from_secs(seconds);
            assert_eq!([(); 2].map(|()| replays.is_new(now, now.into(), [tag; 12])), [true, false]);
        }
    }

    #[test]
    fn a_message_counts_once_and_only_near_its_time_even_when_ntp_wraps() {
        for seconds in [1_800_000_000, (1 << 32) - NTP_TO_UNIX - 1] {
            let mut replays = Replays::default();
            let sent = Time::ZERO + Duration::new(seconds, 999_999_999);
            let mut is_new = |later, tag| {
                replays.is_new(sent + Duration::from_secs(later), sent.into(), [tag; 12])
            };
            assert_eq!(
                [is_new(0, 1), is_new(7, 1), is_new(299, 2), is_new(301, 3)],
                [true, false, true, false]
            );
        }
    }
}
