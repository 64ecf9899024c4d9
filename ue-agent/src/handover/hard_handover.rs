//! The stages of a handover in which the old link goes before the new one comes. Media is buffered
//! throughout.

use std::time::Duration;

use sip_control::time::Time;

use super::links::Links;
use crate::model::{Arrival, CommandError, Link};

/// For the response to the buffering request. It is longer than the AS waits for the far side.
const ANNOUNCEMENT_TIMEOUT: Duration = Duration::from_secs(8);
/// After the AS's 200, for the last packets of a direct path that is slower than the signalling.
const DRAIN_TIME: Duration = Duration::from_millis(20);
/// For the new link. It is shorter than the home network buffers, so that any link is tried in
/// time.
const LINK_TIMEOUT: Duration = Duration::from_secs(20);

enum Stage {
    /// The buffering request is out, or has just been answered.
    Announcing { target: Option<String>, is_answered: bool },
    /// The old link may go. With no target, any link ends the wait.
    AwaitingLink { target: Option<String>, is_radio_busy: bool },
    /// Roaming switches the radio, and links count only once it has named the arrival.
    Roaming { arrival: Option<Arrival> },
}

/// What the manager must do next.
#[derive(Debug, PartialEq)]
pub enum Step {
    /// The last packets have arrived, so the old link may go.
    Leave(Link),
    /// The target interface is up.
    TargetUp(String),
    /// The radio has roamed to this link.
    Arrived {
        link: Link,
        is_prepared: bool,
    },
    /// The radio has roamed, and found no link in time.
    NoArrival,
    Failed(CommandError),
}

pub struct HardHandover {
    stage: Stage,
    deadline: Time,
}

impl HardHandover {
    /// One that begins with the buffering request.
    pub fn announced(now: Time, target: Option<String>) -> Self {
        let stage = Stage::Announcing { target, is_answered: false };
        Self { stage, deadline: now + ANNOUNCEMENT_TIMEOUT }
    }

    /// One that waits for a link. With a target, it first waits for the radio command.
    pub fn awaiting_link(now: Time, target: Option<String>) -> Self {
        let stage = Stage::AwaitingLink { is_radio_busy: target.is_some(), target };
        Self { stage, deadline: now + LINK_TIMEOUT }
    }

    /// One that roaming drives.
    pub fn roaming(now: Time, arrival: Option<Arrival>) -> Self {
        Self { stage: Stage::Roaming { arrival }, deadline: now + LINK_TIMEOUT }
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }

    pub fn is_announcing(&self) -> bool {
        matches!(self.stage, Stage::Announcing { .. })
    }

    pub fn is_roaming(&self) -> bool {
        matches!(self.stage, Stage::Roaming { .. })
    }

    pub fn takes_any_link(&self) -> bool {
        matches!(self.stage, Stage::AwaitingLink { target: None, .. })
    }

    /// The home network has accepted the buffering request.
    pub fn note_buffering(&mut self, now: Time) {
        if let Stage::Announcing { is_answered, .. } = &mut self.stage {
            *is_answered = true;
            self.deadline = now + DRAIN_TIME;
        }
    }

    /// Ends the announcement. Returns the interface that the radio must switch to, if any.
    pub fn leave(&mut self, now: Time) -> Option<String> {
        let Stage::Announcing { target, .. } = &mut self.stage else { return None };
        let target = target.take();
        *self = Self::awaiting_link(now, target.clone());
        target
    }

    /// The radio command has ended. Returns whether its result matters at this stage.
    pub fn note_radio_switched(&mut self) -> bool {
        let Stage::AwaitingLink { is_radio_busy, .. } = &mut self.stage else { return false };
        *is_radio_busy = false;
        true
    }

    /// The step that is due. `old` is the link that the calls were on.
    pub fn next_step(&self, now: Time, links: &Links, old: Option<&Link>) -> Option<Step> {
        let is_due = now >= self.deadline;
        match &self.stage {
            Stage::Announcing { is_answered: true, .. } if old.is_some() => {
                old.filter(|_| is_due).cloned().map(Step::Leave)
            }
            Stage::Announcing { .. } => {
                is_due.then(|| Step::Failed(CommandError::NotBuffered("no answer".to_owned())))
            }
            Stage::AwaitingLink { target: Some(target), is_radio_busy: false }
                if links.is_up(target) =>
            {
                Some(Step::TargetUp(target.clone()))
            }
            Stage::AwaitingLink { target, .. } => is_due.then(|| {
                Step::Failed(target.clone().map_or(CommandError::NoNetwork, CommandError::LinkDown))
            }),
            Stage::Roaming { arrival } => {
                let arrived = arrival.as_ref().and_then(|arrival| arrived(arrival, links, old));
                arrived.or(is_due.then_some(Step::NoArrival))
            }
        }
    }
}

/// A prepared move makes no new dialogs, so it must keep its proxy.
fn arrived(arrival: &Arrival, links: &Links, old: Option<&Link>) -> Option<Step> {
    let link = links.all().iter().find(|link| {
        link.name == arrival.interface
            && arrival.address.is_none_or(|address| address == link.access.address)
            && (!arrival.is_prepared || old.is_some_and(|old| old.proxy == link.proxy))
    })?;
    Some(Step::Arrived { link: link.clone(), is_prepared: arrival.is_prepared })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        handover::links::tests::links_of,
        testing::{at, cell, wlan, wlan_backup},
    };

    #[test]
    fn it_leaves_after_the_drain_time_and_takes_the_target_once_the_radio_is_done() {
        let links = links_of(&[wlan(), cell()]);
        let step = |handover: &HardHandover, now| handover.next_step(now, &links, Some(&wlan()));
        let mut handover = HardHandover::announced(at(0), Some("cell0".to_owned()));
        assert!(matches!(step(&handover, at(8)), Some(Step::Failed(CommandError::NotBuffered(_)))));
        handover.note_buffering(at(1));
        assert_eq!(step(&handover, at(1)), None);
        assert_eq!(step(&handover, at(1) + DRAIN_TIME), Some(Step::Leave(wlan())));
        assert_eq!(handover.leave(at(2)).unwrap(), "cell0");
        assert_eq!(step(&handover, at(3)), None);
        assert!(handover.note_radio_switched());
        assert_eq!(step(&handover, at(3)), Some(Step::TargetUp("cell0".to_owned())));
    }

    #[test]
    fn a_prepared_arrival_needs_the_old_proxy() {
        let arrival = Arrival { interface: "wlan0".to_owned(), address: None, is_prepared: true };
        let handover = HardHandover::roaming(at(0), Some(arrival));
        let step = |now, usable: &[Link]| handover.next_step(now, &links_of(usable), Some(&cell()));
        assert_eq!(step(at(1), &[wlan_backup()]), None);
        assert_eq!(step(at(20), &[wlan_backup()]), Some(Step::NoArrival));
        let arrived = Step::Arrived { link: wlan(), is_prepared: true };
        assert_eq!(step(at(1), &[wlan_backup(), wlan()]), Some(arrived));
    }
}
