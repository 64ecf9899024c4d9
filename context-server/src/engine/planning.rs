//! The next step that would put a user's calls where they should be.

use super::{
    Scene,
    targets::{Candidate, Obstacle, WORST_JITTER_MS, WORST_LOSS},
    triggers::Place,
    user::{Tracked, User},
};
use crate::model::{Action, Name};

/// Where a call should be. It may take several steps to get there.
#[derive(Clone, PartialEq)]
pub struct Goal {
    pub session: Name,
    pub place: Place,
}

pub struct Step {
    pub goal: Goal,
    /// The one that acts.
    pub device: Name,
    pub action: Action,
    pub reason: String,
}

impl User {
    /// A failing link comes before a better device, and that before a better link.
    pub fn plan(&self, scene: Scene<'_>) -> Option<Step> {
        let first = |plan: &dyn Fn(&Tracked) -> Option<Step>| self.sessions.values().find_map(plan);
        first(&|tracked| self.plan_handover(scene, tracked, true))
            .or_else(|| first(&|tracked| self.plan_transfer(scene, tracked)))
            .or_else(|| first(&|tracked| self.plan_handover(scene, tracked, false)))
    }

    fn is_shunned(&self, scene: Scene<'_>, device: &Name, interface: Option<&Name>) -> bool {
        self.steering
            .is_shunned(scene.now, &Place { device: device.clone(), interface: interface.cloned() })
    }

    fn plan_handover(
        &self,
        scene: Scene<'_>,
        tracked: &Tracked,
        only_if_failing: bool,
    ) -> Option<Step> {
        let session = &tracked.session;
        let device = session.device.as_ref().filter(|device| self.subscribed.contains(*device))?;
        let features = self.devices.get(device)?;
        let current = features
            .links
            .iter()
            .find(|link| features.interface.as_ref() == Some(&link.interface))?;
        let reports = ["downlink", "uplink"].into_iter().zip(tracked.quality(scene.now));
        let mut complaints = reports.filter_map(|(way, reception)| {
            let bad = reception
                .filter(|heard| heard.loss > WORST_LOSS || heard.jitter_ms > WORST_JITTER_MS)?;
            Some(format!(
                "the {way} loses {:.0}%, with {} ms of jitter",
                bad.loss * 100.0,
                bad.jitter_ms
            ))
        });
        let fault = scene.fault_of(current, session.kbit).or_else(|| complaints.next());
        let next = self.fit_links(scene, device, session.kbit).into_iter().find(|link| {
            let is_better = fault.is_some()
                || !only_if_failing && self.rank_of_link(link) < self.rank_of_link(current);
            is_better
                && link.interface != current.interface
                && !self.is_shunned(scene, device, Some(&link.interface))
        })?;
        let place = Place { device: device.clone(), interface: Some(next.interface.clone()) };
        Some(Step {
            goal: Goal { session: session.id.clone(), place },
            device: device.clone(),
            action: Action::Handover { interface: next.interface.clone() },
            reason: fault.unwrap_or_else(|| "the user prefers that type of network".to_owned()),
        })
    }

    fn plan_transfer(&self, scene: Scene<'_>, tracked: &Tracked) -> Option<Step> {
        let session = &tracked.session;
        let current = session.device.as_ref().filter(|_| !tracked.is_pinned)?;
        let has_left = !self.is_near(current);
        let to_beat = self.rank(scene, session, current);
        let is_wanted = |candidate: &Candidate<'_>| {
            (has_left || candidate.rank < to_beat)
                && candidate.obstacles.iter().all(|obstacle| *obstacle == Obstacle::Unregistered)
                && !self.is_shunned(scene, candidate.device, None)
        };
        self.candidates(scene, session).into_iter().filter(is_wanted).find_map(|candidate| {
            let target = candidate.device;
            let dialog = session.dialog.clone();
            let [can_push, can_pull] =
                [current, target].map(|device| self.subscribed.contains(device));
            let in_use = self.devices.get(target).and_then(|features| features.interface.as_ref());
            let other_link = candidate
                .link
                .filter(|link| Some(&link.interface) != in_use)
                .filter(|link| can_pull && !self.is_shunned(scene, target, Some(&link.interface)));
            let (device, action) = match other_link {
                _ if !candidate.obstacles.is_empty() => {
                    can_pull.then_some((target, Action::Register))?
                }
                Some(link) => (target, Action::Handover { interface: link.interface.clone() }),
                None if can_pull && !(has_left && can_push) => (target, Action::Pull { dialog }),
                None => can_push.then(|| (current, Action::Push { dialog, to: target.clone() }))?,
            };
            let reason = match candidate.rank.reason().filter(|_| !has_left) {
                Some(merit) => format!("the user is near {target}, and {merit}"),
                None => format!("the user has left {current}, and is near {target}"),
            };
            let goal = Goal {
                session: session.id.clone(),
                place: Place { device: target.clone(), interface: None },
            };
            Some(Step { goal, device: device.clone(), action, reason })
        })
    }
}
