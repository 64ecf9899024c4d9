//! The next step that would put a user's calls where they should be.

use super::{
    backoff::Backoff,
    quality::{link_defect, reception_defect},
    step::{Goal, Place, Step},
    targets::{Candidate, Obstacle, Targets},
};
use crate::{
    engine::{
        environment::Environment,
        profile::{Call, Profile},
    },
    model::{Action, Name, Session},
};

/// Leaving a failing link comes before a better device, and that comes before a better link.
pub fn next_step(
    environment: Environment<'_>,
    profile: &Profile,
    backoff: &Backoff,
) -> Option<Step> {
    let targets = Targets::new(environment, profile);
    let planner = Planner { environment, profile, backoff, targets };
    let calls = || profile.calls().iter();
    calls()
        .find_map(|call| planner.handover(call, Handovers::FromFailingLink))
        .or_else(|| calls().find_map(|call| planner.transfer(call)))
        .or_else(|| calls().find_map(|call| planner.handover(call, Handovers::AlsoToPreferredLink)))
}

#[derive(Clone, Copy, PartialEq)]
enum Handovers {
    FromFailingLink,
    AlsoToPreferredLink,
}

struct Planner<'a> {
    environment: Environment<'a>,
    profile: &'a Profile,
    backoff: &'a Backoff,
    targets: Targets<'a>,
}

impl Planner<'_> {
    fn avoids(&self, place: &Place) -> bool {
        self.backoff.avoids(self.environment.now, place)
    }

    fn takes_triggers(&self, device: &Name) -> bool {
        self.profile.agents().is_subscribed(device)
    }

    fn handover(&self, call: &Call, wanted: Handovers) -> Option<Step> {
        let session = call.session();
        let device = session.device.as_ref().filter(|device| self.takes_triggers(device))?;
        let features = self.profile.devices().features(device)?;
        let in_use = features.interface.as_ref()?;
        let current = features.links.iter().find(|link| link.interface == *in_use)?;
        let defect = link_defect(self.environment.networks, current, session.kbit)
            .or_else(|| reception_defect(call, self.environment.now));
        if defect.is_none() && wanted == Handovers::FromFailingLink {
            return None;
        }
        let to_beat = self.targets.rank_of_link(current);
        let next = self.targets.usable_links(features, session.kbit).into_iter().find(|link| {
            link.interface != *in_use
                && (defect.is_some() || self.targets.rank_of_link(link) < to_beat)
                && !self.avoids(&Place::link(device, &link.interface))
        })?;
        Some(Step {
            goal: Goal { session: session.id.clone(), place: Place::link(device, &next.interface) },
            device: device.clone(),
            action: Action::Handover { interface: next.interface.clone() },
            reason: defect.unwrap_or_else(|| "the user prefers that type of network".to_owned()),
        })
    }

    fn transfer(&self, call: &Call) -> Option<Step> {
        let session = call.session();
        let current = session.device.as_ref().filter(|_| !call.is_pinned())?;
        let has_left = !self.profile.is_near(current);
        let to_beat = self.targets.rank_of_device(session, current);
        let is_wanted = |candidate: &Candidate<'_>| {
            (has_left || candidate.rank < to_beat)
                && candidate.obstacles.iter().all(|obstacle| *obstacle == Obstacle::Unregistered)
                && !self.avoids(&Place::device(candidate.device))
        };
        self.targets.candidates(session).into_iter().filter(is_wanted).find_map(|candidate| {
            let target = candidate.device;
            let (device, action) = self.action_towards(&candidate, session, current)?;
            let reason = match candidate.rank.reason().filter(|_| !has_left) {
                Some(merit) => format!("the user is near {target}, and {merit}"),
                None => format!("the user has left {current}, and is near {target}"),
            };
            let goal = Goal { session: session.id.clone(), place: Place::device(target) };
            Some(Step { goal, device, action, reason })
        })
    }

    /// Which device must do what next, to get the call from `current` to the candidate. That first
    /// registers, and takes its best link.
    fn action_towards(
        &self,
        candidate: &Candidate<'_>,
        session: &Session,
        current: &Name,
    ) -> Option<(Name, Action)> {
        let target = candidate.device.clone();
        let can_push = self.takes_triggers(current);
        let can_pull = self.takes_triggers(&target);
        if !candidate.obstacles.is_empty() {
            return can_pull.then_some((target, Action::Register));
        }
        if let Some(link) = candidate.link
            && can_pull
            && self.profile.devices().interface_in_use(&target) != Some(&link.interface)
            && !self.avoids(&Place::link(&target, &link.interface))
        {
            return Some((target, Action::Handover { interface: link.interface.clone() }));
        }
        let dialog = session.dialog.clone();
        let prefers_push = can_push && !self.profile.is_near(current);
        if can_pull && !prefers_push {
            return Some((target, Action::Pull { dialog }));
        }
        can_push.then(|| (current.clone(), Action::Push { dialog, to: target }))
    }
}
