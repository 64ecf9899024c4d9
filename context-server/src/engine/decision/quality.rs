//! When a link is too poor for a call, in words for the user.

use trim_core::{media::Reception, time::Time};

use crate::{
    engine::{networks::Networks, profile::Call},
    model::Link,
};

/// Beyond these a call is hard to follow.
const MAX_LOSS: f32 = 0.05;
const MAX_JITTER_MS: u32 = 100;
const MAX_DELAY_MS: u32 = 400;

/// Why a link cannot carry `kbit`. One whose condition is not known is taken to be good.
pub fn link_defect(networks: &Networks, link: &Link, kbit: u32) -> Option<String> {
    let condition = networks.condition_of(link)?;
    let name = link.network.as_ref().unwrap_or(&link.interface);
    if let Some(available) = condition.available_kbit.filter(|available| *available < kbit) {
        return Some(format!("{name} has {available} kbit/s, and the call needs {kbit}"));
    }
    if let Some(loss) = condition.loss.filter(|loss| *loss > MAX_LOSS) {
        return Some(format!("{name} loses {:.0}%", loss * 100.0));
    }
    let delay = condition.delay_ms.filter(|delay| *delay > MAX_DELAY_MS)?;
    Some(format!("{name} has a delay of {delay} ms"))
}

/// What is wrong with a call by its RTCP reports.
pub fn reception_defect(call: &Call, now: Time) -> Option<String> {
    let defect = |direction: &str, reception: Option<Reception>| {
        let Reception { loss, jitter_ms } = reception?;
        (loss > MAX_LOSS || jitter_ms > MAX_JITTER_MS).then(|| {
            format!("the {direction} loses {:.0}%, with {jitter_ms} ms of jitter", loss * 100.0)
        })
    };
    defect("downlink", call.downlink(now)).or_else(|| defect("uplink", call.uplink(now)))
}
