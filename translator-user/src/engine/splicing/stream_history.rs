//! How far a leg's RTP stream has come, as the far side knows it, so that another device's can go
//! on from there.

use std::time::Duration;

use translator_common::rtp::Header;
use trim_core::time::Time;

use crate::packet::rtcp::SenderCounts;

/// A sender's clock may be slower than ours by one part in so many.
const DRIFT: u32 = 1000;
/// A sequence number that lies no further back is a late packet, and not nearly a whole cycle
/// ahead.
const MAX_MISORDER: u16 = 100;

/// What a translator has counted on an RTP port.
#[derive(Clone, Copy)]
pub struct Forwarded {
    pub packets: u64,
    /// Of their payloads.
    pub octets: u64,
}

#[derive(Clone, Copy)]
struct Latest {
    header: Header,
    passed_at: Time,
}

/// It is put together from looks at the stream's last header, which may be seconds apart.
#[derive(Default)]
pub struct StreamHistory {
    latest: Option<Latest>,
    looked_at: Time,
    /// By their sequence numbers, so with those that were lost or took a direct path.
    packets_sent: u64,
    /// What is added to the present device's counts, once it has reported any.
    earlier_counts: Option<SenderCounts>,
}

impl StreamHistory {
    /// `last` is the last header that was sent on, and `forwarded` counts the packets up to it.
    pub fn observe(&mut self, now: Time, last: Header, forwarded: u64, clock_rate: u32) {
        let looked_before = std::mem::replace(&mut self.looked_at, now).min(now);
        if !last.is_rtp() || self.latest.is_some_and(|latest| latest.header == last) {
            return;
        }
        let Some(before) = self.latest.filter(|latest| latest.header.source() == last.source())
        else {
            self.packets_sent = self.packets_sent.max(forwarded);
            self.latest = Some(Latest { header: last, passed_at: now });
            return;
        };
        let steps = last.sequence().wrapping_sub(before.header.sequence());
        self.packets_sent = match steps.wrapping_neg() {
            back @ ..=MAX_MISORDER => self.packets_sent.saturating_sub(back.into()),
            _ => self.packets_sent + u64::from(steps),
        };
        // It has passed since the look before, and its timestamp tells when.
        let ticks = last
            .timestamp()
            .wrapping_sub(before.header.timestamp())
            .cast_signed()
            .max(0)
            .unsigned_abs();
        let later = Duration::from_secs(ticks.into()) / clock_rate.max(1);
        let passed_at = (before.passed_at + later + later / DRIFT).clamp(looked_before, now);
        self.latest = Some(Latest { header: last, passed_at });
    }

    /// How long ago the last packet passed.
    pub fn silence(&self, now: Time) -> Duration {
        self.latest.map_or(Duration::ZERO, |latest| now - latest.passed_at)
    }

    /// Another device goes on with the stream.
    pub fn note_splice(&mut self) {
        self.earlier_counts = None;
    }

    /// The counts of a device's sender report, as those of the whole stream.
    ///
    /// The offset is found from the device's first report and not at the splice, so a restarted
    /// translator finds it too.
    pub fn continue_counts(&mut self, own: SenderCounts, forwarded: Forwarded) -> SenderCounts {
        let packets = self.packets_sent.max(forwarded.packets);
        let octets = u128::from(forwarded.octets) * u128::from(packets)
            / u128::from(forwarded.packets.max(1));
        let earlier = self.earlier_counts.get_or_insert(SenderCounts {
            packets: (packets as u32).wrapping_sub(own.packets),
            octets: (octets as u32).wrapping_sub(own.octets),
        });
        SenderCounts {
            packets: own.packets.wrapping_add(earlier.packets),
            octets: own.octets.wrapping_add(earlier.octets),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(milliseconds: u64) -> Time {
        Time::ZERO + Duration::from_millis(milliseconds)
    }

    /// The packet of a stream that has one each 20 ms, with numbers that wrap early.
    fn packet(number: u32) -> Header {
        let sequence = (number as u16).wrapping_sub(10);
        Header(
            [0x8000_0000 | u32::from(sequence), (number * 160).wrapping_sub(999), 7]
                .map(u32::to_be),
        )
    }

    #[test]
    fn silence_is_measured_from_the_last_packet_although_looks_are_seconds_apart() {
        let mut history = StreamHistory::default();
        history.observe(at(1000), packet(50), 51, 8000);
        // The talk ends at 3 s.
        [9000, 17_000].into_iter().for_each(|now| history.observe(at(now), packet(150), 151, 8000));
        assert_eq!(history.silence(at(18_000)).as_millis(), 14_998);
    }

    #[test]
    fn timestamps_that_leap_or_stand_still_cannot_move_a_packet_out_of_the_time_between_two_looks()
    {
        for (timestamp, silence) in [(0x7000_0000, 0), (0, 40), (0xf000_0000, 40)] {
            let header = |sequence: u32, timestamp| {
                Header([0x8000_0000 | sequence, timestamp, 7].map(u32::to_be))
            };
            let mut history = StreamHistory::default();
            [0, 5000].into_iter().for_each(|now| history.observe(at(now), header(1, 0), 1, 8000));
            history.observe(at(5040), header(2, timestamp), 2, 8000);
            assert_eq!(history.silence(at(5040)).as_millis(), silence);
        }
    }

    #[test]
    fn counts_go_on_from_all_that_was_sent_whether_or_not_it_passed_here() {
        let counts = |packets| SenderCounts { packets, octets: packets * 160 };
        let forwarded = |packets| Forwarded { packets, octets: packets * 160 };
        let mut history = StreamHistory::default();
        history.observe(at(0), packet(4), 5, 8000);
        history.observe(at(20_000), packet(1009), 20, 8000);
        history.observe(at(20_040), packet(1007), 21, 8000);
        history.observe(at(20_080), packet(1009), 21, 8000);
        assert_eq!(history.continue_counts(counts(10), forwarded(21)), counts(1010));
        assert_eq!(history.continue_counts(counts(260), forwarded(271)), counts(1260));
        history.observe(at(26_000), packet(1299), 311, 8000);
        history.note_splice();
        assert_eq!(history.continue_counts(counts(3), forwarded(311)), counts(1300));
    }
}
