//! A trigger's life, from a cause that has lasted to an effect that detectors have seen. A user has
//! one open trigger at a time.

use std::{collections::VecDeque, time::Duration};

use trim_core::time::{Time, earliest};

use super::step::{Goal, Place, Step};
use crate::{
    engine::{environment::Environment, fault::Fault, profile::Initiator},
    model::{MAX_NAME_LEN, Mode, Name, State, Trigger},
};

const MAX_REMEMBERED: usize = 20;
/// How long an order may take to show its effect: longer than a device may ring.
const ORDER_TIMEOUT: Duration = Duration::from_secs(40);

/// Gives the triggers of all users their ids.
#[derive(Default)]
pub struct TriggerIds {
    last: u64,
}

impl TriggerIds {
    /// They follow the clock, so that no device takes a trigger after a restart for one that it has
    /// had.
    fn next(&mut self, now: Time) -> u64 {
        self.last = (self.last + 1).max((now - Time::ZERO).as_millis() as u64);
        self.last
    }
}

/// How far the pursuit of a goal has come.
#[derive(Default)]
enum Progress {
    #[default]
    NoGoal,
    /// The goal is new, and gets its first trigger if it is still the goal at `until`.
    Settling { goal: Goal, until: Time },
    /// The newest trigger is a step towards the goal. Once the user has accepted one step, the next
    /// ones are ordered without a question.
    Triggered { goal: Goal, is_accepted: bool },
}

/// The triggers of one user.
#[derive(Default)]
pub struct Triggers {
    /// Newest first. Only that one can be open.
    history: VecDeque<Trigger>,
    progress: Progress,
    /// When the newest trigger was made or answered.
    since: Time,
    must_deliver: bool,
}

fn is_open(trigger: &Trigger) -> bool {
    matches!(trigger.state, State::Suggested | State::Proposed | State::Ordered)
}

impl Triggers {
    pub fn history(&self) -> Vec<Trigger> {
        self.history.iter().cloned().collect()
    }

    pub fn open(&self) -> Option<&Trigger> {
        self.history.front().filter(|newest| is_open(newest))
    }

    fn open_mut(&mut self) -> Option<&mut Trigger> {
        self.history.front_mut().filter(|newest| is_open(newest))
    }

    /// When an open order counts as failed.
    pub fn order_deadline(&self) -> Time {
        self.since + ORDER_TIMEOUT
    }

    pub fn next_timeout(&self, now: Time) -> Option<Time> {
        let order = self.open().map(|_| self.order_deadline());
        let settling = match self.progress {
            Progress::Settling { until, .. } => Some(until),
            _ => None,
        };
        earliest([order, settling].map(|deadline| deadline.filter(|at| *at > now)))
    }

    /// The open trigger, if its device has yet to be sent it.
    pub fn take_delivery(&mut self) -> Option<Trigger> {
        let is_due = std::mem::take(&mut self.must_deliver);
        self.open().filter(|open| is_due && open.state != State::Suggested).cloned()
    }

    /// Has the open trigger sent again, if it is for this device.
    pub fn repeat_for(&mut self, device: &Name) {
        self.must_deliver |= self.open().is_some_and(|open| open.device == *device);
    }

    /// Who has caused a call to go to `device`.
    pub fn initiator_of(&self, session: &Name, device: &Name) -> Initiator {
        let Progress::Triggered { goal, is_accepted } = &self.progress else {
            return Initiator::User;
        };
        let is_ordered = self.open().is_some_and(|open| open.state == State::Ordered);
        if !(is_ordered && goal.session == *session && goal.place.device == *device) {
            return Initiator::User;
        }
        if *is_accepted { Initiator::AcceptedTrigger } else { Initiator::AutomaticTrigger }
    }

    /// Turns the trigger that waits for the user into an order. With no `id`, any is meant.
    pub fn accept(
        &mut self,
        environment: Environment<'_>,
        id: Option<u64>,
    ) -> Result<Trigger, Fault> {
        let trigger = self.answer(environment, id, State::Ordered)?;
        if let Progress::Triggered { is_accepted, .. } = &mut self.progress {
            *is_accepted = true;
        }
        self.must_deliver = true;
        Ok(trigger)
    }

    /// Closes the trigger that waits for the user. Returns it, and the place that it aimed at.
    pub fn reject(
        &mut self,
        environment: Environment<'_>,
        id: Option<u64>,
    ) -> Result<(Trigger, Option<Place>), Fault> {
        let trigger = self.answer(environment, id, State::Rejected)?;
        Ok((trigger, self.abandon_goal()))
    }

    fn answer(
        &mut self,
        environment: Environment<'_>,
        id: Option<u64>,
        state: State,
    ) -> Result<Trigger, Fault> {
        let waiting = self
            .open_mut()
            .filter(|open| open.state != State::Ordered && id.is_none_or(|id| id == open.id))
            .ok_or(Fault::NotOpen)?;
        waiting.state = state;
        waiting.at = environment.time_of_day();
        let trigger = waiting.clone();
        self.since = environment.now;
        Ok(trigger)
    }

    /// Closes an order that was not carried out. Returns the place that it aimed at.
    pub fn fail(&mut self, id: u64, reason: &str) -> Result<Option<Place>, Fault> {
        let order = self
            .open_mut()
            .filter(|open| open.state == State::Ordered && open.id == id)
            .ok_or(Fault::NotOpen)?;
        order.state = State::Failed;
        order.reason =
            reason[..reason.floor_char_boundary(MAX_NAME_LEN)].replace(char::is_control, " ");
        Ok(self.abandon_goal())
    }

    /// Closes the open trigger, whose effect has been seen.
    pub fn complete(&mut self) {
        self.close(State::Done);
    }

    /// Closes the open trigger, whose cause has gone.
    pub fn lapse(&mut self) {
        self.close(State::Lapsed);
    }

    fn close(&mut self, state: State) {
        if let Some(open) = self.open_mut() {
            open.state = state;
        }
    }

    fn abandon_goal(&mut self) -> Option<Place> {
        match std::mem::take(&mut self.progress) {
            Progress::Triggered { goal, .. } => Some(goal.place),
            Progress::NoGoal | Progress::Settling { .. } => None,
        }
    }

    /// Takes the step that is now the best. An open trigger for another one lapses, and the step
    /// gets its own once its goal has settled.
    pub fn pursue(
        &mut self,
        environment: Environment<'_>,
        step: Option<Step>,
        mode: Mode,
        ids: &mut TriggerIds,
    ) {
        let Some(step) = step else {
            self.lapse();
            self.progress = Progress::NoGoal;
            return;
        };
        let is_accepted = matches!(
            &self.progress,
            Progress::Triggered { goal, is_accepted: true } if *goal == step.goal
        );
        let state = match mode {
            _ if is_accepted => State::Ordered,
            Mode::Manual => State::Suggested,
            Mode::SemiAutomatic => State::Proposed,
            Mode::Automatic => State::Ordered,
        };
        if self.open().is_some_and(|open| {
            open.device == step.device && open.action == step.action && open.state == state
        }) {
            return;
        }
        self.lapse();
        let Step { goal, device, action, reason } = step;
        let until = self.settled_at(environment, &goal);
        if environment.now < until {
            self.progress = Progress::Settling { goal, until };
            return;
        }
        self.history.truncate(MAX_REMEMBERED - 1);
        self.history.push_front(Trigger {
            id: ids.next(environment.now),
            at: environment.time_of_day(),
            device,
            session: goal.session.clone(),
            action,
            state,
            reason,
        });
        self.progress = Progress::Triggered { goal, is_accepted };
        self.since = environment.now;
        self.must_deliver = true;
    }

    /// From when on a step towards `wanted` may be triggered.
    fn settled_at(&self, environment: Environment<'_>, wanted: &Goal) -> Time {
        match &self.progress {
            Progress::Triggered { goal, .. } if goal == wanted => environment.now,
            Progress::Settling { goal, until } if goal == wanted => *until,
            _ => environment.now + environment.pace.settle,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        engine::examples::{at, call_on, name, second},
        model::Action,
    };

    /// Proposes `action` as a step of the call towards `device`.
    fn propose(triggers: &mut Triggers, seconds: u64, device: &str, action: Action) {
        let device = name(device);
        let goal = Goal { session: name("call"), place: Place::device(&device) };
        let step = Step { goal, device, action, reason: String::new() };
        triggers.pursue(at(seconds), Some(step), Mode::SemiAutomatic, &mut TriggerIds::default());
    }

    fn proposal_for_tv() -> Triggers {
        let mut triggers = Triggers::default();
        propose(&mut triggers, 0, "tv", Action::Register);
        propose(&mut triggers, 1, "tv", Action::Register);
        triggers
    }

    fn delivered(triggers: &mut Triggers) -> Option<State> {
        triggers.take_delivery().map(|trigger| trigger.state)
    }

    #[test]
    fn each_new_goal_must_settle_and_its_trigger_is_delivered_once() {
        let mut triggers = proposal_for_tv();
        assert_eq!(delivered(&mut triggers), Some(State::Proposed));
        propose(&mut triggers, 2, "tv", Action::Register);
        assert_eq!(delivered(&mut triggers), None);
        propose(&mut triggers, 3, "phone", Action::Register);
        assert_eq!(triggers.history()[0].state, State::Lapsed);
        assert_eq!(triggers.next_timeout(second(3)), Some(second(4)));
    }

    #[test]
    fn an_acceptance_covers_the_later_steps_to_the_same_goal() {
        let mut triggers = proposal_for_tv();
        let initiator = |triggers: &Triggers| triggers.initiator_of(&name("call"), &name("tv"));
        assert_eq!(initiator(&triggers), Initiator::User);
        triggers.accept(at(2), None).unwrap();
        triggers.complete();
        propose(&mut triggers, 2, "tv", Action::Pull { dialog: call_on("pc").dialog });
        assert_eq!(delivered(&mut triggers), Some(State::Ordered));
        assert_eq!(initiator(&triggers), Initiator::AcceptedTrigger);
    }

    #[test]
    fn only_a_proposal_is_rejected_and_only_an_order_fails() {
        let tv = Some(Place::device(&name("tv")));
        let mut triggers = proposal_for_tv();
        let id = triggers.history()[0].id;
        assert_eq!(triggers.fail(id, "busy"), Err(Fault::NotOpen));
        assert_eq!(triggers.reject(at(2), Some(id)).unwrap().1, tv);

        let mut triggers = proposal_for_tv();
        triggers.accept(at(2), Some(id)).unwrap();
        assert_eq!(triggers.reject(at(2), None).unwrap_err(), Fault::NotOpen);
        assert_eq!(triggers.fail(id, "busy"), Ok(tv));
    }
}
