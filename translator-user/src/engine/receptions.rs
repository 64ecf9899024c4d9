//! Passes on what the RTCP reports say. The programs only note the latest, so no packet waits for this.

use sip_control::{b2bua::Side, media::Reception};
use translator_common::PortIndex;

use super::Engine;
use crate::control::{LegReception, MAX_RECEPTIONS, Reply};

#[derive(Clone, Copy, Default)]
pub struct Heard {
    /// As the programs noted it.
    block: [u32; 3],
    reception: Option<Reception>,
    serial: u64,
}

impl Engine {
    /// A report is news if it tells of loss, or differs from the one before.
    pub(super) fn receptions(&mut self, after: u64) -> Reply {
        let mut news = Vec::new();
        for (&slot, binding) in &mut self.bindings {
            for (leg, state) in Side::BOTH.into_iter().zip(&mut binding.legs) {
                let Some(rtp) = &state.spec.rtp else { continue };
                let (heard, block) = (&mut state.heard, self.slots.port(slot, PortIndex::new(leg as usize, 1)).last());
                if std::mem::replace(&mut heard.block, block) != block {
                    let [loss, _, jitter] = block.map(u32::from_be);
                    let jitter_ms = (u64::from(jitter) * 1000 / u64::from(rtp.clock_rate.max(1))).min(60_000) as u32;
                    let reception = Reception { loss: (loss >> 24) as f32 / 256.0, jitter_ms };
                    if heard.reception.replace(reception) != Some(reception) || reception.loss > 0.0 {
                        self.last_reception += 1;
                        heard.serial = self.last_reception;
                    }
                }
                let reception = heard.reception.filter(|_| heard.serial > after);
                let serial = heard.serial;
                news.extend(reception.map(|reception| LegReception { serial, binding: binding.id, leg, reception }));
            }
        }
        news.sort_unstable_by_key(|entry| entry.serial);
        news.truncate(MAX_RECEPTIONS);
        Reply::Receptions(news)
    }
}
