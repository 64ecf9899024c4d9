//! A trigger's life, from a cause that has lasted to an effect that detectors have seen. A user has
//! one at a time.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use trim_core::time::{Time, earliest};

use super::{
    Fault, Scene,
    planning::{Goal, Step},
    user::User,
};
use crate::model::{Action, MAX_ENTRIES, MAX_NAME_LEN, Mode, Name, State, Trigger};

const MAX_REMEMBERED: usize = 20;
/// Longer than a device may ring.
const ORDER_PATIENCE: Duration = Duration::from_secs(40);
const AFTER_REJECTION: Duration = Duration::from_secs(600);
/// No place is shunned for longer, and one that has not been for this long starts anew.
const LONGEST_SHUN: Duration = Duration::from_secs(3600);
const LINK_FACTOR: u32 = 6;

/// A device, or one of its links.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub device: Name,
    pub interface: Option<Name>,
}

#[derive(Default)]
struct Shunned {
    until: Time,
    times: u32,
}

#[derive(Default)]
pub struct Steering {
    /// Newest first. Only that one can be open.
    pub triggers: VecDeque<Trigger>,
    /// Of the open trigger, or of the one that was just done.
    goal: Option<Goal>,
    is_accepted: bool,
    /// The moment of the newest trigger's `at`.
    since: Time,
    /// A goal that is new, and when it will have lasted long enough.
    settling: Option<(Goal, Time)>,
    shunned: BTreeMap<Place, Shunned>,
    must_deliver: bool,
}

impl Steering {
    fn open(&self) -> Option<&Trigger> {
        self.triggers.front().filter(|last| {
            matches!(last.state, State::Suggested | State::Proposed | State::Ordered)
        })
    }

    fn set_state(&mut self, state: State) {
        self.triggers.iter_mut().take(1).for_each(|trigger| trigger.state = state);
    }

    pub fn is_shunned(&self, now: Time, place: &Place) -> bool {
        self.shunned.get(place).is_some_and(|shunned| now < shunned.until)
    }

    pub fn shun(&mut self, scene: Scene<'_>, place: Place) {
        let first = scene.pace.dwell * if place.interface.is_some() { LINK_FACTOR } else { 1 };
        self.shun_for(scene.now, place, first);
    }

    fn shun_for(&mut self, now: Time, place: Place, first: Duration) {
        self.shunned.retain(|_, shunned| now < shunned.until + LONGEST_SHUN);
        if self.shunned.len() >= MAX_ENTRIES * 4 {
            self.shunned.pop_first();
        }
        let shunned = self.shunned.entry(place).or_default();
        shunned.until = now + (first * (1 << shunned.times.min(12))).min(LONGEST_SHUN);
        shunned.times += 1;
    }

    /// Whether a call's move to `device` is our doing, and whether the user agreed to that.
    pub fn has_ordered(&self, session: &Name, device: &Name) -> (bool, bool) {
        let is_goal = self
            .goal
            .as_ref()
            .is_some_and(|goal| goal.session == *session && goal.place.device == *device);
        let is_ours = is_goal && self.open().is_some_and(|open| open.state == State::Ordered);
        (is_ours, is_ours && self.is_accepted)
    }

    pub fn repeat_for(&mut self, device: &Name) {
        self.must_deliver |= self.open().is_some_and(|open| open.device == *device);
    }

    pub fn answer(
        &mut self,
        scene: Scene<'_>,
        id: Option<u64>,
        accepts: bool,
    ) -> Result<Trigger, Fault> {
        let waiting = self
            .open()
            .filter(|open| id.is_none_or(|id| id == open.id) && open.state != State::Ordered);
        let mut trigger = waiting.ok_or(Fault::NotOpen)?.clone();
        trigger.state = if accepts { State::Ordered } else { State::Rejected };
        trigger.at = scene.time_of_day();
        self.since = scene.now;
        self.triggers[0] = trigger.clone();
        self.is_accepted = accepts;
        self.must_deliver = accepts;
        if let Some(goal) = self.goal.take_if(|_| !accepts) {
            self.shun_for(scene.now, goal.place, AFTER_REJECTION);
        }
        Ok(trigger)
    }

    pub fn fail(&mut self, scene: Scene<'_>, id: u64, reason: &str) -> Result<(), Fault> {
        self.open()
            .filter(|open| open.id == id && open.state == State::Ordered)
            .ok_or(Fault::NotOpen)?;
        self.set_state(State::Failed);
        self.triggers[0].reason =
            reason[..reason.floor_char_boundary(MAX_NAME_LEN)].replace(char::is_control, " ");
        self.goal.take().into_iter().for_each(|goal| self.shun(scene, goal.place));
        Ok(())
    }
}

impl User {
    pub fn take_delivery(&mut self) -> Option<Trigger> {
        let is_due = std::mem::take(&mut self.steering.must_deliver);
        self.steering.open().filter(|open| is_due && open.state != State::Suggested).cloned()
    }

    pub fn next_timeout(&self, now: Time) -> Option<Time> {
        let Steering { settling, shunned, .. } = &self.steering;
        let order = self.steering.open().map(|_| self.steering.since + ORDER_PATIENCE);
        let ends = shunned
            .values()
            .map(|shunned| Some(shunned.until))
            .filter(|_| !self.sessions.is_empty());
        let all = ends.chain([order, settling.as_ref().map(|(_, at)| *at)]);
        earliest(all.map(|at| at.filter(|at| *at > now)))
    }

    fn has_taken_effect(&self, now: Time, trigger: &Trigger) -> bool {
        let has_call = |device| {
            self.sessions.get(&trigger.session).and_then(|own| own.session.device.as_ref())
                == Some(device)
        };
        match &trigger.action {
            Action::Push { to, .. } => has_call(to),
            Action::Pull { .. } => has_call(&trigger.device),
            Action::Handover { interface } => self
                .devices
                .get(&trigger.device)
                .is_some_and(|features| features.interface.as_ref() == Some(interface)),
            Action::Register => self.is_registered(now, &trigger.device),
        }
    }

    fn state_for(&self, goal: &Goal) -> State {
        match self.preferences.mode {
            _ if self.steering.is_accepted && self.steering.goal.as_ref() == Some(goal) => {
                State::Ordered
            }
            Mode::Manual => State::Suggested,
            Mode::SemiAutomatic => State::Proposed,
            Mode::Automatic => State::Ordered,
        }
    }

    /// Closes the open trigger if its time has come, and opens the next one if that has.
    pub fn advance(&mut self, scene: Scene<'_>, last_id: &mut u64) {
        let now = scene.now;
        match self.steering.open() {
            Some(open) if self.has_taken_effect(now, open) => self.steering.set_state(State::Done),
            Some(open) if !self.sessions.contains_key(&open.session) => {
                self.steering.set_state(State::Lapsed)
            }
            Some(open)
                if open.state == State::Ordered && now < self.steering.since + ORDER_PATIENCE =>
            {
                return;
            }
            Some(&Trigger { id, state: State::Ordered, .. }) => {
                _ = self.steering.fail(scene, id, "it had no effect")
            }
            _ => {}
        }
        let step = self.plan(scene);
        if let Some(open) = self.steering.open() {
            let is_same = |step: &Step| {
                (&step.device, &step.action, self.state_for(&step.goal))
                    == (&open.device, &open.action, open.state)
            };
            if step.as_ref().is_some_and(is_same) {
                return;
            }
            self.steering.set_state(State::Lapsed);
        }
        let goes_on =
            step.as_ref().is_some_and(|step| self.steering.goal.as_ref() == Some(&step.goal));
        if !goes_on {
            self.steering.goal = None;
            self.steering.is_accepted = false;
        }
        let settling = self.steering.settling.take();
        let Some(Step { goal, device, action, reason }) = step else { return };
        let due = settling
            .filter(|(known, _)| *known == goal)
            .map_or(now + scene.pace.settle, |(_, due)| due);
        if !goes_on && now < due {
            self.steering.settling = Some((goal, due));
            return;
        }
        // From the clock, so that no device takes a trigger after a restart for one that it has
        // had.
        *last_id = (*last_id + 1).max((now - Time::ZERO).as_millis() as u64);
        let session = goal.session.clone();
        let state = self.state_for(&goal);
        self.steering.since = now;
        self.steering.triggers.truncate(MAX_REMEMBERED - 1);
        self.steering.triggers.push_front(Trigger {
            id: *last_id,
            at: scene.time_of_day(),
            device,
            session,
            action,
            state,
            reason,
        });
        self.steering.goal = Some(goal);
        self.steering.must_deliver = true;
    }
}
