//! What a move does to a call, from the times at which its packets arrive.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, Result};

use super::Roaming;
use crate::{
    Device, quantile,
    softphone::{Heard, SPACING, Softphone},
    wait_until,
};

/// So many packets are watched after a move: the tunnel closes and the late registration comes
/// within them.
const PACKETS_AFTER_MOVE: u32 = 2500;
/// So many of the last packets give the usual delay, and may still be overtaken.
const BASELINE_PACKETS: usize = 200;
/// A stream has caught up when it is less late than this, in seconds.
const CAUGHT_UP_DELAY: f64 = 0.003;

/// A call from the roaming device.
pub struct Conversation {
    pub near: Softphone,
    pub far: Softphone,
}

/// Of one direction.
#[derive(Clone, Copy, Debug)]
pub struct Disruption {
    /// The longest time between two packets.
    pub silence: Duration,
    pub lost: usize,
    /// From the end of the silence until packets come with their usual delay.
    pub recovery: Duration,
}

impl Disruption {
    fn of(heard: &[Heard]) -> Option<Self> {
        let first = heard.first()?;
        let tail = heard.get(heard.len().checked_sub(BASELINE_PACKETS)?..)?;
        let (silence, resumed) =
            heard.windows(2).zip(1..).map(|(pair, at)| (pair[1].at - pair[0].at, at)).max()?;
        let numbers: BTreeSet<u32> = heard.iter().map(|packet| packet.number).collect();
        let lateness = |packet: &Heard| {
            (packet.at - first.at).as_secs_f64() - (SPACING * packet.number).as_secs_f64()
        };
        let usual = quantile(&tail.iter().map(lateness).collect::<Vec<_>>(), 0.5);
        let in_time =
            heard[resumed..].iter().find(|packet| lateness(packet) < usual + CAUGHT_UP_DELAY)?;
        let lost =
            (first.number..tail[0].number).filter(|number| !numbers.contains(number)).count();
        Some(Self { silence, lost, recovery: in_time.at - heard[resumed].at })
    }
}

impl Conversation {
    /// With `other`, or else with a plain phone on the far host.
    pub fn start(roaming: &Roaming, other: Option<&Device>) -> Result<Self> {
        let near = Softphone::start(&roaming.namespace, "alice", roaming.internal, 0)?;
        near.phone.register(&roaming.namespace, roaming.proxy())?;
        let far = match other {
            Some(device) => Softphone::on(device)?,
            None => Softphone::start(
                &roaming.far_host.namespace,
                "carol",
                roaming.world.address(&roaming.far_host.port),
                0,
            )?,
        };
        near.dial(other.map_or(&far.phone.uri, |device| &device.user), roaming.proxy())?;
        [&near, &far].iter().try_for_each(|phone| phone.listen(BASELINE_PACKETS))?;
        Ok(Self { near, far })
    }

    /// Returns what `action` does, and the disruption at the device and at the far end.
    pub fn watch<T>(&self, action: impl FnOnce() -> Result<T>) -> Result<(T, [Disruption; 2])> {
        let phones = [&self.near, &self.far];
        let starts = phones.map(|phone| phone.log().heard.len());
        let outcome = action()?;
        let goals = [&self.far, &self.near].map(|sender| sender.log().sent + PACKETS_AFTER_MOVE);
        let has_heard = |(phone, goal): (&&Softphone, u32)| {
            phone.log().heard.last().is_some_and(|last| last.number >= goal)
        };
        wait_until("media after the move", || Ok(phones.iter().zip(goals).all(has_heard)))?;
        let [down, up] = [0, 1].map(|at| {
            Disruption::of(&phones[at].log().heard[starts[at]..]).context("too few packets")
        });
        Ok((outcome, [down?, up?]))
    }
}
