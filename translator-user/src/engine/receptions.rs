//! Passes on what the RTCP reports say. The programs only note the latest, so no packet waits for
//! this.

use translator_common::PortIndex;
use trim_core::media::{BindingId, Reception, Side};

use super::Engine;
use crate::{
    control::{LegReception, MAX_ENCRYPTED, MAX_RECEPTIONS, Reply},
    kernel::Slots,
};

#[derive(Clone, Copy, Default)]
pub struct Heard {
    /// As the programs noted it.
    block: [u32; 3],
    reception: Option<Reception>,
    serial: u64,
}

/// The reports of such a binding are SRTCP, whose bytes would read as any loss at all.
fn carries_zrtp(slots: &Slots, slot: u32) -> bool {
    (0..2).all(|leg| slots.port(slot, PortIndex::new(leg, 1)).speaks_zrtp())
}

impl Engine {
    /// The bindings that carry ZRTP, while their maker still takes them for clear.
    pub(super) fn encrypted(&self) -> Vec<BindingId> {
        let misjudged = self.bindings.iter().filter(|(slot, binding)| {
            binding.legs.iter().any(|leg| leg.spec.rtp.is_some())
                && carries_zrtp(&self.slots, **slot)
        });
        misjudged.map(|(_, binding)| binding.id).take(MAX_ENCRYPTED).collect()
    }

    /// A report is news if it tells of loss, or differs from the one before.
    pub(super) fn receptions(&mut self, after: u64) -> Reply {
        let mut news = Vec::new();
        for (&slot, binding) in
            self.bindings.iter_mut().filter(|(slot, _)| !carries_zrtp(&self.slots, **slot))
        {
            for (leg, state) in Side::BOTH.into_iter().zip(&mut binding.legs) {
                let Some(rtp) = &state.spec.rtp else { continue };
                let heard = &mut state.heard;
                let block = self.slots.port(slot, PortIndex::new(leg as usize, 1)).last();
                if std::mem::replace(&mut heard.block, block) != block {
                    let [loss, _, jitter] = block.map(u32::from_be);
                    let jitter_ms = (u64::from(jitter) * 1000 / u64::from(rtp.clock_rate.max(1)))
                        .min(60_000) as u32;
                    let reception = Reception { loss: (loss >> 24) as f32 / 256.0, jitter_ms };
                    if heard.reception.replace(reception) != Some(reception) || reception.loss > 0.0
                    {
                        self.last_reception += 1;
                        heard.serial = self.last_reception;
                    }
                }
                let reception = heard.reception.filter(|_| heard.serial > after);
                let serial = heard.serial;
                news.extend(reception.map(|reception| LegReception {
                    serial,
                    binding: binding.id,
                    leg,
                    reception,
                }));
            }
        }
        news.sort_unstable_by_key(|entry| entry.serial);
        news.truncate(MAX_RECEPTIONS);
        Reply::Receptions(news)
    }
}
