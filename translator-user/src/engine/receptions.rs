//! Passes on what the RTCP reports say. The datapath only notes the latest, so no packet waits for
//! this.

use std::collections::HashMap;

use trim_core::media::{BindingId, Reception, Side};

use super::leg_config::LegChange;
use crate::{
    control::{LegReception, MAX_ENCRYPTED, MAX_RECEPTIONS},
    kernel::{LegId, Slots},
};

const MAX_JITTER_MS: u64 = 60_000;

#[derive(Default)]
struct LegReports {
    /// `None` while the leg is not said to carry RTP.
    clock_rate: Option<u32>,
    /// The latest report block, as the datapath noted it.
    block: [u32; 3],
    reception: Option<Reception>,
    serial: u64,
}

struct BindingReports {
    id: BindingId,
    legs: [LegReports; 2],
}

/// Each piece of news has a serial number, so that any number of clients can ask for what they
/// lack.
pub struct Receptions {
    /// Only the bindings that have ever been said to carry RTP.
    bindings: HashMap<u32, BindingReports>,
    last_serial: u64,
}

/// The reports of such a binding are SRTCP, whose bytes would read as any loss at all.
fn carries_zrtp(slots: &Slots, slot: u32) -> bool {
    LegId::both(slot).into_iter().all(|leg| slots.state(leg.rtcp()).speaks_zrtp())
}

impl LegReports {
    /// A report is news if it tells of loss, or differs from the one before.
    fn read(&mut self, block: [u32; 3], clock_rate: u32) -> bool {
        if std::mem::replace(&mut self.block, block) == block {
            return false;
        }
        let [loss, _, jitter] = block.map(u32::from_be);
        let jitter_ms = u64::from(jitter) * 1000 / u64::from(clock_rate.max(1));
        let reception = Reception {
            loss: (loss >> 24) as f32 / 256.0,
            jitter_ms: jitter_ms.min(MAX_JITTER_MS) as u32,
        };
        self.reception.replace(reception) != Some(reception) || reception.loss > 0.0
    }
}

impl Receptions {
    pub fn new(last_serial: u64) -> Self {
        Self { bindings: HashMap::new(), last_serial }
    }

    pub fn apply(&mut self, change: &LegChange<'_>) {
        let clock_rate = change.new.spec.rtp.as_ref().map(|rtp| rtp.clock_rate);
        if clock_rate.is_some() || change.old.spec.rtp.is_some() {
            let new = || BindingReports { id: change.binding, legs: Default::default() };
            let binding = self.bindings.entry(change.leg.slot).or_insert_with(new);
            binding.legs[change.leg.side].clock_rate = clock_rate;
        }
    }

    pub fn close(&mut self, slot: u32) {
        self.bindings.remove(&slot);
    }

    /// The bindings that carry ZRTP, while their maker still takes them for clear.
    pub fn encrypted(&self, slots: &Slots) -> Vec<BindingId> {
        let misjudged = self.bindings.iter().filter(|(slot, binding)| {
            binding.legs.iter().any(|leg| leg.clock_rate.is_some()) && carries_zrtp(slots, **slot)
        });
        misjudged.map(|(_, binding)| binding.id).take(MAX_ENCRYPTED).collect()
    }

    /// The latest news of each leg that is newer than the serial number `after`, oldest first.
    pub fn news(&mut self, slots: &Slots, after: u64) -> Vec<LegReception> {
        let mut news = Vec::new();
        let in_clear = self.bindings.iter_mut().filter(|(slot, _)| !carries_zrtp(slots, **slot));
        for (&slot, binding) in in_clear {
            for (leg, reports) in Side::BOTH.into_iter().zip(&mut binding.legs) {
                let Some(clock_rate) = reports.clock_rate else { continue };
                let rtcp = LegId { slot, side: leg as usize }.rtcp();
                if reports.read(slots.state(rtcp).last(), clock_rate) {
                    self.last_serial += 1;
                    reports.serial = self.last_serial;
                }
                let serial = reports.serial;
                if let Some(reception) = reports.reception.filter(|_| serial > after) {
                    news.push(LegReception { serial, binding: binding.id, leg, reception });
                }
            }
        }
        news.sort_unstable_by_key(|entry| entry.serial);
        news.truncate(MAX_RECEPTIONS);
        news
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{A, ALICE, B, change, leg_at, with_rtp};

    fn reading_leg_a() -> (Receptions, Slots) {
        let mut receptions = Receptions::new(0);
        receptions.apply(&change(A, &leg_at(ALICE), &with_rtp(leg_at(ALICE), 0)));
        (receptions, Slots::anonymous(1).unwrap())
    }

    #[test]
    fn a_report_is_news_if_it_differs_or_tells_of_loss() {
        let (mut receptions, slots) = reading_leg_a();
        let mut after = 0;
        for (highest, lost, news) in
            [(1, 0, Some(0.0)), (2, 0, None), (3, 64, Some(0.25)), (4, 64, Some(0.25))]
        {
            slots.state(A.rtcp()).set_last([lost << 24, highest, 80].map(u32::to_be));
            let entry = receptions.news(&slots, after).pop();
            let expected = news.map(|loss| Reception { loss, jitter_ms: 10 });
            assert_eq!(entry.map(|entry| entry.reception), expected);
            after = entry.map_or(after, |entry| entry.serial);
        }
        assert_eq!(receptions.news(&slots, after), []);
    }

    #[test]
    fn reports_are_not_read_once_both_ends_speak_zrtp() {
        let (mut receptions, slots) = reading_leg_a();
        slots.state(A.rtcp()).set_last([1; 3]);
        slots.state(A.rtcp()).note_zrtp();
        assert_eq!(receptions.encrypted(&slots), []);
        slots.state(B.rtcp()).note_zrtp();
        assert_eq!(receptions.encrypted(&slots), [BindingId(0)]);
        assert_eq!(receptions.news(&slots, 0), []);
    }
}
